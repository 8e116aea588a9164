"""One run of the augmented Lagrangian method.

Liu and Boumal, Simple algorithms for optimization on Riemannian manifolds with constraints. Here
the cost and each entry of a constraint are measured against how much they vary near the point.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ...geometry.frame import Frame, Point, fixed_rng
from ...geometry.matrices import Array
from ...geometry.positive import PositiveFrame
from ...inputs import read_point
from ...oracles.free import FreeRegion
from ...oracles.interval.oracle import IntervalOracle
from ...oracles.product import ProductOracle
from ...oracles.protocol import LinearOracle
from ...oracles.region import ActiveConstraint
from ...problems.constraints import Constraints
from ...problems.iterates import Iterate
from ...problems.objective import Objective
from ..divergence import is_extreme
from ..frank_wolfe import FrankWolfe
from ..output import Output
from ..result import CountedResult, LagrangianResult, Status
from ..run import Run
from ..tolerance import Digits
from ..unconstrained import LBFGS
from .plan import FEASIBLE, Plan
from .site import Site, measure, random_move

#: A shake moves the point by this share.
_SHAKE = 3e-3
#: L-BFGS creeps towards a singular answer. After a round of so many steps, Frank-Wolfe takes over.
_CREEPING = 200
#: Rounding has stopped L-BFGS if so many steps neither halve its slope nor gain this share.
_IDLE, _GAIN = 25, 1e-13
#: For an answer at the origin, a vector's unit is at least this share of its largest so far.
_ORIGIN = 1e-12

_NOTES = {
    Status.STALLED: "Check that the functions are smooth, and that a least cost exists.",
    Status.NON_FINITE: "Pass an initial_point at which the cost and the constraints are finite.",
    Status.SINGULAR: "Give an oracle with a lower limit above zero.",
    Status.UNBOUNDED: "Add a constraint that limits the point.",
}


#: The end of an inner run, and its gradient as a share of a site's scale.
_Descent = tuple[CountedResult, Callable[[Site], float]]


class Rounds:
    """Call ``solve`` once."""

    def __init__(self, optimizer: Optimizer, problem: Problem, start: Point | None) -> None:
        self._options, self._began = optimizer, time.time()
        self._objective, self._inner = Objective(problem), list[CountedResult]()
        self._oracle = optimizer._oracle
        if self._oracle is not None:
            run = Run(FrankWolfe(self._oracle, verbosity=0), problem, start)
            self._objective, start = run.objective, run.start.point
        elif start is None:
            start = _generic_point(problem)
        else:
            start = read_point(start, problem.manifold, "initial_point")
        self._constraints = Constraints(optimizer._constraints, problem, start)
        self._largest = [factor.unit for factor in Iterate.at(self._objective, start).frame.factors]
        self._site = self._measure(start)
        self._multipliers = np.zeros(len(self._site.values))
        self._output = Output(optimizer, {"oracle": repr(optimizer._oracle)})
        self._rounds, self._slope, self._length = 0, self._site.iterate.gradient_norm, 0.0
        self._plan = Plan()
        self._in_set: dict[str, ActiveConstraint] = {}

    def solve(self) -> LagrangianResult:
        self._report()
        is_sound = self._site.iterate.is_sound() and np.isfinite(self._site.values).all()
        status = None if is_sound else Status.NON_FINITE
        while not (status := status or self._limit()):
            status = self._round()
            self._rounds += 1
            self._report()
        return self._result(status)

    def _round(self) -> Status | None:
        """Minimise the augmented Lagrangian, and learn from where that ends."""
        site, constraints, plan = self._site, self._constraints, self._plan
        stiffness = plan.weight * site.cost_scale
        shifts = self._multipliers * site.scales / stiffness
        descend = self._descend if self._oracle is None else self._descend_in_set
        found, slope_at = descend(constraints.augmented(site.scales, shifts, stiffness))
        self._inner.append(found)
        end, before = self._measure(found.point), self._violation(site)
        if not self._violation(end) <= max(1.0, 2 * before):
            return plan.retreat(found.iterations)
        self._site, self._slope, self._length = end, found.gradient_norm, found.step_size
        if is_extreme(end.iterate.frame) and self._violation(end) <= FEASIBLE:
            return Status.UNBOUNDED if end.cost_scale > site.cost_scale else Status.SINGULAR
        if plan.extend(found.iterations):
            if self._oracle is None and found.iterations >= _CREEPING:
                self._oracle = _cone_of(end.iterate.frame)
            return None
        # In units that have changed much, the old pull says nothing of the new one.
        is_alike = np.abs(np.log(end.scales / site.scales * site.cost_scale / end.cost_scale)) < 5
        pulls = constraints.excess(end.values / site.scales + shifts)
        self._multipliers = is_alike * pulls * stiffness / site.scales
        is_flat = found.gradient_norm < self._options._min_gradient_norm
        return plan.advance(
            before,
            after=np.abs(constraints.excess(end.values) / site.scales).max(initial=0),
            slack=np.abs((pulls - shifts) * site.scales / end.scales).max(initial=0),
            slope=(0.0 if is_flat else slope_at(end)) if is_alike[pulls != 0].all() else math.inf,
        )

    def _descend(self, problem: Problem) -> _Descent:
        site = self._site
        frame, point = site.iterate.frame, site.iterate.point
        # A constraint with no slope here, or an infinite one, may have a sound one nearby.
        if self._plan.stuck or not math.isfinite(self._slope):
            rng = fixed_rng(f"shake {self._rounds}")
            point = frame.retraction(random_move(frame, site.units, rng))(_SHAKE)
        optimizer = _Relative(site, self._plan.tolerance, **self._inner_options())
        return optimizer.run(problem, initial_point=point), optimizer.slope_at

    def _descend_in_set(self, problem: Problem) -> _Descent:
        """Frank-Wolfe leaves a saddle by itself, and has its own test of being stationary."""
        optimizer = FrankWolfe(self._oracle, **self._inner_options())
        tolerance = self._plan.tolerance
        run = Run(optimizer, problem, self._site.iterate.point, partial(Digits, share=tolerance))
        found = run.result(run.solve())
        self._in_set = found.active
        return found, lambda site: tolerance if found.converged else math.inf

    def _inner_options(self) -> dict[str, Any]:
        return {
            "verbosity": 0,
            "max_iterations": self._plan.steps,
            "max_time": self._began + self._options._max_time - time.time(),
            "max_cost_evaluations": self._options._max_cost_evaluations - self._count("cost"),
        }

    def _measure(self, point: Point) -> Site:
        iterate = Iterate.at(self._objective, point)
        sizes = [factor.unit for factor in iterate.frame.factors]
        self._largest = list(map(max, self._largest, sizes))
        units = [max(a, _ORIGIN * b) or 1.0 for a, b in zip(sizes, self._largest, strict=True)]
        return measure(iterate, self._constraints, units)

    def _shares(self, site: Site) -> Array:
        return np.abs(self._constraints.excess(site.values)) / site.scales

    def _violation(self, site: Site) -> float:
        return self._shares(site).max(initial=0)

    def _count(self, kind: str) -> int:
        return sum(getattr(each, f"{kind}_evaluations") for each in [self._objective, *self._inner])

    def _limit(self) -> Status | None:
        if self._rounds >= self._options._max_iterations:
            return Status.MAX_ITERATIONS
        if time.time() >= self._began + self._options._max_time:
            return Status.MAX_TIME
        if self._count("cost") >= self._options._max_cost_evaluations:
            return Status.MAX_COST_EVALUATIONS
        return Status.STALLED if 0 < self._length < self._options._min_step_size else None

    def _row(self) -> dict[str, float]:
        violation = np.abs(self._constraints.excess(self._site.values)).max(initial=0)
        cost = self._site.iterate.cost
        return {"cost": cost, "gradient_norm": self._slope, "violation": float(violation)}

    def _report(self) -> None:
        self._output.record(iteration=self._rounds, point=self._site.iterate.point, **self._row())
        if self._output.shows:
            self._output.show(iteration=self._rounds, **self._row())

    def _result(self, status: Status) -> LagrangianResult:
        site, constraints, seconds = self._site, self._constraints, time.time() - self._began
        note = _NOTES.get(status, "")
        if self._violation(site) > 100 * FEASIBLE:
            worst = int(self._shares(site).argmax())
            owner = constraints.owners[worst]
            entry = np.argwhere(constraints.split(np.arange(len(site.values)))[owner] == worst)[0]
            where = f", at entry {entry.tolist()}" * bool(entry.size)
            name, size = constraints.items[owner].name, abs(site.values[worst])
            note += f" The worst is {name}{where}, by {size:.2g}."
        if status is Status.INFEASIBLE:
            note += " Loosen it, or try another initial_point."
        sentence = (
            f"Terminated - {status.value} after {self._rounds} iterations, {seconds:.2f} seconds."
        )
        self._output.finish(sentence := f"{sentence} {note.strip()}".rstrip())
        holds = constraints.is_equality | (site.values > -1e3 * FEASIBLE * site.scales)
        rows = zip(
            constraints.items, *map(constraints.split, (holds, self._multipliers)), strict=True
        )
        active = {
            each.name: ActiveConstraint(int(held.sum()), pull if pull.ndim else float(pull))
            for each, held, pull in rows
            if held.any()
        }
        return LagrangianResult(
            **self._row(),
            point=site.iterate.point,
            status=status,
            active=self._in_set | active,
            iterations=self._rounds,
            stopping_criterion=sentence,
            time=seconds,
            step_size=self._length,
            cost_evaluations=self._count("cost"),
            gradient_evaluations=self._count("gradient"),
            log=self._output.log,
        )


class _Relative(LBFGS):
    """Stops by how much the cost changes when each factor does by its own unit."""

    def __init__(self, site: Site, tolerance: float, **options: Any) -> None:
        super().__init__(min_gradient_norm=0, min_step_size=0, **options)
        self._site, self._tolerance, self._norms = site, tolerance, [math.inf] * len(site.units)
        self._slope, self._cost, self._record = math.inf, math.inf, 0

    def slope_at(self, site: Site) -> float:
        return np.dot(self._norms, site.units) / site.cost_scale

    def _stop(self, iterate: Iterate, began: float, iteration: int, step_size: float) -> str | None:
        frame = iterate.frame
        if iterate.is_sound():
            pairs = zip(frame.factors, frame.split(iterate.gradient), strict=True)
            self._norms = [factor.norm(slope) for factor, slope in pairs]
        slope, cost = self.slope_at(self._site), iterate.cost / self._site.cost_scale
        if slope < self._slope / 2 or cost < self._cost - _GAIN:
            self._slope, self._cost, self._record = min(slope, self._slope), cost, iteration
        if slope <= self._tolerance or is_extreme(frame) or iteration > self._record + _IDLE:
            return "The round is over."
        return super()._stop(iterate, began, iteration, step_size)


def _cone_of(frame: Frame) -> LinearOracle | None:
    """The whole manifold as a set, if it has positive definite factors."""
    sets = [IntervalOracle() if isinstance(f, PositiveFrame) else None for f in frame.factors]
    return ProductOracle(sets) if any(sets) and frame.factors[0] is not frame else sets[0]


def _generic_point(problem: Problem) -> Point:
    manifold = problem.manifold
    starts = [FreeRegion(factor).start() for factor in getattr(manifold, "manifolds", [manifold])]
    return starts if hasattr(manifold, "manifolds") else starts[0]
