"""When a run has converged, and when it can get no further."""

import math
from collections.abc import Callable, Sequence

from .certificate import Certifier
from .corrective import Corrector
from .iterates import Iterate, Step

_PROBE = 1e-4


class Threshold:
    """Converged once a measure of the error is small enough."""

    def __init__(self, measure: Callable[[Iterate], float], tolerance: float) -> None:
        self.measure = measure
        self.tolerance = tolerance

    def observe(self, step: Step) -> None:
        """Take note of a step."""

    def is_met(self, iterate: Iterate, stalled: bool = False) -> bool:
        return self.measure(iterate) <= self.tolerance


class ScaleFree(Threshold):
    """Converged once the gap is small beside how much the cost varies near the point.

    That scale is ``gradient * unit + curvature * unit²``, where a move of one unit changes the
    point's leading digit. Unlike the cost, it ignores added constants; unlike the first gap, it
    does not depend on the start. Each factor of a product must pass at its own scale.

    Secants of past steps say when the test may pass. They can overstate the curvature, so a probe
    along the oracle's direction, one gradient for each factor, has the last word.
    """

    def __init__(
        self,
        certify: Certifier,
        corrector: Corrector | None,
        start: Iterate,
        free: Sequence[bool] | None,
        tolerance: float,
    ) -> None:
        super().__init__(self._progress, tolerance)
        self._certify = certify
        self._corrector = corrector
        self._start = start
        count = len(start.frame.factors)
        self._free = free or [False] * count
        self._curvatures = [0.0] * count
        # A flat set's own extent serves as the unit when the answer is near the origin.
        self._extents = [0.0] * count

    def observe(self, step: Step) -> None:
        frame = step.end.frame
        parts = zip(frame.factors, *map(frame.split, step.secant), strict=True)
        for i, (factor, s, y) in enumerate(parts):
            if length := factor.norm(s):
                self._curvatures[i] = factor.norm(y) / length

    def is_met(self, iterate: Iterate, stalled: bool = False) -> bool:
        # On a curved boundary the gap is quadratic in the point's error. So corrective steps go on
        # until they too are short; until then, the oracle is not needed.
        if self._corrector and not stalled and iterate is not self._start:
            if self._progress(iterate) > self.tolerance:
                return False
        if not math.isfinite(self._certify.error(iterate)):
            return False
        flat = [0.0] * len(self._free)
        if self._passes(iterate, flat, stalled):
            return True
        if not stalled and not self._passes(iterate, self._curvatures, stalled):
            return False
        self._curvatures = self._probe(iterate)
        return self._passes(iterate, self._curvatures, stalled)

    def _progress(self, iterate: Iterate) -> float:
        if self._corrector is None:
            return self._certify.error(iterate)
        frame = iterate.frame
        parts = frame.split(self._corrector.proposal.direction)
        lengths = [
            factor.norm(part) / (self._unit(iterate, i) or 1.0)
            for i, (factor, part) in enumerate(zip(frame.factors, parts, strict=True))
            if not self._free[i] or all(self._free)
        ]
        return max(lengths)

    def _unit(self, iterate: Iterate, i: int) -> float:
        return max(iterate.frame.factors[i].unit, self._extents[i])

    def _scales(self, iterate: Iterate, curvatures: Sequence[float]) -> list[float]:
        frame, direction = iterate.frame, self._certify(iterate).direction
        scales = []
        for i, factor in enumerate(frame.factors):
            if factor.has_units and not self._free[i]:
                self._extents[i] = max(self._extents[i], factor.norm(frame.split(direction)[i]))
            unit = self._unit(iterate, i)
            scales.append(
                (factor.norm(frame.split(iterate.gradient)[i]) + curvatures[i] * unit) * unit
            )
        return scales

    def _reference(self, scales: Sequence[float]) -> float:
        return min((s for s, free in zip(scales, self._free, strict=True) if not free), default=0.0)

    def _passes(self, iterate: Iterate, curvatures: Sequence[float], stalled: bool) -> bool:
        frame, answer = iterate.frame, self._certify(iterate)
        scales = self._scales(iterate, curvatures)
        parts = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        error = 0.0
        for i, (factor, gradient) in enumerate(parts):
            gap = -factor.inner(gradient, frame.split(answer.direction)[i])
            if self._free[i] and factor.has_units:
                # A free vector near zero has no leading digit. Its unit is then the distance over
                # which it changes the cost as much as the constrained factors do.
                stiffness = max(
                    curvatures[i] * factor.unit, (curvatures[i] * self._reference(scales)) ** 0.5
                )
                if factor.norm(gradient) > self.tolerance * stiffness:
                    return False
            elif abs(gap) > self.tolerance * scales[i]:
                return False
            else:
                error += gap
        if answer.gap_bound is not None:
            error = max(error, answer.gap_bound)
        scale = sum(scales)
        if error > self.tolerance * scale:
            return False
        # While steps still help, ask as many digits of the cost too, unless it is all but zero.
        return (
            stalled
            or error <= self.tolerance * 1e-4 * scale
            or error <= self.tolerance * abs(iterate.cost)
        )

    def _probe(self, iterate: Iterate) -> list[float]:
        frame, directions = iterate.frame, iterate.frame.split(self._certify(iterate).direction)
        curvatures = [0.0] * len(directions)
        # Constrained factors first: their scale says how far to probe a free one.
        for i in sorted(range(len(directions)), key=lambda i: self._free[i]):
            factor, gradient = frame.factors[i], frame.split(iterate.gradient)[i]
            size, length = factor.norm(gradient), factor.norm(directions[i])
            if not (size and length):
                continue
            distance = min(_PROBE * self._unit(iterate, i), length)
            if self._free[i] and factor.has_units:
                reference = self._reference(self._scales(iterate, curvatures))
                distance = max(distance, self.tolerance**2 * reference / size / _PROBE)
            shares = [distance / length if j == i else 0.0 for j in range(len(directions))]
            vector = frame.join([t * part for t, part in zip(shares, directions, strict=True)])
            step = self._certify.along(iterate, vector).step(1.0, with_cost=False)
            if step and distance:
                s, y = step.secant
                curvatures[i] = max(step.end.frame.inner(s, y), 0.0) / distance / distance
        return curvatures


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
        cost = step.end.known_cost
        if cost is None or step.origin.frame.relative_length(step.vector) > 1e-3:
            self._last_record = self._count
        elif cost < self._cost - 1e-13 * abs(cost):
            self._cost, self._last_record = cost, self._count
        if measure < 0.9 * self._measure:
            self._measure, self._last_record = measure, self._count

    @property
    def stalled(self) -> bool:
        # A run that has been slow all along gets more patience.
        return self._count > 1.5 * self._last_record + 6
