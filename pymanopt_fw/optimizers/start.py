"""The default start: in general position, and at a scale that the cost prefers."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..geometry.frame import Point
from ..oracles.region import OPEN_RANGE, Region
from ..problems.iterates import Iterate
from ..problems.objective import Objective

#: How many levels are tried at once, and the spacing that is fine enough: a factor of e².
_GRID, _FINE = 7, 2.0
#: Costs within this share are a tie. It goes to the present level, and then to the larger one.
_TIE = 1e-9
#: A level does about as well as the best if it gives up this share of the gain, and of the cost.
_AS_WELL = 1e-3
#: A cost is noise if it strays from its gradient by this share, over a far smaller change of level.
_NOISY, _NUDGE = 1e-6, 1e-9
#: One factor's best scale depends on the others', so they take turns, at most this often.
_SWEEPS = 3
#: A free vector may raise the cost by this share of what it is at zero.
_HARMLESS = 0.25

#: The logarithm of a factor's scale, or ``None`` for its set's own choice.
Level = float | None


def preferred_start(region: Region, objective: Objective) -> Iterate:
    """Loose bounds say nothing of the data's units, so the cost is asked, a factor at a time."""
    if region.own_start:
        return Iterate.at(objective, region.own_start())
    parts = region.parts or [region]
    points = [part.ask_start(generic=True) for part in parts]
    ranges = {
        i: span for i, part in enumerate(parts) if not part.own_start and (span := part.levels())
    }
    levels: dict[int, Level] = {i: None for i in ranges if not parts[i].is_free}

    def trial(index: int, level: Level) -> Point:
        changed = [*points[:index], parts[index].start(level, generic=True), *points[index + 1 :]]
        return changed if region.parts else changed[0]

    for index in ranges.keys() - levels.keys():
        largest = _largest_harmless(_Scales(objective, trial, index), *ranges[index])
        points[index] = parts[index].start(largest, generic=True)
    for _ in range(_SWEEPS if len(levels) > 1 else 1):
        before = levels.copy()
        for index, level in before.items():
            scales = _Scales(objective, trial, index)
            levels[index] = _nearest_good(scales, level, *ranges[index])
            points[index] = parts[index].start(levels[index], generic=True)
        if levels == before:
            break
    return Iterate.at(objective, points if region.parts else points[0])


class _Scales:
    """The cost as one factor changes scale. It is infinite wherever the user's code fails."""

    def __init__(
        self, objective: Objective, trial: Callable[[int, Level], Point], index: int
    ) -> None:
        self._objective, self._trial, self._index = objective, trial, index
        self.costs: dict[Level, float] = {}

    def __call__(self, level: Level) -> float:
        if level not in self.costs:
            self.costs[level] = math.inf
            with suppress(Exception):
                if math.isfinite(cost := self._at(level).cost):
                    self.costs[level] = cost
        return self.costs[level]

    def is_sound(self, level: float) -> bool:
        """At an extreme scale, a cost can be rounding alone, and far below its true least value."""
        with suppress(Exception):
            here, there = self._at(level), self._at(level + _NUDGE)
            cost = here.known_cost = self(level)
            slope = here.frame.inner(here.gradient, here.frame.difference(there.point))
            size = abs(cost) + min(here.sensitivity, max(self.costs.values()) - cost)
            return max(abs(there.cost - cost - slope), here.scatter()) <= _NOISY * size
        return False

    def _at(self, level: Level) -> Iterate:
        with np.errstate(all="ignore"):
            return Iterate.at(self._objective, self._trial(self._index, level))


def _nearest_good(cost: _Scales, present: Level, low: float, high: float) -> Level:
    """Of the levels that do about as well as the best sound one, the nearest to the present."""
    here = min(max(present or 0.0, low), high)
    while (best := _best(cost, present, low, high)) is not None:
        # A cost that falls to zero along with the point sets no scale of its own.
        size = abs(cost(best)) if best > _FINE - OPEN_RANGE else math.inf
        margin = _AS_WELL * min(cost(present) - cost(best), size)
        tried = [level for level in cost.costs if level is not None and low <= level <= high]
        good = [level for level in tried if cost(level) <= cost(best) + margin]
        nearest = min(good, key=lambda level: abs(level - here))
        if cost.is_sound(nearest):
            return nearest
        if abs(nearest - here) < _FINE:
            break
        edge = here + 0.75 * (nearest - here)  # nothing further out is to be trusted either
        low, high = (low, edge) if nearest > here else (edge, high)
    return present


def _best(cost: _Scales, present: Level, low: float, high: float) -> Level:
    """A grid, zoomed in on its best point; ``None`` if that does not beat the present level."""
    default = cost(present)
    best, least = None, default - _TIE * abs(default) if default < math.inf else math.inf
    count = min(_GRID, math.ceil((high - low) / _FINE) + 1)
    levels, spacing = np.linspace(high, low, count).tolist(), (high - low) / max(count - 1, 1)
    while True:
        for level in levels:
            if low <= level <= high and (value := cost(level)) < least:
                best, least = level, value - _TIE * abs(value)
        if spacing <= _FINE:
            return best
        spacing /= 2
        centre = (present or 0.0) if best is None else best
        levels = [centre + spacing, centre - spacing]


def _largest_harmless(cost: _Scales, low: float, high: float) -> float:
    at_zero, level = cost(-math.inf), high
    while level > low and cost(level) > at_zero + _HARMLESS * abs(at_zero):
        level -= 2 + (high - level) / 2
    return level
