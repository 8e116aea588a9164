"""Whether a run is leaving through an open side of its set."""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Frame
from ..geometry.matrices import diagonal
from ..geometry.positive import PositiveFrame
from ..oracles.region import Region
from ..problems.iterates import Iterate, Move
from .result import Status

#: Entries beyond this, or its inverse, are on their way to overflow.
_RUNAWAY = 1e60
#: A matrix that rounding blurs by this share is about as singular as it can get.
_BLURRED = 1e-5

#: A run is looked at this often, and stopped if it was leaving at so many looks in a row.
_EVERY, _LOOKS = 10, 4
#: To count before the cost has settled, a slope must be this share of the whole gradient.
_STEEP = 1e-3


class Lookout:
    """A point is leaving if the cost still falls after it has gone a thousand times further."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._count = self._looks = 0

    def at_end(self, iterate: Iterate) -> Status | None:
        return self._escape(iterate, 0.0) if self._region.is_open and iterate.is_sound() else None

    def on_the_way(self, iterate: Iterate, is_settled: Callable[[], bool]) -> Status | None:
        """A run may only be bound for other units, so it is stopped only with more evidence."""
        if not self._region.is_open:
            return None
        self._count += 1
        if any(_is_extreme(factor) for factor in iterate.frame.factors if factor.has_chords):
            return self._escape(iterate, 0.0)
        if iterate.frame.blur > _BLURRED and (status := self._escape(iterate, _STEEP)):
            return status
        if self._count % _EVERY:
            return None
        status = self._escape(iterate, 0.0)
        self._looks = self._looks + 1 if status and self._escape(iterate, _STEEP) else 0
        return status if status and (self._looks >= _LOOKS or is_settled()) else None

    def _escape(self, iterate: Iterate, share: float) -> Status | None:
        frame = iterate.frame
        for outward, direction, offset in self._region.escapes(frame, iterate.gradient):
            move = Move("probe", iterate, direction, frame.line(direction))
            slope, least = move.slope + offset, share * iterate.sensitivity * move.relative_length()
            if slope < -least and not outward and move.at(1.0) is None:
                return Status.SINGULAR  # it is as singular as rounding lets it be
            if slope < -least and (step := move.step(1.0, with_cost=False)):
                there = frame.inner(frame.pull_back(step.end.frame, step.end.gradient), direction)
                if there + offset < 1e-9 * slope:
                    return Status.UNBOUNDED if outward else Status.SINGULAR
        return None


def _is_extreme(frame: Frame) -> bool:
    sizes = np.abs(diagonal(frame.point) if isinstance(frame, PositiveFrame) else frame.point)
    return bool(sizes.max() > _RUNAWAY or (not frame.has_units and sizes.min() < 1 / _RUNAWAY))
