"""Choosing the metric in which to step within an interval."""

import numpy as np

from ...geometry.matrices import Array, congruence, inner, outer, svd
from ...geometry.positive import PositiveFrame
from ..projected import SpectralLength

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
