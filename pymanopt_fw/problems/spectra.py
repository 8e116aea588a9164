"""The one decomposition per point that a mean's cost, gradient and Hessian share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry.matrices import EPS, Array, adjoint, diagonal, outer
from .stack import Chunk, Sums

#: The error that rounding may leave in a function of one matrix, relative to each eigenvalue.
_ACCURACY = 3e-11

#: A function of all pairs of eigenvalues.
Kernel = Callable[[Array], Array]


class Spectra:
    """The matrices Mᵢ = T Aᵢ T* of a chunk, as Vᵢ (diag(values) + remainder) Vᵢ*.

    ``eigh`` is accurate only beside the largest eigenvalue. Where that is not enough, Mᵢ is formed
    again from its factor in the basis found, which is accurate entry by entry; what is left off the
    diagonal is then handled to first order. Where that too is not enough, an SVD takes over.
    """

    def __init__(self, transform: Array, chunk: Chunk) -> None:
        self.transform = transform
        self.weights = chunk.weights
        factors = transform @ chunk.factors
        self.values, self.vectors = np.linalg.eigh(factors @ adjoint(factors))
        self.remainder: Array | None = None
        self._hessian: tuple[Array, Array, Array] | None = None
        if (EPS * self.values[:, -1] > _ACCURACY * self.values[:, 0]).any():
            self._refine(factors)

    @classmethod
    def of(cls, transform: Array, chunk: Chunk) -> "Spectra":
        """Decompose, unless the chunk has kept the decomposition for this very transform."""
        spectra = chunk.cache.pop("spectra", None)
        if spectra is None or spectra.transform is not transform:
            spectra = cls(transform, chunk)
        chunk.cache["spectra"] = spectra
        return spectra

    def _refine(self, factors: Array) -> None:
        turned = adjoint(self.vectors) @ factors
        remainder = turned @ adjoint(turned)
        self.values = diagonal(remainder).copy()
        np.einsum("mjj->mj", remainder)[...] = 0
        scaled = remainder / outer(np.sqrt(self.values))
        squares = np.einsum("mjk,mjk->m", scaled, scaled.conj()).real
        if (poor := ~(squares <= _ACCURACY)).any():
            self.vectors[poor], singular, _ = np.linalg.svd(factors[poor])
            self.values[poor], remainder[poor], squares[poor] = singular**2, 0, 0
        if self.weights @ np.sqrt(squares) > _ACCURACY * self.weights.sum():
            self.remainder = remainder

    def total(self, function: Array, slopes: Kernel) -> Array:
        """Σ wᵢ f(Mᵢ), given f at the eigenvalues and its divided differences."""
        left = self.vectors * (function * self.weights[:, None])[:, None, :]
        if self.remainder is not None:
            left += self.vectors @ (
                self.remainder * slopes(self.values) * self.weights[:, None, None]
            )
        return (left @ adjoint(self.vectors)).sum(axis=0)

    def apply(self, kernel: Kernel, vector: Array) -> Array:
        """Σ wᵢ Vᵢ (Kᵢ ∘ (Vᵢ* vector Vᵢ)) Vᵢ*, in the precision of ``vector``."""
        if self._hessian is None or self._hessian[0].dtype != vector.dtype:
            vectors, real = self.vectors.astype(vector.dtype, copy=False), vector.real.dtype
            entries = kernel(self.values, real) * self.weights.astype(real)[:, None, None]
            self._hessian = vectors, np.ascontiguousarray(adjoint(vectors)), entries
        vectors, adjoints, entries = self._hessian
        n = vector.shape[-1]
        rows = adjoints.reshape(-1, n)  # the outer products become two large ones
        inside = (rows @ vector).reshape(-1, n, n) @ vectors
        inside *= entries
        return adjoint(rows) @ (inside @ adjoints).reshape(-1, n)


def hessian_sum(transform: Array, kernel: Any, vector: Array, chunk: Chunk) -> Sums:
    return (Spectra.of(transform, chunk).apply(kernel, vector),)
