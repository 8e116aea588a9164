"""What a run reports."""

import enum
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from pymanopt.optimizers.optimizer import OptimizerResult

from ..geometry.frame import Point
from ..inputs import brief
from ..oracles.set import ActiveConstraint

_MOST_LISTED = 6


class Status(enum.Enum):
    """Why a run ended."""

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
    #: A side of the set is open, and the cost keeps falling as the point grows.
    UNBOUNDED = "the cost falls without end"
    #: The lower side is open, and the cost keeps falling as an eigenvalue or entry nears zero.
    #: ``converged`` tells whether it is within the tolerance of its limit there.
    SINGULAR = "the cost falls towards a singular point"
    #: ``AugmentedLagrangian`` has found no way to meet its constraints from here.
    INFEASIBLE = "the constraints could not be met"


@dataclass(kw_only=True)
class CountedResult(OptimizerResult):
    """Pymanopt's result, with the number of gradients that were evaluated."""

    gradient_evaluations: int


@dataclass(kw_only=True)
class FrankWolfeResult(CountedResult):
    """Pymanopt's result with a certificate. Every field describes ``point`` itself.

    Attributes:
        gap: Minus the slope of the cost towards the oracle's vertex.
        gap_bound: ``cost`` is at most this far above the optimum, if the cost is convex: in the
            run's ``geometry``, or by default in any that the set has. ``None`` where no bound is
            proved.
        status: Why the run ended.
        gradient_evaluations: Every gradient evaluated, for any purpose.
        hessian_evaluations: Every product with the problem's own Hessian. Differences of gradients
            that stand in for one count as gradients.
        active: The constraints that are at their limits, by name, with their multipliers.
        rank: If the run has converged to a singular point, its rank; with copies, an array of them.
            On a product, a list with ``None`` for each factor that is no positive definite matrix.
            Otherwise ``None``.
    """

    gap: float
    gap_bound: float | None
    status: Status
    hessian_evaluations: int = 0
    active: dict[str, ActiveConstraint] = field(default_factory=dict)
    rank: Any = None
    #: If the run has converged to a singular point, that outcome in words.
    _singular: str = field(default="", repr=False)

    def __str__(self) -> str:
        bound = "none proved"
        if self.gap_bound is not None:
            bound = f"{self.gap_bound:.2g} (if the cost is convex)"
        work = (
            _counted(self.iterations, "iteration"),
            _counted(self.gradient_evaluations, "gradient"),
            _counted(self.hessian_evaluations, "Hessian product"),
        )
        rows = {
            "status": self._singular or self.status.value,
            "cost": f"{self.cost:.10g}",
            "gap bound": bound,
        }
        return _table(self, rows, work)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met. For a cost that is not convex, that means stationary."""
        return self.status is Status.CONVERGED or (
            self.status is Status.SINGULAR and bool(self._singular)
        )


@dataclass(kw_only=True)
class LagrangianResult(CountedResult):
    """What ``AugmentedLagrangian`` returns. ``gradient_norm`` is that of the Lagrangian.

    Attributes:
        violation: How far the worst entry of any constraint is past zero, in its own units.
        active: The constraints that are at their limits, by name, with their multipliers.
    """

    status: Status
    violation: float
    active: dict[str, ActiveConstraint]

    def __str__(self) -> str:
        rows = {
            "status": self.status.value,
            "cost": f"{self.cost:.10g}",
            "violation": f"{self.violation:.2g}",
        }
        work = (
            _counted(self.iterations, "iteration"),
            _counted(self.gradient_evaluations, "gradient"),
        )
        return _table(self, rows, work)

    @property
    def converged(self) -> bool:
        """Whether the point is feasible and stationary, to rounding."""
        return self.status is Status.CONVERGED


def _table(
    result: FrankWolfeResult | LagrangianResult, rows: dict[str, str], work: tuple[str, ...]
) -> str:
    counts = Counter[str]()
    for name, each in result.active.items():  # of many factors, only the sums
        is_summed = len(result.active) > _MOST_LISTED
        counts[re.sub(r"^factor \d+ ", "", name) if is_summed else name] += each.number
    active = brief(", ".join(f"{name} ({count})" for name, count in counts.items()))
    rows = rows | {
        "active": active or "none",
        "work": f"{', '.join(work)}, {result.time:.2f} seconds",
    }
    if note := result.stopping_criterion.partition("seconds. ")[2]:
        rows["note"] = note
    return "\n".join(f"{name + ':':11}{text}" for name, text in rows.items())


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True, eq=False)
class IterationState:
    """What a callback is told of an iterate.

    Attributes:
        iteration: The number of steps taken; 0 at the start.
        point: A read-only copy.
        step_size: The length of the step that led here.
        step_kind: ``"start"``, ``"frank-wolfe"``, ``"projected"``, ``"quasi-newton"``,
            ``"factor"`` or ``"newton"``.
    """

    iteration: int
    point: Point
    cost: float
    gradient_norm: float
    gap: float
    gap_bound: float | None
    step_size: float
    step_kind: str
