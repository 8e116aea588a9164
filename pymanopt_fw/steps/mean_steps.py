"""Cheap steps for our means, whose own Newton steps cost little more than a gradient."""

import math

from ..means.problem import MeanProblem
from ..oracles.region import Region
from ..problems.iterates import Iterate, Move, Step
from .first_order import CheapSteps

#: Projected steps can touch a bound that a Newton step would clear, so try one this often.
_RETRY = 3


class MeanSteps(CheapSteps):
    """The mean's Newton step takes the place of the quasi-Newton one."""

    def __init__(self, region: Region, start: Iterate, mean: MeanProblem) -> None:
        super().__init__(region, start)
        self._mean = mean
        self._least_residual = math.inf
        self._proposals = 0

    @property
    def are_newtons(self) -> bool:
        return self._is_clear

    def take(self, move: Move) -> Step | None:
        if move.kind == "newton" and (step := self._halves_residual(move)):
            self._search.forget()
            return step
        return super().take(move)

    def _learn(self, step: Step) -> None:
        """There is no model to update."""

    def _unconstrained(self) -> Move | None:
        self._proposals += 1
        if self._failed or not (self._is_clear or self._proposals % _RETRY == 0):
            return None
        return Move("newton", self._iterate, *self._mean._newton_step(self._iterate.frame))

    def _halves_residual(self, move: Move) -> Step | None:
        """On graded data the cost cannot see the small channels, but the residual can."""
        self._least_residual = min(self._least_residual, self._mean._residual(move.origin.point))
        step = move.step(1.0)
        if step and self._mean._residual(step.end.point) < self._least_residual / 2:
            return step
        return None
