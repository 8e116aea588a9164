"""The one decomposition per point that a mean's cost, gradient and Hessian share, in NumPy."""

import numpy as np

from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    diagonal,
    gram,
    half_log_ratios,
    hermitian,
    log_slopes,
    outer,
    outer_sum,
    svd,
)
from .request import Function, Request
from .threads import spread_eigh


class Spectra:
    """The matrices Mᵢ of a chunk, as Vᵢ (diag(values) + remainder) Vᵢ*.

    ``eigh`` is accurate only beside the largest eigenvalue. Where that is not enough, Mᵢ is formed
    again from its factor in the basis found, which is accurate entry by entry, and what is left off
    the diagonal is handled to first order. Where that too is not enough, an SVD takes over.
    """

    def __init__(self, request: Request, factors: Array, weights: Array) -> None:
        self.request = request
        self._weights = weights
        self._is_log = request.function is Function.LOGARITHM
        self._remainder: Array | None = None
        self._hessian: tuple[Array, Array, Array] | None = None
        factors = request.transform[..., None, :, :] @ factors
        self.values, self.vectors = spread_eigh(gram(factors))
        if not (EPS * self.values[..., -1] < request.accuracy * self.values[..., 0]).all():
            self._refine(factors, request.accuracy)

    def _refine(self, factors: Array, accuracy: float) -> None:
        remainder = gram(adjoint(self.vectors) @ factors)
        self.values = diagonal(remainder).copy()
        np.einsum("...jj->...j", remainder)[...] = 0
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # it may be singular
            squares = _squares(remainder / outer(np.sqrt(self.values)))
        if (poor := ~(squares <= accuracy)).any():
            vectors, singular, _ = svd(factors[poor], graded=True)
            self.vectors[poor] = vectors[..., ::-1]
            self.values[poor] = np.maximum(singular[:, ::-1] ** 2, 1e-300)
            remainder[poor], squares[poor] = 0, 0
        if (np.vecdot(self._weights, np.sqrt(squares) - accuracy) > 0).any():
            self._remainder = remainder

    def totals(self) -> tuple[Array, Array]:
        """Σ wᵢ f(Mᵢ) and Σ wᵢ ‖f(Mᵢ)‖²."""
        weights = self._weights[..., None, None]
        mapped = np.log(self.values) if self._is_log else np.sqrt(self.values)
        adjoints = np.ascontiguousarray(adjoint(self.vectors))
        right = adjoints * (mapped[..., None] * weights)
        if self._remainder is not None:
            slopes = log_slopes(self.values) if self._is_log else 1 / outer_sum(mapped)
            right += (self._remainder * slopes * weights) @ adjoints
        squares = np.vecdot(self._weights, np.vecdot(mapped, mapped))
        return _sum_of_products(adjoints, right), squares

    def apply(self, vector: Array, rough: bool) -> Array:
        """Σ wᵢ Vᵢ (Kᵢ ∘ (Vᵢ* vector Vᵢ)) Vᵢ*; if ``rough``, in single precision, for speed."""
        if rough:
            vector = vector.astype(np.complex64 if vector.dtype.kind == "c" else np.float32)
        parts = self._hessian
        if parts is None or parts[0].dtype != vector.dtype:
            vectors, real = self.vectors.astype(vector.dtype, copy=False), vector.real.dtype
            if self._is_log:
                ratios = half_log_ratios(np.log(self.values).astype(real))
                entries = ratios / np.tanh(ratios)
            else:
                entries = 1 / outer_sum(1 / np.sqrt(self.values, dtype=real))
            entries *= self._weights.astype(real)[..., None, None]
            parts = self._hessian = vectors, np.ascontiguousarray(adjoint(vectors)), entries
        vectors, adjoints, entries = parts
        inside = (_rows(adjoints) @ vector).reshape(vectors.shape) @ vectors
        inside *= entries
        return _sum_of_products(adjoints, inside @ adjoints)


def _squares(a: Array) -> Array:
    return np.einsum("...jk,...jk->...", a, a.conj()).real


def _rows(stack: Array) -> Array:
    return stack.reshape(*stack.shape[:-3], -1, stack.shape[-1])


def _sum_of_products(a: Array, b: Array) -> Array:
    """Σ aᵢ* bᵢ, which is Hermitian, as one large product."""
    return hermitian(adjoint(_rows(a)) @ _rows(b))
