"""One run of Frank-Wolfe: the loop, and all of the state that it needs."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..oracles.adapter import bind, read_start
from ..oracles.protocol import LinearOracle
from ..oracles.region import Region
from ..problems.iterates import NEGLIGIBLE, Iterate, Step
from ..problems.objective import Objective
from ..steps.certificate import Certifier
from ..steps.corrective import Corrector
from ..steps.saddles import BRIEF, THOROUGH, probe
from ..steps.stall import Watch
from ..steps.step_rules import SHORTEST, Segment, StepRule
from .divergence import Lookout, describe_singular
from .gradient_check import check_gradient
from .reporter import Announcer
from .result import FrankWolfeResult, IterationState, Status
from .start import preferred_start
from .tolerance import Digits, MinGap, Rule, has_vanished

_STUCK = Status.STALLED, Status.NON_FINITE
_UNFINISHED = *_STUCK, Status.MAX_ITERATIONS, Status.MAX_TIME, Status.MAX_COST_EVALUATIONS


class Settings(NamedTuple):
    oracle: LinearOracle
    step_size: StepRule
    corrective: bool
    geometry: str | None
    min_gap: float | None
    callback: Callable[[IterationState], object] | None


class Run:
    """The loop.

    Args:
        rule: Makes the test of convergence, in place of the optimizer's own.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        problem: Problem,
        initial_point: Point | None,
        rule: Callable[[Certifier, Corrector | None, Region], Rule] | None = None,
    ) -> None:
        self._began = time.time()
        self._optimizer = optimizer
        self._settings = settings = optimizer._settings
        self._region = region = bind(settings.oracle, problem.manifold)
        corrective = settings.corrective and region.can_project
        self._objective = objective = Objective(problem, reuses=corrective)
        objective.deadline = self._began + optimizer._max_time
        for part in region.parts or [region]:
            part.deadline = objective.deadline
        if initial_point is not None:
            self._start = Iterate.at(objective, read_start(region, initial_point))
        elif corrective:
            self._start = preferred_start(region, objective)
        else:
            self._start = Iterate.at(objective, region.ask_start())
        self._certify = Certifier(region, objective, settings.geometry, rough=corrective)
        self._corrective, self._make_rule = corrective, rule or Digits
        self._begin(self._start)
        self._announcer = Announcer(optimizer, settings._asdict(), self._certify)
        self._memory: dict[str, Any] = {}
        self._last: Step | None = None
        self._last_non_finite = -math.inf
        self._with_cost = corrective or self._announcer.is_heard
        self._products = BRIEF if initial_point is None and not region.own_start else THOROUGH
        self._interrupted, self._singular = False, ""
        self.iterations = 0
        self.status = Status.NON_FINITE

    def _begin(self, iterate: Iterate) -> None:
        """Forget what earlier steps have taught."""
        self._best = self.iterate = iterate
        self._corrector = Corrector(self._region, iterate) if self._corrective else None
        self._rule = self._make_rule(self._certify, self._corrector, self._region)
        if (min_gap := self._settings.min_gap) is not None:
            self._rule = MinGap(self._certify, self._corrector, self._rule, min_gap)
        if self._corrector:
            self._corrector.goal = self._rule.allowed_error
        self._watch = Watch()
        self._lookout = Lookout(self._region, iterate if self._corrective else None)

    def _loop(self) -> Status:
        while True:
            self._interrupted = self._announcer.announce(self.iterate, self.iterations, self._last)
            status = Status.CONVERGED if self._has_converged() else self._limit()
            status = status or self._lookout.on_the_way(self.iterate, self._is_settled)
            step = None if status else self._step()
            if step is None:
                if status is None or (status is Status.SINGULAR and self._is_sure()):
                    status = self._limit() or self._stuck()
                step = self._second_opinion(status)
                if step is None:
                    return status
                if status := self._limit():
                    return status
            self._take(step)

    def solve(self) -> Self:
        if self.iterate.is_sound(self._with_cost):
            self.status = self._loop()
        if not math.isfinite(self.iterate.cost) and self.iterate is not self._start:
            # A rule that never looks at the cost has walked into NaN. Go again, looking.
            self.iterate, self.iterations, self._with_cost = self._start, 0, True
            self._last, self._memory = None, {}
            self.status = self._loop() if self.iterate.is_sound() else Status.NON_FINITE
        if self._corrector and self.iterate.is_sound():
            self._audit()
        if self.status in _UNFINISHED and self._is_above_best(1e-10):
            self.iterate = self._best  # Newton steps begin by going uphill
        if not math.isfinite(self.iterate.cost):
            self.status = Status.NON_FINITE
        elif self._certify.is_trusted and (
            self.converged or self.status in (*_STUCK, Status.SINGULAR)
        ):
            is_met, self.status = self.converged, self._lookout.at_end(self.iterate) or self.status
            if self.status is Status.SINGULAR and (
                is_met or has_vanished(self.iterate, self._start, self._certify)
            ):
                direction = self._corrector.last_direction if self._corrector else None
                self._singular = describe_singular(self.iterate.frame, direction)
        if self._optimizer._verbosity:
            self._announcer.finish(self.reason)
        return self

    def _audit(self) -> None:
        """Hold the gradient, and so the bound, to the cost itself."""
        objective, noise = self._objective, 0.0
        if objective.mean or not (objective.has_written_gradient or self._is_disproved(noise)):
            return
        others = [self._start.point, self._best.point]
        multiples, noise = check_gradient(self._region, self.iterate, others)
        if any(map(math.isnan, multiples)):
            self.status, self._certify.is_trusted = Status.STALLED, False
            return
        if any(multiple != 1 for multiple in multiples):
            objective.correct(multiples)
            self._resume(self.iterate)
        if self._is_disproved(noise):  # the cost is not convex, and the run has changed valleys
            self._resume(self._best)
        if self._is_disproved(noise):
            self.status = Status.STALLED

    def _resume(self, iterate: Iterate) -> None:
        self._begin(Iterate(self._objective, iterate.frame))
        if self.converged or self.status in _STUCK:
            self.iterations += 1
            self.status = self._loop()

    def _is_disproved(self, noise: float) -> bool:
        """Whether a run would converge further above an earlier cost than its bound allows."""
        iterate, gain = self.iterate, self.iterate.cost - self._best.cost
        if not (self.converged and gain > 10 * noise + 1e4 * iterate.noise + 1e-10 * iterate.size):
            return False
        bound = self._certify.local_bound(iterate) or 0.0
        return gain > bound + self._rule.useful_bound(iterate) / 100

    def _has_converged(self) -> bool:
        if self.iterate.gradient_norm < self._optimizer._min_gradient_norm:
            return self._certify.is_within(self.iterate, math.inf)
        return self._rule.is_met(self.iterate)

    def _limit(self) -> Status | None:
        if self._interrupted:
            return Status.CALLBACK
        if self.iterations >= self._optimizer._max_iterations:
            return Status.MAX_ITERATIONS
        if time.time() >= self._objective.deadline:
            return Status.MAX_TIME
        if self._objective.cost_evaluations >= self._optimizer._max_cost_evaluations:
            return Status.MAX_COST_EVALUATIONS
        return None

    def _step(self) -> Step | None:
        """A corrective step, or else Frank-Wolfe's. ``None`` if no step helps."""
        corrector, before = self._corrector, self._objective.non_finite_values
        if self._is_too_short():
            return None
        if self._watch.stalled:  # corrective steps may be circling, so the safeguard has a last go
            step = self._frank_wolfe_step() if corrector else None
            return step if step and self._watch.sets_record(step) else None
        step = corrector.step() if corrector else None
        if step is None and not (corrector and corrector.is_spent):
            step = self._frank_wolfe_step()
        if self._objective.non_finite_values > before:
            self._last_non_finite = self.iterations
        if step:
            self._rule.observe(step)
        # Only with a secant in hand can the start be seen to have been optimal.
        return None if self.iterations == 0 and self._has_converged() else step

    def _stuck(self) -> Status:
        is_worse = self._is_above_best(1e-4)  # than an earlier point, so it is not the answer
        if not is_worse and self._rule.is_met_when_stuck(self.iterate, lenient=True):
            return Status.CONVERGED
        blocked = self._last_non_finite >= self.iterations - 3
        return Status.NON_FINITE if blocked else Status.STALLED

    def _second_opinion(self, status: Status) -> Step | None:
        """A step that shows the run need not end with this status."""
        iterate, corrector, step = self.iterate, self._corrector, None
        if status is not Status.CONVERGED and status not in _STUCK:
            return None
        if corrector and not self._is_too_short():
            sure = status is Status.CONVERGED and (corrector.has_tried_newton or self._is_sure())
            step = None if sure else corrector.change()
        if step is None and status is Status.CONVERGED:
            step = self._certify.refutation(iterate, self._rule.useful_bound(iterate) / 100)
            is_convex = self._objective.convexity or self._objective.is_linear
            if step is None and corrector and not is_convex:
                known = self._rule.allowed_error(iterate) if corrector.has_barrier else 0.0
                step = probe(self._region, iterate, self._products, known)
            if step and self._rule.is_slight(step):  # near a flat origin, there is always another
                return None
        if step:
            self._rule.observe(step)
        return step

    def _is_above_best(self, share: float) -> bool:
        best = self._best
        return best is not self.iterate and self.iterate.cost > best.cost + share * best.size

    def _is_settled(self) -> bool:
        return not (self._corrector and self._corrector.has_barrier) and self._is_sure()

    def _is_sure(self) -> bool:
        return self._has_converged() or self._rule.is_met_when_stuck(self.iterate, lenient=False)

    def _is_too_short(self) -> bool:
        return bool(self._last and self._last.length < self._optimizer._min_step_size)

    def _take(self, step: Step) -> None:
        if self._corrector:
            self._corrector.observe(step)
        if not self._corrector or step.end.cost <= self._best.cost:
            self._best = step.end
        self.iterate, self._last = step.end, step
        self.iterations += 1
        self._watch.observe(
            step, self._rule.measure(step.end), self._corrector.changes if self._corrector else 0
        )

    def _frank_wolfe_step(self) -> Step | None:
        gap = self._certify.vertex(self.iterate, exact=True).gap
        if not math.isfinite(gap):
            self._last_non_finite = self.iterations
            return None
        move = self._certify.move(self.iterate)
        length = self.iterate.frame.norm(move.direction)
        t = float(
            self._settings.step_size(Segment(self.iterations, gap, length, self._memory, move))
        )
        if not 0 <= t <= 1:
            raise ValueError(f"step_size returned {t!r}. A step must lie between 0 and 1.")
        while t > SHORTEST and move.relative_length(t) > NEGLIGIBLE:
            if step := move.step(t, self._with_cost):
                return step
            t /= 2
        return None

    @property
    def complaints(self) -> list[str]:
        return self._objective.complaints

    @property
    def point(self) -> Point:
        return self.iterate.point

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED or bool(self._singular)

    @property
    def reason(self) -> str:
        when = f"after {self.iterations} iterations, {time.time() - self._began:.2f} seconds"
        status = Status.CONVERGED if self.converged else self.status
        note = self._announcer.note(self.iterate, status, self._is_narrowed)
        if self.status is Status.NON_FINITE and not self._start.is_sound():
            note = "Pass an initial_point at which the cost and its gradient are finite."
        outcome = self._singular or self.status.value
        return f"Terminated - {outcome} {when}. {note}".rstrip()

    def result(self) -> FrankWolfeResult:
        iterate, sound = self.iterate, self.iterate.is_sound() and self._certify.is_trusted
        return FrankWolfeResult(
            **self._announcer.describe(iterate, self._last, self._is_narrowed),
            active=self._region.active(iterate.frame, iterate.gradient) if sound else {},
            iterations=self.iterations,
            status=self.status,
            stopping_criterion=self.reason,
            cost_evaluations=self._objective.cost_evaluations,
            gradient_evaluations=self._objective.gradient_evaluations,
            hessian_evaluations=self._objective.hessian_evaluations,
            time=time.time() - self._began,
            log=self._announcer.log,
            _singular=self._singular,
        )

    @property
    def _is_narrowed(self) -> bool:
        """Whether a loose limit leaves only the bound over nearby points worth reporting."""
        if not (self.converged and self._certify.may_narrow):
            return False
        wide, useful = self._certify.bound(self.iterate), self._rule.useful_bound(self.iterate)
        if wide is None or wide <= useful:
            return False
        return (self._certify.bound(self.iterate, near=True) or 0.0) < wide
