"""Choosing the metric in which to step within an interval."""

import numpy as np

from ..geometry.matrices import Array, congruence, inner, norm, outer, svd
from ..geometry.positive import PositiveFrame
from .secants import SpectralLength

#: A step dX has the length ‖X^(p-1)/2 dX X^(p-1)/2‖. Power 0 is the manifold's metric, which suits
#: likelihoods; 1 is Frobenius's, for least squares; 1/2 suits the Wasserstein distance.
_POWERS = (0.0, 0.5, 1.0)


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

    @property
    def scales(self) -> Array:
        return self._singular**self.power

    def move_to(self, frame: PositiveFrame) -> None:
        _, singular, self.axes = svd(frame.factor)
        self._reference = self._reference or float(singular.max())
        self._singular = singular / self._reference

    def fit(self, step: Array, change: Array) -> None:
        """Learn from a secant, whitened at the present point."""
        step, change = congruence(self.axes, step), congruence(self.axes, change)
        sy = inner(step, change)
        for i, power in enumerate(_POWERS):
            weights = outer(self._singular**power)
            ss, yy = norm(step * weights) ** 2, norm(change / weights) ** 2
            self._lengths[i].update(ss, sy, yy)
            self._misfits[i] = misfit(self._misfits[i], ss, sy, yy)
        # A metric that rounding would blind to the small directions is out.
        spread = (self._singular[..., 0] / self._singular[..., -1]).max()
        self._choice = best_fit(np.where(spread ** np.array(_POWERS) < 1e8, self._misfits, np.inf))


def misfit(before: float, ss: float, sy: float, yy: float) -> float:
    """A fading sum of minus the log of a secant's squared cosine: zero if the metric is exact."""
    return 0.7 * before + np.log((ss / sy) * (yy / sy)) if min(ss, sy, yy) > 0 else before


def best_fit(misfits: Array) -> int:
    """A near tie goes to the first, which is the manifold's own metric."""
    return int(np.argmin([0.8 * misfits[0] - 1e-3, *misfits[1:]]))
