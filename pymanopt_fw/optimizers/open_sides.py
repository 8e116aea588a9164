"""Whether a run is leaving through an open side of its set."""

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


def escape(region: Region, iterate: Iterate) -> Status | None:
    """At the end of a run: does the cost still fall after the point has gone twice as far?"""
    return _escape(region, iterate, 0.0) if region.is_open and iterate.is_sound() else None


def runaway(region: Region, iterate: Iterate) -> Status | None:
    """During a run: the same, where the point can go little further and there is much to gain."""
    if not region.is_open:
        return None
    if any(_is_extreme(factor) for factor in iterate.frame.factors if factor.has_chords):
        return _escape(region, iterate, 0.0)
    if iterate.frame.blur > _BLURRED:
        return _escape(region, iterate, 1e-3 * iterate.sensitivity)
    return None


def _is_extreme(frame: Frame) -> bool:
    sizes = np.abs(diagonal(frame.point) if isinstance(frame, PositiveFrame) else frame.point)
    return bool(sizes.max() > _RUNAWAY or (not frame.has_units and sizes.min() < 1 / _RUNAWAY))


def _escape(region: Region, iterate: Iterate, least: float) -> Status | None:
    frame = iterate.frame
    for outward, direction, offset in region.escapes(frame, iterate.gradient):
        move = Move("probe", iterate, direction, frame.line(direction))
        if move.slope + offset < -least and (step := move.step(1.0, with_cost=False)):
            there = frame.inner(frame.pull_back(step.end.frame, step.end.gradient), direction)
            if there + offset < 1e-3 * (move.slope + offset):
                return Status.UNBOUNDED if outward else Status.SINGULAR
    return None
