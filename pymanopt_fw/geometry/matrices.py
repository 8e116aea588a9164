"""Functions of Hermitian matrices, real or complex. Each takes one matrix or a stack."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


def adjoint(a: Array) -> Array:
    return a.conj().mT if a.dtype.kind == "c" else a.mT


def stacked(matrices: Array) -> Array:
    """One matrix, or any array of them, with the shape (k, n, n)."""
    return matrices.reshape(-1, *matrices.shape[-2:])


def hermitian(a: Array) -> Array:
    return 0.5 * (a + adjoint(a))


def gram(factors: Array) -> Array:
    """Return ``factors factors*``. On a stack, the copy gets NumPy to use its faster kernel."""
    return factors @ np.ascontiguousarray(adjoint(factors))


def congruence(factor: Array, a: Array) -> Array:
    """Return ``factor a factor*``, exactly Hermitian."""
    return hermitian(factor @ a @ adjoint(factor))


def triangular_congruence(factor: Array, a: Array, is_lower: bool) -> Array:
    """As ``congruence``. By panels, a large one skips the zeros and half of the result."""
    if (n := a.shape[-1]) < 256 or a.shape != factor.shape:
        return congruence(factor, a)
    half, whole = (np.empty(a.shape, np.result_type(factor, a)) for _ in range(2))
    a, edges = hermitian(a), np.linspace(0, n, 7).astype(int)
    panels = [(slice(i, j), slice(j) if is_lower else slice(i, n)) for i, j in pairwise(edges)]
    for rows, span in panels:
        half[..., rows, :] = factor[..., rows, span] @ a[..., span, :]
    for rows, span in panels:
        rest = slice(rows.start, n) if is_lower else slice(rows.stop)
        whole[..., rest, rows] = block = half[..., rest, span] @ adjoint(factor[..., rows, span])
        whole[..., rows, rest] = adjoint(block)
        whole[..., rows, rows] = hermitian(whole[..., rows, rows])
    return whole


def compose(values: Array, vectors: Array) -> Array:
    """Return ``vectors diag(values) vectors*``."""
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)


def dots(a: Array, b: Array) -> Array:
    """The products of real vectors along the last axis, which is kept."""
    return (a * b).sum(axis=-1, keepdims=True)


def norm(a: Array) -> float:
    return inner(a, a) ** 0.5


def diagonal(a: Array) -> Array:
    return a.diagonal(axis1=-2, axis2=-1).real


def trace(a: Array) -> Array:
    return diagonal(a).sum(axis=-1)


def diagonal_matrix(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def outer(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]


def outer_sum(values: Array) -> Array:
    return values[..., :, None] + values[..., None, :]


def eigh(a: Array) -> tuple[Array, Array]:
    """NumPy's, or QR iteration where its divide and conquer fails to converge on a cluster."""
    try:
        return np.linalg.eigh(a)
    except np.linalg.LinAlgError:
        if not np.isfinite(a).all():
            raise
    each = [scipy.linalg.eigh(matrix, driver="ev") for matrix in stacked(a)]
    values, vectors = zip(*each, strict=True)
    return np.reshape(values, a.shape[:-1]), np.reshape(vectors, a.shape)


def clip_eigenvalues(a: Array, low: float, high: float = np.inf) -> Array:
    values, vectors = eigh(a)
    return compose(np.minimum(np.maximum(values, low), high), vectors)


def is_positive_definite(a: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(a)).all())
    except np.linalg.LinAlgError:
        return False


def invert_lower(factor: Array) -> Array:
    """Invert lower triangular matrices without pivoting, so that row scales do not matter.

    SciPy's triangular solver is avoided: it runs on a second BLAS, whose idle threads spin
    against NumPy's.
    """
    n = factor.shape[-1]
    if n > 128:  # by halves, since a general inverse does eight times the work
        half, inverse = n // 2, np.zeros_like(factor)
        first = inverse[..., :half, :half] = invert_lower(factor[..., :half, :half])
        last = inverse[..., half:, half:] = invert_lower(factor[..., half:, half:])
        inverse[..., half:, :half] = -last @ (factor[..., half:, :half] @ first)
        return inverse
    if factor.size < max(4 * n * n, 100):
        return np.linalg.inv(factor.mT).mT
    # Substitution across the whole stack, a row at a time, beats one LAPACK call a matrix.
    scale = 1 / diagonal(factor)
    rows = factor * -scale[..., None]
    inverse = diagonal_matrix(scale).astype(factor.dtype, copy=False)
    for j in range(1, n):
        np.matmul(rows[..., j : j + 1, :j], inverse[..., :j, :j], out=inverse[..., j : j + 1, :j])
    return inverse


def invert_positive(a: Array) -> Array:
    inverse = invert_lower(np.linalg.cholesky(a))
    return hermitian(adjoint(inverse) @ inverse)


def scaled_condition(a: Array, inverse_factor: Array) -> Array:
    """The trace of the inverse of a's correlation matrix, given its inverse Cholesky factor."""
    squares = np.einsum("...jk,...jk->...k", inverse_factor, inverse_factor.conj()).real
    return (squares * diagonal(a)).sum(axis=-1)


def gram_eigh(factor: Array, condition: float = 1e4) -> tuple[Array, Array]:
    """Eigenvalues and vectors of ``factor factor*``, in no set order.

    Forming the product squares the condition number. Past ``condition``, that would cost the small
    eigenvalues their digits, so they come from the factor's singular values.
    """
    values, vectors = eigh(factor @ adjoint(factor))
    if (condition * values[..., 0] > values[..., -1]).all():
        return values, vectors
    vectors, singular, _ = svd(factor)
    # A value that rounding has made zero is at most this, and callers take its logarithm.
    return np.where(singular > 0, singular, EPS * singular[..., :1]) ** 2, vectors


def svd(a: Array, graded: bool = False) -> tuple[Array, Array, Array]:
    """The thin SVD, by QR iteration wherever NumPy's divide and conquer will not do.

    That can fail to converge on clusters. It is also accurate only beside the largest singular
    value, which loses the small ones of a ``graded`` matrix, whose rows fall in size.
    """
    try:
        left, singular, right = np.linalg.svd(a, full_matrices=False)
        # Up to n = 25, NumPy's driver is QR iteration itself.
        if not (
            graded and a.shape[-1] > 25 and (singular[..., -1] < 1e-5 * singular[..., 0]).any()
        ):
            return left, singular, right
    except np.linalg.LinAlgError:
        if not np.isfinite(a).all():
            raise
    each = [
        scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        for matrix in stacked(a)
    ]
    left, singular, right = (
        np.reshape(part, a.shape[:-2] + part[0].shape) for part in zip(*each, strict=True)
    )
    return left, singular, right


def gram_log(factor: Array) -> Array:
    """Return the logarithm of ``factor factor*``."""
    values, vectors = gram_eigh(factor)
    return compose(np.log(values), vectors)


def half_log_ratios(logs: Array) -> Array:
    """Return ``|log λⱼ - log λₖ| / 2``, kept off zero so that d / sinh d needs no special case."""
    half = 0.5 * logs
    ratios = half[..., :, None] - half[..., None, :]
    return np.maximum(np.abs(ratios, out=ratios), 1e-10, out=ratios)


def log_slopes(values: Array) -> Array:
    """Divided differences of the logarithm: its derivative, entrywise, in the eigenbasis."""
    ratios = half_log_ratios(np.log(values))
    return ratios / (np.sinh(ratios) * outer(np.sqrt(values)))


def with_diagonal(matrices: Array, values: Array) -> Array:
    """A copy, with these added to the diagonal."""
    matrices = matrices.copy()
    np.einsum("...ii->...i", matrices)[...] += values
    return matrices
