"""The inside of a set that limits each entry, for Newton steps."""

import numpy as np

from ..geometry.frame import Curve, Frame
from ..geometry.matrices import EPS, Array
from .barrier import Barrier
from .slacks import ScalarSlacks, Stride


class EntryBarrier(Barrier):
    """-Σ log(x - lower) - Σ log(upper - x). The unknowns are the changes of the entries."""

    def __init__(self, frame: Frame, lower: Array, upper: Array) -> None:
        self._lower, self._upper, self._moves = lower, upper, lower < upper
        # An entry that is fixed gets an unknown that moves nothing.
        below, above = (
            np.where(self._moves, np.maximum(slack, EPS * np.abs(frame.point) + 1e-150), 1.0)
            for slack in (frame.point - lower, upper - frame.point)
        )
        self._slacks = ScalarSlacks(below.reshape(1, -1), above.reshape(1, -1))
        self.order = self._slacks.order
        self._settle(frame)

    def lift(self, move: Array) -> Array:
        return self.frame.coordinates(self._change(move))

    def pull(self, gradient: Array) -> Array:
        return (self._moves * self.frame.coordinates(gradient)).reshape(1, -1)

    def ratios(self, move: Array) -> Array:
        return self._slacks.ratios(move)

    def curve(self, move: Array) -> Curve:
        point, change = self.frame.point, self._change(move)
        return lambda t: np.clip(point + t * change, self._lower, self._upper)

    def weigh(self, weight: float) -> None:
        self._slacks.weigh(weight)
        self._settle(self.frame)

    def advance(self, frame: Frame, move: Array, stride: Stride) -> None:
        self._slacks.advance(move, stride)
        self.is_dual_feasible = self._slacks.is_dual_feasible
        self._settle(frame)

    def _change(self, move: Array) -> Array:
        return self._moves * move.reshape(self._moves.shape)

    def _settle(self, frame: Frame) -> None:
        self.frame, self.slope, self.curvature = frame, self._slacks.slope, self._slacks.curvature
        size = np.abs(frame.point).max() or 1.0
        below, above = self._slacks.slacks > 1e6 * size
        self.drift = (1.0 * above - below) / size
