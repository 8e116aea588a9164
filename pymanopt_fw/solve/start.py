"""The default start: in general position, and at a scale that the cost prefers."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ..geometry.frame import Point, groups
from ..inputs.clock import OutOfTimeError, check_time
from ..oracles.adapter import read_start
from ..oracles.region import Region
from ..oracles.set import OPEN_RANGE
from ..problems.iterates import Iterate
from ..problems.lengths import rescaled
from ..problems.objective import Objective

#: The first grid has so many levels, and is refined down to this spacing: a factor of e² in size.
_GRID, _FINE = 7, 2.0
#: Costs within this share are a tie. It goes to the set's own start, and then to the larger one.
_TIE = 1e-9
#: A level nearer to size 1 is preferred if its cost exceeds the best by less than this share, of
#: the cost and of what the search gained.
_AS_WELL = 1e-3
#: At an extreme size a cost may be only rounding. It is, if a change of level by _NUDGE changes it
#: by _NOISY of its size more than the gradient says.
_NOISY, _NUDGE = 1e-6, 1e-9

#: The logarithm of a factor's scale, or ``None`` for its set's own choice.
Level = float | None


def first_iterate(
    region: Region,
    objective: Objective,
    initial_point: Point | None,
    is_corrective: bool,
    has_other_limits: bool = False,
) -> Iterate:
    """With limits besides the set's, a cost that falls to the end of the set names no scale."""
    if initial_point is not None:
        start = Iterate.at(objective, read_start(region, initial_point))
    elif is_corrective:
        start = _preferred_start(region, objective, has_other_limits)
    else:
        start = Iterate.at(objective, region.start())
    if not (is_corrective or region.is_open):
        return start
    if (scaled := rescaled(start, region.boxes, start)) is not start:
        objective.first_size = scaled.size
    return scaled


def _preferred_start(region: Region, objective: Objective, must_turn: bool) -> Iterate:
    """Loose bounds say nothing of the data's units, so the cost is asked, a factor at a time."""
    starts = {index: part.starts for index, part in enumerate(region.parts) if part.starts}
    if starts:
        points = [part.starts.at(None) if part.starts else part.start() for part in region.parts]
    else:
        points = list(region.split(region.start()))
    spans = {index: span for index, each in starts.items() if (span := each.levels())}

    def trial(group: Sequence[int], level: Level) -> Point:
        parts = points.copy()
        if level is not None:
            for i in group:
                parts[i] = starts[i].at(float(np.clip(level, *spans[i])) if i in spans else level)
        return region.join(parts)

    with suppress(OutOfTimeError):  # the sets' own starts will do
        for group in groups(list(spans)):
            check_time()
            cost, ends = _Scales(objective, partial(trial, group)), [spans[i] for i in group]
            span = min(map(min, ends)), max(map(max, ends))
            level = _nearest_good(cost, *span)
            if not (must_turn and min(map(cost, span)) <= cost(level)):
                points = list(region.split(trial(group, level)))
        # A conic solver's vector knows nothing of the data, and exp(Ax) may overflow there.
        for group in groups([i for i in starts if i not in spans and region.parts[i].models]):
            if (cost := _Scales(objective, partial(trial, group)))(None) == math.inf:
                inside = (s for s in (-2.0, -8.0, -32.0) if region.contains(trial(group, s)))
                level = next((s for s in inside if cost(s) < math.inf), None)
                points = list(region.split(trial(group, level)))
    return Iterate.at(objective, region.join(points))


class _Scales:
    """The cost as some factors change scale. It is infinite wherever the user's code fails."""

    def __init__(self, objective: Objective, trial: Callable[[Level], Point]) -> None:
        self._objective, self._trial = objective, trial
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
            cost = here.known_cost = self(level) - here.penalty
            slope = here.frame.inner(here.gradient, here.frame.difference(there.point))
            size = abs(cost) + min(here.sensitivity, max(self.costs.values()) - cost)
            return (
                max(abs(there.smooth_cost - cost - slope), here.measured_noise()) <= _NOISY * size
            )
        return False

    def _at(self, level: Level) -> Iterate:
        check_time()
        with np.errstate(all="ignore"):
            return Iterate.at(self._objective, self._trial(level))


def _nearest_good(cost: _Scales, low: float, high: float) -> Level:
    """Of the levels that do about as well as the best sound one, the nearest to a scale of 1."""
    here = min(max(0.0, low), high)
    while (best := _best(cost, low, high)) is not None:
        # A cost that falls to zero along with the point sets no scale of its own.
        size = abs(cost(best)) if best > _FINE - OPEN_RANGE else math.inf
        margin = _AS_WELL * min(cost(None) - cost(best), size)
        tried = [level for level in cost.costs if level is not None and low <= level <= high]
        good = [level for level in tried if cost(level) <= cost(best) + margin]
        nearest = min(good, key=lambda level: abs(level - here))
        if cost.is_sound(nearest):
            return nearest
        if abs(nearest - here) < _FINE:
            break
        edge = here + 0.75 * (nearest - here)  # nothing further out is to be trusted either
        low, high = (low, edge) if nearest > here else (edge, high)
    return None


def _best(cost: _Scales, low: float, high: float) -> Level:
    """A grid, zoomed in on its best point; ``None`` if that does not beat the set's own start."""
    default = cost(None)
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
        centre = 0.0 if best is None else best
        levels = [centre + spacing, centre - spacing]
