"""Projected steps within a set that limits eigenvalues."""

import numpy as np

from ..geometry.frame import Curve, Frame, Vector
from ..geometry.matrices import Array, adjoint, compose, congruence, eigh, inner, norm, outer
from ..geometry.positive import PositiveFrame
from ..oracles.region import ending_at
from ..oracles.spectral import FROBENIUS, LOG_DET, SpectralSet
from .metric import best_fit, misfit
from .projected import ProjectedSteps
from .secants import SpectralLength

_MIRRORS = LOG_DET, FROBENIUS
#: A step is at most this many times the point, before it is projected.
_LONGEST = 1e3


class MirrorSteps(ProjectedSteps):
    """Barzilai-Borwein steps, with whichever mirror has fitted the run's secants best."""

    def __init__(self, form: SpectralSet) -> None:
        self._form = form
        self._lengths = [SpectralLength() for _ in _MIRRORS]
        self._misfits = np.zeros(len(_MIRRORS))
        self._last: tuple[Array, list[Array]] | None = None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        assert isinstance(frame, PositiveFrame)
        position, slope = self._form.position(frame, gradient)
        values, self._axes = eigh(position)
        self._frame, self._values = frame, np.maximum(values, 1e-18 * values[..., -1:])
        images = [compose(mirror.slope(self._values), self._axes) for mirror in _MIRRORS]
        for i, before in enumerate(self._last[1] if self._last else []):
            assert self._last is not None
            s, y = (
                self._scaled(i, change) for change in (images[i] - before, slope - self._last[0])
            )
            products = inner(s, s), inner(s, y), inner(y, y)
            self._lengths[i].update(*products)
            self._misfits[i] = misfit(self._misfits[i], *products)
        self._last = slope, images
        self._choice = best_fit(self._misfits)
        self.rescaled = self._choice > 0

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        (slope, images), i, frame = self._last, self._choice, self._frame
        size = norm(self._scaled(i, images[i]))
        length = self._lengths[i].at(norm(self._scaled(i, slope)), size / 4, _LONGEST * size)
        if not length:
            return 0 * slope, lambda t: frame.point
        target = images[i] - length * slope
        end, self.touched = self._form.nearest(frame, _MIRRORS[i], target, self._values, length)
        change = end - frame.point
        return frame.coordinates(change), ending_at(end, lambda t: frame.point + t * change)

    def _scaled(self, index: int, gradient: Array) -> Array:
        """A gradient in coordinates that are orthonormal in a mirror's metric."""
        weights = outer(_MIRRORS[index].softness(self._values) ** 0.25)
        return weights * congruence(adjoint(self._axes), gradient)
