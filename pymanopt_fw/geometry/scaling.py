"""Scales that make the entries of a matrix alike in size, whatever its units: by Ruiz's
iteration, or by Curtis and Reid's least squares.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .matrices import Array, outer

#: So many times, entries that are small beside their neighbours are given less weight.
_REWEIGHTINGS = 2
#: Up to this many unknowns, the fit's equations are solved as a dense matrix.
_FEW = 200


def ruiz(
    row_sizes: Callable[[Array], Array], scales: Array, rounds: int, near: float = 1.0
) -> tuple[Array, Array]:
    """The diagonal of D, and which rows are not zero. Each round halves the error's logarithm.

    Args:
        row_sizes: Given such a diagonal, measures the rows of DAD. It may use random products.
        scales: A first guess. A row of zeros keeps it.
        near: The rounds end early once every row is within this factor of 1.
    """
    for _ in range(rounds):
        sizes = row_sizes(scales)
        changes = np.where(sizes > 0, sizes, 1.0)
        scales = scales / np.sqrt(changes)
        if np.abs(np.log(changes)).max(initial=0) < np.log(near):
            break
    return scales, sizes > 0


def balancing(sizes: Array, scales: Array, rounds: int = 8) -> Array:
    """For a symmetric matrix, or a stack, that is given by the absolute values of its entries."""
    return ruiz(lambda d: (sizes * outer(d)).max(axis=-1, initial=0), scales, rounds)[0]


class Units(NamedTuple):
    """A move of one unit changes each row by about its scale, and the cost by about ``cost``."""

    unknowns: Array
    rows: Array
    cost: float


def fitted_units(gradient: Array, hessian: Any, jacobian: Any) -> Units:
    """Those that bring the logarithms of all nonzero entries nearest to 0, by least squares.

    This is Curtis and Reid's scaling. The two matrices may be dense or sparse.
    """
    (count, size), (j, g) = jacobian.shape, np.nonzero(gradient) + (gradient[gradient != 0],)
    (hi, hj, h), (ji, jj, a) = _entries(hessian), _entries(jacobian)
    # An entry's logarithm gains those of two units, and loses that of a scale. Unknown `none` is 0.
    cost, none = size + count, size + count + 1
    places = np.hstack([[j, 0 * j + none, 0 * j + cost], [hi, hj, 0 * hi + cost]])
    places = np.hstack([places, [jj, 0 * jj + none, size + ji]])
    logs, signs = np.log(np.abs(np.concatenate([g, h, a]))), np.array([[1.0], [1.0], [-1.0]])
    first, second = np.repeat(places, 3, axis=0).ravel(), np.tile(places, (3, 1)).ravel()
    products, weights = (signs * signs.T).reshape(9, 1), np.ones_like(logs)
    for _ in range(1 + _REWEIGHTINGS):
        target = -np.bincount(places.ravel(), (signs * weights * logs).ravel(), none + 1)
        found = np.append(_solve(first, second, (products * weights).ravel(), target[:-1]), 0)
        weights = 1 / (1 + np.minimum(logs + (signs * found[places]).sum(axis=0), 0) ** 2)
    scales = np.exp(found)
    return Units(scales[:size], scales[size:cost], float(scales[cost]))


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.find(matrix)
    i, j = np.nonzero(matrix)
    return i, j, matrix[i, j]


def _solve(i: Array, j: Array, values: Array, target: Array) -> Array:
    """The normal equations. A ridge gives 1 to any scale that the entries leave open."""
    size, ridge = len(target), 1e-9
    if size <= _FEW:
        matrix = np.bincount(i * (size + 1) + j, values, (size + 1) ** 2).reshape(size + 1, -1)
        return np.linalg.solve(matrix[:-1, :-1] + ridge * np.eye(size), target)
    sparse = scipy.sparse.csr_array((values, (i, j)), shape=(size + 1,) * 2)[:-1, :-1]
    sparse = sparse + ridge * scipy.sparse.eye_array(size)
    jacobi = scipy.sparse.diags_array(1 / sparse.diagonal())
    return scipy.sparse.linalg.cg(sparse, target, rtol=1e-10, M=jacobi)[0]
