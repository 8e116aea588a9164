"""The one entry by which the means run Frank-Wolfe."""

import math

from ..corrective.corrector import Corrector
from ..geometry.matrices import Array, invert_positive
from ..oracles.interval.bounds import bound_violation, precedes
from ..oracles.interval.oracle import IntervalOracle
from ..problems.mean_problem import MeanProblem
from .certificate import Certifier
from .frank_wolfe import FrankWolfe
from .result import Status
from .run import Run
from .stopping import RelativeGap, Threshold


def solve_mean(
    problem: MeanProblem,
    start: Array,
    lower: Array | None,
    upper: Array | None,
    *,
    tol: float,
    max_iterations: int = 1000,
    verbosity: int = 0,
) -> Run:
    """Run until the residual, or with a bound the relative gap bound, is at most ``tol``."""
    bounded = lower is not None or upper is not None

    def criterion(certify: Certifier, corrector: Corrector | None) -> Threshold:
        if bounded:
            return RelativeGap(certify, corrector, tol, problem._unit_cost)
        return Threshold(lambda iterate: problem._residual(iterate.point), tol)

    # A stand-in bound is harmless if the answer stays clear of it. If not, move it out.
    for margin in (16.0, 1e3, 1e6, 1e12):
        floor, ceiling = _interval(problem._enclosure(), lower, upper, margin)
        oracle = IntervalOracle(floor, ceiling)
        optimizer = FrankWolfe(
            oracle,
            geometry=problem._convexity,
            verbosity=verbosity,
            max_iterations=max_iterations,
            max_time=math.inf,
        )
        run = Run(optimizer, problem, oracle.project(problem.manifold, start), criterion).solve()
        start = run.point
        inside = None if floor is lower else 2 * floor, None if ceiling is upper else ceiling / 2
        if not bounded or not bound_violation(start, *inside):
            return run
    run.status = Status.STALLED
    return run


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
