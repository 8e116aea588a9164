"""Which form of Newton's equations suits a matrix with rows, and the two forms for large ones."""

import numpy as np

from ..geometry.matrices import Array, adjoint, congruence
from .gram import dense, gram_matrix
from .matrices import MatrixBlock
from .rows import Rows
from .solvers import Schur, Solution, Solver, explicit_solver, inverse_root

#: Up to this many operations, the rows are written out in the step's basis, which is most exact.
_FEW_OPERATIONS = 3e7
#: Near a degenerate answer the Schur complement loses its digits, and its pivots fall below this.
_LEAST_PIVOT = 1e-5
#: The largest dense matrix that a step factors, and the most entries of rows that it writes out.
MOST_EQUATIONS, MOST_ENTRIES = 6000, 3e7


def is_practical(rows: Rows) -> bool:
    """Whether some form of the equations fits in memory."""
    free, others = rows.elimination.basis.shape[1], len(rows) - len(rows.elimination.chosen)
    return len(rows) <= MOST_EQUATIONS or (free <= MOST_EQUATIONS and free * others <= MOST_ENTRIES)


def row_solver(block: MatrixBlock, rows: Rows, curvatures: list[Array]) -> Solver | None:
    """``None`` if the rows are best written out.

    The model on the matrix's entries is the sum of the outer squares of the (k, n) ``curvatures``.
    """
    count, size, free = len(rows), block.size, rows.elimination.basis.shape[1]
    if count * size * (min(count, size) + 4.0 * rows.packing.n) < _FEW_OPERATIONS:
        return None
    most = free if 2 * free < size else 1.5 * size  # beyond this, the unknowns are the fewer
    if count <= min(most, MOST_EQUATIONS) or free > MOST_EQUATIONS:
        solver = _schur(block, rows, curvatures)
        is_lost = solver.least_pivot < _LEAST_PIVOT and 3 * count * size < MOST_ENTRIES
        return None if is_lost else solver
    return _NullSpace(block, rows, curvatures) if 2 * free < size else None


def _schur(block: MatrixBlock, rows: Rows, curvatures: list[Array]) -> Schur:
    """Ratios of the curvatures are rounded to powers of 4, so that the inverse has few terms."""
    first, *others = curvatures
    powers = np.reshape(
        [np.round(np.log(each / first + 1e-300) / np.log(4)) for each in others], (-1, *first.shape)
    )
    diagonal, complements = block.diagonal.copy(), []
    for copy, basis in enumerate(block.basis):
        ratios = np.vstack([np.ones(len(basis)), 4.0 ** powers[:, copy]])
        weights = 1 / ((ratios * first[copy]).T @ (ratios * first[copy]))
        _, members, groups = np.unique(ratios, True, True, axis=1)
        groups = groups.ravel()
        terms = [
            ((groups == groups[a]) * first[copy, a] / first[copy], weights[a]) for a in members
        ]
        diagonal[copy, : block.size] = 1 / weights[rows.packing.first, rows.packing.second]
        complement = gram_matrix(rows.matrix, rows.packing, basis, weights, terms)
        places = np.arange(rows.equalities, len(rows))
        complement[places, places] += 1 / diagonal[copy, block.size :]
        complements.append(complement)
    stack = complements[0][None] if len(complements) == 1 else np.array(complements)
    return Schur(diagonal, stack, block.apply, block.push)


class _NullSpace:
    """Works on the few unknowns that the eliminated rows leave free."""

    def __init__(self, block: MatrixBlock, rows: Rows, curvatures: list[Array]) -> None:
        self._block, self._rows, self._inverse = block, rows, np.linalg.inv(block.basis)
        self._count, self._basis = len(rows.elimination.chosen), rows.elimination.basis
        self._others, columns = rows.matrix[self._count :], self._basis.T.tocsr()
        model = np.array(
            [
                gram_matrix(
                    columns, rows.packing, adjoint(inverse), own.T @ own, [(c, c) for c in own]
                )
                for inverse, own in zip(self._inverse, np.stack(curvatures, axis=1), strict=True)
            ]
        )
        reduced = dense(self._others @ self._basis)
        reduced = np.broadcast_to(reduced, (len(model), *reduced.shape))
        self._inner = explicit_solver(inverse_root(model), reduced, block.diagonal[:, block.size :])

    def __call__(self, vector: Array, wanted: Array | None) -> Solution:
        block, elimination, size = self._block, self._rows.elimination, self._block.size
        own, change = vector[:, :size], np.zeros(1)
        if wanted is not None:
            change = elimination.solve(wanted[:, : self._count])
            wanted = wanted[:, self._count :] - (self._others @ change.T).T
            own = own - block.diagonal[:, :size] * self._turned(self._inverse, change)
        slopes = self._turned(adjoint(self._inverse), own) @ self._basis
        inner = self._inner(np.hstack([slopes, vector[:, size:]]), wanted)
        free, values = np.split(inner.move, [slopes.shape[1]], axis=1)
        move = np.hstack([self._turned(self._inverse, change + free @ self._basis.T), values])
        left = self._turned(adjoint(self._inverse), (vector - block.diagonal * move)[:, :size])
        ties = elimination.multipliers(left - inner.multipliers @ self._others)
        multipliers = np.hstack([ties, inner.multipliers])
        return Solution(move, multipliers, vector - block.push(multipliers), inner.square)

    def _turned(self, factor: Array, packed: Array) -> Array:
        return self._rows.packing.pack(congruence(factor, self._rows.packing.unpack(packed)))
