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
        self._complex = like.dtype.kind == "c"
        every = np.divmod(np.arange(n * n), n)
        places = every if self._complex else np.triu_indices(n, int(skew))
        rows, columns = places
        self._places: Array = rows * n + columns
        self._scales = np.where(self._complex or rows == columns, 1, 2**0.5)
        self.size = len(rows)
        # For each entry of a real matrix, its coordinate and the factor on that.
        self._sources, self._factors = np.zeros((n, n), dtype=int), np.zeros((n, n))
        self._sources[rows, columns] = self._sources[columns, rows] = np.arange(self.size)
        self._factors[columns, rows] = (-1 if skew else 1) / self._scales
        self._factors[rows, columns] = 1 / self._scales

    def pack(self, matrices: Array) -> Array:
        entries = self.entries(matrices)
        return entries.real + entries.imag if self._complex else entries * self._scales

    def unpack(self, vectors: Array) -> Array:
        if self._complex:
            sums = vectors.reshape(*vectors.shape[:-1], self._n, self._n)
            return (sums + sums.mT + 1j * (sums - sums.mT)) / 2
        return vectors.take(self._sources, axis=-1) * self._factors

    def entries(self, matrices: Array) -> Array:
        """For each coordinate, the entry that it comes from."""
        return matrices.reshape(*matrices.shape[:-2], self._n**2).take(self._places, axis=-1)

    def congruence(self, factors: Array) -> Array:
        """The (k, size, size) matrices of V ↦ factor V factor*, for a (k, n, n) stack."""
        factors = factors[:, None]
        return self.pack(factors @ self.unpack(np.eye(self.size)) @ adjoint(factors)).mT
