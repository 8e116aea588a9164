"""The passes over a chunk of a stack, in NumPy. They define what the compiled kernel must give."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    diagonal,
    diagonal_matrix,
    eigh,
    gram,
    gram_eigh,
    hermitian,
    invert_lower,
    outer,
    stacked,
    svd,
)
from ...inputs import in_double, read_positive
from .request import GUESS_ACCURACY, Request, Survey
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
        return cls(np.linalg.cholesky(hermitian(in_double(used(matrices, weights)))), weights)

    @classmethod
    def survey(
        cls, matrices: Array, weights: Array, label: Callable[[int], str], remedy: str = ""
    ) -> tuple[Self, Survey]:
        """Check and factor. ``label`` names a bad matrix, from its place in the flat order."""
        flat = stacked(used(matrices, weights))
        matrices, factors, inverses = (
            part.reshape(matrices.shape) for part in read_positive(flat, label, remedy)
        )
        precisions, roots = gram(adjoint(inverses)), np.sqrt(diagonal(matrices).sum(axis=-1))
        return cls(factors, weights), Survey(
            weighted_sum(weights, matrices),
            weighted_sum(weights, precisions),
            weighted_sum(weights / roots, matrices),
            np.vecdot(weights, roots),
            np.vecdot(weights, 2 * np.log(diagonal(factors)).sum(axis=-1)),
            (diagonal(precisions).sum(axis=-1) * (weights > 0)).max(axis=-1),
        )

    @classmethod
    def semidefinite(
        cls, matrices: Array, weights: Array, label: Callable[[int], str] = str
    ) -> tuple[Self, Survey]:
        """As ``survey``. A singular matrix gets a factor with columns of zeros."""
        given, n = used(matrices, weights), matrices.shape[-1]
        with np.errstate(all="ignore"):
            matrices, rounding = hermitian(in_double(given)), rounding_of(given.dtype, n)
            units = np.sqrt(diagonal(matrices))
            correlations = matrices / outer(np.where(matrices.any(axis=-1), units, 1))
        is_finite = np.isfinite(correlations).all(axis=(-2, -1), keepdims=True)
        values, axes = eigh(np.where(is_finite, correlations, -np.eye(n)))
        is_singular = np.abs(values[..., 0]) <= rounding
        # The rest of the checks see a singular matrix with a larger diagonal.
        lifts = np.where(is_singular[..., None], np.where(units > 0, units**2, 1), 0)
        lifted = given + diagonal_matrix(lifts).astype(given.real.dtype)
        chunk = cls.survey(lifted, weights, label)[0]
        definite = cls.survey(lifted, weights * ~is_singular, label)[1]
        roots = np.sqrt(np.where(values > 4 * n * EPS, values, 0))
        chunk.factors[is_singular] = (units[..., None] * axes * roots[..., None, :])[is_singular]
        sizes = np.sqrt(diagonal(matrices).sum(axis=-1))
        return chunk, definite._replace(
            arithmetic=weighted_sum(weights, matrices),
            shape=weighted_sum(weights / np.where(sizes > 0, sizes, 1), matrices),
            root_trace=np.vecdot(weights, sizes),
            singular=np.vecdot(weights, is_singular),
        )

    def evened(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Σ wᵢAᵢ / tr(first Aᵢ) and Σ wᵢAᵢ⁻¹ / tr(second Aᵢ⁻¹)."""

        def total(measure: Array, matrices: Array) -> Array:
            sizes = np.einsum("...jk,...mjk->...m", measure.conj(), matrices).real
            return weighted_sum(self.weights / sizes, matrices)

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
            del spectra  # one decomposition in memory at a time
            spectra = Spectra(request, self.factors, self.weights)
        self._kept["spectra"] = spectra
        return spectra


def factorize(points: Array, accuracy: float = 0.0) -> tuple[Array, Array]:
    """F and F⁻¹, with FF* each point: Cholesky's factor or, to an accuracy, its principal axes."""
    if not accuracy:
        factor = np.linalg.cholesky(points)
        return factor, invert_lower(factor)
    values, axes = eigh(points)
    if (EPS * values[..., -1] < accuracy * values[..., 0]).all():
        roots = np.sqrt(values)[..., None, :]
        return axes * roots, adjoint(axes / roots)
    # Large channels first, so that the SVD resolves the small ones.
    order = np.argsort(-diagonal(points))[..., None]
    rows = np.take_along_axis(points, order, axis=-2)
    factor = np.linalg.cholesky(np.take_along_axis(rows, order.mT, axis=-1))
    turn, back = svd(factor, graded=True)[2], np.argsort(order, axis=-2)
    return (
        np.take_along_axis(factor @ adjoint(turn), back, axis=-2),
        np.take_along_axis(turn @ invert_lower(factor), back.mT, axis=-1),
    )


def midpoint(point: Array, precision: Array) -> tuple[Array, Array]:
    """The geometric mean of a point and a precision's inverse, and its log determinant."""
    factor, inverse = factorize(precision)
    values, axes = gram_eigh(adjoint(factor) @ np.linalg.cholesky(point), GUESS_ACCURACY / EPS)
    logs = np.log(np.sqrt(values) / diagonal(factor) ** 2).sum(axis=-1)
    return hermitian(compose(np.sqrt(values), adjoint(inverse) @ axes)), logs


def rounding_of(dtype: np.dtype, n: int) -> float:
    """An eigenvalue of a correlation matrix that is this small may be zero, in such a type."""
    return max(4 * n * float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0, 1e-12)


def weighted_sum(weights: Array, matrices: Array) -> Array:
    total = weights[..., None, :] @ matrices.reshape(*weights.shape, -1)
    return hermitian(total.reshape(*weights.shape[:-1], *matrices.shape[-2:]))


def used(matrices: Array, weights: Array) -> Array:
    """A matrix of weight 0 may hold anything."""
    if weights.all():
        return matrices
    identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
    return np.where(weights[..., None, None] > 0, matrices, identity)
