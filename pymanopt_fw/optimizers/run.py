"""One run of Frank-Wolfe: the loop, and the few reasons to start it again."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..oracles.adapter import bind, read_start
from ..oracles.protocol import LinearOracle
from ..oracles.region import Region
from ..problems.iterates import Iterate, Move, Step
from ..problems.objective import Objective
from ..steps.certificate import Certificate
from ..steps.corrective import corrective_steps
from ..steps.frank_wolfe import frank_wolfe_steps
from ..steps.progress import Stall
from ..steps.saddles import saddle_step
from ..steps.state import State, Steps, follow
from ..steps.step_rules import Segment, StepRule
from .gradient_check import check_gradient
from .reporter import Reporter
from .result import FrankWolfeResult, IterationState, Status
from .start import preferred_start
from .stopping import Stopping
from .tolerance import Digits, MinGap, Tolerance
from .verdict import Outcome, Verdict, verdict


class Settings(NamedTuple):
    oracle: LinearOracle
    step_size: StepRule
    corrective: bool
    geometry: str | None
    min_gap: float | None
    callback: Callable[[IterationState], object] | None


class Run:
    """Call ``solve`` once.

    Args:
        tolerance: Makes the test of convergence, in place of the optimizer's own.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        problem: Problem,
        initial_point: Point | None,
        tolerance: Callable[[Certificate, Region], Tolerance] = Digits,
    ) -> None:
        began, settings = time.time(), optimizer._settings
        self._settings, self._is_users_start = settings, initial_point is not None
        self._region = region = bind(settings.oracle, problem.manifold)
        self._corrective = corrective = settings.corrective and region.can_project
        self.objective = objective = Objective(problem, reuses=corrective)
        objective.deadline, objective.penalty = began + optimizer._max_time, region.penalty
        for part in region.parts or [region]:
            part.deadline = objective.deadline
        if initial_point is not None:
            start = Iterate.at(objective, read_start(region, initial_point))
        elif corrective:
            start = preferred_start(region, objective)
        else:
            start = Iterate.at(objective, region.ask_start())
        self.start = self._best = start
        self._certificate = certificate = Certificate(
            region, objective, settings.geometry, rough=corrective
        )
        self._tolerance = tolerance(certificate, region)
        if settings.min_gap is not None:
            self._tolerance = MinGap(certificate, self._tolerance, settings.min_gap, corrective)
        self._stopping = Stopping(optimizer, start, certificate, self._tolerance, self._region)
        self._reporter = Reporter(optimizer, settings._asdict(), certificate, began)
        objective.checks_cost = corrective or self._reporter.is_heard
        self._memory: dict[str, Any] = {}

    def solve(self) -> Verdict:
        start = State(self.start, may_be_optimal=self._is_users_start)
        self._report(start)
        outcome = self._descend(start)
        if not math.isfinite(outcome.iterate.cost) and not self.objective.checks_cost:
            # A step rule that never looks at the cost has walked into NaN. Go again, looking.
            self.objective.checks_cost, self._stopping.iterations, self._memory = True, 0, {}
            outcome = self._descend(start)
        if self._corrective and outcome.iterate.is_sound():
            outcome = self._checked(outcome)
        best = self._best if self._corrective else None
        found = verdict(outcome, self.start, best, self._certificate, self._tolerance, self._region)
        self._reporter.finish(found, self._stopping.iterations)
        return found

    def result(self, verdict: Verdict) -> FrankWolfeResult:
        return self._reporter.result(verdict, self._region, self._stopping.iterations)

    def _loop(self, state: State) -> Outcome:
        steps = self._steps(state)
        while not (status := self._stopping.status(state)):
            if (following := next(steps, None)) is None:
                return Outcome(state, self._stopping.status_without_step(state))
            self._take(state := following)
        return Outcome(state, status)

    def _steps(self, state: State) -> Steps:
        def plain(iterate: Iterate) -> Steps:
            return frank_wolfe_steps(iterate, self._certificate, self._step_size)

        if self._corrective:
            return corrective_steps(state, self._region, self._certificate, self._tolerance, plain)
        return follow(state, plain(state.iterate), Stall())

    def _descend(self, state: State) -> Outcome:
        """Run the loop, and restart it from any point that proves its answer false."""
        outcome = self._loop(state)
        while outcome.status is Status.CONVERGED and (step := self._way_down(outcome.state)):
            if limit := self._stopping.limit():
                return outcome._replace(status=limit)
            self._take(state := State(step.end, step, may_be_optimal=False))
            outcome = self._loop(state)
        return outcome

    def _way_down(self, state: State) -> Step | None:
        """A step from a stationary point that gains: along a long chord, or off a saddle."""
        iterate, tolerance, objective = state.iterate, self._tolerance, self.objective
        step = self._certificate.refutation(iterate, tolerance.useful_bound(iterate) / 100)
        is_convex = objective.convexity or objective.is_linear
        if not step and self._corrective and not (is_convex or self._region.has_models):
            # A barrier leaves a gain of its own, and a user's start may have a symmetry.
            barrier = tolerance.allowed_error(iterate) if state.remainder is not None else 0.0
            is_thorough = bool(self._is_users_start or self._region.own_start)
            step = saddle_step(self._region, iterate, is_thorough, least_gain=barrier)
        return step

    def _checked(self, outcome: Outcome) -> Outcome:
        """Hold the gradient, and so the bound, to the cost itself."""
        objective, noise = self.objective, 0.0
        if objective.convexity or not (objective.has_written_gradient or self._is_beaten(outcome)):
            return outcome
        others = [self.start.point, self._best.point]
        multiples, noise = check_gradient(self._region, outcome.iterate, others)
        if any(map(math.isnan, multiples)):  # it is no multiple of the true gradient
            return outcome._replace(has_wrong_gradient=True)
        if any(multiple != 1 for multiple in multiples):
            objective.correct(multiples)
            self._best = Iterate(objective, outcome.iterate.frame)
            outcome = self._descend(State(self._best))
        if self._is_beaten(outcome, noise):  # the cost is not convex, and the run changed valleys
            outcome = self._descend(State(self._best))
        if self._is_beaten(outcome, noise):
            return outcome._replace(status=Status.STALLED)
        return outcome

    def _is_beaten(self, outcome: Outcome, noise: float = 0.0) -> bool:
        """Whether a run would converge further above an earlier cost than its bound allows."""
        iterate = outcome.iterate
        gain, rounding = iterate.cost - self._best.cost, 1e4 * iterate.noise + 1e-10 * iterate.size
        if outcome.status is not Status.CONVERGED or gain <= 10 * noise + rounding:
            return False
        bound = self._certificate.local_bound(iterate) or 0.0
        return gain > bound + self._tolerance.useful_bound(iterate) / 100

    def _take(self, state: State) -> None:
        assert state.step is not None
        self._tolerance.observe(state.step)
        if self._corrective and state.iterate.cost <= self._best.cost:
            self._best = state.iterate
        self._stopping.iterations += 1
        self._report(state)

    def _report(self, state: State) -> None:
        if state.iterate.is_sound(self.objective.checks_cost):
            self._stopping.is_interrupted = self._reporter.report(state, self._stopping.iterations)

    def _step_size(self, move: Move, gap: float) -> float:
        length = move.origin.frame.norm(move.direction)
        segment = Segment(self._stopping.iterations, gap, length, self._memory, move)
        if not 0 <= (t := float(self._settings.step_size(segment))) <= 1:
            raise ValueError(f"step_size returned {t!r}. A step must lie between 0 and 1.")
        return t
