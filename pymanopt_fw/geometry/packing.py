"""Hermitian and skew matrices as real vectors of the same length."""

import numpy as np

from .matrices import Array, adjoint


class Packing:
    """An isometry from n × n matrices of one kind to vectors, along the last axes.

    A real matrix gives its upper triangle. A Hermitian one gives its real plus its imaginary part,
    which lose nothing since one is symmetric and the other skew.
    """

    def __init__(self, like: Array, skew: bool = False) -> None:
        self._n = n = like.shape[-1]
        self._complex, self._sign = like.dtype.kind == "c", -1 if skew else 1
        every = np.divmod(np.arange(n * n), n)
        places = every if self._complex else np.triu_indices(n, int(skew))
        self._rows: Array = places[0]
        self._columns: Array = places[1]
        self._scales = np.where(self._complex or self._rows == self._columns, 1, 2**0.5)
        self.size = len(self._rows)

    def pack(self, matrices: Array) -> Array:
        entries = self.entries(matrices)
        return entries.real + entries.imag if self._complex else entries * self._scales

    def unpack(self, vectors: Array) -> Array:
        if self._complex:
            sums = vectors.reshape(*vectors.shape[:-1], self._n, self._n)
            return (sums + sums.mT + 1j * (sums - sums.mT)) / 2
        matrices = np.zeros((*vectors.shape[:-1], self._n, self._n))
        entries = vectors / self._scales
        matrices[..., self._columns, self._rows] = self._sign * entries
        matrices[..., self._rows, self._columns] = entries
        return matrices

    def entries(self, matrices: Array) -> Array:
        """For each coordinate, the entry that it comes from."""
        return matrices[..., self._rows, self._columns]

    def congruence(self, factors: Array) -> Array:
        """The (k, size, size) matrices of V ↦ factor V factor*, for a (k, n, n) stack."""
        factors = factors[:, None]
        return self.pack(factors @ self.unpack(np.eye(self.size)) @ adjoint(factors)).mT
