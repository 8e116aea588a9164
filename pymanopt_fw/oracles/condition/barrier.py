"""The inside of a limit on the condition number, for Newton steps."""

import numpy as np

from ...geometry.frame import Curve, Frame
from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    congruence,
    diagonal_matrix,
    dots,
    eigh,
    gram,
    stacked,
)
from ...geometry.positive import PositiveFrame
from ..barrier import Barrier
from ..slacks import MatrixSlacks, ScalarSlacks, Stride


class ConditionBarrier(Barrier):
    """-log det(X - τI) - log det(κτI - X), with τ as a last unknown between its own limits.

    A change of τ comes with the change of X that the barrier likes best, which keeps the barrier's
    Hessian diagonal.
    """

    def __init__(self, frame: PositiveFrame, limit: float, lowest: float, highest: float) -> None:
        values, axes = eigh(stacked(frame.point))
        least, largest = values[:, :1], values[:, -1:]
        low, high = np.maximum(largest / limit, lowest), np.minimum(least, highest)
        self._limit, self._floor = limit, np.sqrt(low) * np.sqrt(high)
        slacks = values - self._floor, limit * self._floor - values
        factors = [diagonal_matrix(np.maximum(s, EPS * largest) ** 0.5) for s in slacks]
        self._matrices = MatrixSlacks(axes, [factor.astype(axes.dtype) for factor in factors])
        slacks = self._floor - (lowest or -np.inf), highest - self._floor
        self._scalars = ScalarSlacks(*(np.maximum(s, EPS * least) for s in slacks))
        self._packing = self._matrices.packing
        self.order = self._matrices.order + self._scalars.order
        self._is_open = highest > 1e6 * largest
        self._settle(frame)

    def lift(self, move: Array) -> Array:
        change = self._packing.unpack(move[:, :-1] + move[:, -1:] * self._partner)
        return congruence(self._whitened, change).reshape(self.frame.point.shape)

    def pull(self, gradient: Array) -> Array:
        slopes = self._packing.pack(congruence(adjoint(self._whitened), stacked(gradient)))
        return np.hstack([slopes, dots(slopes, self._partner)])

    def ratios(self, move: Array) -> Array:
        parts = self._matrices.ratios(self._moves(move)), self._scalars.ratios(move[:, -1:])
        return np.concatenate([part.ravel() for part in parts])

    def bend(self, move: Array, weight: float) -> Array:
        return self._gather(self._matrices.bends(self._moves(move), weight))

    def curve(self, move: Array) -> Curve:
        shape = self.frame.point.shape

        def at(t: float) -> Array:
            floors = (self._floor + t * move[:, -1:])[..., None] * np.eye(shape[-1])
            return (floors + self._matrices.first(self._moves(t * move)[0])).reshape(shape)

        return at

    def weigh(self, weight: float) -> None:
        self._matrices.weigh(weight)
        self._scalars.weigh(weight)
        self._settle(self.frame)

    def advance(self, frame: Frame, move: Array, stride: Stride) -> Array:
        change = self._packing.congruence(self._matrices.advance(self._moves(move), stride))
        self._scalars.advance(move[:, -1:], stride)
        self.is_dual_feasible = self._matrices.is_dual_feasible and self._scalars.is_dual_feasible
        self._floor = self._floor + move[:, -1:]
        self._settle(frame)
        # The cost does not see τ, so the old unknowns that give the same X will do.
        columns = np.concatenate([change, change @ self._partner[..., None]], axis=-1)
        return np.pad(columns, [(0, 0), (0, 1), (0, 0)])

    def _moves(self, move: Array) -> list[Array]:
        """The changes of the two slacks."""
        pairs = zip((1, -1), self._per_floor, strict=True)
        return [sign * move[:, :-1] + move[:, -1:] * rate for sign, rate in pairs]

    def _gather(self, slopes: list[Array]) -> Array:
        """The adjoint of ``_moves``."""
        return np.hstack([slopes[0] - slopes[1], sum(map(dots, slopes, self._per_floor))])

    def _settle(self, frame: Frame) -> None:
        assert isinstance(frame, PositiveFrame)
        self.frame, basis = frame, self._matrices.basis
        self._whitened = stacked(frame.inverse) @ basis
        identity = self._packing.pack(gram(np.linalg.inv(basis)))
        below, above = self._matrices.curvatures
        spread = (self._limit - 1) * identity / (below + above)
        self._per_floor, self._partner = (above * spread, below * spread), identity + above * spread
        stiffness = dots(below * above * (below + above), spread**2) + self._scalars.curvature
        self.curvature = np.hstack([below + above, stiffness])
        self.slope = self._gather(self._matrices.slopes)
        self.slope[:, -1:] += self._scalars.slope
        self.drift = np.zeros_like(self.slope)
        self.drift[:, -1:] = self._is_open * 2 * basis.shape[-1] / self._floor
