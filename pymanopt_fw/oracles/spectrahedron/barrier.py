"""The inside of a spectrahedron, for Newton steps."""

from collections.abc import Callable

import numpy as np

from ...geometry.frame import Curve, Frame
from ...geometry.matrices import EPS, Array, adjoint, stacked
from ...geometry.positive import PositiveFrame
from ..interval.barrier import IntervalBarrier
from ..slacks import ScalarSlacks, Stride
from .centre import Slice


class SliceBarrier(IntervalBarrier):
    """An interval's barrier. Each inequality is a row, whose value is one more unknown.

    Args:
        repair: Mends what rounding does to a point.
        learn: Is told the multipliers.
    """

    def __init__(
        self,
        cut: Slice,
        frame: PositiveFrame,
        repair: Callable[[Array], Array],
        learn: Callable[[Array], None],
    ) -> None:
        rows, count = cut.rows, cut.rows.equalities
        point = stacked(frame.point)
        values, least = rows.apply(point), EPS * rows.scales(point)[:, count:]
        slacks = (values - rows.low)[:, count:], (rows.high - values)[:, count:]
        self._scalars = ScalarSlacks(*(np.maximum(slack, least) for slack in slacks))
        self._matrices, self._count = rows.combine(np.eye(len(rows))), count
        self._repair, self._learn, self._size = repair, learn, rows.packing.size
        super().__init__(cut.interval, frame)
        self.order += self._scalars.order

    def lift(self, move: Array) -> Array:
        return super().lift(move[:, : self._size])

    def pull(self, gradient: Array) -> Array:
        return self._padded(super().pull(gradient))

    def ratios(self, move: Array) -> Array:
        own = self._scalars.ratios(move[:, self._size :])
        return np.append(super().ratios(move[:, : self._size]), own)

    def bend(self, move: Array, weight: float) -> Array:
        return self._padded(super().bend(move[:, : self._size], weight))

    def curve(self, move: Array) -> Curve:
        curve = super().curve(move[:, : self._size])
        return lambda t: self._repair(curve(t))

    def weigh(self, weight: float) -> None:
        self._scalars.weigh(weight)
        super().weigh(weight)

    def advance(self, frame: Frame, move: Array, stride: Stride) -> Array:
        self._scalars.advance(move[:, self._size :], stride)
        change = super().advance(frame, move[:, : self._size], stride)
        self.is_dual_feasible = self.is_dual_feasible and self._scalars.is_dual_feasible
        extra = move.shape[1] - self._size
        return np.pad(change, [(0, 0), (0, extra), (0, extra)])  # the cost does not see the values

    def learn(self, multipliers: Array) -> None:
        self._learn(multipliers.reshape(*self.frame.point.shape[:-2], -1))

    def _padded(self, slopes: Array) -> Array:
        return np.hstack([slopes, np.zeros_like(self._scalars.slacks[0])])

    def _settle(self, frame: Frame) -> None:
        super()._settle(frame)
        self.slope = np.hstack([self.slope, self._scalars.slope])
        self.curvature = np.hstack([self.curvature, self._scalars.curvature])
        self.drift, basis = self._padded(self.drift), self._slacks.basis[:, None]
        rows = self._packing.pack(adjoint(basis) @ self._matrices @ basis)
        values = -np.eye(len(self._matrices))[:, self._count :] + 0 * rows[..., :1]
        self.rows = np.concatenate([rows, values], axis=-1)
