"""Sets that limit eigenvalues, on which a projection is one eigendecomposition in two metrics.

A mirror φ is a convex function of the eigenvalues. The step from Y against a gradient G is the
feasible Z that minimises φ(Z) - <∇φ(Y) - G, Z>. It lands on the answer if the cost is φ plus a
linear one, and it is a projected gradient step in the metric of φ's Hessian otherwise.
"""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Curve, Vector
from ..geometry.matrices import EPS, Array, adjoint, gram, inner, norm
from ..geometry.positive import PositiveFrame
from .interval.steps import best_fit, misfit
from .projected import ProjectedSteps, SpectralLength, ending_at

#: No step takes the eigenvalues further than this factor beyond their present range.
REACH = 1e4


class Mirror:
    """Half the squared Frobenius norm, which suits least squares."""

    def value(self, values: Array) -> Array:
        return values**2 / 2

    def slope(self, values: Array) -> Array:
        return values

    def softness(self, values: Array) -> Array:
        """The inverse of the second derivative."""
        return np.ones_like(values)

    def invert(self, slopes: Array, low: Array, high: Array) -> Array:
        """The values in [low, high] whose slopes are nearest to these."""
        return np.minimum(np.maximum(slopes, low), high)


class LogDetMirror(Mirror):
    """-log det, which suits likelihoods. Its metric is the manifold's."""

    def value(self, values: Array) -> Array:
        return -np.log(values)

    def slope(self, values: Array) -> Array:
        return -1 / values

    def softness(self, values: Array) -> Array:
        return values**2

    def invert(self, slopes: Array, low: Array, high: Array) -> Array:
        return np.where(
            slopes < -1 / high, np.maximum(-1 / np.minimum(slopes, -1 / high), low), high
        )


FROBENIUS: Mirror = Mirror()
LOG_DET: Mirror = LogDetMirror()


_MIRRORS = LOG_DET, FROBENIUS
#: A step is at most this many times the point, before it is projected.
_LONGEST = 1e3
#: The first step is this share of the point. It finds the mirror, cheaply if it stays inside.
_FIRST = 0.01
#: A costly projection pays only if the cost is the mirror itself, to within this misfit.
_MATCHED = 1e-6
#: It is not repeated for a target that has changed by less than this share.
_SAME = 1e-11

#: Given a frame, a mirror, a target ∇φ(X) - length·G and that length: the feasible point, and
#: whether a limit held it. ``None`` if it was not found.
Nearest = Callable[[PositiveFrame, Mirror, Array, float], tuple[Array, bool] | None]


class MirrorSteps(ProjectedSteps[PositiveFrame]):
    """Barzilai-Borwein steps, with whichever mirror has fitted the run's secants best.

    Args:
        is_costly: Whether a projection costs as much as several Newton steps.
    """

    def __init__(self, nearest: Nearest, is_costly: bool = False, failing: bool = False) -> None:
        self._nearest, self._is_costly, self.failing = nearest, is_costly, failing
        self._lengths = [SpectralLength() for _ in _MIRRORS]
        self._found: tuple[Array | None, Array | float] = None, 0.0
        self._misfits, self._is_matched = np.zeros(len(_MIRRORS)), False
        self._last: tuple[Array, Array, list[Array]] | None = None

    def observe(self, frame: PositiveFrame, gradient: Vector) -> None:
        self._frame, position, slope = frame, frame.point, frame.to_euclidean(gradient)
        images = [-gram(adjoint(frame.inverse)), position]  # the mirrors' gradients
        step = position - self._last[0] if self._last else position
        # Once a long secant has shown a match, the rounding of a short one must not undo that.
        is_noise = self._is_matched and norm(step) < _MATCHED * norm(position)
        if self._last and not is_noise:
            change = slope - self._last[1]
            for i, before in enumerate(self._last[2]):
                s, y = self._scaled(i, images[i] - before), self._scaled(i, change)
                self._misfits[i] = misfit(self._misfits[i], inner(s, s), inner(s, y), inner(y, y))
                ss, sy, yy = inner(step, images[i] - before), inner(step, change), inner(y, y)
                self._lengths[i].update(ss, sy, yy * (ss / (inner(s, s) or ss or 1.0)))
            is_curved = norm(change) > 1e-10 * norm(slope)
            self._is_matched = self._is_costly and is_curved and self._misfits.min() < _MATCHED
            self.failing |= self._is_costly and not self._is_matched
        self._last = position, slope, images
        self._choice = best_fit(self._misfits, tie=1e-9)
        self.has_own_metric = self._choice > 0

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        (_, slope, images), i, frame = self._last, self._choice, self._frame
        size = norm(self._scaled(i, images[i]))
        length = self._lengths[i].at(norm(self._scaled(i, slope)), _FIRST * size, _LONGEST * size)
        target = images[i] - length * slope
        is_known = frame.point is self._found[0] and norm(target - self._found[1]) < _SAME * size
        if not length or is_known:
            return 0 * slope, lambda t: frame.point
        found = self._nearest(frame, _MIRRORS[i], target, length)
        if found and self._is_costly and _MIRRORS[i] is FROBENIUS:
            self._found = found[0], target
        end, self.touched = found or (frame.point, True)
        self.failing |= not found
        change = end - frame.point
        return frame.coordinates(change), ending_at(end, lambda t: frame.point + t * change)

    def _scaled(self, index: int, gradient: Array) -> Array:
        """A gradient in coordinates that are orthonormal in a mirror's metric."""
        return self._frame.from_euclidean(gradient) if _MIRRORS[index] is LOG_DET else gradient


def within_reach(position: Array) -> tuple[Array, Array]:
    """How low and high a step may take the eigenvalues: also clear of singular, to rounding."""
    values = np.linalg.eigvalsh(position)
    least, largest = values[..., :1], values[..., -1:]
    clear = 16 * EPS * values.shape[-1] * largest
    clear = np.clip(least, 1e-3 * clear, clear)
    return np.maximum(least / REACH, clear), largest * REACH
