"""How much the cost and each entry of a constraint vary near a point, from their values alone."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...geometry.frame import Frame, Vector, fixed_rng
from ...geometry.matrices import Array
from ...problems.constraints import Constraints
from ...problems.iterates import Iterate

#: So many random directions are tried, both ways, at each of these shares of the point.
_PROBES, _FAR, _NEAR, _TINY = 4, 0.03, 1e-4, 1e-10
#: A change by this share of a value may be lost in its rounding.
_ROUNDING = 1e-12


class Site(NamedTuple):
    """Scales are the changes that come of moving each factor by its unit."""

    iterate: Iterate
    values: Array
    units: list[float]
    cost_scale: float
    scales: Array


def measure(iterate: Iterate, constraints: Constraints, units: list[float]) -> Site:
    frame, rng, values = iterate.frame, fixed_rng("scales"), constraints.values(iterate.point)
    curves = [frame.retraction(random_move(frame, units, rng)) for _ in range(_PROBES)]

    def change(there: Iterate | None, with_cost: bool) -> Array:
        with suppress(ArithmeticError, ValueError):
            if there:
                gain = there.smooth_cost - iterate.smooth_cost if with_cost else 0.0
                return np.append(gain, constraints.values(there.point) - values)
        return np.full(len(values) + 1, np.nan)

    def changes(reach: float) -> Array:
        """Of shape (two ways, probes, cost and values). What is not finite counts as none."""
        trials = [[Iterate.trial(iterate.objective, c(t)) for c in curves] for t in (reach, -reach)]
        found = [[change(there, reach == _FAR) for there in way] for way in trials]
        return np.nan_to_num(found, posinf=0, neginf=0)

    def slopes(found: Array, reach: float) -> Array:
        # A random direction sees a slope divided by the root of the dimension.
        return np.abs(found[0] - found[1]).mean(axis=0) / (2 * reach) * frame.manifold.dim**0.5

    with np.errstate(all="ignore"):
        far, near, tiny = map(changes, (_FAR, _NEAR, _TINY))
        bends = np.abs(far.sum(axis=0)).mean(axis=0) / (2 * _FAR**2)
        cost_scale = max(slopes(far, _FAR)[0] + bends[0], _ROUNDING * abs(iterate.smooth_cost))
        # Where a constraint has no slope, the one that it would have at its limit stands in.
        scales = slopes(near, _NEAR)[1:] + np.sqrt(np.abs(values)) * np.sqrt(bends[1:])
    # One that the manifold itself implies is only rounding, which does not shrink with the move.
    is_erratic = np.abs(tiny.sum(axis=0)).max(axis=0)[1:] > _FAR * np.abs(tiny).max(axis=(0, 1))[1:]
    far, near, tiny = (np.abs(each).max(axis=(0, 1))[1:] for each in (far, near, tiny))
    is_rounding = np.where(
        tiny > 0, is_erratic & (tiny > _NEAR * far), (near == 0) | (near > _FAR * far)
    )
    scales = np.maximum(np.where(is_rounding, far / _ROUNDING, scales), _ROUNDING * np.abs(values))
    return Site(iterate, values, units, cost_scale or 1.0, np.where(scales > 0, scales, 1))


def random_move(frame: Frame, units: list[float], rng: np.random.Generator) -> Vector:
    moves = [factor.random_vector(rng) for factor in frame.factors]
    rows = zip(frame.factors, moves, units, strict=True)
    return frame.join([move * (unit / (factor.norm(move) or 1.0)) for factor, move, unit in rows])
