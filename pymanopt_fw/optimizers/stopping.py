"""When a run has converged, and when it can get no further."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..geometry.frame import Point
from .certificate import Certifier
from .corrective import Corrector
from .iterates import Iterate, Move, Step

#: How far a probe for curvature goes, in units.
_PROBE = 1e-4
#: How much further a run goes, while it can, when the cost is near zero.
_EXTRA_DIGITS = 1e-4


class Threshold:
    """Converged once a measure of the error is small enough."""

    def __init__(self, measure: Callable[[Iterate], float], tolerance: float) -> None:
        self.measure = measure
        self.tolerance = tolerance

    def observe(self, step: Step) -> None:
        """Take note of a step."""

    def is_met(self, iterate: Iterate, stalled: bool = False) -> bool:
        return self.measure(iterate) <= self.tolerance


class GapTest(Threshold):
    """Converged once the gap is a small share of some scale of the cost."""

    def __init__(self, certify: Certifier, corrector: Corrector | None, tolerance: float) -> None:
        super().__init__(self._progress, tolerance)
        self._certify = certify
        self._corrector = corrector
        self._start: Iterate | None = None

    def is_met(self, iterate: Iterate, stalled: bool = False) -> bool:
        self._start = self._start or iterate
        # On a curved boundary the gap is quadratic in the point's error. So corrective steps go on
        # until they too are short; until then, the oracle is not needed.
        settled = stalled or iterate is self._start or self._corrector is None
        if not settled and self._progress(iterate) > self.tolerance:
            return False
        return math.isfinite(self._certify.error(iterate)) and self._is_small(iterate, stalled)

    def _progress(self, iterate: Iterate) -> float:
        if self._corrector is None:
            return self._certify.error(iterate)
        return self._length(self._corrector.proposal)

    def _length(self, move: Move) -> float:
        return move.relative_length()

    def _is_small(self, iterate: Iterate, stalled: bool) -> bool:
        raise NotImplementedError


class RelativeGap(GapTest):
    """For a cost that is a squared distance, so that its own size is a fair scale.

    Args:
        unit_cost: The cost of a move that changes a point's leading digit, for when the cost
            itself is all but zero.
    """

    def __init__(
        self,
        certify: Certifier,
        corrector: Corrector | None,
        tolerance: float,
        unit_cost: Callable[[Point], float],
    ) -> None:
        super().__init__(certify, corrector, tolerance)
        self._unit_cost = unit_cost

    def _is_small(self, iterate: Iterate, stalled: bool) -> bool:
        floor = self._unit_cost(iterate.point) * (1.0 if stalled else _EXTRA_DIGITS)
        return self._certify.error(iterate) <= self.tolerance * max(iterate.cost, floor)


class ScaleFree(GapTest):
    """For any cost: the scale is how much the cost varies near the point.

    That is ``gradient * unit + curvature * unit²``, where a move of one unit changes the point's
    leading digit. Unlike the cost, it ignores added constants; unlike the first gap, it does not
    depend on the start. Each factor of a product must pass at its own scale.

    Secants of past steps say when the test may pass. They can overstate the curvature, so a probe
    along the oracle's direction, one gradient for each factor, has the last word.

    Args:
        free: For each factor, whether it is unconstrained.
    """

    def __init__(
        self, certify: Certifier, corrector: Corrector | None, free: Sequence[bool]
    ) -> None:
        super().__init__(certify, corrector, 1e-8)
        self._free = free
        self._curvatures = [0.0] * len(free)
        # A flat set's own extent serves as the unit when the answer is near the origin.
        self._extents = [0.0] * len(free)

    def observe(self, step: Step) -> None:
        frame = step.end.frame
        parts = zip(frame.factors, *map(frame.split, step.secant), strict=True)
        for i, (factor, s, y) in enumerate(parts):
            if length := factor.norm(s):
                self._curvatures[i] = factor.norm(y) / length

    def _length(self, move: Move) -> float:
        # A free factor needs no such test: its gradient is linear in its error.
        frame = move.origin.frame
        parts = zip(frame.factors, frame.split(move.direction), self._extents, strict=True)
        lengths = [f.norm(part) / (max(f.unit, extent) or 1.0) for f, part, extent in parts]
        return max(self._constrained(lengths) or lengths)

    def _constrained(self, values: Sequence[float]) -> list[float]:
        return [value for value, free in zip(values, self._free, strict=True) if not free]

    def _is_small(self, iterate: Iterate, stalled: bool) -> bool:
        parts = self._parts(iterate)
        if self._passes(iterate, parts, [0.0] * len(parts), stalled):
            return True
        if not stalled and not self._passes(iterate, parts, self._curvatures, stalled):
            return False
        self._curvatures = self._probe(iterate, parts)
        return self._passes(iterate, parts, self._curvatures, stalled)

    def _parts(self, iterate: Iterate) -> list["_Part"]:
        frame, parts = iterate.frame, []
        vectors = map(frame.split, (iterate.gradient, self._certify(iterate).direction))
        for i, (f, gradient, direction) in enumerate(zip(frame.factors, *vectors, strict=True)):
            reach, loose = f.norm(direction), self._free[i] and f.has_units
            if f.has_units and not loose:
                self._extents[i] = max(self._extents[i], reach)
            unit, gap = max(f.unit, self._extents[i]), -f.inner(gradient, direction)
            parts.append(_Part(f.norm(gradient), gap, reach, unit, loose))
        return parts

    def _scales(self, parts: Sequence["_Part"], curvatures: Sequence[float]) -> list[float]:
        return [(p.slope + c * p.unit) * p.unit for p, c in zip(parts, curvatures, strict=True)]

    def _passes(
        self, iterate: Iterate, parts: Sequence["_Part"], curvatures: Sequence[float], stalled: bool
    ) -> bool:
        scales = self._scales(parts, curvatures)
        reference = min(self._constrained(scales), default=0.0)
        for part, curvature, scale in zip(parts, curvatures, scales, strict=True):
            if part.loose:
                # A free vector near zero has no leading digit. Its unit is then the distance over
                # which it changes the cost as much as the constrained factors do.
                stiffness = max(curvature * part.unit, (curvature * reference) ** 0.5)
                if part.slope > self.tolerance * stiffness:
                    return False
            elif abs(part.gap) > self.tolerance * scale:
                return False
        gap = sum(part.gap for part in parts if not part.loose)
        error = max(gap, self._certify(iterate).gap_bound or 0.0) / self.tolerance
        if error > sum(scales):
            return False
        # While steps still help, ask as many digits of the cost too, unless it is all but zero.
        return stalled or error <= _EXTRA_DIGITS * sum(scales) or error <= abs(iterate.cost)

    def _probe(self, iterate: Iterate, parts: Sequence["_Part"]) -> list[float]:
        frame = iterate.frame
        directions = frame.split(self._certify(iterate).direction)
        curvatures = [0.0] * len(parts)
        # Constrained factors first: their scale says how far to probe a free vector.
        for i, part in sorted(enumerate(parts), key=lambda pair: pair[1].loose):
            if not (part.slope and part.reach):
                continue
            distance = min(_PROBE * part.unit, part.reach)
            if part.loose:
                reference = min(self._constrained(self._scales(parts, curvatures)), default=0.0)
                distance = max(distance, self.tolerance**2 * reference / part.slope / _PROBE)
            share = distance / part.reach
            vector = frame.join([(share if j == i else 0.0) * d for j, d in enumerate(directions)])
            if distance and (step := self._certify.along(iterate, vector).step(1, with_cost=False)):
                curvatures[i] = max(step.end.frame.inner(*step.secant), 0.0) / distance / distance
        return curvatures


class _Part(NamedTuple):
    """One factor's share of an iterate and its vertex."""

    slope: float
    gap: float
    reach: float
    unit: float
    #: A free vector: its vertex is an arbitrary distance away, so its gap means nothing.
    loose: bool


class Watch:
    """Notices when steps are short and have stopped setting records."""

    def __init__(self) -> None:
        self._cost = math.inf
        self._measure = math.inf
        self._count = 0
        self._last_record = 0

    def observe(self, step: Step, measure: float) -> None:
        """Take note of a step, and of a measure of the error at its end."""
        self._count += 1
        cost, before = step.end.known_cost, step.origin.known_cost
        if cost is None or before is None:  # a rule that ignores the cost is not judged by it
            self._last_record = self._count
        else:
            rounding = 1e-13 * abs(cost)
            long = step.origin.frame.relative_length(step.vector) > 1e-3
            if cost < self._cost - rounding or (long and abs(cost - before) > rounding):
                self._cost, self._last_record = min(cost, self._cost), self._count
        if measure < 0.9 * self._measure:
            self._measure, self._last_record = measure, self._count

    @property
    def stalled(self) -> bool:
        # A run that has been slow all along gets more patience.
        return self._count > 1.5 * self._last_record + 6
