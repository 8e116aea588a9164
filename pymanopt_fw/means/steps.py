"""A mean's own Newton steps, for a run of Frank-Wolfe. Each costs little more than a gradient."""

import math
from collections.abc import Callable

from ..geometry.matrices import Array, norm
from ..problems.iterates import Iterate, Move, Step
from ..problems.structured import Model
from .cost import Evaluation, MeanCost


class NewtonModel(Model):
    def __init__(self, mean: MeanCost, evaluate: Callable[[Array], Evaluation]) -> None:
        self._mean, self._evaluate = mean, evaluate
        self._least_residual = math.inf

    def propose(self, iterate: Iterate, is_clear: bool) -> Move | None:
        if not is_clear:
            return None
        at = self._evaluate(iterate.point)
        return Move("newton", iterate, *self._mean.path(at, self._mean.newton(at), iterate.frame))

    def accept(self, move: Move) -> Step | None:
        """On graded data the cost cannot see the small channels, but the residual can."""
        if move.kind != "newton":
            return None
        self._least_residual = min(self._least_residual, self._residual(move.origin))
        step = move.step(1.0)
        return step if step and self._residual(step.end) < self._least_residual / 2 else None

    def _residual(self, iterate: Iterate) -> float:
        return norm(self._evaluate(iterate.point).residual)
