"""Positive definite matrices within an interval, and any rows."""

from collections.abc import Callable

import numpy as np

from ..geometry.frame import Curve
from ..geometry.interval import Interval
from ..geometry.matrices import (
    EPS,
    Array,
    adjoint,
    clip_eigenvalues,
    compose,
    congruence,
    diagonal,
    diagonal_matrix,
    eigh,
    gram,
    invert_lower,
    stacked,
    trace,
)
from ..geometry.packing import packing_of
from ..geometry.positive import PositiveFrame
from .block import Block, Fit
from .cones import Semidefinite
from .kronecker import Kronecker

#: Where the cost is flat and the upper side open, the barrier may grow the point by this factor.
GROWTH = 1e3
#: Where the cost is flat, its model follows this share of the barrier's curvature well inside.
_FLOOR = 1e-4


class MatrixBlock(Block):
    """L ⪯ X ⪯ U. A move is a packed V, and changes the point by ``basis V basis*``.

    For each step the basis is chosen so that the barrier and the model of the cost are both nearly
    diagonal in V. Then the barrier's huge curvatures do no harm.
    """

    frame: PositiveFrame

    def __init__(self, frame: PositiveFrame, interval: Interval, is_bounded: bool = False) -> None:
        self.interval, self.packing = interval, packing_of(frame.point)
        basis, inverse, slacks = frame.factor, frame.inverse, []
        if interval.upper is not None:
            room, axes = interval.room_above(frame.factor)
            basis, inverse, slacks = basis @ axes, adjoint(axes) @ inverse, [diagonal_matrix(room)]
        slacks.insert(0, clip_eigenvalues(congruence(inverse, frame.point - interval.floor), 0))
        # A few roundings of the point more, so that no slack is zero.
        margin = compose(8 * EPS * basis.shape[-1] * diagonal(frame.point), inverse)
        self.sides = [Semidefinite(stacked(np.linalg.cholesky(s + margin))) for s in slacks]
        self.basis = stacked(basis)
        is_bounded = is_bounded or (interval.upper is not None and room.max() < GROWTH)
        self._reference = None if is_bounded else stacked(frame.point)
        self._whiten = stacked(frame.inverse)
        super().__init__(frame, (len(self.basis), self.packing.size), [*self.sides])

    def lift(self, move: Array) -> Array:
        whitened = congruence(self._whitened, self.packing.unpack(move))
        return whitened.reshape(self.frame.point.shape)

    def pull(self, gradient: Array) -> Array:
        return self.packing.pack(congruence(adjoint(self._whitened), stacked(gradient)))

    def changes(self, move: Array) -> list[Array]:
        return self._scaled([move, -move])

    def gather(self, changes: list[Array]) -> Array:
        below, *above = self._slopes(changes)
        return below - sum(above)

    def stiffness(self, move: Array) -> Array:
        if self.model and len(self.sides) > 1:
            return super().stiffness(move)
        return self._barrier * move

    def fit(self, gradient: Array, weight: float) -> Fit:
        frame = self.frame
        if not self.model:
            self.model, self._first = Kronecker(frame.factor, frame.inverse), frame.point
        inside = stacked(invert_lower(np.linalg.cholesky(self._first + frame.point)))
        floor = inside * (_FLOOR * weight) ** 0.25
        return self.model.fit(frame.factor, gradient, stacked(frame.inverse), floor)

    def settle(self, gradient: Array, weight: float) -> Callable[[], Array]:
        roots = [side.scaling for side in self.sides]
        roots += [adjoint(self.model.root) @ self.basis] if self.model else []
        turn = _diagonalising(roots, len(self.sides))
        self.basis = self.basis @ turn
        self._whitened = stacked(self.frame.inverse) @ self.basis
        roots = [root @ turn for root in roots]
        for side, root in zip(self.sides, roots, strict=False):
            side.scaling = root
        self._is_plain = len(roots) == 1  # the basis has taken up the whole of the scaling
        self._back = self.basis if self._is_plain else self.basis @ np.linalg.inv(roots[0])
        self.curvatures = [(np.abs(root) ** 2).sum(axis=-2) for root in roots]
        terms = [self.packing.products(each) for each in self.curvatures]
        self._barrier, self.diagonal = (
            sum(terms[1 : len(self.sides)], terms[0]),
            sum(terms[1:], terms[0]),
        )
        return lambda: self.packing.congruence(turn)

    def drift(self) -> Array:
        """It would hold a flat direction at ``GROWTH`` times the reference."""
        reference, point = self._reference, stacked(self.frame.point)
        if reference is None:
            return np.zeros((len(point), self.packing.size))
        if (trace(congruence(self._whiten, point)) > 2 * GROWTH * point.shape[-1]).any():
            # The cost has led it further. A reference only grows, or the steps could circle.
            self._reference = reference + point
            self._whiten = invert_lower(np.linalg.cholesky(reference + point))
        return self.packing.pack(gram(adjoint(self._whiten @ self.basis))) / GROWTH

    def curve(self, move: Array) -> Curve:
        slack, interval = self._slack(move), self.interval
        return lambda t: interval.clip(interval.floor + slack(t))

    def _slack(self, move: Array) -> Curve:
        """The lower slack along a move. A point is built on it, so no old rounding lingers."""
        here, shape = diagonal_matrix(self.sides[0].values), self.frame.point.shape
        change = self._scaled([move])[0]
        return lambda t: congruence(self._back, here + t * change).reshape(shape)

    def _scaled(self, moves: list[Array]) -> list[Array]:
        if self._is_plain:
            return [self.packing.unpack(moves[0])]
        pairs = zip(self.sides, moves, strict=False)
        return [congruence(side.scaling, self.packing.unpack(move)) for side, move in pairs]

    def _slopes(self, changes: list[Array]) -> list[Array]:
        if self._is_plain:
            return [self.packing.pack(changes[0])]
        pairs = zip(self.sides, changes, strict=False)
        return [self.packing.pack(congruence(adjoint(side.scaling), c)) for side, c in pairs]


def _diagonalising(roots: list[Array], sides: int) -> Array:
    """A turn that makes the sum of the roots' squares the identity, and the sides' diagonal."""
    if len(roots) == 1:
        return np.linalg.inv(roots[0])
    squares = [gram(adjoint(root)) for root in roots]
    turn = adjoint(invert_lower(np.linalg.cholesky(sum(squares))))
    difference = squares[0] - squares[1] * (sides == 2)
    return turn @ eigh(congruence(adjoint(turn), difference))[1]
