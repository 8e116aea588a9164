"""Newton's equations for all blocks at once, by conjugate gradients on true Hessian products."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.frame import Vector
from ..geometry.matrices import Array, inner
from .block import Block, Hessian, fit_together
from .dense import DenseModel, join, products_needed, side_by_side, split

#: The most rounds of conjugate gradients for one system.
_MOST_ROUNDS = 150
#: About how many products a run spends on fitting the Kronecker and diagonal models.
_PRICE = 100
#: About how many steps like the last one a run has left.
_STEPS = 15
#: A cost counts as not convex once vᵀHv is below minus this share of the barrier's curvature along
#: v.
_CONCAVE = 0.1
#: A move along such a v is at most this many times the preconditioner's own.
_OVERSHOOT = 10.0


class Direction(NamedTuple):
    """A solution so far, with the change of multipliers and what is left of the equations."""

    move: Array
    multipliers: Array
    residual: Array


class Equations:
    """Vectors here are flat, with the blocks' unknowns end to end.

    A perfect preconditioner takes two products for a system, and any more are extra. The blocks'
    own models serve until their extra products look set to exceed the price of a dense model.
    That one is measured anew each time its own extra products reach its price.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks, self._own_shapes = blocks, [(b.shape[0], b.size) for b in blocks]
        self._is_own = join([np.arange(b.shape[1]) < b.size + np.zeros(b.shape) for b in blocks])
        self._price, self._extra = products_needed(self._own_shapes), 0
        self._dense: DenseModel | None = None
        self.is_convex = True

    def prepare(self, gradients: Sequence[Vector], hessian: Hessian | None, weight: float) -> None:
        """Go to a new point. A linear cost has no Hessian."""
        self._gradients, self._hessian = gradients, hessian
        extra, self._extra = self._extra, self._extra * (self._dense is not None)
        is_due = self._price < (extra if self._dense else _PRICE + _STEPS * extra)
        is_dense = hessian is not None and (is_due or self._dense is not None)
        if hessian is None or is_dense:
            for block in self._blocks:
                block.model = None
        else:
            fits = [b.fit(g, weight) for b, g in zip(self._blocks, gradients, strict=True)]
            fit_together(fits, hessian, gradients)
        if is_dense and is_due:
            self._dense, self._extra = None, 0
        self.factor(weight, measure=is_dense and is_due)

    def factor(self, weight: float, measure: bool = False) -> None:
        blocks, self._weight = self._blocks, weight
        changes = [b.settle(g, weight) for b, g in zip(blocks, self._gradients, strict=True)]
        if measure:
            own = join([block.diagonal for block in blocks])[self._is_own]
            self._dense = DenseModel(self._own_shapes, self._own_product, own)
        elif self._dense:
            self._dense.move([change and change() for change in changes], self._own_shapes)
        if self._dense:
            self.model = self._dense.solver(blocks)
        else:
            self.model = side_by_side(blocks, [block.solver() for block in blocks])

    def keep_model(self) -> None:
        """Do not count this step's extra products towards a dense model: few steps are left."""
        self._extra *= self._dense is not None

    def each(self, vector: Array) -> Iterator[tuple[Block, Array]]:
        return zip(self._blocks, split(vector, [b.shape for b in self._blocks]), strict=True)

    def begin(self, target: Array, wanted: Array | None = None) -> Direction:
        """A first guess, which changes the rows by ``wanted``."""
        count = sum(block.multipliers.size for block in self._blocks)
        if wanted is None:
            return Direction(0 * target, np.zeros(count), target)
        move = self.model(0 * target, wanted).move
        return Direction(move, np.zeros(count), target - self._stiffness(move))

    def solve(self, guess: Direction, goal: Callable[[float], float]) -> Direction:
        """Improve a guess until its squared residual is ``goal`` of what it was at first."""
        move, multipliers, residual = guess
        direction, change, residual, square = self.model(residual, None)
        if not np.isfinite(square):
            raise np.linalg.LinAlgError("Newton's equations have overflowed.")
        enough, multipliers = goal(square), multipliers + change
        for count in range(_MOST_ROUNDS):
            if not square > enough:
                break
            image = self._stiffness(direction)
            barrier = float(direction @ image)
            if self._hessian:
                image += (product := self._product(direction))
                self.is_convex &= float(direction @ product) > -_CONCAVE * barrier
                if self._dense:
                    self._dense.learn(direction[self._is_own], product[self._is_own])
            curvature = float(direction @ image)
            length = square / curvature if curvature > 0 else np.inf
            # Where the cost's curvature cancels the barrier's, the step would be far too long. So
            # go no further than the model would, or than about the distance to the boundary.
            is_sound = length < 2 or (self.is_convex and curvature > 0)
            longest = np.inf if is_sound else max(self._room(direction), 1.0)
            is_too_long = length > 2 * longest or not curvature > 0
            self._extra += count > 1 or is_too_long
            if is_too_long:
                return Direction(
                    move + min(longest, _OVERSHOOT) * direction, multipliers, 0 * residual
                )
            move, previous = move + length * direction, square
            turn, change, residual, square = self.model(residual - length * image, None)
            direction, multipliers = turn + square / previous * direction, multipliers + change
        return Direction(move, multipliers, residual)

    def _room(self, vector: Array) -> float:
        """About how far along a vector the boundary is."""
        changes = [change for block, part in self.each(vector) for change in block.changes(part)]
        square = sum(inner(change, change) for change in changes)
        return (self._weight / square) ** 0.5 if square else np.inf

    def _stiffness(self, vector: Array) -> Array:
        return join([block.stiffness(part) for block, part in self.each(vector)])

    def _product(self, vector: Array) -> Array:
        assert self._hessian is not None
        parts = list(self.each(vector))
        images = self._hessian([block.lift(part) for block, part in parts])
        rows = zip(parts, images, self._gradients, strict=True)
        return join([block.pull(image) + block.bend(v, g) for (block, v), image, g in rows])

    def _own_product(self, own: Array) -> Array:
        vector = np.zeros(len(self._is_own))
        vector[self._is_own] = own
        return self._product(vector)[self._is_own]
