"""A face of the cone of matrices, as the image of a smaller cone."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .matrices import Array, adjoint, congruence

#: An entry of a basis that is this small, in the channels' own units, is the rounding of a zero.
_ZERO = 1e-11


class Embedding(NamedTuple):
    """X = base + VYV*, where V is the ``basis``. Its rows ``kept`` are those of the identity.

    So Y is a part of X - base, and a constraint on that part stays as sparse as it was.

    Attributes:
        units: The scale of each of Y's channels.
        nullity: In how many directions every such X is zero.
    """

    base: Array
    basis: Array
    kept: Array
    units: Array
    nullity: int = 0

    @classmethod
    def across(cls, normals: Array, units: Array) -> "Embedding":
        """The matrices with XN = 0. The channels that N weighs most are those left out."""
        (n, count), scaled = normals.shape, np.linalg.qr(normals * units[:, None]).Q
        order = scipy.linalg.qr(adjoint(scaled), mode="r", pivoting=True)[1]
        lost, kept = order[:count], np.sort(order[count:])
        shares = -np.linalg.solve(adjoint(scaled[lost]), adjoint(scaled[kept]))
        basis = np.eye(n, dtype=normals.dtype)[:, kept]
        basis[lost] = shares * (np.abs(shares) > _ZERO) * units[lost, None] / units[kept]
        return cls(np.zeros((n, n), normals.dtype), basis, kept, units[kept])

    def point(self, small: Array) -> Array:
        return self.base + self.move(small)

    def move(self, small: Array) -> Array:
        return congruence(self.basis, small)

    def small(self, point: Array) -> Array:
        return (point - self.base)[..., self.kept[:, None], self.kept]

    def pulled(self, gradient: Array) -> Array:
        """The adjoint of ``move``."""
        return congruence(adjoint(self.basis), gradient)

    def pushed(self, gradient: Array) -> Array:
        """The least gradient that is pulled to this one."""
        return congruence(adjoint(np.linalg.pinv(self.basis, 0.0)), gradient)

    def then(self, inner: "Embedding") -> "Embedding":
        base, kept = self.point(inner.base), self.kept[inner.kept]
        return Embedding(
            base, self.basis @ inner.basis, kept, inner.units, self.nullity + inner.nullity
        )
