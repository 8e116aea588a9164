"""When a run stops: Pymanopt's limits, as all of our optimizers read them, and the loop's test."""

import copy
import math
from collections import deque

from pymanopt.optimizers.optimizer import Optimizer

from ..inputs.clock import seconds_left
from ..oracles.region import Region
from ..problems.iterates import Iterate
from ..problems.objective import Objective
from ..steps.certificate import Certificate
from ..steps.state import State
from .divergence import EarlyDivergence
from .result import Status
from .tolerance import Tolerance

#: Each limit, and the value that turns it off.
_OFF = {
    "max_time": math.inf,
    "max_iterations": math.inf,
    "max_cost_evaluations": math.inf,
    "min_gradient_norm": 0.0,
    "min_step_size": 0.0,
}
#: Norms and lengths depend on the data's units, and Pymanopt's own gradient methods never limit
#: cost evaluations.
OFF_UNLESS_PASSED = {
    "min_gradient_norm": 0.0,
    "min_step_size": 0.0,
    "max_cost_evaluations": math.inf,
}
#: NaN or infinity is to blame for a stall if it was met within this many steps.
_RECENT = 4


def read_limits(optimizer: Optimizer) -> None:
    """Check an optimizer's limits, and turn off those that are ``None``."""
    for name, off in _OFF.items():
        value = getattr(optimizer, f"_{name}")
        if value is None:
            setattr(optimizer, f"_{name}", off)
        elif not hasattr(value, "__float__"):
            raise TypeError(f"{name} must be a number, or None for no limit, but got {value!r}.")


def quiet(optimizer: Optimizer, **limits: float) -> Optimizer:
    """A copy for a run within a run: it reports nothing, and has only these limits."""
    other = copy.copy(optimizer)
    for name, value in (_OFF | {"verbosity": 0, "log_verbosity": 0} | limits).items():
        setattr(other, f"_{name}", value)
    return other


def limit_reached(optimizer: Optimizer, objective: Objective, iterations: int) -> Status | None:
    if iterations >= optimizer._max_iterations:
        return Status.MAX_ITERATIONS
    if seconds_left() <= 0:
        return Status.MAX_TIME
    if objective.cost_evaluations >= optimizer._max_cost_evaluations:
        return Status.MAX_COST_EVALUATIONS
    return None


class Stopping:
    """One run's test.

    Attributes:
        iterations: The number of steps taken.
        is_interrupted: Whether the callback has asked to stop.
    """

    def __init__(
        self,
        options: Optimizer,
        start: Iterate,
        certificate: Certificate,
        tolerance: Tolerance,
        region: Region,
    ) -> None:
        self._options, self._objective, self._certificate = options, start.objective, certificate
        self._tolerance, self._divergence = tolerance, EarlyDivergence(region, start)
        self._non_finite = deque([start.objective.non_finite_values], maxlen=_RECENT)
        self.iterations, self.is_interrupted = 0, False

    def status(self, state: State) -> Status | None:
        """Why the run stops at this state; ``None`` if it goes on."""
        iterate, step, options = state.iterate, state.step, self._options
        self._non_finite.append(self._objective.non_finite_values)
        if state.is_vouched:
            return self.limit()
        if not iterate.is_sound(self._objective.checks_cost):
            return Status.NON_FINITE
        if self._tolerance.is_met(state) or (
            iterate.gradient_norm < options._min_gradient_norm
            and self._certificate.vertex(iterate).gap >= 0  # else the oracle is faulty
        ):
            return Status.CONVERGED
        if step and step.length < options._min_step_size:
            return self.status_without_step(state)
        if step and step.kind == "factor":  # its points are singular on purpose
            return self.limit()
        return self.limit() or self._divergence.status(iterate)

    def status_without_step(self, state: State) -> Status:
        """The status of a state from which there is no step."""
        if limit := self.limit():
            return limit
        if self._tolerance.is_met_to_rounding(state):
            return Status.CONVERGED
        is_blocked = self._objective.non_finite_values > self._non_finite[0]
        return Status.NON_FINITE if is_blocked else Status.STALLED

    def limit(self) -> Status | None:
        """The user's limit that has been reached, if one has."""
        if self.is_interrupted:
            return Status.CALLBACK
        return limit_reached(self._options, self._objective, self.iterations)
