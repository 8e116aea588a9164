"""The one entry by which the means run Frank-Wolfe."""

import math

from ..geometry.interval import bound_violation, precedes
from ..geometry.matrices import Array, invert_positive
from ..optimizers.frank_wolfe import FrankWolfe
from ..optimizers.result import Status
from ..optimizers.run import Run
from ..optimizers.tolerance import NEAR_ZERO, Digits, Rule
from ..oracles.interval.oracle import IntervalOracle
from ..oracles.region import Region
from ..problems.iterates import Iterate
from ..steps.certificate import Certifier
from ..steps.corrective import Corrector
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
) -> Run:
    """Run until the residual, or with a bound the relative gap bound, is at most ``tol``."""
    bounded = lower is not None or upper is not None

    def rule(certify: Certifier, corrector: Corrector | None, region: Region) -> Rule:
        if bounded:
            return _RelativeGap(certify, corrector, region, tol)
        return Rule(lambda iterate: problem._residual(iterate.point), tol)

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
        run = Run(optimizer, problem, oracle.project(problem.manifold, start), rule).solve()
        start = run.point
        inside = None if floor is lower else 2 * floor, None if ceiling is upper else ceiling / 2
        if not bounded or not bound_violation(start, *inside):
            return run
    run.status = Status.STALLED
    return run


class _RelativeGap(Digits):
    """A mean's cost is a squared distance, so its own size is a fair scale, unless it is zero."""

    def is_met_when_stuck(self, iterate: Iterate, lenient: bool) -> bool:
        assert iterate.objective.mean is not None
        floor = iterate.objective.mean._unit_cost(iterate.point) * (1.0 if lenient else NEAR_ZERO)
        return self._certify.is_within(iterate, self.tolerance * max(iterate.cost, floor))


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
