"""The passes over a chunk of a stack, in NumPy. They define what the compiled kernel must give."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ...geometry.matrices import (
    Array,
    adjoint,
    diagonal,
    gram,
    hermitian,
    invert_lower,
    stacked,
    svd,
)
from ...inputs import in_double, read_positive
from .request import Request, Survey
from .spectra import Spectra


class ArrayChunk:
    """Cholesky factors of shape (..., m, n, n), their weights, and their last decomposition."""

    def __init__(self, factors: Array, weights: Array) -> None:
        self.factors = factors
        self.weights = weights
        # A thread takes what is kept out while it works, so no two threads share it.
        self._kept: dict[str, Spectra] = {}

    @classmethod
    def factor(cls, matrices: Array, weights: Array) -> Self:
        """From matrices that have been surveyed before."""
        return cls(np.linalg.cholesky(hermitian(in_double(_used(matrices, weights)))), weights)

    @classmethod
    def survey(
        cls, matrices: Array, weights: Array, label: Callable[[int], str]
    ) -> tuple[Self, Survey]:
        """Check and factor. ``label`` names a bad matrix, from its place in the flat order."""
        flat = stacked(_used(matrices, weights))
        matrices, factors, inverses = (
            part.reshape(matrices.shape) for part in read_positive(flat, label)
        )
        precisions, roots = gram(adjoint(inverses)), np.sqrt(diagonal(matrices).sum(axis=-1))
        return cls(factors, weights), Survey(
            _sum(weights, matrices),
            _sum(weights, precisions),
            _sum(weights / roots, matrices),
            np.vecdot(weights, roots),
            np.vecdot(weights, 2 * np.log(diagonal(factors)).sum(axis=-1)),
            (diagonal(precisions).sum(axis=-1) * (weights > 0)).max(axis=-1),
        )

    def evened(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Σ wᵢAᵢ / tr(first Aᵢ) and Σ wᵢAᵢ⁻¹ / tr(second Aᵢ⁻¹)."""

        def total(measure: Array, matrices: Array) -> Array:
            sizes = np.einsum("...jk,...mjk->...m", measure.conj(), matrices).real
            return _sum(self.weights / sizes, matrices)

        inverses = adjoint(invert_lower(self.factors))
        return total(first, gram(self.factors)), total(second, gram(inverses))

    def decompose(self, request: Request) -> tuple[Array, Array]:
        """Σ wᵢ f(Mᵢ) and Σ wᵢ ‖f(Mᵢ)‖²."""
        return self._spectra(request).totals()

    def curvature(self, request: Request, vector: Array, rough: bool) -> tuple[Array]:
        """Σ wᵢVᵢ(Kᵢ ∘ (Vᵢ* vector Vᵢ))Vᵢ*. If ``rough``, six digits of it will do."""
        return (self._spectra(request).apply(vector, rough),)

    def eigh(self, request: Request) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of each Mᵢ, in no set order."""
        spectra = self._spectra(request)
        return spectra.values, spectra.vectors

    def _spectra(self, request: Request) -> Spectra:
        spectra = self._kept.pop("spectra", None)
        if spectra is None or spectra.request is not request:
            basis = spectra.carry(request) if spectra else None
            del spectra  # one decomposition in memory at a time
            spectra = Spectra(request, self.factors, self.weights, basis)
        self._kept["spectra"] = spectra
        return spectra


def factorize(points: Array, orthogonal: bool) -> tuple[Array, Array]:
    """F and F⁻¹, with FF* each point: Cholesky's factor, or one with ``orthogonal`` columns."""
    if not orthogonal:
        factor = np.linalg.cholesky(points)
        return factor, invert_lower(factor)
    # Large channels first, so that the SVD resolves the small ones.
    order = np.argsort(-diagonal(points))[..., None]
    rows = np.take_along_axis(points, order, axis=-2)
    factor = np.linalg.cholesky(np.take_along_axis(rows, order.mT, axis=-1))
    turn, back = svd(factor, graded=True)[2], np.argsort(order, axis=-2)
    return (
        np.take_along_axis(factor @ adjoint(turn), back, axis=-2),
        np.take_along_axis(turn @ invert_lower(factor), back.mT, axis=-1),
    )


def _sum(weights: Array, matrices: Array) -> Array:
    total = weights[..., None, :] @ matrices.reshape(*weights.shape, -1)
    return hermitian(total.reshape(*weights.shape[:-1], *matrices.shape[-2:]))


def _used(matrices: Array, weights: Array) -> Array:
    """A matrix of weight 0 may hold anything."""
    if weights.all():
        return matrices
    identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
    return np.where(weights[..., None, None] > 0, matrices, identity)
