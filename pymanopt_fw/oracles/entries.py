"""The inside of a set that limits each entry, for Newton steps."""

import numpy as np

from ..geometry.frame import Curve, Frame
from ..geometry.matrices import EPS, Array
from .barrier import Barrier
from .slacks import ScalarSlacks, Stride

#: A limit this many times the point away no longer holds the other limit's push.
_FAR = 1e6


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
        near = self._slacks.slacks.min(axis=0)
        self._reach = np.maximum(near, np.abs(frame.point).max() or 1.0)
        far_below, far_above = self._slacks.slacks > _FAR * self._reach
        self._outward = 1.0 * far_above - far_below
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
        # The drift holds an entry at its reach, so one that is well past it was led by the cost.
        # A reach only grows, or the steps could circle.
        near = self._slacks.slacks.min(axis=0)
        self._reach = np.where(near > 2 * self._reach, _FAR * near, self._reach)
        self.drift = self._outward / self._reach
