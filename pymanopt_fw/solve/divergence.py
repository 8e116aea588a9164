"""Whether a run is leaving through an open side of its set."""

import numpy as np

from ..geometry.frame import Frame
from ..geometry.matrices import diagonal
from ..geometry.positive import PositiveFrame
from ..oracles.region import Region
from ..oracles.set import FAR, Ray
from ..problems.iterates import Iterate, Move
from .result import Status

#: Entries beyond this, or its inverse, are on their way to overflow.
_RUNAWAY = 1e60
#: A cost that has then fallen by this factor needs no ray to show it, and rounding may hide those.
_FALLEN = 1e60
#: A matrix whose relative rounding error, ε times its condition number, is above this is all but
#: singular.
_MOST_ROUNDING_ERROR = 1e-5
#: Past this, its least eigenvalue is little but rounding, and steps only wander.
_LOST = 0.05
#: A run is tested every so many steps, and stopped if it diverges at so many tests in a row.
_EVERY, _IN_A_ROW = 10, 4
#: A run that still has steps is stopped only if the slope along a ray is this share of the
#: gradient's norm.
_STEEP = 1e-3
#: The multiples of a ray at which a fading slope is tried again.
_FURTHER = 1e3, 1e6, 1e12


class EarlyDivergence:
    """Stops a run that still has steps. Its answer may only be far away, so that takes evidence."""

    def __init__(self, region: Region, start: Iterate) -> None:
        self._region, self._start, self._steps, self._count = region, start, 0, 0

    def status(self, iterate: Iterate) -> Status | None:
        region, frame = self._region, iterate.frame
        self._steps += 1
        if not region.is_open:
            return None
        if is_extreme(frame):
            if (iterate.known_cost or 0.0) < -_FALLEN * self._start.size:
                return Status.UNBOUNDED
            return divergence(region, iterate)
        if frame.rounding_error > _MOST_ROUNDING_ERROR:
            return divergence(region, iterate, only_steep=True)
        # No curvature can turn a linear cost back, so one test is enough.
        is_sure = iterate.objective.is_linear and iterate.size > FAR * self._start.size
        if self._steps % _EVERY and not is_sure:
            return None
        is_growing = divergence(region, iterate, only_steep=True) is Status.UNBOUNDED
        self._count = self._count + 1 if is_growing else 0
        return Status.UNBOUNDED if self._count >= (1 if is_sure else _IN_A_ROW) else None


def divergence(region: Region, iterate: Iterate, only_steep: bool = False) -> Status | None:
    """``UNBOUNDED`` or ``SINGULAR``, if the cost still falls a thousand times further that way."""
    gentle = None
    for ray in region.rays(iterate.frame, iterate.gradient) if region.is_open else ():
        if not ray.outward and iterate.frame.rounding_error > _LOST:
            return Status.SINGULAR
        move = Move("probe", iterate, ray.direction, iterate.frame.line(ray.direction))
        slope = move.slope + ray.slope
        # At a stationary point the whole gradient is noise, and no share of it is steep.
        scale = iterate.sensitivity + _STEEP**2 * abs(iterate.known_cost or 0.0)
        if slope < -_STEEP * scale * move.relative_length():
            if status := _followed(move, ray):
                return status
        elif slope < 0 and not only_steep:
            gentle = gentle or _followed(move, ray)
    return gentle


def describe_growth(region: Region, iterate: Iterate) -> str:
    """Names the entry that moves most along the steepest way to infinity."""
    frame, slope = iterate.frame, iterate.gradient
    rays = [ray for ray in region.rays(frame, slope) if ray.outward]
    if not rays:
        return ""
    way = min(rays, key=lambda ray: frame.inner(slope, ray.direction) + ray.slope).direction
    index = int(np.argmax(list(map(lambda f, v: f.norm(v), frame.factors, frame.split(way)))))
    move = frame.factors[index].tangent(frame.split(way)[index])
    entry = np.unravel_index(np.abs(move).argmax(), move.shape)
    name = f"entry {list(map(int, entry))}" + f" of factor {index}" * (len(frame.factors) > 1)
    return f"It falls as {name} {'grows' if move[entry].real > 0 else 'goes down'}. "


def _followed(move: Move, ray: Ray) -> Status | None:
    """What a way out shows, if the cost is still falling at its far end."""
    if not ray.outward and move.at(1.0) is None:
        return Status.SINGULAR  # it is as singular as rounding lets it be
    first = move.slope + ray.slope
    if not (last := _slope(move, ray, 1.0)) < 1e-9 * first:
        return None
    # A slope that is fading may yet turn, as that of 1/x + x does after a start near zero.
    is_flat = all(factor.has_units for factor in move.origin.frame.factors)
    for t in _FURTHER if is_flat and last > first / 10 else ():
        if _slope(move, ray, t) > 0:
            return None
    return Status.UNBOUNDED if ray.outward else Status.SINGULAR


def _slope(move: Move, ray: Ray, t: float) -> float:
    if not (step := move.step(t, with_cost=False)):
        return np.nan
    frame, end = move.origin.frame, step.end
    return frame.inner(frame.pull_back(end.frame, end.gradient), move.direction) + ray.slope


def is_extreme(frame: Frame) -> bool:
    return any(_is_extreme(factor) for factor in frame.factors if factor.has_chords)


def _is_extreme(frame: Frame) -> bool:
    sizes = np.abs(diagonal(frame.point) if isinstance(frame, PositiveFrame) else frame.point)
    return bool(sizes.max() > _RUNAWAY or (not frame.has_units and sizes.min() < 1 / _RUNAWAY))
