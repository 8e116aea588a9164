"""Projected steps within a set that limits eigenvalues."""

import numpy as np

from ..geometry.frame import Curve, Vector
from ..geometry.matrices import Array, adjoint, gram, inner, norm
from ..geometry.positive import PositiveFrame
from ..oracles.interval.metric import best_fit, misfit
from ..oracles.projected import ProjectedSteps
from ..oracles.set import ending_at
from ..oracles.spectral import FROBENIUS, LOG_DET, SpectralSet
from .secants import SpectralLength

_MIRRORS = LOG_DET, FROBENIUS
#: A step is at most this many times the point, before it is projected.
_LONGEST = 1e3
#: The first step is short: it is there to find the mirror, and stays inside, where it is cheap.
_FIRST = 0.01
#: A costly projection pays only if the cost is the mirror itself, to within this misfit.
_MATCHED = 1e-6


class MirrorSteps(ProjectedSteps[PositiveFrame]):
    """Barzilai-Borwein steps, with whichever mirror has fitted the run's secants best."""

    def __init__(self, form: SpectralSet) -> None:
        self._form, self.failing = form, form.is_failing
        self._lengths = [SpectralLength() for _ in _MIRRORS]
        self._misfits = np.zeros(len(_MIRRORS))
        self._last: tuple[Array, Array, list[Array]] | None = None

    def observe(self, frame: PositiveFrame, gradient: Vector) -> None:
        self._frame, position, slope = frame, frame.point, frame.to_euclidean(gradient)
        images = [-gram(adjoint(frame.inverse)), position]  # the mirrors' gradients
        if self._last:
            step, change = position - self._last[0], slope - self._last[1]
            for i, before in enumerate(self._last[2]):
                s, y = self._scaled(i, images[i] - before), self._scaled(i, change)
                self._misfits[i] = misfit(self._misfits[i], inner(s, s), inner(s, y), inner(y, y))
                ss, sy, yy = inner(step, images[i] - before), inner(step, change), inner(y, y)
                self._lengths[i].update(ss, sy, yy * (ss / (inner(s, s) or ss or 1.0)))
            is_matched = self._misfits.min() < _MATCHED and norm(change) > 1e-10 * norm(slope)
            self.failing |= self._form.is_costly and not is_matched
        self._last = position, slope, images
        self._choice = best_fit(self._misfits, tie=1e-9)
        self.rescaled = self._choice > 0

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        (_, slope, images), i, frame = self._last, self._choice, self._frame
        size = norm(self._scaled(i, images[i]))
        length = self._lengths[i].at(norm(self._scaled(i, slope)), _FIRST * size, _LONGEST * size)
        if not length:
            return 0 * slope, lambda t: frame.point
        target = images[i] - length * slope
        end, self.touched = self._form.nearest(frame, _MIRRORS[i], target, length)
        self.failing |= self._form.is_failing
        change = end - frame.point
        return frame.coordinates(change), ending_at(end, lambda t: frame.point + t * change)

    def _scaled(self, index: int, gradient: Array) -> Array:
        """A gradient in coordinates that are orthonormal in a mirror's metric."""
        return self._frame.from_euclidean(gradient) if _MIRRORS[index] is LOG_DET else gradient
