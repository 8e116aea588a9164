"""A dense Hessian made fit for a model, in a way that no unit changes."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..geometry.matrices import Array, compose, outer
from ..geometry.scaling import balancing

#: With rows scaled to size 1: the model's least eigenvalue, and how far below 0 one must be to
#: count as negative.
_FLOOR, _NEGATIVE = 1e-13, 1e-8
#: Constraints' normals are dependent below this singular value.
_RANK = 1e-9


class Curvature:
    """Negative curvature counts only along the constraints that hold the point.

    There it is reflected. Across them any positive value leaves Newton's step as it is.

    Attributes:
        matrix: Positive definite on the unknowns that have any curvature.
        is_convex: Whether the Hessian had no negative curvature in any direction.
        way_down: A direction along those constraints whose curvature is -1, if there is one.
    """

    def __init__(self, hessian: Array, slopes: Array, normals: Callable[[], Array]) -> None:
        self.matrix, self._is_curved = hessian, np.asarray(hessian.any(axis=0))
        self.way_down: Array | None = None
        own = np.ix_(self._is_curved, self._is_curved)
        self._roots = _balance(hessian[own], np.abs(slopes[self._is_curved]))
        self._scaled = hessian[own] / outer(self._roots)
        self.is_convex = self._is_definite = _is_above(self._scaled, _FLOOR)
        if self.is_convex:
            return
        self.is_convex, eye = _is_above(self._scaled, -_NEGATIVE), np.eye(len(self._roots))
        parts = []
        for index, basis in enumerate([eye] if self.is_convex else self._spaces(normals())):
            values, vectors = np.linalg.eigh(basis.T @ self._scaled @ basis)
            parts.append(compose(np.maximum(np.abs(values), _FLOOR), basis @ vectors))
            if index == 0 and values.min(initial=0) < -_NEGATIVE:
                # All such ways are mixed, since a constraint that was overlooked may block one.
                shares = np.minimum(values, 0) / np.arange(1, len(values) + 1) ** 0.5
                self.way_down = np.zeros(len(hessian))
                self.way_down[self._is_curved] = basis @ (vectors @ shares) / self._roots
                self.way_down /= np.sqrt(-values @ shares**2)
        self._scaled, self.matrix = np.sum(parts, axis=0), np.zeros_like(hessian)
        self.matrix[own] = self._scaled * outer(self._roots)

    def damped(self, factor: float) -> Array:
        """A multiple of the matrix; or if a convex cost is flat somewhere, of its floor alone."""
        if self._is_definite or not self.is_convex:
            return factor * self.matrix
        return self.matrix + np.diag(max(factor - 1, 0) * _FLOOR * self.matrix.diagonal())

    def gain(self, slopes: Array) -> float:
        """Twice what Newton's step would gain from these slopes, with no constraint."""
        if slopes[~self._is_curved].any():
            return np.inf
        slopes = slopes[self._is_curved] / self._roots
        return abs(float(slopes @ np.linalg.solve(self._scaled, slopes)))

    def _spaces(self, normals: Array) -> tuple[Array, Array]:
        """Orthonormal bases, along the constraints and across them."""
        is_own = np.pad(self._is_curved, (0, normals.shape[1] - len(self._is_curved)))
        normals, others = normals[:, is_own] / self._roots, normals[:, ~is_own]
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        lengths[lengths == 0] = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        normals, others = normals / lengths, others[:, others.any(axis=0)] / lengths
        if others.size:  # a row holds nothing if an unknown with no curvature can make up for it
            others = others / np.abs(others).max(axis=0)
            normals = scipy.linalg.null_space(others.T, _RANK).T @ normals
        _, values, rows = np.linalg.svd(np.vstack([normals, 0 * self._roots]))
        rank = np.sum(values > _RANK)
        return rows[rank:].T, rows[:rank].T


def _balance(matrix: Array, slopes: Array) -> Array:
    """Roots r for which the rows of matrix / rrᵀ have the size 1. The diagonal gives a guess."""
    sizes = np.abs(matrix)
    roots = np.sqrt(np.where(sizes.diagonal() > 0, sizes.diagonal(), sizes.max(axis=0, initial=0)))
    # A product xy says nothing of how its factors' units compare, but their slopes do.
    if (is_open := (sizes.diagonal() == 0) & (slopes > 0)).any():
        ratios = sizes[np.ix_(slopes > 0, slopes > 0)] / outer(slopes[slopes > 0])
        if ratios.any():
            roots[is_open] = slopes[is_open] * np.sqrt(np.median(ratios[ratios > 0]))
    return 1 / balancing(sizes, 1 / roots)


def _is_above(matrix: Array, least: float) -> bool:
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
