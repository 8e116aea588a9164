"""Equalities that fix a coordinate, or tie it to another, solved once and for all.

Zero patterns and Toeplitz matrices have tens of thousands of those, and leave few unknowns.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import splu

from ..geometry.matrices import Array

#: A NumPy array, or a SciPy one in compressed rows.
Matrix = Any
#: The two coefficients of a tie are within this ratio, so that a long chain loses no digits.
_RATIO = 1.5


class Elimination:
    """The rows are edges between coordinates, or from one to the ground. A forest of them is kept.

    Attributes:
        chosen: The indices of the rows in the forest. They are independent.
        basis: Of the moves that keep them. It is sparse, and no two columns share a coordinate.
        fixed: The coordinates that a row fixes by itself, with their ``values``.
    """

    def __init__(self, rows: Matrix, values: Array) -> None:
        size, counts = rows.shape[1], np.diff(rows.indptr)
        short = np.flatnonzero((counts == 1) | (counts == 2))
        begin, end = rows.indptr[short], rows.indptr[short + 1] - 1
        is_even = np.abs(np.log(np.abs(rows.data[begin] / rows.data[end]))) < np.log(_RATIO)
        short, begin, end = short[is_even], begin[is_even], end[is_even]
        ends = np.sort(
            [rows.indices[begin], np.where(begin == end, size, rows.indices[end])], axis=0
        )
        # Each edge weighs its place, which names it. Fixed coordinates come first.
        order = np.argsort(begin != end, kind="stable")
        order = order[np.sort(np.unique(ends[0, order] * (size + 1) + ends[1, order], True)[1])]
        edges = 1.0 + np.arange(len(order)), tuple(ends[:, order].astype(np.int32))
        forest = minimum_spanning_tree(scipy.sparse.csr_array(edges, shape=(size + 1,) * 2))
        kept = order[np.sort(forest.data).astype(int) - 1]
        self.chosen, alone = short[kept], kept[begin[kept] == end[kept]]
        self.fixed, self.values = ends[0, alone], values[short[alone]] / rows.data[begin[alone]]

        labels = connected_components(forest, directed=False)[1]
        free = np.flatnonzero(labels[:size] != labels[size])
        _, roots, columns = np.unique(labels[free], return_index=True, return_inverse=True)
        follows = np.ones(size)
        follows[free[roots]] = 0
        self._size, self._solved = size, np.flatnonzero(follows)
        self._square = rows[self.chosen][:, self._solved].tocsc()
        self._factors: Any = None
        ratios = 1 - follows - self.solve(rows[self.chosen] @ (1 - follows))
        self.basis = scipy.sparse.csr_array((ratios[free], (free, columns)), (size, len(roots)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": None}  # SuperLU's do not pickle

    def solve(self, changes: Array) -> Array:
        """A move that changes the chosen rows by so much, along the last axis."""
        move = np.zeros((*changes.shape[:-1], self._size))
        move[..., self._solved] = self._divide(changes, "N")
        return move

    def multipliers(self, push: Array) -> Array:
        """Those that give a push which is across the basis."""
        return self._divide(push[..., self._solved], "T")

    def _divide(self, vectors: Array, transposed: str) -> Array:
        if not vectors.size:
            return vectors
        self._factors = self._factors or splu(self._square)
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        return self._factors.solve(columns, transposed).T.reshape(vectors.shape)
