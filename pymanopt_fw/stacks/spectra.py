"""The one decomposition per point that a mean's cost, gradient and Hessian share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..geometry.jacobi import jacobi_eigh, suits_jacobi
from ..geometry.matrices import EPS, Array, adjoint, diagonal, gram, norm, outer, squared_norms, svd
from .stack import Chunk, Sums

#: From eigenvalues of shape (m, n), a value for each pair of them, of shape (m, n, n).
Kernel = Callable[[Array], Array]
#: The same, in a given precision.
HessianKernel = Callable[[Array, DTypeLike], Array]


class Congruence(NamedTuple):
    """Asks for the matrices Mᵢ = T Aᵢ T*."""

    transform: Array
    inverse: Array
    #: The error that may be left in a function of Mᵢ, relative to each eigenvalue.
    accuracy: float


class Spectra:
    """The matrices Mᵢ of a chunk, as Vᵢ (diag(values) + remainder) Vᵢ*.

    ``eigh`` is accurate only beside the largest eigenvalue. Where that is not enough, Mᵢ is formed
    again from its factor in the basis found, which is accurate entry by entry, and what is left off
    the diagonal is handled to first order. Where that too is not enough, an SVD takes over. After a
    very short step, the last point's basis is good enough to stand in for ``eigh``'s.
    """

    def __init__(self, request: Congruence, chunk: Chunk, basis: Array | None) -> None:
        self.request = request
        self.weights = chunk.weights
        self.remainder: Array | None = None
        self._hessian: tuple[Array, Array, Array] | None = None
        factors = request.transform @ chunk.factors
        if basis is None:
            matrices = gram(factors)
            eigh = jacobi_eigh if suits_jacobi(matrices) else chunk.eigh
            self.values, self.vectors = eigh(matrices)
            if (EPS * self.values[:, -1] <= request.accuracy * self.values[:, 0]).all():
                return
        else:
            self.vectors = basis
        self._refine(factors, request.accuracy)

    @classmethod
    def of(cls, request: Congruence, chunk: Chunk) -> "Spectra":
        """Decompose, unless the chunk has kept the answer to this very request."""
        spectra = chunk.cache.pop("spectra", None)
        chunk.cache.pop("inverses", None)  # only the choice of a start needs these
        if spectra is None or spectra.request is not request:
            basis = spectra._carry(request) if spectra else None
            del spectra  # one decomposition in memory at a time
            spectra = cls(request, chunk, basis)
        chunk.cache["spectra"] = spectra
        return spectra

    def _carry(self, request: Congruence) -> Array | None:
        """Our eigenvectors moved to a new point, if it is near enough for that to serve."""
        change = request.transform @ self.request.inverse
        identity = np.eye(len(change))
        if not norm(adjoint(change) @ change - identity) ** 2 <= request.accuracy:
            return None
        # Gram-Schmidt to first order, from the largest eigenvalue down.
        moved = change @ self.vectors
        order = np.tril(np.ones_like(identity)) - identity / 2
        return moved - moved @ ((adjoint(moved) @ moved - identity) * order)

    def _refine(self, factors: Array, accuracy: float) -> None:
        turned = adjoint(self.vectors) @ factors
        remainder = gram(turned)
        self.values = diagonal(remainder).copy()
        np.einsum("mjj->mj", remainder)[...] = 0
        scaled = remainder / outer(np.sqrt(self.values))
        squares = squared_norms(scaled)
        if (poor := ~(squares <= accuracy)).any():
            vectors, singular, _ = svd(factors[poor], graded=True)
            self.vectors[poor], self.values[poor] = vectors[..., ::-1], singular[:, ::-1] ** 2
            remainder[poor], squares[poor] = 0, 0
        if self.weights @ np.sqrt(squares) > accuracy * self.weights.sum():
            self.remainder = remainder

    def total(self, function: Array, slopes: Kernel) -> Array:
        """Σ wᵢ f(Mᵢ), given f at the eigenvalues and its divided differences."""
        weights = self.weights[:, None, None]
        adjoints = np.ascontiguousarray(adjoint(self.vectors))
        right = adjoints * (function[..., None] * weights)
        if self.remainder is not None:
            right += (self.remainder * slopes(self.values) * weights) @ adjoints
        return _sum_of_products(adjoints, right)

    def apply(self, kernel: HessianKernel, vector: Array) -> Array:
        """Σ wᵢ Vᵢ (Kᵢ ∘ (Vᵢ* vector Vᵢ)) Vᵢ*, in the precision of ``vector``."""
        parts = self._hessian
        if parts is None or parts[0].dtype != vector.dtype:
            vectors, real = self.vectors.astype(vector.dtype, copy=False), vector.real.dtype
            entries = kernel(self.values, real) * self.weights.astype(real)[:, None, None]
            parts = self._hessian = vectors, np.ascontiguousarray(adjoint(vectors)), entries
        vectors, adjoints, entries = parts
        inside = (adjoints.reshape(-1, len(vector)) @ vector).reshape(vectors.shape) @ vectors
        inside *= entries
        return _sum_of_products(adjoints, inside @ adjoints)


def hessian_sum(request: Congruence, kernel: HessianKernel, vector: Array, chunk: Chunk) -> Sums:
    return (Spectra.of(request, chunk).apply(kernel, vector),)


def _sum_of_products(a: Array, b: Array) -> Array:
    """Σ aᵢ* bᵢ, as one large product."""
    n = a.shape[-1]
    return adjoint(a.reshape(-1, n)) @ b.reshape(-1, n)
