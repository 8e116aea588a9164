"""What a run reports."""

import enum
from dataclasses import dataclass

from pymanopt.optimizers.optimizer import OptimizerResult

from ..geometry.frame import Point


class Status(enum.Enum):
    """Why a Frank-Wolfe run ended."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max iterations reached"
    MAX_TIME = "max time reached"
    MAX_COST_EVALUATIONS = "max cost evals reached"
    #: No step makes progress: rounding prevents it, or the oracle's vertex does not descend.
    STALLED = "stalled short of the tolerance"
    #: The cost, the gradient or the vertex is NaN or infinite, and stepping back did not help.
    NON_FINITE = "stopped by NaN or infinity"
    #: The callback raised ``StopIteration``.
    CALLBACK = "stopped by the callback"


@dataclass(kw_only=True)
class CountedResult(OptimizerResult):
    """Pymanopt's result, with the number of gradients that were evaluated."""

    gradient_evaluations: int


@dataclass(kw_only=True)
class FrankWolfeResult(CountedResult):
    """Pymanopt's result with a certificate. Every field describes ``point`` itself.

    Attributes:
        gap: Minus the slope of the cost towards the oracle's vertex.
        gap_bound: ``cost`` is at most this far above the optimum, if the cost is convex in the
            run's ``geometry``: geodesically, by default. ``None`` where no bound is proved.
        status: Why the run ended.
        gradient_evaluations: Every gradient evaluated, for any purpose.
    """

    gap: float
    gap_bound: float | None
    status: Status

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met. For a cost that is not convex, that means stationary."""
        return self.status is Status.CONVERGED


@dataclass(frozen=True, eq=False)
class IterationState:
    """What a callback is told of an iterate.

    Attributes:
        iteration: The number of steps taken; 0 at the start.
        point: A read-only copy.
        step_size: The length of the step that led here.
        step_kind: ``"start"``, ``"frank-wolfe"``, ``"projected"``, ``"quasi-newton"`` or
            ``"newton"``.
    """

    iteration: int
    point: Point
    cost: float
    gradient_norm: float
    gap: float
    gap_bound: float | None
    step_size: float
    step_kind: str
