"""Newton's equations, solved by conjugate gradients on true Hessian products."""

from collections.abc import Sequence

import numpy as np

from ..geometry.matrices import Array
from .hessian import HessianModel, Solver, products_needed
from .unknowns import Unknowns

#: Conjugate gradients stop at this share of the residual, or after this many products.
_FORCING, _MOST_PRODUCTS = 0.1, 50


class Equations:
    """The equations at the present point, and the model that preconditions them.

    Attributes:
        solution: Newton's move.
        image: The cost's Hessian times that.
        gain: Minus the slope along it of the cost plus the barrier.
    """

    solution: Array
    image: Array
    gain: float
    _solver: Solver

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._model: HessianModel | None = None
        self._wasted = 0  # products that a fresh model would have saved

    def natural_weight(self, share: float) -> float:
        """The weight at which the barrier's own error is what a Newton step would gain."""
        unknowns = self._unknowns
        gradient = unknowns.pull(unknowns.iterate.gradient)
        weight = share * (unknowns.iterate.sensitivity or 1.0) / unknowns.order
        self._model = HessianModel(unknowns.shapes, unknowns.hessian, unknowns.curvature(weight))
        for _ in range(3):
            solver = self._model.solver(unknowns.curvature(weight), unknowns.rows)
            gain = abs(float(gradient @ solver(gradient)))
            weight = max(weight * (gain / weight / unknowns.order) ** 0.5, 1e-6 * weight)
        return weight

    def move(self, changes: Sequence[Array | None]) -> None:
        assert self._model is not None
        self._model.move(changes, self._unknowns.shapes)

    def factor(self) -> None:
        """The Hessian is measured anew once a stale model has wasted as many products as that."""
        unknowns = self._unknowns
        self._curvature = unknowns.curvature()
        if self._model is None or self._wasted > products_needed(unknowns.shapes):
            self._model = HessianModel(unknowns.shapes, unknowns.hessian, self._curvature)
            self._wasted = 0
        self._solver = self._model.solver(self._curvature, unknowns.rows)

    def model_gain(self, weight: float) -> float:
        gradient = self._unknowns.gradient(weight)
        return self._solver.square(gradient)

    def solve(self, weight: float) -> None:
        assert self._model is not None
        unknowns, solver = self._unknowns, self._solver
        residual = downhill = -unknowns.gradient(weight)
        solution, image = np.zeros_like(residual), np.zeros_like(residual)
        direction, first = solver(residual), solver.square(residual)
        if not np.isfinite(first):
            raise np.linalg.LinAlgError("Newton's equations have overflowed.")
        square = first
        for count in range(_MOST_PRODUCTS):
            if not square > _FORCING**2 * first:
                break
            product = unknowns.hessian(direction)
            self._model.learn(direction, product)
            whole = product + self._curvature * direction
            concave = not direction @ whole > 0
            length = 1.0 if concave else square / (direction @ whole)
            solution, image = solution + length * direction, image + length * product
            residual = residual - length * whole
            self._wasted += count > 1 or concave
            if concave:  # the cost falls ever faster this way
                break
            square, previous = solver.square(residual), square
            direction = solver(residual) + square / previous * direction
        self.solution, self.image, self.gain = solution, image, float(downhill @ solution)
        unknowns.learn(solver.multipliers(residual))

    def correction(self, weight: float) -> tuple[Array, float]:
        """The second move of an arc, by the model alone, and the cost's curvature along it."""
        push = -self._unknowns.bend(self.solution, weight)
        second = self._solver(push)
        return second, max(float(second @ (push - self._curvature * second)), 0.0)
