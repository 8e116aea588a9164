"""Sets that limit eigenvalues, on which a projection is one eigendecomposition in two metrics.

A mirror φ is a convex function of the eigenvalues. The step from Y against a gradient G is the
feasible Z that minimises φ(Z) - <∇φ(Y) - G, Z>. It lands on the answer if the cost is φ plus a
linear one, and it is a projected gradient step in the metric of φ's Hessian otherwise.
"""

import numpy as np

from ..geometry.matrices import EPS, Array
from ..geometry.positive import PositiveFrame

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


class SpectralSet:
    """A set onto which mirror steps can be projected."""

    #: Whether a projection costs as much as several Newton steps, and whether one has failed.
    is_costly = is_failing = False

    def nearest(
        self, frame: PositiveFrame, mirror: Mirror, target: Array, length: float
    ) -> tuple[Array, bool]:
        """The feasible point for ``target`` = ∇φ(X) - length G, and whether a limit held it."""
        raise NotImplementedError


def within_reach(position: Array) -> tuple[Array, Array]:
    """How low and high a step may take the eigenvalues: also clear of singular, to rounding."""
    values = np.linalg.eigvalsh(position)
    least, largest = values[..., :1], values[..., -1:]
    clear = 16 * EPS * values.shape[-1] * largest
    clear = np.clip(least, 1e-3 * clear, clear)
    return np.maximum(least / REACH, clear), largest * REACH
