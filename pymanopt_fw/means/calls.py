"""Means of positive definite matrices, in one call."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.interval import bound_violation, check_order
from ..geometry.matrices import EPS, Array, adjoint, congruence, diagonal, outer
from ..inputs import (
    check_labels,
    check_stack_shape,
    fit_bound,
    indexed,
    listed,
    read_batch_weights,
    read_choice,
    read_count,
    read_number,
    read_point,
    read_side,
    read_stack,
)
from ..problems.scale import NEAR_ZERO
from ..solve.reporter import Table
from ..solve.result import FrankWolfeResult, Status
from .bounded import solve_mean
from .clipped import Clipped, Limits
from .cost import MeanCost
from .karcher import KarcherCost
from .newton import Progress, Report, begin, improve, unmeasured
from .problem import MeanProblem, manifold_of
from .stacks.batch import Block, Misses, solve_batch
from .stacks.ranges import UnevenRanksError
from .stacks.stack import Stack, Terms
from .stacks.threads import own_cores
from .wasserstein import WassersteinCost

#: ``tol=0`` goes as far as rounding allows. It is a miss only if that falls short of the default.
DEFAULT_TOL = 1e-8
#: A gap bound needs the residual to this share of its own tolerance.
_FINER = 1e-2
#: A stack with fewer entries than this keeps no second thread busy, be it ours or BLAS's.
_FEW_ENTRIES = 4000


def karcher_mean(
    matrices: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = 1000,
    init: ArrayLike | None = None,
    full_output: bool = False,
    verbosity: int = 0,
    empty: str = "raise",
    rank: int | str | None = None,
) -> Any:
    """The Karcher (Riemannian, geometric) mean: the X that minimises Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖².

    Args:
        matrices: Positive definite matrices Aᵢ, real or Hermitian, of shape (..., m, n, n). Leading
            axes give one mean each. A memory-mapped array is streamed, and a Dask array is reduced
            on Dask's scheduler.
        sample_weight: Weights wᵢ ≥ 0 of shape (m,) or (..., m), scaled here to sum to 1 for each
            mean. Equal by default. A matrix of weight 0 may hold anything.
        lower: Require ``lower ⪯ X`` of every mean: an (n, n) matrix, or a number for that multiple
            of I. ``None`` or 0 leaves the side open.
        upper: Require ``X ⪯ upper``. ``None`` or infinity leaves the side open.
        tol: Without bounds, the tolerance on the residual ‖Σ wᵢ log(X^-½ Aᵢ X^-½)‖, which bounds
            the distance to the mean. With bounds, the tolerance on the relative gap bound. 0 goes
            as far as rounding allows.
        maxiter: The most iterations for a mean.
        init: A start, of shape (n, n) and within the bounds. The default is usually better.
        full_output: Return the ``FrankWolfeResult``, whose ``point`` is the mean. With leading
            axes, return an object array of them, which is much slower.
        verbosity: 2 prints a line for each iteration, 1 only the outcome, and 0 nothing.
        empty: For a mean whose weights are all zero. ``"raise"`` raises ``ValueError`` before any
            mean is begun. ``"nan"`` gives a matrix of NaN, and no warning; with ``full_output``,
            in a result whose status is ``NON_FINITE``.
        rank: For singular matrices. ``"auto"`` takes each mean on the range that its matrices
            share, to their type's rounding. A whole number keeps that many leading directions of
            their arithmetic mean. The answer is singular. Bounds and ``init`` apply on that range.

    Returns:
        The means, of shape (..., n, n), in double precision; or the results, with ``full_output``.

    Warns:
        RuntimeWarning: If the tolerance was not met.
    """
    arguments = sample_weight, lower, upper, tol, maxiter, init, full_output, verbosity, empty
    return _mean(KarcherCost, matrices, *arguments, rank)


def wasserstein_barycenter(
    matrices: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = 1000,
    init: ArrayLike | None = None,
    full_output: bool = False,
    verbosity: int = 0,
    empty: str = "raise",
    rank: int | str | None = None,
) -> Any:
    """The Bures-Wasserstein barycenter: minimises Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½].

    It takes and returns what ``karcher_mean`` does. Its residual is ‖I - Σ wᵢ Aᵢ # X⁻¹‖, where #
    is the geometric mean. Singular matrices are taken as they are, if one of positive weight is
    positive definite.
    """
    arguments = sample_weight, lower, upper, tol, maxiter, init, full_output, verbosity, empty
    return _mean(WassersteinCost, matrices, *arguments, rank)


def _mean(
    kind: type[MeanCost],
    matrices: Any,
    sample_weight: Any,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    tol: float,
    maxiter: int,
    init: ArrayLike | None,
    full_output: bool,
    verbosity: int,
    empty: str,
    rank: int | str | None,
) -> Any:
    tol, maxiter = read_number(tol, "tol", least=0), read_count(maxiter, "maxiter")
    empty = read_choice(empty, "empty", ("raise", "nan"))
    matrices = listed(matrices)
    check_labels(matrices=matrices, lower=lower, upper=upper, init=init)
    source = read_stack(matrices)
    check_stack_shape(source.shape, batched=True)
    batch = source.shape[:-3]
    weights = read_batch_weights(sample_weight, matrices, source.shape[:-2], empty)
    rank = _read_rank(rank, source.shape[-1])
    points = _read_points(source, lower, upper, init, rank is None)
    is_rigid = kind is WassersteinCost or any(each is not None for each in points)
    terms = Terms(kind.takes_singular, rank, is_rigid)
    task = _Task(kind, *points, tol, maxiter, full_output, verbosity, terms)
    failed = f"did not converge to tol={tol:g}"

    if not batch:
        if not weights.max():
            return task.no_mean(source)
        with own_cores() if source.size > _FEW_ENTRIES else nullcontext():
            answer, miss = task.solve(Stack(source, weights, terms=terms))
        if miss:
            warnings.warn(f"The mean {failed}: {miss}", RuntimeWarning, stacklevel=3)
        return answer

    if 0 in batch:
        dtype = complex if source.dtype.kind == "c" else float
        return (
            np.empty(batch, object) if full_output else np.empty(batch + source.shape[-2:], dtype)
        )
    answers, misses = solve_batch(task.solve_block, source, weights, threaded=not verbosity)
    if misses.total:
        names = [indexed("matrices", index) for index, _ in misses.first]
        more = ", ..." if misses.total > len(names) else ""
        warnings.warn(
            f"{misses.total} of the means {failed}: those of {', '.join(names)}{more}. "
            f"For {names[0]}, {misses.first[0][1]}",
            RuntimeWarning,
            stacklevel=3,
        )
    return answers


def _read_rank(rank: Any, n: int) -> int | str | None:
    if rank is None or (isinstance(rank, str) and rank == "auto"):
        return rank
    if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or not 1 <= rank <= n:
        raise ValueError(
            f'rank must be None, "auto" or a whole number from 1 to n = {n}, but got {rank!r}.'
        )
    return int(rank)


def _read_points(
    source: Any, lower: Any, upper: Any, init: ArrayLike | None, is_whole: bool
) -> tuple[Array | None, Array | None, Array | None]:
    if lower is None and upper is None and init is None:
        return None, None, None
    manifold = manifold_of(source.shape[-1], source.dtype.kind == "c")
    low, high = (
        None if (bound := read_side(value, name)) is None else fit_bound(bound, manifold, name)
        for name, value in (("lower", lower), ("upper", upper))
    )
    if low is not None and high is not None:
        check_order(low, high)
    start = None if init is None else read_point(init, manifold, "init", definite=is_whole)
    return _checked(low, high, start) if is_whole else (low, high, start)


def _checked(low: Any, high: Any, start: Any) -> tuple[Any, Any, Any]:
    if start is not None and (cause := bound_violation(start, low, high)):
        raise ValueError(f"init is not feasible: {cause}. Give one within bounds, or none.")
    return low, high, start


def _reporter() -> Report:
    table = Table()
    return lambda steps, cost, residual: table(iteration=steps, cost=cost, residual=residual)


class _Task(NamedTuple):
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
        lower, upper, init = _checked(*points)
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
