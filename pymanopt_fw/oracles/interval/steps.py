"""Projected gradient steps within an interval, in a metric that suits the cost."""

import numpy as np

from ...geometry.frame import Curve, Vector
from ...geometry.interval import Interval
from ...geometry.matrices import Array, adjoint, congruence, inner, norm, outer, svd
from ...geometry.positive import PositiveFrame
from ..projected import ProjectedSteps, SpectralLength, ending_at
from .projection import Neighbourhood

#: A projection's error is at most this share of the step. The next is tried if the step does not
#: descend.
_INEXACTNESS = 0.2, 1e-2, 1e-4
#: A step dX has the length ‖X^(p-1)/2 dX X^(p-1)/2‖. Power 0 is the manifold's metric, which suits
#: likelihoods; 1 is Frobenius's, for least squares; 1/2 suits the Wasserstein distance.
_POWERS = (0.0, 0.5, 1.0)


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


class FittedMetric:
    """Whichever of three metrics has fitted the run's secants best, with its step length."""

    def __init__(self) -> None:
        self._lengths = [SpectralLength() for _ in _POWERS]
        self._misfits = np.zeros(len(_POWERS))
        self._choice = 0
        self._reference = 0.0

    @property
    def power(self) -> float:
        return _POWERS[self._choice]

    @property
    def length(self) -> SpectralLength:
        return self._lengths[self._choice]

    def move_to(self, frame: PositiveFrame, secant: tuple[Array, Array] | None) -> None:
        """Go to a new point, and learn from the secant that led there, whitened."""
        _, singular, self.axes = svd(frame.factor)
        self._reference = self._reference or float(singular.max())
        singular = singular / self._reference
        if secant:
            step, change = (congruence(self.axes, vector) for vector in secant)
            for i, power in enumerate(_POWERS):
                s, y = step * outer(singular**power), change / outer(singular**power)
                products = inner(s, s), inner(s, y), inner(y, y)
                self._lengths[i].update(*products)
                self._misfits[i] = misfit(self._misfits[i], *products)
        self._choice = best_fit(self._misfits)
        self.scales = singular**self.power


def misfit(before: float, ss: float, sy: float, yy: float) -> float:
    """A fading sum of minus the log of a secant's squared cosine: zero if the metric is exact."""
    return 0.7 * before + np.log((ss / sy) * (yy / sy)) if min(ss, sy, yy) > 0 else before


def best_fit(misfits: Array, tie: float = 1e-3) -> int:
    """A near tie goes to the first, which is the manifold's own metric."""
    return int(np.argmin([0.8 * misfits[0] - tie, *misfits[1:]]))
