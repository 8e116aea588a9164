"""What both optimizers ask of a point before they call it converged.

Is it feasible? Is there no way down from it? Is the gradient that said so the cost's own?
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..oracles.region import Region
from ..problems.iterates import Iterate
from ..steps.state import State
from .gradient_check import check_gradient
from .saddles import saddle_step

#: Points nearer than this, in relative length, differ by no more than an undetected error in the
#: gradient could explain.
_APART = 1e-4

WRONG_GRADIENT = (
    "The gradient disagrees with the cost, so the point may be wrong and there is no gap bound. "
    "Mend it, or let a backend derive it. For a symmetric matrix, the convention is the G with "
    "cost(X + V) ≈ cost(X) + sum(G * V), and not a textbook's 2G - diag(G)."
)


class Finding(NamedTuple):
    """A better point to go on from, or why there is no verdict. With neither, it has converged."""

    better: State | None = None
    fault: str = ""


def audit(
    region: Region,
    iterate: Iterate,
    earlier: Sequence[Iterate],
    *,
    least_gain: float = 0.0,
    is_thorough: bool = True,
    bound: float = 0.0,
) -> Finding:
    """Judge a point that has passed its optimizer's own test.

    Args:
        earlier: Other feasible points of the run.
        least_gain: A way down must gain this much more than rounding could.
        is_thorough: Whether the start may have had a symmetry that kept the run on a ridge.
        bound: How far above the least cost the point is claimed to be.
    """
    objective = iterate.objective
    if not region.contains(iterate.point):
        return Finding(fault=f"The point is not feasible: {region.violation(iterate.point)}.")
    if objective.convexity:  # a built-in problem that is convex, so it has no saddle
        return Finding()
    if not region.has_models and (step := saddle_step(region, iterate, is_thorough, least_gain)):
        return Finding(State(step.end, step, may_be_optimal=False))
    # Steps on models go uphill only from a point that is a little outside the set.
    best = min([iterate, *(() if region.has_models else earlier)], key=lambda each: each.cost)
    excess = iterate.cost - best.cost - bound - 1e4 * iterate.noise
    if not (objective.has_written_gradient or excess > 0):
        return Finding()
    finding, noise = audit_gradient(region, iterate, earlier)
    # If an earlier cost disproves the bound, the cost is not convex, and the run changed valleys.
    is_apart = iterate.frame.relative_length(iterate.frame.difference(best.point)) > _APART
    return (
        Finding(State(best)) if is_apart and excess > 10 * noise and not any(finding) else finding
    )


def audit_gradient(
    region: Region, iterate: Iterate, earlier: Sequence[Iterate]
) -> tuple[Finding, float]:
    """Also returns about how far the cost is from a smooth function."""
    objective = iterate.objective
    multiples, noise = check_gradient(region, iterate, [each.point for each in earlier])
    if all(multiple == 1 for multiple in multiples):
        return Finding(), noise
    if objective.is_corrected or any(map(math.isnan, multiples)):
        return Finding(fault=WRONG_GRADIENT), noise
    objective.correct(multiples)
    return Finding(State(Iterate(objective, iterate.frame))), noise
