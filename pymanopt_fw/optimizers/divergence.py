"""Whether a run is leaving through an open side of its set."""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Frame, Vector
from ..geometry.matrices import EPS, Array, diagonal, outer
from ..geometry.positive import PositiveFrame
from ..oracles.region import FAR, Escape, Region
from ..problems.iterates import Iterate, Move
from .result import Status

#: Entries beyond this, or its inverse, are on their way to overflow.
_RUNAWAY = 1e60
#: A matrix that rounding blurs by this share is about as singular as it can get.
_BLURRED = 1e-5
#: An eigenvalue has vanished if it is below this share of the largest, past a gap of this factor;
#: or if a step takes the third share off it.
_SMALL, _GAP, _SHRINKING = 1e-7, 1e3, 0.2

#: A run is looked at this often, and stopped if it was leaving at so many looks in a row.
_EVERY, _LOOKS = 10, 4
#: To count before the cost has settled, a slope must be this share of the whole gradient.
_STEEP = 1e-3


class Lookout:
    """A point is leaving if the cost still falls after it has gone a thousand times further."""

    def __init__(self, region: Region, start: Iterate | None) -> None:
        """A run that is given its ``start`` can reach a singular answer, and is left to."""
        self._region, self._start = region, start
        self._count = self._looks = 0

    def at_end(self, iterate: Iterate) -> Status | None:
        return self._escape(iterate)[0] if self._region.is_open and iterate.is_sound() else None

    def on_the_way(self, iterate: Iterate, is_settled: Callable[[], bool]) -> Status | None:
        """A run may only be bound for other units, so it is stopped only with more evidence."""
        if not self._region.is_open:
            return None
        self._count += 1
        if is_extreme(iterate.frame):
            return self._escape(iterate)[0]
        blurred = iterate.frame.blur > _BLURRED
        has_grown = self._start and iterate.sensitivity > FAR * self._start.sensitivity
        if (
            iterate.objective.is_linear
            and has_grown
            and self._escape(iterate, True)[0] is Status.UNBOUNDED
        ):
            return Status.UNBOUNDED  # no curvature can turn it back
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
            # At a stationary point the whole gradient is noise, and no share of it is steep.
            scale = iterate.sensitivity + _STEEP**2 * abs(iterate.known_cost or 0.0)
            if self._start and not escape.outward:  # that slope may be all the slope that is left
                scale += abs(self._start.cost - iterate.cost) + _STEEP * abs(iterate.cost)
            if slope < -_STEEP * scale * move.relative_length():
                is_spent = escape.outward and move.at(1.0) is None  # rounding allows it no more
                if status := Status.UNBOUNDED if is_spent else _followed(move, escape):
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


def describe_singular(frame: Frame, direction: Vector | None) -> str:
    """A direction has vanished if it is lost in rounding, or the run was still shrinking it."""
    found = []
    for index, factor in enumerate(frame.factors):
        move = None if direction is None else frame.split(direction)[index]
        owner = f" in factor {index}" * (factor is not frame)
        if isinstance(factor, PositiveFrame):
            n, lost = factor.point.shape[-1], _below_gap(factor.point)
            if move is not None:
                lost = np.maximum(lost, (np.linalg.eigvalsh(move) < -_SHRINKING).sum(axis=-1))
            ranks = np.unique(n - lost)
            if ranks[0] < n:
                rank = f"{ranks[0]}" + f" to {ranks[-1]}" * (len(ranks) > 1)
                found.append(f"rank {rank} of {n}{owner}")
    return "converged to a singular point" + f", of {', '.join(found)}" * bool(found)


def _below_gap(point: Array) -> Array:
    """How many eigenvalues of the correlations are small, and lie below their widest gap."""
    values = np.maximum(np.linalg.eigvalsh(point / outer(np.sqrt(diagonal(point)))), 100 * EPS)
    gaps = np.diff(np.log(values), axis=-1) * (values < _SMALL * values[..., -1:])[..., :-1]
    return np.insert(gaps, 0, np.log(_GAP), axis=-1).argmax(axis=-1)


def is_extreme(frame: Frame) -> bool:
    return any(_is_extreme(factor) for factor in frame.factors if factor.has_chords)


def _is_extreme(frame: Frame) -> bool:
    sizes = np.abs(diagonal(frame.point) if isinstance(frame, PositiveFrame) else frame.point)
    return bool(sizes.max() > _RUNAWAY or (not frame.has_units and sizes.min() < 1 / _RUNAWAY))
