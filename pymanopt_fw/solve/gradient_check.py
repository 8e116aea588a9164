"""Whether the gradient at a run's last point is the cost's. A bound from a wrong one is worthless.

Along a few short segments in the set, slopes from differences of the cost are compared with those
that the gradient claims. Factors of a product are judged alone or, if they are many, with those of
like weight in the cost.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.frame import Frame, Point, Vector, fixed_rng, groups
from ..geometry.matrices import EPS, Array
from ..inputs.clock import check_time
from ..oracles.region import Region
from ..oracles.set import EUCLIDEAN
from ..problems.iterates import Iterate, Move
from ..problems.lengths import with_own_lengths

#: Slopes agree if they differ by this share of themselves, plus the next allowance.
_SLOPE = 1e-3
#: That is the change of slope over this share of the point. It admits a gradient from finite
#: differences, and still leaves the cost about 8 digits.
_POINT = 1e-4
#: The lengths of segment to try, as shares of the point.
_LENGTHS = 1e-2, 0.3, 3e-4, 1e-5
#: A fourth difference is one draw of the cost's noise, so the error allowed is many times it.
_SAFETY = 100.0
#: Where on a segment the cost is taken. At equal spacings, rounded costs often fit a cubic exactly.
_NODES = np.array([0, 0.2137, 0.5261, 0.7829, 1])
#: From those costs: the slope at each end, and the fourth difference.
_STENCILS = [[0, 1, 0, 0, 0], [0, 1, 2, 3, 4], [0, 0, 0, 0, 0.1]] @ np.linalg.inv(
    np.vander(_NODES, increasing=True)
)


class Verdict(NamedTuple):
    #: For each factor, the gradient over the true one; NaN if it is no multiple of that.
    multiples: list[float]
    #: About how far the cost is from a smooth function.
    noise: float


class _Slopes(NamedTuple):
    """At the two ends of a segment. ``error`` is that of the measured ones."""

    measured: Array
    claimed: Array
    error: float
    allowed: float


def check_gradient(region: Region, iterate: Iterate, others: Sequence[Point]) -> Verdict:
    """``others`` are feasible points. They give directions that leave the boundary."""
    # Whatever the set, a flat factor's segments must suit the cost, and not the point's size.
    iterate, multiples, noises = with_own_lengths(iterate), np.ones(len(region.parts)), []
    waiting = _by_weight(region, iterate)
    while waiting:
        moves = _moves(region, iterate, others, group := waiting.pop())
        segments = [slopes for move in moves if (slopes := _measure(move))]
        noises += [segment.error / _SAFETY for segment in segments]
        multiples[list(group)] = multiple = _multiple(segments)
        if math.isnan(multiple):  # each of a group may be off by a factor of its own
            waiting = [*waiting, *groups(group)] if len(group) > 1 else []
    each = multiples.tolist() * (len(region.owners) // len(multiples))
    return Verdict(each, min(noises, default=0.0))


def _by_weight(region: Region, iterate: Iterate) -> list[Sequence[int]]:
    """A group for each power of ten of slope and curvature, lest a large part hide a small one."""
    alone, frame = groups(range(len(region.parts))), iterate.frame
    if len(alone) == len(region.parts):
        return alone
    bends = iterate.hessian(frame.random_vector(fixed_rng("gradient check")))
    rows = zip(frame.factors, iterate.gradient, bends, strict=True)
    weights = np.array([f.norm(slope) + f.norm(bend) for f, slope, bend in rows])
    powers = np.ceil(np.log10(np.clip(weights / (weights.max() or 1.0), EPS, 1)))
    return [np.flatnonzero(powers == power).tolist() for power in np.unique(powers)]


def _multiple(segments: list[_Slopes]) -> float:
    """1 if the slopes agree; else the one number by which they differ, if there is one."""
    if not segments:
        return 1.0
    margins = np.array([[each.error + each.allowed] for each in segments])
    measured = np.array([each.measured for each in segments]) / margins
    claimed = np.array([each.claimed for each in segments]) / margins
    if np.abs(measured - claimed).max() <= 1:
        return 1.0
    multiple = np.vdot(measured, claimed) / (np.vdot(measured, measured) or 1.0)
    fits = multiple > 0 and np.abs(measured - claimed / multiple).max() <= 1
    return float(multiple) if fits else math.nan


def _moves(
    region: Region, iterate: Iterate, others: Sequence[Point], group: Sequence[int]
) -> Iterator[Move]:
    """Feasible paths that move some parts: to the other points, and to random ones nearby."""
    frame, rng = iterate.frame, fixed_rng("gradient check")
    for other in *others, None, None:
        ways, curves = [0.0 * slope for slope in region.split(iterate.gradient)], {}
        for i in group:
            own, part = region.frames(frame)[i], region.parts[i]
            if other is None:
                end = part.restore(own.line(_random_move(own, rng))(1.0))
            else:
                end = region.split(other)[i]
            is_straight = own.has_chords and EUCLIDEAN in part.geometries
            ways[i] = own.difference(end) if is_straight else own.way(end)
            if other is not None or not own.has_units:
                ways[i] = ways[i] * (1 / max(own.relative_length(ways[i]), 1.0))
            curves[i] = own.chord(ways[i]) if is_straight else own.geodesic(ways[i])
        yield Move("probe", iterate, region.vector(frame, ways), region.moving(frame.point, curves))


def _random_move(frame: Frame, rng: np.random.Generator) -> Vector:
    """About half a unit; in a flat space, half the length of each entry."""
    vector = frame.random_vector(rng)
    if frame.has_units:
        # An expanded square, x² - 2x + 1, cannot see a move below the root of x's rounding.
        return vector * np.maximum(0.5, _POINT * np.abs(frame.coordinates(frame.point)))
    return vector * (0.5 * frame.unit / (frame.norm(vector) or 1.0))


def _measure(move: Move) -> _Slopes | None:
    """Seek a segment long enough to clear the cost's noise, and short enough to be smooth."""
    found = []
    for length in _LENGTHS:
        has_digits = move.relative_length(length) > _SAFETY * move.origin.frame.rounding_error
        if has_digits and (slopes := _slopes(move, length)):
            found.append(slopes)
            if min(slopes.error, np.abs(slopes.measured - slopes.claimed).max()) <= slopes.allowed:
                return slopes
    return min(found, key=lambda slopes: slopes.error / slopes.allowed, default=None)


def _slopes(move: Move, length: float) -> _Slopes | None:
    check_time()
    origin = move.origin
    points = [origin, *(move.at(length * share) for share in _NODES[1:].tolist())]
    costs, end = np.array([each.smooth_cost if each else math.nan for each in points]), points[-1]
    if end is None or not np.isfinite(costs).all() or len(set(costs)) < 4 or not end.is_sound():
        return None
    *measured, fourth = _STENCILS @ (costs - costs[0])
    last = -end.frame.inner(end.gradient, _back(move, end, length))
    is_single = np.abs(costs).max() < 1e38 and (costs.astype(np.float32) == costs).all()
    rounding = (2.0**-23 if is_single else EPS) * np.abs(costs).max() + origin.noise
    bend = abs(measured[1] - measured[0]) / move.relative_length(length)
    allowed = _SLOPE * np.abs(measured).max() + _POINT * bend
    claimed = np.array([length * move.slope, last])
    return _Slopes(np.array(measured), claimed, _SAFETY * (abs(fourth) + rounding), allowed)


def _back(move: Move, end: Iterate, length: float) -> Vector:
    """Minus the path's velocity at the segment's end, by a central difference."""
    before, after = (end.frame.difference(move.curve(length * share)) for share in (0.9, 1.1))
    return (before - after) * 5.0
