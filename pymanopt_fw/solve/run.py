"""One run of Frank-Wolfe: the loop, and the audit that may start it again."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..inputs import read_point
from ..inputs.clock import OutOfTimeError, grace
from ..oracles.flat import on_faces
from ..oracles.product import region_of, stacked
from ..oracles.protocol import LinearOracle
from ..oracles.region import Region
from ..problems.iterates import Iterate, Move
from ..problems.objective import Objective
from ..problems.view import View
from ..steps.certificate import Certificate
from ..steps.corrective import corrective_steps
from ..steps.frank_wolfe import frank_wolfe_steps
from ..steps.state import Stall, State, Steps, follow
from ..steps.step_rules import Adaptive, Segment, StepRule
from .audit import Finding, audit, audit_gradient
from .reporter import Reporter
from .result import FrankWolfeResult, IterationState, Status
from .start import first_iterate
from .stopping import Stopping
from .tolerance import Digits, MinGap, Tolerance
from .verdict import Outcome, Verdict, needs_factors_apart, verdict

#: So many times, an audit may send a run back to a point that it has been at.
_MOST_REVISITS = 8


class Settings(NamedTuple):
    oracle: LinearOracle | None
    step_size: StepRule = Adaptive()
    corrective: bool = True
    geometry: str | None = None
    min_gap: float | None = None
    callback: Callable[[IterationState], object] | None = None


class Run:
    """Make it within the run's clock, and call ``solve`` once.

    Args:
        optimizer: Holds Pymanopt's options: the limits, and what is printed and logged.
        region: Stands in for the oracle's.
        tolerance: Makes the test of convergence, in place of the optimizer's own.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        settings: Settings,
        problem: Problem,
        initial_point: Point | None,
        tolerance: Callable[[Certificate, Region, Iterate], Tolerance] = Digits,
        region: Region | None = None,
    ) -> None:
        began, self._posed = time.time(), (optimizer, problem, tolerance)
        self._settings, self._is_users_start = settings, initial_point is not None
        self._memory: dict[str, Any] = {}
        if settings.min_gap is not None:
            self._posed = optimizer, problem, partial(MinGap, gap=settings.min_gap)
        with grace():
            if region:
                self._pose(region, initial_point, None)
            elif not (settings.corrective and self._pose_stacked(initial_point)):
                region = region_of(settings.oracle, problem.manifold)
                self._pose(*on_faces(region, initial_point, problem.cost))
        self._reporter = Reporter(optimizer, settings._asdict(), self._certificate, began)
        self.objective.checks_cost = self._corrective or self._reporter.is_heard

    def solve(self, iterations: int = 0) -> Verdict:
        """The count of iterations goes on from this number."""
        self._stopping.iterations = iterations
        self._report(State(self.start))
        found = self._verdict()
        if not self._stopping.limit() and needs_factors_apart(found):
            with suppress(OutOfTimeError, ValueError):  # a runaway's point is no start
                found = self._solve_apart(found)
        self._reporter.finish(found, self._stopping.iterations)
        return found

    def _pose(self, region: Region, point: Point | None, view: View | None) -> None:
        (optimizer, problem, tolerance), settings = self._posed, self._settings
        corrective = region.begin(settings.corrective)
        objective = Objective(problem, corrective, view)
        objective.penalty = region.penalty
        self.start = self._best = start = first_iterate(region, objective, point, corrective)
        self._region, self._corrective, self.objective = region, corrective, objective
        self._certificate = Certificate(region, objective, settings.geometry, corrective)
        self._tolerance = tolerance(self._certificate, region, start)
        self._stopping = Stopping(optimizer, start, self._certificate, self._tolerance, region)

    def _pose_stacked(self, point: Point | None) -> bool:
        """Whether there are many like factors. Bad input is left for the user's own to describe."""
        manifold = self._posed[1].manifold
        with suppress(ValueError):
            if found := stacked(self._settings.oracle, manifold):
                oracle, view = found
                if point is not None:
                    point = view.ours(read_point(point, manifold, "point", definite=False))
                self._pose(region_of(oracle, view.manifold), point, view)
                return True
        return False

    def _solve_apart(self, found: Verdict) -> Verdict:
        before, iterations, manifold = self.objective, self.iterations, self._posed[1].manifold
        point = before.view.theirs(found.iterate.point)
        self._pose(region_of(self._settings.oracle, manifold), point, None)
        self.objective.count(before)
        self._stopping.iterations, self._reporter.certificate = iterations, self._certificate
        self._is_users_start = True
        return self._verdict()

    def _verdict(self) -> Verdict:
        outcome = self._loop(start := State(self.start, may_be_optimal=self._is_users_start))
        if not math.isfinite(outcome.iterate.cost) and not self.objective.checks_cost:
            # A step rule that never looks at the cost has walked into NaN. Go again, looking.
            self.objective.checks_cost, self._stopping.iterations, self._memory = True, 0, {}
            outcome = self._loop(start)
        outcome, best = self._audited(outcome), self._best if self._corrective else None
        return verdict(outcome, self.start, best, self._certificate, self._tolerance, self._region)

    @property
    def iterations(self) -> int:
        return self._stopping.iterations

    def result(self, verdict: Verdict) -> FrankWolfeResult:
        return self._reporter.result(verdict, self._region, self._stopping.iterations)

    def _loop(self, state: State) -> Outcome:
        steps = self._steps(state)
        while not (status := self._stopping.status(state)):
            try:
                following = next(steps)
            except (StopIteration, OutOfTimeError):
                return Outcome(state, self._stopping.status_without_step(state))
            is_first = self._is_users_start and not self._stopping.iterations
            if is_first and following.step and not self._corrective:
                # A plain run knows no curvature until it has stepped. With that, judge the user's
                # start again: if it passes, it is the answer, and the step is dropped.
                self._tolerance.observe(following.step)
                if self._tolerance.is_met(state):
                    return Outcome(state, Status.CONVERGED)
            self._take(following)
            state = following._replace(step=following.step or state.step)
        return Outcome(state, status)

    def _steps(self, state: State) -> Steps:
        def plain(iterate: Iterate) -> Steps:
            return frank_wolfe_steps(iterate, self._certificate, self._step_size)

        if self._corrective:
            return corrective_steps(state, self._region, self._certificate, self._tolerance, plain)
        return follow(state, plain(state.iterate), Stall())

    def _audited(self, outcome: Outcome) -> Outcome:
        """Go on from each better point that the audit finds."""
        revisited: list[Iterate] = []
        while True:
            try:
                with grace():
                    state, fault = self._audit(outcome)
            except OutOfTimeError:
                return outcome._replace(status=Status.MAX_TIME)
            if not state:
                return outcome._replace(fault=fault)
            if state.step and (limit := self._stopping.limit()):
                return outcome._replace(status=limit)
            if state.iterate in revisited or len(revisited) == _MOST_REVISITS:
                return outcome._replace(status=Status.STALLED)
            revisited += [state.iterate] * (state.step is None)
            self._take(state)
            outcome = self._loop(state)

    def _audit(self, outcome: Outcome) -> Finding:
        iterate, tolerance, certificate = outcome.iterate, self._tolerance, self._certificate
        region, earlier = self._region, [self.start, self._best]
        if outcome.status is not Status.CONVERGED:
            if self._corrective and self.objective.has_written_gradient and iterate.is_sound():
                return audit_gradient(region, iterate, earlier)[0]
            return Finding()
        # A box's lengths may date from far away. If they have changed, test again in the new ones.
        if (other := tolerance.rescaled(iterate)) is not iterate:
            return Finding(State(other, error=outcome.state.error, is_rough=outcome.state.is_rough))
        if step := certificate.refutation(iterate, tolerance.useful_bound(iterate) / 100):
            return Finding(State(step.end, step, may_be_optimal=False))
        if not self._corrective:
            return Finding()
        # A barrier, ours or a conic solver's, stops short of the boundary by the allowed error. So
        # a step that gains only that much shows no saddle.
        allowed = tolerance.allowed_error(iterate)
        is_tilted = outcome.state.step and outcome.state.step.kind == "factor"
        is_interior = region.has_models or outcome.state.remainder is not None or is_tilted
        return audit(
            region,
            iterate,
            earlier,
            least_gain=allowed if is_interior else tolerance.noise(iterate),
            is_thorough=bool(self._is_users_start or any(part.is_users for part in region.parts)),
            bound=allowed + min(certificate.local_bound(iterate) or 0.0, outcome.state.error),
        )

    def _take(self, state: State) -> None:
        """A state without a step is a second look at a point, and no iteration."""
        if self._corrective and (state.iterate.cost <= self._best.cost):
            self._best = state.iterate
        if state.step:
            self._tolerance.observe(state.step)
            self._stopping.iterations += 1
            self._report(state)

    def _report(self, state: State) -> None:
        if self._reporter.is_heard and state.iterate.is_sound():
            self._stopping.is_interrupted = self._reporter.report(state, self._stopping.iterations)

    def _step_size(self, move: Move, gap: float) -> float:
        length = move.origin.frame.length(move.direction)
        segment = Segment(self._stopping.iterations, gap, length, self._memory, move)
        if not 0 <= (t := float(self._settings.step_size(segment))) <= 1:
            raise ValueError(f"step_size returned {t!r}. A step must lie between 0 and 1.")
        return t
