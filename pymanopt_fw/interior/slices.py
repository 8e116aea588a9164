"""An interval of matrices that rows cut."""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Curve, Frame
from ..geometry.interval import Interval
from ..geometry.matrices import EPS, Array, adjoint, compose, congruence, stacked
from ..geometry.positive import PositiveFrame
from .block import Block
from .cones import Cone, Limits
from .gram import dense
from .matrices import MatrixBlock
from .row_solvers import row_solver
from .rows import Rows
from .solvers import Solver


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
