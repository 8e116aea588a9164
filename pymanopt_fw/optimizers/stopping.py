"""When a run has converged."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..corrective.corrector import Corrector
from ..geometry.frame import Frame, Point, Vector
from ..problems.iterates import Iterate, Move, Step
from .certificate import Certifier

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


class MinGap(Threshold):
    """Converged once the gap bound is at most an absolute tolerance."""

    def __init__(self, certify: Certifier, corrector: Corrector | None, tolerance: float) -> None:
        super().__init__(self._error, tolerance)
        self._certify = certify
        self._corrector = corrector
        self._after_long_step: Iterate | None = None

    def observe(self, step: Step) -> None:
        long = step.origin.frame.relative_length(step.vector) > 0.01
        self._after_long_step = step.end if long else None

    def _error(self, iterate: Iterate) -> float:
        # After a long step the next proposal is likely to be needed. If even that promises more
        # than the tolerance, the oracle need not be asked.
        early = self._corrector if iterate is self._after_long_step else None
        if early and -early.proposal.slope > 10 * self.tolerance:
            return math.inf
        return self._certify.error(iterate)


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
        return _beyond_rounding(move.origin.frame, move.direction)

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
        # Of flat factors: the longest way to a vertex, and the largest point, seen so far.
        self._extents = [0.0] * len(free)
        self._largest = [0.0] * len(free)

    def observe(self, step: Step) -> None:
        frame = step.end.frame
        parts = zip(frame.factors, *map(frame.split, step.secant), strict=True)
        for i, (factor, s, y) in enumerate(parts):
            self._largest[i] = max(self._largest[i], step.origin.frame.factors[i].unit)
            if length := factor.norm(s):
                self._curvatures[i] = factor.norm(y) / length

    def _length(self, move: Move) -> float:
        # A free factor needs no such test: its gradient is linear in its error.
        frame = move.origin.frame
        parts = enumerate(zip(frame.factors, frame.split(move.direction), strict=True))
        lengths = [_beyond_rounding(f, v) / (self._unit(f, i, False) or 1.0) for i, (f, v) in parts]
        return max(self._constrained(lengths) or lengths)

    def _unit(self, factor: Frame, i: int, stalled: bool) -> float:
        """The length to take 8 digits of. In a flat space that is the point's own size.

        But it is at most the set's, for a small set far from the origin; and it has a floor, for an
        answer at the origin. Once rounding has stopped the run, the larger reading will do.
        """
        if not factor.has_units:
            return factor.unit
        size, extent = max(factor.unit, 0.01 * self._largest[i]), self._extents[i]
        return max(size, min(extent, 1.0)) if stalled else min(size, extent or size)

    def _constrained(self, values: Sequence[float]) -> list[float]:
        return [value for value, free in zip(values, self._free, strict=True) if not free]

    def _is_small(self, iterate: Iterate, stalled: bool) -> bool:
        parts = self._parts(iterate, stalled)
        if self._passes(iterate, parts, [0.0] * len(parts), stalled):
            return True
        if not stalled and not self._passes(iterate, parts, self._curvatures, stalled):
            return False
        self._curvatures = self._probe(iterate, parts)
        return self._passes(iterate, parts, self._curvatures, stalled)

    def _parts(self, iterate: Iterate, stalled: bool) -> list["_Part"]:
        frame, parts = iterate.frame, []
        vectors = map(frame.split, (iterate.gradient, self._certify(iterate).direction))
        for i, (f, gradient, direction) in enumerate(zip(frame.factors, *vectors, strict=True)):
            reach, loose = f.norm(direction), self._free[i] and f.has_units
            if f.has_units and not loose:
                self._extents[i] = max(self._extents[i], reach)
            unit, gap = self._unit(f, i, stalled), -f.inner(gradient, direction)
            span = max(unit, self._extents[i])
            parts.append(_Part(f.norm(gradient), gap, reach, unit, span, loose))
        return parts

    def _scales(self, parts: Sequence["_Part"], curvatures: Sequence[float]) -> list[float]:
        return [(p.slope + c * p.unit) * p.span for p, c in zip(parts, curvatures, strict=True)]

    def _passes(
        self, iterate: Iterate, parts: Sequence["_Part"], curvatures: Sequence[float], stalled: bool
    ) -> bool:
        scales = self._scales(parts, curvatures)
        reference = min(self._constrained(scales), default=0.0)
        for part, curvature, scale in zip(parts, curvatures, scales, strict=True):
            if part.loose:
                # A free vector's size may say nothing of its scale. So its unit is kept near the
                # distance over which it changes the cost as much as the constrained factors do.
                own, shared = curvature * part.unit, (curvature * reference) ** 0.5
                stiffness = max(own, shared if stalled else 0.01 * shared)
                stiffness = stiffness if stalled else min(stiffness, shared or own)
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


def _beyond_rounding(frame: Frame, move: Vector) -> float:
    return max(frame.norm(move) - 4 * frame.resolution, 0.0)


class _Part(NamedTuple):
    """One factor's share of an iterate and its vertex."""

    slope: float
    gap: float
    reach: float
    unit: float
    #: The gap grows with the distance to the vertex, which in a flat set can be many units.
    span: float
    #: A free vector: its vertex is an arbitrary distance away, so its gap means nothing.
    loose: bool
