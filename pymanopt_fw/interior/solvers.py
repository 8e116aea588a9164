"""Solvers of Mv + Aᵀy = r and Av = b, for a model M of Newton's matrix and the rows A.

Each works on a stack of k such systems. The last unknowns are the inequalities' values, and their
rows say that each equals its row's value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from ..geometry.matrices import EPS, Array, invert_lower
from ..geometry.matrices import diagonal as diagonal_of

#: An inequality is stiff if it has this many times M's own curvature.
_STIFF = 1e5


class Solution(NamedTuple):
    move: Array
    multipliers: Array
    #: r - Aᵀy, and vᵀMv.
    residual: Array
    square: float


#: Takes r, and b unless that is zero.
Solver = Callable[[Array, Array | None], Solution]


def explicit_solver(root: Array, rows: Array, curvatures: Array) -> Solver:
    """For rows that are written out. Its time is linear in the number of inequalities.

    Args:
        root: W, with WᵀW the inverse of M on the point's unknowns; of shape (k, d) if diagonal.
        rows: Of shape (k, p, d), with the equalities first.
        curvatures: M's diagonal on the inequalities' values.
    """
    kind = _Folded if curvatures.shape[1] > rows.shape[2] / 4 else _Projection
    return kind(root, rows, curvatures)


class _Projection:
    """Projects with an orthonormal basis. Normal equations would square the condition number."""

    def __init__(self, root: Array, rows: Array, curvatures: Array) -> None:
        self._root, self._rows, self._roots = root, rows, np.sqrt(curvatures)
        count, values = rows.shape[1], curvatures.shape[1]
        if count:
            own = np.eye(count, values, values - count) / -self._roots[:, None]
            self._normals, triangle = np.linalg.qr(
                np.concatenate([_scaled(rows, root), own], -1).mT
            )
            self._inverse = invert_lower(triangle.mT)

    def __call__(self, vector: Array, wanted: Array | None) -> Solution:
        root, (copies, count, size) = self._root, self._rows.shape
        column, multipliers = _scaled(vector[:, None, :size], root).mT, np.zeros((copies, 0))
        if count:
            column = np.concatenate([column, (vector[:, size:] / self._roots)[..., None]], axis=1)
            aim, total = 0.0 if wanted is None else self._inverse @ wanted[..., None], 0.0
            for _ in range(2):  # the second time mends the rounding of a large first move
                excess = self._normals.mT @ column - aim
                column, total = column - self._normals @ excess, total + excess
            multipliers = (self._inverse.mT @ total)[..., 0]
            vector = vector - _push(multipliers, self._rows, self._roots.shape[1])
        point, values = column[:, :size, 0], column[:, size:, 0] / self._roots
        point = root * point if root.ndim == 2 else (point[:, None] @ root)[:, 0]
        square = float(np.vdot(column, column))
        return Solution(np.hstack([point, values]), multipliers, vector, square)


class _Folded:
    """Adds the inequalities to M, but for the stiffest, which would swamp it and stay as rows."""

    def __init__(self, root: Array, rows: Array, curvatures: Array) -> None:
        (copies, count, size), values = rows.shape, curvatures.shape[1]
        self._rows, self._curvatures, self._first = rows, curvatures, count - values
        scaled = _scaled(rows[:, self._first :], root) * np.sqrt(curvatures)[..., None]
        stiffness = np.einsum("kpd,kpd->kp", scaled, scaled)
        kept = min(int((stiffness > _STIFF).sum(axis=1).max()), 2 * size)
        stiffest = np.argsort(-stiffness, axis=1)[:, :kept]
        self._copies, self._kept = np.arange(copies)[:, None], stiffest
        self._places = np.hstack(
            [np.tile(np.arange(self._first), (copies, 1)), self._first + stiffest]
        )
        self._is_folded = np.ones(curvatures.shape, bool)
        self._is_folded[self._copies, stiffest] = False
        scaled[self._copies, stiffest] = 0
        own = inverse_root(scaled.mT @ scaled + np.eye(size))
        root = own * root[:, None] if root.ndim == 2 else own @ root
        self._inner = _Projection(
            root, rows[self._copies, self._places], curvatures[self._copies, stiffest]
        )

    def __call__(self, vector: Array, wanted: Array | None) -> Solution:
        size, copies, limits = self._rows.shape[2], self._copies, self._rows[:, self._first :]
        slopes, aims = vector[:, size:], 0.0 if wanted is None else wanted[:, self._first :]
        pulls = self._is_folded * (slopes + self._curvatures * aims)
        own = np.hstack(
            [vector[:, :size] + (pulls[:, None] @ limits)[:, 0], slopes[copies, self._kept]]
        )
        inner = self._inner(own, None if wanted is None else wanted[copies, self._places])
        values = (limits @ inner.move[:, :size, None])[..., 0] - aims
        values[copies, self._kept] = inner.move[:, size:]
        multipliers = np.zeros(self._rows.shape[:2])
        multipliers[:, self._first :] = self._curvatures * values - slopes
        multipliers[copies, self._places] = inner.multipliers
        vector = vector - _push(multipliers, self._rows, slopes.shape[1])
        return Solution(
            np.hstack([inner.move[:, :size], values]), multipliers, vector, inner.square
        )


def _scaled(rows: Array, root: Array) -> Array:
    return rows * root[:, None] if root.ndim == 2 else rows @ root.mT


def _push(multipliers: Array, rows: Array, values: int) -> Array:
    return np.hstack(
        [(multipliers[:, None] @ rows)[:, 0], -multipliers[:, rows.shape[1] - values :]]
    )


class Schur:
    """Factors A M⁻¹ Aᵀ, for a diagonal M and rows that are known only by what they do."""

    def __init__(
        self,
        diagonal: Array,
        complement: Array,
        apply: Callable[[Array], Array],
        push: Callable[[Array], Array],
    ) -> None:
        self._diagonal, self._apply, self._push = diagonal, apply, push
        self._factors, self._scales = scaled_cholesky(complement)
        self.least_pivot = float(diagonal_of(self._factors).min())

    def __call__(self, vector: Array, wanted: Array | None) -> Solution:
        excess = self._apply(vector / self._diagonal) - (0 if wanted is None else wanted)
        pairs = zip(self._factors, excess * self._scales, strict=True)
        solved = [dtrsv(f.T, dtrsv(f.T, b, trans=1)) for f, b in pairs]  # cho_solve is far slower
        multipliers = np.array(solved) * self._scales
        vector = vector - self._push(multipliers)
        move = vector / self._diagonal
        return Solution(move, multipliers, vector, float(np.vdot(move, vector)))


def scaled_cholesky(matrices: Array) -> tuple[Array, Array]:
    """Factors of the matrices with unit diagonals, and the scales that gave those. In place."""
    places, jitter = np.arange(matrices.shape[-1]), EPS
    scales = (np.abs(matrices[:, places, places]) + 1e-300) ** -0.5
    matrices *= scales[..., None]
    matrices *= scales[..., None, :]
    while True:
        matrices[:, places, places] = 1 + jitter
        try:
            return np.linalg.cholesky(matrices), scales
        except np.linalg.LinAlgError:  # near the answer, rounding can make them indefinite
            if not (jitter := 30 * jitter) < 1e6:
                raise


def inverse_root(matrices: Array) -> Array:
    """W with WᵀW the inverse of each matrix, which it overwrites."""
    factors, scales = scaled_cholesky(matrices)
    return invert_lower(factors) * scales[..., None, :]
