"""One run of Frank-Wolfe: the loop, and all of the state that it needs."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..corrective.corrector import Corrector
from ..geometry.frame import Point
from ..oracles.projected import projected_steps
from ..oracles.protocol import LinearOracle, feasible_start, free_factors
from ..problems.iterates import NEGLIGIBLE, Objective, Step
from .certificate import Certifier
from .report import Report
from .result import FrankWolfeResult, IterationState, Status
from .step_rules import SHORTEST, Segment, StepRule
from .stopping import MinGap, ScaleFree, Threshold
from .watch import Watch


class Settings(NamedTuple):
    oracle: LinearOracle
    step_size: StepRule
    corrective: bool
    geometry: str
    min_gap: float | None
    callback: Callable[[IterationState], object] | None


class Run:
    """The loop.

    Args:
        criterion: Makes the test of convergence, in place of the optimizer's own.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        problem: Problem,
        initial_point: Point | None,
        criterion: Callable[[Certifier, Corrector | None], Threshold] | None = None,
    ) -> None:
        self._began = time.time()
        self._optimizer = optimizer
        self._settings: Settings = optimizer._settings
        oracle, min_gap = self._settings.oracle, self._settings.min_gap
        self._objective = Objective(problem)
        start = self._objective.start(feasible_start(oracle, problem.manifold, initial_point))
        self._certify = Certifier(oracle, self._settings.geometry)
        projected = projected_steps(oracle, start.frame) if self._settings.corrective else None
        self._corrector = Corrector(oracle, projected, start) if projected else None
        if criterion:
            self._criterion: Threshold = criterion(self._certify, self._corrector)
        elif min_gap is not None:
            self._criterion = MinGap(self._certify, self._corrector, min_gap)
        else:
            free = free_factors(oracle, start.frame)
            self._criterion = ScaleFree(self._certify, self._corrector, free)
        # Text, so that a result pickles whatever the oracle is.
        shown = {key: _plain(value) for key, value in self._settings._asdict().items()}
        self._report = Report(optimizer, shown)
        self._watch = Watch()
        self._memory: dict[str, Any] = {}
        self._last: Step | None = None
        self._last_non_finite = -math.inf
        self._start = self.iterate = start
        self._with_cost = bool(
            self._corrector or self._report.wants_rows or self._settings.callback
        )
        self.iterations = 0
        self.status = Status.NON_FINITE

    def solve(self) -> Self:
        self.status = self._loop()
        if not math.isfinite(self.iterate.cost) and self.iterate is not self._start:
            # A rule that never looks at the cost has walked into NaN. Go again, looking.
            self.iterate, self.iterations, self._with_cost = self._start, 0, True
            self._last, self._memory = None, {}
            self.status = self._loop()
        if not math.isfinite(self.iterate.cost):
            self.status = Status.NON_FINITE
        self._report.finish(self.reason)
        return self

    def _loop(self) -> Status:
        if not self.iterate.is_sound(self._with_cost):
            return Status.NON_FINITE
        while True:
            interrupted = self._announce()
            converged = self._converged()
            step = self._certify.refutation(self.iterate) if converged else None
            if converged and step is None:
                return Status.CONVERGED
            if status := Status.CALLBACK if interrupted else self._limit():
                return status
            step = step or self._advance()
            if step is None and not self._converged(stalled=True):
                return self._failure()
            step = step or self._certify.refutation(self.iterate)
            if step is None:
                return Status.CONVERGED
            self._criterion.observe(step)
            # Only with a secant in hand can the start be seen to have been optimal.
            if (
                self.iterations == 0
                and self._converged()
                and not self._certify.refutation(self.iterate)
            ):
                return Status.CONVERGED
            if self._corrector:
                self._corrector.observe(step)
            self.iterate, self._last = step.end, step
            self.iterations += 1
            self._watch.observe(step, self._criterion.measure(step.end))

    def _converged(self, stalled: bool = False) -> bool:
        if self.iterate.gradient_norm < self._optimizer._min_gradient_norm:
            return math.isfinite(self._certify.error(self.iterate))
        return self._criterion.is_met(self.iterate, stalled)

    def _limit(self) -> Status | None:
        if self.iterations >= self._optimizer._max_iterations:
            return Status.MAX_ITERATIONS
        if time.time() - self._began >= self._optimizer._max_time:
            return Status.MAX_TIME
        if self._objective.cost_evaluations >= self._optimizer._max_cost_evaluations:
            return Status.MAX_COST_EVALUATIONS
        return None

    def _advance(self) -> Step | None:
        if self._last and self._last.length < self._optimizer._min_step_size:
            return None
        if self._watch.stalled:  # corrective steps may be circling, so the safeguard has a last go
            step = self._frank_wolfe_step() if self._corrector else None
            return step if step and self._watch.sets_record(step) else None
        before = self._objective.non_finite_values
        step = (self._corrector.step() if self._corrector else None) or self._frank_wolfe_step()
        if self._objective.non_finite_values > before:
            self._last_non_finite = self.iterations
        return step

    def _frank_wolfe_step(self) -> Step | None:
        gap = self._certify(self.iterate).gap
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

    def _failure(self) -> Status:
        blocked = self._last_non_finite >= self.iterations - 3
        return Status.NON_FINITE if blocked else Status.STALLED

    def _announce(self) -> bool:
        """Print, log and call back. Returns whether the callback asked to stop."""
        callback = self._settings.callback
        if not (self._report.wants_rows or callback):
            return False
        entries = self._describe()
        entries.update(
            iteration=self.iterations, step_kind=self._last.kind if self._last else "start"
        )
        self._report.row(**entries)
        try:
            if callback:
                callback(IterationState(**entries | {"point": _read_only(self.iterate.point)}))
        except StopIteration:
            return True
        return False

    def _describe(self) -> dict[str, Any]:
        iterate = self.iterate
        answer = self._certify(iterate) if iterate.is_sound() else None
        return {
            "point": iterate.point,
            "cost": iterate.cost,
            "gradient_norm": iterate.gradient_norm,
            "gap": answer.gap if answer else math.nan,
            "gap_bound": answer.gap_bound if answer else None,
            "step_size": self._last.length if self._last else 0.0,
        }

    @property
    def point(self) -> Point:
        return self.iterate.point

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def reason(self) -> str:
        seconds = time.time() - self._began
        when = f"after {self.iterations} iterations, {seconds:.2f} seconds"
        text = f"Terminated - {self.status.value} {when}."
        if self.status is not Status.STALLED:
            return text
        gap, bound = self._certify(self.iterate)[2:]
        if gap < 0 or (bound is not None and gap < 1e-3 * bound):
            return f"{text} The oracle's vertex does not descend, or no longer does."
        return f"{text} Steps have become too short to help: rounding, or a wrong gradient."

    def result(self) -> FrankWolfeResult:
        return FrankWolfeResult(
            **self._describe(),
            iterations=self.iterations,
            status=self.status,
            stopping_criterion=self.reason,
            cost_evaluations=self._objective.cost_evaluations,
            gradient_evaluations=self._objective.gradient_evaluations,
            time=time.time() - self._began,
            log=self._report.log,
        )


def _plain(value: object) -> object:
    return repr(value) if callable(value) else value


def _read_only(point: Point) -> Point:
    if isinstance(point, list):
        return tuple(map(_read_only, point))
    point = copy.deepcopy(point)
    if isinstance(point, np.ndarray):
        point.flags.writeable = False
    return point
