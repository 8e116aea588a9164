"""The matrix of ⟨Aᵢ, K(Aⱼ)⟩ for many rows Aᵢ, where K(A) = G (weights ∘ G*AG) G*."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..geometry.matrices import Array, adjoint, compose
from ..geometry.packing import Packing
from .elimination import Matrix

#: Work is done in pieces of about this many numbers, which stay in cache.
_PIECE = 2**15
#: Picking an entry out of a matrix takes about as long as this many operations of a product.
_PICK = 150.0


def gram_matrix(
    rows: Matrix,
    packing: Packing,
    basis: Array,
    weights: Array,
    terms: Sequence[tuple[Array, Array]],
) -> Array:
    """``terms`` are pairs (u, v) whose outer products add up to the (n, n) weights.

    Then K(A) = Σ MAN, with M = G diag(u) G* and N = G diag(v) G*. So a row with few entries needs
    only entries of those, and no product of matrices.
    """
    count, thin = rows.shape[0], np.zeros(rows.shape[0], bool)
    if scipy.sparse.issparse(rows):
        thin = np.diff(rows.indptr) <= 2 * packing.n
        used = np.unique(rows[thin].indices)
        thin &= _PICK * len(terms) * len(used) ** 2 < 8.0 * thin.sum() * packing.n**3
    if thin.any():
        block = _by_entries(rows[thin][:, used], used, packing, basis, terms)
        if thin.all():
            return block
    result = np.empty((count, count))
    if thin.any():
        result[np.ix_(thin, thin)] = block
    rest = np.flatnonzero(~thin)
    for chosen in np.array_split(rest, 1 + len(rest) * packing.n**2 // (8 * _PIECE)):
        turned = _in_basis(rows[chosen], packing, basis)
        columns = rows @ packing.pack(_turned(weights * turned, adjoint(basis))).T
        result[:, chosen], result[chosen] = columns, columns.T
    return result


def _in_basis(rows: Matrix, packing: Packing, basis: Array) -> Array:
    """G*AG for each row's A. With few entries, it is a short sum of outer products of G's rows."""
    counts = np.diff(rows.indptr) if scipy.sparse.issparse(rows) else np.array([packing.size])
    if not 0 < 2 * (most := counts.max(initial=0)) < packing.n:
        return _turned(packing.unpack(dense(rows)), basis)
    is_used = np.arange(most) < counts[:, None]
    places, values = np.zeros(is_used.shape, int), np.zeros(is_used.shape)
    places[is_used], values[is_used] = rows.indices, rows.data
    first = basis[packing.first[places]] * (values * packing.weights[places].conj())[..., None]
    second = basis[packing.second[places]]
    return adjoint(np.hstack([first, second])) @ np.hstack([second, first])


def _turned(matrices: Array, basis: Array) -> Array:
    """G*AG for a stack of Hermitian A. Two tall products are twice as fast as many square ones."""
    half = (matrices.reshape(-1, len(basis)) @ basis).reshape(matrices.shape)
    return (adjoint(half).reshape(-1, len(basis)) @ basis).reshape(matrices.shape)


def _by_entries(
    rows: Matrix, used: Array, packing: Packing, basis: Array, terms: Sequence[tuple[Array, Array]]
) -> Array:
    i, j, c = packing.first[used], packing.second[used], packing.weights[used]
    pairs = [(compose(u[u != 0], basis[:, u != 0]), compose(v, basis).T) for u, v in terms]
    half = np.empty((len(used), rows.shape[0]))
    for part in np.array_split(np.arange(len(used)), 1 + len(used) ** 2 // _PIECE):
        straight = crossed = 0.0
        for left, right in pairs:
            left, right = left[j[part]], right[i[part]]
            straight += left.take(i, axis=1) * right.take(j, axis=1)
            crossed += left.take(j, axis=1) * right.take(i, axis=1)
        entries = 2 * (c[part, None] * (c * straight + c.conj() * crossed)).real
        half[part] = (rows @ entries.T).T
    return rows @ half


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
