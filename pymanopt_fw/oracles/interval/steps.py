"""Projected gradient steps within an interval."""

import numpy as np

from ...geometry.frame import Curve, Vector
from ...geometry.interval import Interval
from ...geometry.matrices import Array, adjoint, congruence, inner, norm
from ...geometry.positive import PositiveFrame
from ..projected import ProjectedSteps, ending_at
from .metric import FittedMetric
from .projection import Neighbourhood

#: A projection's error is at most this share of the step. The next is tried if the step does not
#: descend.
_INEXACTNESS = 0.2, 1e-2, 1e-4


class IntervalSteps(ProjectedSteps[PositiveFrame]):
    """Barzilai-Borwein steps in a fitted metric."""

    def __init__(self, interval: Interval) -> None:
        self._interval, self._metric = interval, FittedMetric()
        self._last: tuple[PositiveFrame, Array] | None = None
        # The upper bound's multiplier at the last step, as a Euclidean gradient.
        self._multiplier: Array | None = None

    def observe(self, frame: PositiveFrame, gradient: Vector) -> None:
        secant = None
        if self._last is not None:
            origin, previous = self._last
            change = gradient - frame.pull_back(origin, previous)
            step = -frame.difference(origin.point)
            secant = step, change
            is_linear = norm(change) < 1e-8 * norm(gradient) * min(norm(step), 1)
            is_closed = self._interval.lower is not None and self._interval.upper is not None
            self.failing = is_linear and not is_closed  # such steps only shrink or grow it
        self._metric.move_to(frame, secant)
        self.has_own_metric = self._metric.power > 0
        self._last = frame, gradient

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        box = Neighbourhood(self._interval, frame, self._metric.axes, self._metric.scales)
        slope, size = congruence(adjoint(box.outward), gradient), norm(box.widths)
        length = self._metric.length.at(
            norm(slope), min(box.widths.size**0.5, size) / 2, 1e4 * size
        )
        if not length:
            return 0 * gradient, lambda t: frame.point
        target, multiplier = box.position - length * slope, np.zeros_like(slope)
        if self._multiplier is not None:
            multiplier = length * congruence(adjoint(frame.factor @ box.outward), self._multiplier)
        for inexactness in _INEXACTNESS:
            end, multiplier = box.project(target, multiplier, inexactness)
            if inner(slope, end - box.position) < 0:
                break
        self._multiplier = congruence(adjoint(box.inward @ frame.inverse), multiplier / length)
        self.touched = norm(target - end) > 1e-3 * norm(target - box.position)
        direction = congruence(box.outward, end - box.position)
        chord = frame.chord(direction)
        return direction, ending_at(self._interval.clip(chord(1.0)), chord)
