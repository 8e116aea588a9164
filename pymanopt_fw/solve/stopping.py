"""When a run stops. This is the loop's one test."""

from collections import deque

from pymanopt.optimizers.optimizer import Optimizer

from ..oracles.region import Region
from ..problems.iterates import Iterate
from ..steps.certificate import Certificate
from ..steps.state import State
from .divergence import EarlyDivergence
from .options import limit_reached
from .result import Status
from .tolerance import Tolerance

#: NaN or infinity is to blame for a stall if it was met within this many steps.
_RECENT = 4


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
        if not iterate.is_sound(self._objective.checks_cost):
            return Status.NON_FINITE
        if self._tolerance.is_met(state) or (
            iterate.gradient_norm < options._min_gradient_norm
            and self._certificate.vertex(iterate).gap >= 0  # else the oracle is faulty
        ):
            return Status.CONVERGED
        if step and step.length < options._min_step_size:
            return self.status_without_step(state)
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
