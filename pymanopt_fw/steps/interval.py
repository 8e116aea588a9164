"""Projected gradient steps within an interval."""

from collections import deque

import numpy as np

from ..geometry.frame import Curve, Vector
from ..geometry.interval import Interval
from ..geometry.matrices import Array, adjoint, congruence, inner, norm
from ..geometry.positive import PositiveFrame
from ..oracles.interval.projection import Neighbourhood
from ..oracles.interval.vertices import WhitenedInterval
from ..oracles.region import ending_at
from .metric import FittedMetric
from .projected import ProjectedSteps

#: A projection ends once its error is about the first of these shares of the step that descends.
_INEXACTNESS = 0.2, 1e-2, 1e-4
#: Most runs are over within this many steps. Those that are not get Anderson's acceleration.
_PATIENCE = 12
_MEMORY = 15


class IntervalSteps(ProjectedSteps[PositiveFrame]):
    """Barzilai-Borwein steps in a fitted metric.

    Args:
        alone: False in a product, where other factors' moves change the gradient too.
    """

    def __init__(self, interval: Interval, alone: bool) -> None:
        self._alone = alone
        self._interval = interval
        self._metric = FittedMetric()
        self._is_linear = False
        self._last: tuple[PositiveFrame, Array] | None = None
        # Of the last proposal: its end, and the set's push against it.
        self._proposed: tuple[Array, Array] | None = None
        self._count = 0
        # The upper bound's multiplier at the last step. Like the push, it is a Euclidean gradient.
        self._multiplier: Array | None = None
        # Recent points, their gradients, and those gradients plus the set's push.
        self._history: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)

    def observe(self, frame: PositiveFrame, gradient: Vector) -> None:
        secant = None
        if self._last is not None:
            origin, previous = self._last
            change = gradient - congruence(adjoint(origin.inverse @ frame.factor), previous)
            step = -frame.difference(origin.point)
            secant = step, change
            self._is_linear = norm(change) < 1e-8 * norm(gradient) * min(norm(step), 1)
            is_closed = self._interval.lower is not None and self._interval.upper is not None
            self.failing = self._is_linear and not is_closed  # such steps only shrink or grow it
        self._metric.move_to(frame, secant)
        self.rescaled = self._metric.power > 0
        if self._proposed is not None and frame.point is self._proposed[0]:
            euclidean = congruence(adjoint(frame.inverse), gradient)
            self._history.append((frame.point, euclidean, euclidean + self._proposed[1]))
        elif self._proposed is not None:
            self._history.clear()
        self._last, self._proposed = (frame, gradient), None

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        if self._is_linear and not self.failing:  # an endless step would project to the vertex
            self.touched = True
            point = WhitenedInterval(self._interval, frame).linear_point(gradient)
            direction = frame.difference(point)
            return direction, ending_at(point, frame.chord(direction))
        box = Neighbourhood(self._interval, frame, self._metric.axes, self._metric.scales)
        slope, size = congruence(adjoint(box.outward), gradient), norm(box.widths)
        length = self._metric.length.at(
            norm(slope), min(box.widths.size**0.5, size) / 2, 1e4 * size
        )
        if not length:
            return 0 * gradient, lambda t: frame.point

        outward, inward = frame.factor @ box.outward, box.inward @ frame.inverse
        self._count += 1
        attempts = [(box.position - length * slope, share) for share in _INEXACTNESS]
        if self._alone and self._count > _PATIENCE and len(self._history) > 1:
            point, mixed = self._extrapolate(outward)
            shift = congruence(inward, point - frame.point)
            target = box.position + shift - length * congruence(adjoint(outward), mixed)
            attempts = [(target, _INEXACTNESS[1]), *attempts[1:]]
        multiplier = np.zeros_like(slope)
        if self._multiplier is not None:
            multiplier = length * congruence(adjoint(outward), self._multiplier)
        for target, inexactness in attempts:  # until one leads downhill
            end, multiplier = box.project(target, multiplier, inexactness)
            if inner(slope, end - box.position) < 0:
                break
        self._multiplier = congruence(adjoint(inward), multiplier / length)

        direction = congruence(box.outward, end - box.position)
        chord = frame.chord(direction)
        point = self._interval.clip(chord(1.0))
        self.touched = norm(target - end) > 1e-3 * norm(target - box.position)
        push = congruence(adjoint(inward), (target - end) / length)
        self._proposed = point, push
        return direction, ending_at(point, chord)

    def _extrapolate(self, outward: Array) -> tuple[Array, Array]:
        """The mixture of recent points, and of their gradients, that is nearest to stationary."""
        points, gradients, residuals = map(np.array, zip(*self._history, strict=True))
        rows = congruence(adjoint(outward), residuals).reshape(len(points), -1).view(float)
        changes = rows[:-1] - rows[-1]
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        weights = np.linalg.lstsq((changes / sizes[:, None]).T, -rows[-1], rcond=1e-6)[0] / sizes
        return (
            points[-1] + np.tensordot(weights, points[:-1] - points[-1], 1),
            gradients[-1] + np.tensordot(weights, gradients[:-1] - gradients[-1], 1),
        )
