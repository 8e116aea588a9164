"""Hermitian matrices as real vectors of the same length."""

import functools

import numpy as np
import scipy.sparse

from .matrices import Array, adjoint


class Packing:
    """An isometry from n × n Hermitian matrices to vectors, along the last axes.

    The coordinates are the real parts of the upper triangle and then, for complex matrices, the
    imaginary parts. Coordinate e belongs to the matrix c eᵢeⱼᵀ + c̄ eⱼeᵢᵀ, where i, j and c are
    ``first[e]``, ``second[e]`` and ``weights[e]``.
    """

    def __init__(self, n: int, is_complex: bool) -> None:
        self.n, self.is_complex = n, is_complex
        first, second = np.triu_indices(n)
        weights, count = np.where(first == second, 0.5, 0.5**0.5), len(first)
        if is_complex:
            off = np.flatnonzero(first != second)
            first, second = np.append(first, first[off]), np.append(second, second[off])
            weights = np.append(weights, 1j * weights[off])
        self.first, self.second, self.weights, self.size = first, second, weights, len(first)
        # A complex matrix is read and written as pairs of real numbers.
        width, part = 1 + is_complex, np.arange(self.size) >= count
        self._places = (first * n + second) * width + part
        self._scales = 2 * np.abs(weights)
        mirrored = (second * n + first) * width + part
        self._sources, self._factors = np.zeros(n * n * width, int), np.zeros(n * n * width)
        self._sources[self._places] = self._sources[mirrored] = np.arange(self.size)
        self._factors[mirrored] = np.where(part, -1, 1) / self._scales
        self._factors[self._places] = 1 / self._scales

    def pack(self, matrices: Array) -> Array:
        flat = np.ascontiguousarray(matrices, complex if self.is_complex else float).view(float)
        flat = flat.reshape(*matrices.shape[:-2], len(self._sources))
        return flat.take(self._places, axis=-1) * self._scales

    def unpack(self, vectors: Array) -> Array:
        flat = vectors.take(self._sources, axis=-1) * self._factors
        flat = flat.view(complex) if self.is_complex else flat
        return flat.reshape(*vectors.shape[:-1], self.n, self.n)

    def products(self, values: Array) -> Array:
        """For each coordinate, ``values[i] * values[j]``."""
        return values.take(self.first, axis=-1) * values.take(self.second, axis=-1)

    def congruence(self, factors: Array) -> Array:
        """The (k, size, size) matrices of V ↦ factor V factor*, for a (k, n, n) stack."""
        factors = factors[:, None]
        return self.pack(factors @ self.unpack(np.eye(self.size)) @ adjoint(factors)).mT

    def traces(self) -> scipy.sparse.csr_array:
        """The (n², size) matrix that takes any flattened A to the coefficients of tr(AX)."""
        i, j, n = self.first, self.second, self.n
        places = np.append(j * n + i, i * n + j), np.tile(np.arange(self.size), 2)
        values = np.append(self.weights, self.weights.conj())
        return scipy.sparse.csr_array((values, places), shape=(n * n, self.size))


def packing_of(matrices: Array) -> Packing:
    return _packing(matrices.shape[-1], matrices.dtype.kind == "c")


_packing = functools.lru_cache(maxsize=8)(Packing)
