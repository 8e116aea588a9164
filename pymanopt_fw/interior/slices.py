"""An interval of matrices that rows cut, and the form of Newton's equations that suits it."""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Curve, Frame
from ..geometry.interval import Interval
from ..geometry.matrices import EPS, Array, adjoint, compose, congruence, stacked
from ..geometry.positive import PositiveFrame
from .block import Block
from .cones import Cone, Limits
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


class SliceBlock(MatrixBlock):
    """L ⪯ X ⪯ U and low ≤ tr(AX) ≤ high.

    Args:
        values: Those of the inequalities, within their limits, if the point's own are not.
        learn: Is told each step's end, and the multipliers there.
    """

    def __init__(
        self,
        frame: PositiveFrame,
        interval: Interval,
        rows: Rows,
        values: Array | None = None,
        learn: Callable[[Frame, Array], None] | None = None,
        is_bounded: bool = False,
    ) -> None:
        super().__init__(frame, interval, is_bounded)
        self._rows, self._learn, count = rows, learn, rows.equalities
        self._is_feasible, point = values is None, stacked(frame.point)
        self._values = rows.apply(point)[:, count:] if values is None else values
        least = EPS * rows.scales(point)[:, count:]
        self._limits = Limits(self._values, rows.low[count:], rows.high[count:], least)
        cones: list[Cone] = [*self.sides, self._limits]
        Block.__init__(self, frame, self.shape, cones, (count, len(rows) - count))

    def lift(self, move: Array) -> Array:
        return super().lift(move[:, : self.size])

    def pull(self, gradient: Array) -> Array:
        return self._padded(super().pull(gradient))

    def changes(self, move: Array) -> list[Array]:
        return [*super().changes(move[:, : self.size]), self._limits.change(move[:, self.size :])]

    def gather(self, changes: list[Array]) -> Array:
        return np.hstack([super().gather(changes[:-1]), self._limits.gather(changes[-1])])

    def settle(self, gradient: Array, weight: float) -> Callable[[], Array]:
        change, limits = super().settle(gradient, weight), self._limits.curvature
        self._barrier, self.diagonal = (
            np.hstack([d, limits]) for d in (self._barrier, self.diagonal)
        )
        return change

    def drift(self) -> Array:
        return self._padded(super().drift())

    def rows(self) -> Array:
        basis, matrices = self.basis[:, None], self.packing.unpack(dense(self._rows.matrix))
        return self.packing.pack(adjoint(basis) @ matrices @ basis)

    def apply(self, move: Array) -> Array:
        values = self._rows.apply(congruence(self.basis, self.packing.unpack(move[:, : self.size])))
        values[:, self.equalities :] -= move[:, self.size :]
        return values

    def push(self, multipliers: Array) -> Array:
        slopes = self.packing.pack(congruence(adjoint(self.basis), self._rows.combine(multipliers)))
        return np.hstack([slopes, -multipliers[:, self.equalities :]])

    def residual(self) -> tuple[Array, Array]:
        rows, floor = self._rows, self.interval.floor + 0 * self.frame.point
        point = stacked(floor) + compose(self.sides[0].values, self._back)
        misses, rounding = -rows.apply(point), 4 * EPS * rows.scales(point)
        misses[:, : self.equalities] += rows.low[: self.equalities]
        misses[:, self.equalities :] += self._values
        # To chase rounding would only shake the small slacks.
        return np.where(np.abs(misses) > rounding, misses, 0), rounding

    def solver(self) -> Solver:
        return row_solver(self, self._rows, self.curvatures) or super().solver()

    def curve(self, move: Array) -> Curve:
        curve = super().curve(move[:, : self.size])

        def within_rows(t: float) -> Array:
            point = self._rows.restore(curve(t))
            return point if self._rows.contains(point) else np.nan * point  # as if off the manifold

        return within_rows if self._is_feasible else curve

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        self._values = self._limits.numbers(self._values + move[:, self.size :])
        if self._learn:
            self._learn(frame, self.multipliers.reshape(*frame.point.shape[:-2], -1))

    def _padded(self, slopes: Array) -> Array:
        return np.hstack([slopes, np.zeros_like(self._values)])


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
