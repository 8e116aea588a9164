"""A limit on the condition number: τI ⪯ X ⪯ κτI, with τ as a last unknown."""

from collections.abc import Callable

import numpy as np

from ...geometry.frame import Curve, Frame
from ...geometry.interval import Interval
from ...geometry.matrices import EPS, Array, dots, gram, stacked
from ...geometry.positive import PositiveFrame
from ...interior.block import Block
from ...interior.cones import Limits
from ...interior.matrices import GROWTH, MatrixBlock


class ConditionBlock(MatrixBlock):
    """A change of τ comes with the change of X that suits it best, so the model stays diagonal."""

    def __init__(self, frame: PositiveFrame, limit: float, lowest: float, highest: float) -> None:
        """τ stays between ``lowest`` and ``highest``."""
        values = np.linalg.eigvalsh(stacked(frame.point))
        low, high = np.maximum(values[:, -1:] / limit, lowest), np.minimum(values[:, :1], highest)
        self._limit, self._floor = limit, np.sqrt(low) * np.sqrt(high)
        self._identity = np.eye(values.shape[-1], dtype=frame.point.dtype)
        lower = (self._floor[..., None] * self._identity).reshape(frame.point.shape)
        super().__init__(frame, Interval(lower, limit * lower))
        is_open = (highest > GROWTH * self._floor).any()
        self._reference = stacked(frame.point) if is_open else None
        self._limits = Limits(self._floor, np.array(lowest), np.array(highest), EPS * self._floor)
        Block.__init__(self, frame, (len(values), self.size + 1), [*self.sides, self._limits])

    def lift(self, move: Array) -> Array:
        return super().lift(move[:, :-1] + move[:, -1:] * self._partner)

    def pull(self, gradient: Array) -> Array:
        return self._with_floor(super().pull(gradient))

    def changes(self, move: Array) -> list[Array]:
        return [*self._scaled(self._moves(move)), self._limits.change(move[:, -1:])]

    def gather(self, changes: list[Array]) -> Array:
        slopes = self._slopes(changes)
        floor = sum(map(dots, slopes, self._rates)) + self._limits.gather(changes[-1])
        return np.hstack([slopes[0] - slopes[1], floor])

    def stiffness(self, move: Array) -> Array:
        return Block.stiffness(self, move)

    def settle(self, gradient: Array, weight: float) -> Callable[[], Array]:
        change, limit = super().settle(gradient, weight), self._limit
        below, above, *rest = map(self.packing.products, self.curvatures)
        cost, share = sum(rest), self.packing.pack(gram(np.linalg.inv(self.basis))) / self.diagonal
        self._partner = share * (below + limit * above)
        self._rates = (
            share * ((limit - 1) * above - cost),
            share * ((limit - 1) * below + limit * cost),
        )
        terms = below * self._rates[0] ** 2 + above * self._rates[1] ** 2 + cost * self._partner**2
        floor = terms.sum(axis=1, keepdims=True) + self._limits.curvature
        self.diagonal = np.hstack([self.diagonal, floor])

        def with_floor() -> (
            Array
        ):  # the cost does not see τ, so any old unknowns with that X will do
            own = change()
            columns = np.concatenate([own, own @ self._partner[..., None]], axis=-1)
            return np.pad(columns, [(0, 0), (0, 1), (0, 0)])

        return with_floor

    def drift(self) -> Array:
        return self._with_floor(super().drift())

    def curve(self, move: Array) -> Curve:
        slack, shape = self._slack(self._moves(move)[0]), self.frame.point.shape

        def at(t: float) -> Array:
            floors = (self._floor + t * move[:, -1:])[..., None] * self._identity
            return floors.reshape(shape) + slack(t)

        return at

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        self._floor = self._limits.numbers(self._floor + move[:, -1:])

    def _moves(self, move: Array) -> list[Array]:
        """The changes of the two slacks."""
        pairs = zip((1, -1), self._rates, strict=True)
        return [sign * move[:, :-1] + move[:, -1:] * rate for sign, rate in pairs]

    def _with_floor(self, slopes: Array) -> Array:
        return np.hstack([slopes, dots(slopes, self._partner)])
