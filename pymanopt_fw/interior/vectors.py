"""Blocks whose unknowns are the entries of an array, with a diagonal model of the cost."""

import numpy as np

from ..geometry.frame import Curve, FlatFrame, Frame, Vector, fixed_rng
from ..geometry.matrices import EPS, Array, inner
from .block import Block, Fit
from .cones import Limits
from .matrices import GROWTH

#: Rounds of fitting the model at first, and the products in each.
_ROUNDS, _PROBES = 3, 3
#: Where no limit holds it, a step is kept to about this many units, however flat the cost is.
_TRUST = 3.0


class VectorBlock(Block):
    """Subclasses give ``_damping``, the curvature that keeps steps finite where no cone does."""

    _damping: Array | float = 0.0

    def fit(self, gradient: Vector, weight: float) -> Fit:
        """Ruiz's scaling, with random sums for the lengths of rows. Where one is 0, it fades."""
        rng, rounds = fixed_rng(f"model {weight}"), _ROUNDS if self.model is None else 1
        model = self._first_model() if self.model is None else self.model
        for _ in range(rounds):
            probe, squares = np.zeros(self.shape), 0 * model
            for _ in range(_PROBES):
                probe[:, : self.size] = rng.choice([-1.0, 1.0], model.shape) / np.sqrt(model)
                squares += self.pull((yield self.lift(probe)))[:, : self.size] ** 2 / model
            changes = np.where(squares > 0, np.sqrt(squares / _PROBES), 1e-2)
            model = np.maximum(model * changes, 1e-200)
        self.model = model

    def _first_model(self) -> Array:
        return np.ones((self.shape[0], self.size))

    def _set_diagonal(self, barrier: Array) -> None:
        barrier[:, : self.size] += self._damping
        self._barrier, self.diagonal = barrier, barrier.copy()
        self.diagonal[:, : self.size] += 1e-200 if self.model is None else self.model

    def stiffness(self, move: Array) -> Array:
        return self._barrier * move


class BoxBlock(VectorBlock):
    """lower ≤ x ≤ upper in every entry. A fixed entry has an unknown that moves nothing.

    Args:
        equalities: A matrix A with a row for each, if moves must keep A x.ravel() as it is.
    """

    def __init__(
        self, frame: Frame, lower: Array, upper: Array, equalities: Array | None = None
    ) -> None:
        self._lower, self._upper, self._moves = lower, upper, lower < upper
        point = frame.point.reshape(1, -1)
        low, high = (
            np.where(self._moves, side, no_limit).reshape(1, -1)
            for side, no_limit in ((lower, -np.inf), (upper, np.inf))
        )
        self._limits = Limits(point, low, high, EPS * np.abs(point) + 1e-150)
        self._sides, self._first = (low, high), point
        lengths = frame.lengths if isinstance(frame, FlatFrame) else np.abs(point).max() + 0 * point
        self._reach = lengths.reshape(1, -1)
        self._rows = np.zeros((0, point.size)) if equalities is None else equalities
        super().__init__(frame, point.shape, [self._limits], (len(self._rows), 0))

    def lift(self, move: Array) -> Array:
        return self.frame.coordinates(self._change(move))

    def pull(self, gradient: Array) -> Array:
        return (self._moves * self.frame.coordinates(gradient)).reshape(1, -1)

    def changes(self, move: Array) -> list[Array]:
        return [self._limits.change(move)]

    def gather(self, changes: list[Array]) -> Array:
        return self._limits.gather(changes[0])

    def settle(self, gradient: Array, weight: float) -> None:
        point, (low, high) = self.frame.point.reshape(1, -1), self._sides
        # The drift holds an entry at GROWTH times its reach, so one well past was led by the cost.
        moved = np.abs(point - self._first)
        self._reach = np.where(moved >= 2 * GROWTH * self._reach, moved, self._reach)
        far_below, far_above = (
            np.abs(side - point) > GROWTH**2 * self._reach for side in (low, high)
        )
        self._outward, reach = (
            1.0 * far_above - far_below,
            _TRUST * np.maximum(self._reach, moved),
        )
        slopes = np.abs(self.pull(gradient)) + 1e-12 * self.frame.sensitivity(gradient) / reach
        self._damping = np.where(
            self._moves.reshape(1, -1), far_below * far_above * slopes / reach, 1.0
        )
        self._set_diagonal(self._limits.curvature)

    def drift(self) -> Array:
        return self._outward / (GROWTH * self._reach)

    def rows(self) -> Array:
        return (self._rows * self._moves.ravel())[None]

    def curve(self, move: Array) -> Curve:
        point, change = self.frame.point, self._change(move)
        return lambda t: np.clip(point + t * change, self._lower, self._upper)

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        point = frame.point.reshape(1, -1)
        self._limits.measure(point, 1e3 * EPS * np.abs(point))

    def _first_model(self) -> Array:
        sizes = self.frame.tangent(np.ones(self._moves.shape)).reshape(1, -1)
        return np.maximum(sizes, 1e-12 * self._reach) ** -2.0

    def _change(self, move: Array) -> Array:
        return self._moves * move.reshape(self._moves.shape)


class FreeBlock(VectorBlock):
    """A whole manifold. Unknowns across the tangent space move nothing, and are held stiffly."""

    def __init__(self, frame: Frame, limits: Limits | None = None) -> None:
        example = frame.random_vector(fixed_rng("basis"))
        self._dtype, self._stiffness, self.is_straight = example.dtype, 0.0, frame.has_units
        self._first, copies = frame.point, len(example) if example.ndim == 3 else 1
        copies = len(limits.curvature) if limits else copies
        shape = copies, example.size * (1 + np.iscomplexobj(example)) // copies
        self._is_whole = frame.manifold.dim == shape[0] * shape[1]
        super().__init__(frame, shape, [limits] if limits else [], (0, int(bool(limits))))

    @staticmethod
    def serves(frame: Frame) -> bool:
        """Whether the frame's coordinates are arrays, with the ordinary inner product."""
        if not isinstance(frame.point, np.ndarray):
            return False
        vectors = [frame.random_vector(fixed_rng(f"basis {i}")) for i in range(3)]
        return all(np.isclose(frame.inner(v, v), inner(v, v)) for v in vectors)

    def lift(self, move: Array) -> Array:
        frame, own = self.frame, np.ascontiguousarray(move[:, : self.size])
        vector = own.view(self._dtype).reshape(frame.point.shape)
        return vector if self._is_whole else frame.project(vector)

    def pull(self, gradient: Array) -> Array:
        slopes = np.zeros(self.shape)
        own = np.ascontiguousarray(gradient, self._dtype).view(float)
        slopes[:, : self.size] = own.reshape(len(slopes), -1)
        return slopes

    def changes(self, move: Array) -> list[Array]:
        return []

    def gather(self, changes: list[Array]) -> Array:
        return np.zeros(self.shape)

    def fit(self, gradient: Vector, weight: float) -> Fit:
        yield from super().fit(gradient, weight)
        if not self._is_whole:
            self.model = np.maximum(self.model, 1e-3 * self.model.mean())

    def settle(self, gradient: Vector, weight: float) -> None:
        frame = self.frame
        moved = frame.norm(frame.difference(self._first)) if frame.has_units else 0.0
        reach = _TRUST * max(frame.trial_length, moved)
        # The second term keeps rounding from driving the point along a symmetry of the cost.
        self._damping = (frame.norm(gradient) + 1e-12 * self.scale / reach) / reach
        self._stiffness = self._stiffness or self.scale
        self._set_diagonal(np.zeros(self.shape))

    def bend(self, move: Array, gradient: Vector) -> Array | float:
        if self._is_whole:
            return 0.0
        across = move - self.pull(self.lift(move))
        across[:, self.size :] = 0
        return self._stiffness * across
