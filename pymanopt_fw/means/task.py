"""What is asked of each mean of a call, and the order of the methods that answer it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..geometry.interval import bound_violation
from ..geometry.matrices import EPS, Array, adjoint, congruence, diagonal, outer
from ..problems.scale import NEAR_ZERO
from ..solve.reporter import Table
from ..solve.result import FrankWolfeResult, Status
from .bounded import solve_mean
from .clipped import Clipped, Limits
from .cost import MeanCost
from .newton import Progress, Report, begin, improve, unmeasured
from .problem import MeanProblem
from .stacks.batch import Block, Misses
from .stacks.ranges import UnevenRanksError
from .stacks.stack import Stack, Terms

#: ``tol=0`` goes as far as rounding allows. It is a miss only if that falls short of the default.
DEFAULT_TOL = 1e-8
#: A gap bound needs the residual to this share of its own tolerance.
_FINER = 1e-2


def checked(low: Any, high: Any, start: Any) -> tuple[Any, Any, Any]:
    if start is not None and (cause := bound_violation(start, low, high)):
        raise ValueError(f"init is not feasible: {cause}. Give one within bounds, or none.")
    return low, high, start


def _reporter() -> Report:
    table = Table()
    return lambda steps, cost, residual: table(iteration=steps, cost=cost, residual=residual)


class Task(NamedTuple):
    """What is asked of each mean. Newton steps come first. Frank-Wolfe adds bounds and proof."""

    kind: type[MeanCost]
    lower: Array | None
    upper: Array | None
    init: Array | None
    tol: float
    maxiter: int
    full_output: bool
    verbosity: int
    terms: Terms

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def solve(self, stack: Stack) -> tuple[Any, str | None]:
        """One mean's answer, and what went wrong, if anything did."""
        if self.terms.rank is None:
            return self._solve(stack)
        points: Any = self.lower, self.upper, self.init
        if stack.range:
            basis = adjoint(stack.range.basis)
            points = tuple(None if each is None else congruence(basis, each) for each in points)
        lower, upper, init = checked(*points)
        answer, miss = self._replace(lower=lower, upper=upper, init=init)._solve(stack)
        if not (self.full_output and stack.range):
            return answer if self.full_output else stack.lifted(answer), miss
        answer.point, answer.rank = stack.lifted(answer.point), stack.size
        return answer, miss

    def _solve(self, stack: Stack) -> tuple[Any, str | None]:
        best, proved, products = self._newton(stack)
        if best.residual <= (self.tol or DEFAULT_TOL) and not (self.full_output or self.verbosity):
            return best.point, None
        return self._frank_wolfe(stack, best.point, int(best.steps), products, proved)

    def _newton(
        self, stack: Stack, part: Callable[[Array], Stack] | None = None
    ) -> tuple[Progress, float, int]:
        """First without the bounds: a free mean that lies within them is the bounded mean too.

        Also returns, for a lone mean, any relative gap bound that is proved, and the products.
        """
        tol, most, report = self.tol, self.maxiter, _reporter() if self.verbosity > 1 else None
        mean, arithmetic = self.kind(stack, tol), stack.survey.arithmetic
        with np.errstate(all="ignore"):
            if self.init is not None:
                start = np.broadcast_to(self.init, arithmetic.shape)
            else:
                start = arithmetic if stack.count == 1 else mean.guess()
            if stack.count == 1 and self.init is None:  # its own mean, to the last bit
                (best := unmeasured(start)).residual[...] = 0
            elif self.bounded and self.init is not None:  # the free mean would be a worse start
                best = unmeasured(start)
            else:
                improve(mean, best := begin(mean, start, most, report), most, part, report)
            if self.bounded:
                best.residual[~self._are_inside(best.point)] = np.inf
                limits = Limits.of(self.lower, self.upper, mean.convexity == "geodesic")
                if limits and best.residual.max() > tol:
                    fine = self.kind(stack, _FINER * tol)
                    improve(Clipped(fine, limits, tol), best, most, part, report)
                    return best, best.residual.max(), mean.products + fine.products
        return best, np.inf, mean.products

    def no_mean(self, source: Any) -> Any:
        """The answer for a mean of no weight."""
        point = np.full(source.shape[-2:], np.nan, complex if source.dtype.kind == "c" else float)
        if not self.full_output:
            return point
        return FrankWolfeResult(
            point=point,
            cost=np.nan,
            iterations=0,
            stopping_criterion="Terminated - every weight is zero, so there is no mean.",
            time=0.0,
            cost_evaluations=0,
            gradient_evaluations=0,
            gap=np.nan,
            gap_bound=None,
            status=Status.NON_FINITE,
        )

    def solve_block(self, block: Block) -> tuple[Array, Misses]:
        if (used := block.weights.any(axis=1)).all():
            return self._solve_weighted(block)
        answers, misses = np.array([self.no_mean(block.matrices) for _ in block.indices]), Misses()
        if used.any():
            answers[used], misses = self._solve_weighted(Block(*(part[used] for part in block)))
        return answers, misses

    def _solve_weighted(self, block: Block) -> tuple[Array, Misses]:
        count, terms, whole = len(block.indices), self.terms, None
        has_points = self.bounded or self.init is not None  # each range would need its own
        if not (count == 1 or self.full_output or self.verbosity or (terms.rank and has_points)):
            with suppress(UnevenRanksError):
                whole = block.stack(slice(None), terms)
        if whole is None:
            answers = np.empty(count, object)
            rest = ((row, self.solve(block.stack(row, terms))) for row in range(count))
        else:
            part = partial(block.stack, terms=terms, whole=whole)
            answers, residuals, steps = self._newton(whole, part)[0]
            rest = (
                (row, self._frank_wolfe(part(row), answers[row].copy(), int(steps[row])))
                for row in np.flatnonzero(residuals > (self.tol or DEFAULT_TOL)).tolist()
            )
        misses = Misses()
        for row, (answer, miss) in rest:
            answers[row] = answer
            if miss:
                misses = misses.joined(Misses(1, ((block.place(row), miss),)))
        if answers.dtype == object and not self.full_output:
            answers = np.array(answers.tolist())
        return whole.lifted(answers) if whole else answers, misses

    def _are_inside(self, points: Array) -> Array:
        inside = np.ones(points.shape[:-2], bool)
        for below, above in (self.lower, points), (points, self.upper):
            if below is not None and above is not None:
                room = (above - below) / outer(np.sqrt(diagonal(above)))
                inside &= np.linalg.eigvalsh(room)[..., 0] > 0
        return inside

    def _frank_wolfe(
        self, stack: Stack, start: Array, steps: int, products: int = 0, proved: float = np.inf
    ) -> tuple[Any, str | None]:
        """Goes on after so many Newton steps and products. At the mean, it only finds the bound."""
        tol = self.tol or EPS
        problem = MeanProblem(self.kind(stack, _FINER * tol if self.bounded else tol))
        run, verdict = solve_mean(
            problem,
            start,
            self.lower,
            self.upper,
            tol=tol,
            max_iterations=self.maxiter,
            verbosity=self.verbosity,
            done=steps,
            is_proved=proved <= tol,
        )
        if verdict.converged and not self.full_output:
            return verdict.iterate.point, None
        result = run.result(verdict)
        result.cost_evaluations += steps
        result.gradient_evaluations += steps
        result.hessian_evaluations += products
        unit = float(problem._unit_cost(result.point))
        if proved <= tol:
            own = proved * max(result.cost, NEAR_ZERO * unit)
            result.point, result.gap_bound = start, min(own, cast(float, result.gap_bound))
        answer = result if self.full_output else result.point
        if verdict.converged:
            return answer, None
        if self.bounded:
            name, error = "gap bound", np.inf if result.gap_bound is None else result.gap_bound
            scale = max(result.cost, unit)
        else:
            name, error, scale = "residual", problem._residual(result.point), 1.0
        if not self.tol and error <= DEFAULT_TOL * scale:
            return answer, None
        if result.status is Status.MAX_ITERATIONS:
            return answer, f"its {name} is {error:.3g} at maxiter={self.maxiter}. Raise maxiter."
        remedy = "Raise tol, or shrink ill-conditioned matrices."
        return answer, f"its {name} is {error:.3g}. {result.stopping_criterion} {remedy}"
