"""The one entry by which the means run Frank-Wolfe."""

import math
from functools import partial
from typing import Any

from ..geometry.interval import bound_violation, precedes
from ..geometry.matrices import Array, invert_positive
from ..geometry.positive import PositiveFrame
from ..inputs.clock import within
from ..optimizers.frank_wolfe import FrankWolfe
from ..oracles.interval.oracle import IntervalOracle
from ..problems.iterates import Iterate
from ..problems.scale import NEAR_ZERO
from ..solve.result import Status
from ..solve.run import Run
from ..solve.tolerance import Digits, Tolerance
from ..solve.verdict import Verdict
from ..steps.state import State
from .problem import MeanProblem


def solve_mean(
    problem: MeanProblem,
    start: Array,
    lower: Array | None,
    upper: Array | None,
    *,
    tol: float,
    max_iterations: int = 1000,
    verbosity: int = 0,
    done: int = 0,
    is_proved: bool = False,
) -> tuple[Run, Verdict]:
    """Run until the residual, or with a bound the relative gap bound, is at most ``tol``.

    The iterations are counted on from the Newton steps that are ``done``. A start that
    ``is_proved`` to meet ``tol`` is only described.
    """
    bounded = lower is not None or upper is not None
    tolerance: Any = partial(_RelativeGap if bounded else _Residual, problem=problem, tol=tol)
    tolerance = _Proved if is_proved else tolerance

    # A stand-in bound is harmless if the answer stays clear of it. If not, move it out.
    for margin in (16.0, 1e3, 1e6, 1e12):
        floor, ceiling = _interval(problem._enclosure(), lower, upper, margin)
        oracle = IntervalOracle(floor, ceiling)
        optimizer = FrankWolfe(
            oracle,
            geometry=problem._convexity,
            verbosity=verbosity,
            max_iterations=max_iterations,
            min_step_size=0.0 if bounded else PositiveFrame(problem.manifold, start).resolution,
        )
        with within(math.inf):  # a mean may be part of the cost of a run that has a deadline
            start = oracle.project(problem.manifold, start)
            run = Run(optimizer, optimizer._settings, problem, start, tolerance)
            verdict = run.solve(done)
        if not (bounded or verdict.converged):  # among points that rounding shakes, take the best
            best = min(run.start, verdict.iterate, key=lambda each: problem._residual(each.point))
            verdict = verdict._replace(iterate=best)
        start = verdict.iterate.point
        inside = None if floor is lower else 2 * floor, None if ceiling is upper else ceiling / 2
        if not bounded or not bound_violation(start, *inside):
            return run, verdict
    return run, verdict._replace(status=Status.STALLED)


class _Proved(Tolerance):
    def is_met(self, state: State) -> bool:
        return True


class _Residual(Tolerance):
    def __init__(self, *arguments: Any, problem: MeanProblem, tol: float) -> None:
        super().__init__(*arguments)
        self._problem, self._tol = problem, tol

    def is_met(self, state: State) -> bool:
        return self._problem._residual(state.iterate.point) <= self._tol


class _RelativeGap(Digits):
    """A mean's cost is a squared distance, so its own size is a fair scale, unless it is zero."""

    def __init__(self, *arguments: Any, problem: MeanProblem, tol: float) -> None:
        super().__init__(*arguments)
        self._problem, self._share = problem, tol

    def is_met(self, state: State) -> bool:
        move = state.next_move
        is_near = state.may_be_optimal and not (move and not self._is_short(move()))
        return is_near and self._is_within(state.iterate, NEAR_ZERO)

    def is_met_to_rounding(self, state: State) -> bool:
        return self._is_within(state.iterate, 1.0)

    def _is_within(self, iterate: Iterate, share: float) -> bool:
        floor = share * float(self._problem._unit_cost(iterate.point))
        return self._certificate.is_within(iterate, self._share * max(iterate.cost, floor))


def _interval(
    enclosure: tuple[Array, Array], low: Array | None, high: Array | None, margin: float
) -> tuple[Array, Array]:
    """The user's bounds, with stand-ins for those that are missing or far too loose."""
    floor, ceiling = enclosure
    if high is not None:
        floor = invert_positive(invert_positive(floor) + invert_positive(high))
    if low is not None:
        ceiling = ceiling + low
    floor, ceiling = floor / margin, ceiling * margin
    return (
        floor if low is None or precedes(low, floor) else low,
        ceiling if high is None or precedes(ceiling, high) else high,
    )
