"""Whether a run is leaving through an open side of its set."""

import numpy as np

from ..geometry.frame import Frame
from ..geometry.matrices import diagonal
from ..geometry.positive import PositiveFrame
from ..oracles.region import FAR, Ray, Region
from ..problems.iterates import Iterate, Move
from .result import Status

#: Entries beyond this, or its inverse, are on their way to overflow.
_RUNAWAY = 1e60
#: A matrix with this rounding error is about as singular as it can get.
_NEARLY_SINGULAR = 1e-5
#: A run is looked at this often, and stopped if it was leaving at so many looks in a row.
_EVERY, _LOOKS = 10, 4
#: To count before the cost has settled, a slope must be this share of the whole gradient.
_STEEP = 1e-3


class Divergence:
    """A point is leaving if the cost still falls after it has gone a thousand times further."""

    def __init__(self, region: Region, start: Iterate | None) -> None:
        """``start`` is for corrective steps, which can converge to a singular point."""
        self._region, self._start = region, start
        self._count = self._looks = 0

    def direction(self, iterate: Iterate) -> Status | None:
        """Once a run has stopped: ``UNBOUNDED`` or ``SINGULAR``, if the cost falls that way."""
        return self._along_rays(iterate) if self._region.is_open and iterate.is_sound() else None

    def status(self, iterate: Iterate) -> Status | None:
        """Whether to stop a run early. That needs a steep slope, or a point that is extreme."""
        if not self._region.is_open:
            return None
        self._count += 1
        if is_extreme(iterate.frame):
            return self._along_rays(iterate)
        if iterate.frame.rounding_error > _NEARLY_SINGULAR:
            return self._along_rays(iterate, only_steep=True)
        has_grown = self._start and iterate.sensitivity > FAR * self._start.sensitivity
        if iterate.objective.is_linear and has_grown:  # no curvature can turn it back
            status = self._along_rays(iterate, only_steep=True)
            return status if status is Status.UNBOUNDED else None
        if self._count % _EVERY:
            return None
        status = self._along_rays(iterate, only_steep=True)
        self._looks = self._looks + 1 if status else 0
        return status if self._looks >= _LOOKS else None

    def _along_rays(self, iterate: Iterate, only_steep: bool = False) -> Status | None:
        """How the point is leaving, if it is."""
        gentle = None
        for ray in self._region.rays(iterate.frame, iterate.gradient):
            move = Move("probe", iterate, ray.direction, iterate.frame.line(ray.direction))
            slope = move.slope + ray.slope
            # At a stationary point the whole gradient is noise, and no share of it is steep.
            scale = iterate.sensitivity + _STEEP**2 * abs(iterate.known_cost or 0.0)
            if self._start and not ray.outward:  # that slope may be all the slope that is left
                scale += abs(self._start.cost - iterate.cost) + _STEEP * abs(iterate.cost)
            if slope < -_STEEP * scale * move.relative_length():
                is_at_limit = ray.outward and move.at(1.0) is None  # rounding allows it no more
                if status := Status.UNBOUNDED if is_at_limit else _followed(move, ray):
                    return status
            elif slope < 0 and not only_steep:
                gentle = gentle or _followed(move, ray)
        return gentle


def _followed(move: Move, ray: Ray) -> Status | None:
    """What a way out shows, if the cost is still falling at its far end."""
    if not ray.outward and move.at(1.0) is None:
        return Status.SINGULAR  # it is as singular as rounding lets it be
    if step := move.step(1.0, with_cost=False):
        frame = move.origin.frame
        there = frame.inner(frame.pull_back(step.end.frame, step.end.gradient), move.direction)
        if there + ray.slope < 1e-9 * (move.slope + ray.slope):
            return Status.UNBOUNDED if ray.outward else Status.SINGULAR
    return None


def is_extreme(frame: Frame) -> bool:
    return any(_is_extreme(factor) for factor in frame.factors if factor.has_chords)


def _is_extreme(frame: Frame) -> bool:
    sizes = np.abs(diagonal(frame.point) if isinstance(frame, PositiveFrame) else frame.point)
    return bool(sizes.max() > _RUNAWAY or (not frame.has_units and sizes.min() < 1 / _RUNAWAY))
