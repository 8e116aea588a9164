"""The default start: in general position, and at a scale that the cost prefers."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..geometry.frame import Point
from ..oracles.region import Region
from ..problems.iterates import Iterate
from ..problems.objective import Objective

#: How many levels are tried at once, and the spacing that is fine enough: a factor of e².
_GRID, _FINE = 7, 2.0
#: Costs within this share are a tie. It goes to the default, and then to the larger scale.
_TIE = 1e-9
#: A free vector may raise the cost by this share of what it is at zero.
_HARMLESS = 0.25


def preferred_start(region: Region, objective: Objective) -> Point:
    """Loose bounds say nothing of the data's units, so the cost is asked, a factor at a time."""
    parts = region.parts or [region]
    if region.own_start:
        return region.own_start()
    points = [part.ask_start(generic=True) for part in parts]
    for index, part in sorted(enumerate(parts), key=lambda pair: not pair[1].is_free):
        levels = None if part.own_start else part.levels()
        if levels is None:
            continue

        def cost(level: float | None, index: int = index, part: Region = part) -> float:
            trial = [*points[:index], part.start(level, generic=True), *points[index + 1 :]]
            return _cost(objective, trial if region.parts else trial[0])

        choose = _largest_harmless if part.is_free else _best
        points[index] = part.start(choose(cost, *levels), generic=True)
    return points if region.parts else points[0]


def _cost(objective: Objective, point: Point) -> float:
    """Infinite wherever a scale is too extreme for the user's code."""
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        iterate = Iterate.trial(objective, point)
        if iterate and math.isfinite(iterate.cost):
            return iterate.cost
    return math.inf


def _best(cost: Callable[[float | None], float], low: float, high: float) -> float | None:
    """A grid, zoomed in on its best point. Where the cost is indifferent, the default stands."""
    default = cost(None)
    best, least = None, default - _TIE * abs(default) if default < math.inf else math.inf
    count = min(_GRID, math.ceil((high - low) / _FINE) + 1)
    levels, spacing = np.linspace(high, low, count).tolist(), (high - low) / max(count - 1, 1)
    while True:
        for level in levels:
            if low <= level <= high and (value := cost(level)) < least:
                best, least = level, value - _TIE * abs(value)
        if spacing <= _FINE or best is None:
            return best
        spacing /= 2
        levels = [best + spacing, best - spacing]


def _largest_harmless(cost: Callable[[float | None], float], low: float, high: float) -> float:
    at_zero, level = cost(-math.inf), high
    while level > low and cost(level) > at_zero + _HARMLESS * abs(at_zero):
        level -= 2 + (high - level) / 2
    return level
