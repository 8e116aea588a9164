"""Whether a run is leaving through an open side of its set."""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Frame
from ..geometry.matrices import diagonal
from ..geometry.positive import PositiveFrame
from ..oracles.region import Escape, Region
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
        return self._escape(iterate)[0] if self._region.is_open and iterate.is_sound() else None

    def on_the_way(self, iterate: Iterate, is_settled: Callable[[], bool]) -> Status | None:
        """A run may only be bound for other units, so it is stopped only with more evidence."""
        if not self._region.is_open:
            return None
        self._count += 1
        if any(_is_extreme(factor) for factor in iterate.frame.factors if factor.has_chords):
            return self._escape(iterate)[0]
        blurred = iterate.frame.blur > _BLURRED
        if self._count % _EVERY:
            return self._escape(iterate, only_steep=True)[0] if blurred else None
        status, steep = self._escape(iterate)
        self._looks = self._looks + 1 if steep else 0
        is_sure = (steep and blurred) or self._looks >= _LOOKS
        return status if status and (is_sure or is_settled()) else None

    def _escape(self, iterate: Iterate, only_steep: bool = False) -> tuple[Status | None, bool]:
        """How the point is leaving, if it is, and whether the cost falls steeply that way."""
        gentle = None
        for escape in self._region.escapes(iterate.frame, iterate.gradient):
            move = Move("probe", iterate, escape.direction, iterate.frame.line(escape.direction))
            slope = move.slope + escape.slope
            if slope < -_STEEP * iterate.sensitivity * move.relative_length():
                if status := _followed(move, escape):
                    return status, True
            elif slope < 0 and not only_steep:
                gentle = gentle or _followed(move, escape)
        return gentle, False


def _followed(move: Move, escape: Escape) -> Status | None:
    """What a way out shows, if the cost is still falling at its far end."""
    if not escape.outward and move.at(1.0) is None:
        return Status.SINGULAR  # it is as singular as rounding lets it be
    if step := move.step(1.0, with_cost=False):
        frame = move.origin.frame
        there = frame.inner(frame.pull_back(step.end.frame, step.end.gradient), move.direction)
        if there + escape.slope < 1e-9 * (move.slope + escape.slope):
            return Status.UNBOUNDED if escape.outward else Status.SINGULAR
    return None


def _is_extreme(frame: Frame) -> bool:
    sizes = np.abs(diagonal(frame.point) if isinstance(frame, PositiveFrame) else frame.point)
    return bool(sizes.max() > _RUNAWAY or (not frame.has_units and sizes.min() < 1 / _RUNAWAY))
