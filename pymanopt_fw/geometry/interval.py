"""An interval as a set: membership, and the coordinates in which it is 0 ⪯ Y ⪯ I."""

from functools import cached_property

import numpy as np

from .matrices import (
    EPS,
    Array,
    adjoint,
    clip_eigenvalues,
    congruence,
    diagonal,
    diagonal_matrix,
    eigh,
    gram_eigh,
    invert_lower,
    is_positive_definite,
    outer,
)


class Interval:
    """Bounds of one shape, with U - L = RR*, so that the set is L + RYR* for 0 ⪯ Y ⪯ I.

    ``None`` is an open side. Only a closed interval, or one open below, has an R.
    """

    def __init__(self, lower: Array | None, upper: Array | None) -> None:
        self.lower = lower
        self.upper = upper

    @cached_property
    def lower_factor(self) -> Array:
        assert self.lower is not None
        return np.linalg.cholesky(self.lower)

    @cached_property
    def upper_factor(self) -> Array:
        assert self.upper is not None
        return np.linalg.cholesky(self.upper)

    @cached_property
    def upper_inverse(self) -> Array:
        return invert_lower(self.upper_factor)

    @property
    def floor(self) -> Array | float:
        """L, which is zero for an open side."""
        return 0.0 if self.lower is None else self.lower

    @cached_property
    def _width(self) -> tuple[Array, Array, Array]:
        assert self.upper is not None
        scale = np.sqrt(diagonal(self.upper))
        scale = np.where(scale > 0, scale, 1)
        values, vectors = eigh((self.upper - self.floor) / outer(scale))
        # A width that is only rounding must count as none: its square root is not negligible.
        wide = values > 4 * EPS * (1 + values[..., -1:]) * values.shape[-1] ** 0.5
        roots = np.sqrt(np.where(wide, values, 1))[..., None, :]
        vectors = vectors * wide[..., None, :]
        return scale[..., None] * vectors * roots, adjoint(vectors / roots / scale[..., None]), wide

    @property
    def root(self) -> Array:
        """R. It has a zero column for each direction in which the interval is flat."""
        return self._width[0]

    @property
    def wide(self) -> Array:
        """Which eigenvalues, in ascending order, of a matrix congruent to U - L are not zero."""
        return np.array([True]) if self.upper is None else self._width[2]

    @property
    def is_singular(self) -> bool:
        """Whether U - L is, to within rounding."""
        return self.upper is not None and not self.wide.all()

    def room_above(self, factor: Array) -> tuple[Array, Array]:
        """Eigenvalues and vectors of U - X, whitened by X's factor. Small ones stay exact."""
        values, axes = gram_eigh(adjoint(self.upper_inverse @ factor))
        return np.maximum(1 / np.maximum(values, 1e-200) - 1, 0), axes

    def height(self, point: Array) -> float:
        """The order of the largest share of a variance that lies above L. A tenth is of order 1."""
        return min(10 * float(np.abs(diagonal(point - self.floor) / diagonal(point)).max()), 1.0)

    def violation(self, point: Array) -> str | None:
        return bound_violation(point, self.lower, self.upper)

    def contains(self, point: Array) -> bool:
        above = is_positive_definite(point) if self.lower is None else precedes(self.lower, point)
        return above and (self.upper is None or precedes(point, self.upper))

    def clip(self, point: Array) -> Array:
        """The point itself if it is within the bounds, else the one with Y clipped to [0, 1]."""
        above = self.lower is None or precedes(self.lower, point)
        if above and (self.upper is None or precedes(point, self.upper)):
            return point
        if self.upper is None:
            position = congruence(invert_lower(self.lower_factor), point - self.floor)
            return self.floor + congruence(self.lower_factor, clip_eigenvalues(position, 0))
        position = congruence(self._width[1], point - self.floor)
        return self.floor + congruence(self.root, clip_eigenvalues(position, 0, 1))

    def closed(self, lower: Array, upper: Array) -> "Interval":
        """The interval with these in place of its open sides."""
        if self.lower is not None and self.upper is not None:
            return self
        return Interval(
            lower if self.lower is None else self.lower, upper if self.upper is None else self.upper
        )


def precedes(a: Array, b: Array) -> bool:
    """Whether a ⪯ b, allowing for rounding in the entries of b."""
    slack = diagonal_matrix(diagonal(b) * (64 * EPS * b.shape[-1]))
    return is_positive_definite(b - a + slack)


def excess(a: Array, b: Array) -> str:
    """Say by how much a ⪯ b fails."""
    least = np.linalg.eigvalsh(b - a).min()
    factor = np.linalg.eigvalsh(congruence(invert_lower(np.linalg.cholesky(b)), a)).max()
    return f"by {abs(least):.3g} in the worst direction, a factor of {factor:.12g}"


def bound_violation(point: Array, lower: Array | None, upper: Array | None) -> str | None:
    if lower is None and not is_positive_definite(point):
        return "it is not positive definite"
    if lower is not None and not precedes(lower, point):
        if not is_positive_definite(point):
            return "it is not positive definite, so it is below the lower bound"
        return f"it is below the lower bound {excess(lower, point)}"
    if upper is not None and not precedes(point, upper):
        return f"it is above the upper bound {excess(point, upper)}"
    return None


def check_order(lower: Array, upper: Array) -> None:
    """Check that bounds from ``read_bound`` enclose something."""
    sizes = {bound.shape[-1] for bound in (lower, upper) if bound.ndim}
    if len(sizes) > 1 or (lower.ndim == upper.ndim and lower.shape != upper.shape):
        raise ValueError(
            f"lower has shape {lower.shape}, but upper has shape {upper.shape}. "
            "Make the sizes agree."
        )
    identity = np.eye(max(sizes, default=1))
    lower, upper = (bound if bound.ndim else bound * identity for bound in (lower, upper))
    if not precedes(lower, upper):
        raise ValueError(
            f"lower is not below upper, so the interval is empty: it exceeds upper "
            f"{excess(lower, upper)}. Make upper - lower positive semidefinite."
        )
