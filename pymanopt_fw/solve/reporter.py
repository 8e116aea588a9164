"""What a run says: printed and logged in Pymanopt's formats, to a callback, and as its result."""

import copy
import math
import time
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer
from pymanopt.tools.printer import ColumnPrinter

from ..geometry.frame import Point
from ..geometry.manifolds import some_point
from ..oracles.region import Region
from ..problems.iterates import Iterate, Step
from ..steps.certificate import Certificate
from ..steps.state import State
from .result import FrankWolfeResult, IterationState, Status
from .verdict import Verdict

_COLUMNS = {
    "iteration": ("Iteration", "d"),
    "cost": ("Cost", "+.16e"),
    "gradient_norm": ("Gradient norm", ".8e"),
    "residual": ("Residual", ".3e"),
    "gap": ("Gap", ".3e"),
    "gap_bound": ("Gap bound", ".3e"),
    "violation": ("Violation", ".3e"),
    "step_kind": ("Step", "s"),
}


class Table:
    """Prints rows. The first one sets the columns."""

    _printer: ColumnPrinter | None = None

    def __call__(self, **entries: Any) -> None:
        values = [float("nan") if value is None else value for value in entries.values()]
        if self._printer is None:
            columns = [_COLUMNS[key] for key in entries]
            self._printer = ColumnPrinter(columns=columns, placeholder_values=values)
            self._printer.print_header()
        self._printer.print_row(values)


class Output:
    """One run's output."""

    def __init__(self, optimizer: Optimizer, parameters: dict[str, Any]) -> None:
        # Pymanopt keeps the log on the optimizer. A copy lets one optimizer serve many threads.
        self._owner = copy.copy(optimizer)
        self._owner._initialize_log(optimizer_parameters=parameters)
        self._verbosity = optimizer._verbosity
        self.show = Table()
        self.log = self._owner._log
        self.shows, self.records = self._verbosity >= 2, optimizer._log_verbosity >= 1
        if self._verbosity >= 1:
            print("Optimizing...")

    def record(self, **entries: Any) -> None:
        self._owner._add_log_entry(**entries)

    def note(self, iteration: int, notes: list[str]) -> None:
        """Empty a list of the reasons for which steps have given up."""
        for text in notes:
            if self.records:
                self.log.setdefault("notes", []).append((iteration, text))
            if self.shows:
                print(text)
        notes.clear()

    def finish(self, reason: str) -> None:
        if self._verbosity >= 1:
            print(reason, end="\n\n")


class Reporter:
    """``is_heard`` says whether anyone is told of the iterates, which costs a bound at each."""

    def __init__(
        self, optimizer: Optimizer, settings: dict[str, Any], certificate: Certificate, began: float
    ) -> None:
        # Functions as text, so that a result pickles whatever the oracle is.
        parameters = {k: repr(v) if callable(v) else v for k, v in settings.items()}
        self._output = output = Output(optimizer, parameters)
        self._callback, self.certificate, self._began = settings["callback"], certificate, began
        self.is_heard = bool(output.shows or output.records or self._callback)

    def report(self, state: State, iteration: int) -> bool:
        """Returns whether the callback asked to stop."""
        iterate, output = state.iterate, self._output
        output.note(iteration - 1, iterate.objective.notes)
        kind = state.step.kind if state.step else "start"
        if output.shows:
            # The gradient's norm would mislead: it is not small at an answer on the boundary.
            error = {"gap_bound": self.certificate.bound(iterate)}
            if error["gap_bound"] is None:
                error = {"gap": self.certificate.vertex(iterate).gap}
            output.show(iteration=iteration, cost=iterate.cost, **error, step_kind=kind)
        if not (output.records or self._callback):
            return False
        entries = self._describe(iterate, state.step, self.certificate.bound(iterate))
        entries.update(iteration=iteration, step_kind=kind)
        output.record(**entries)
        try:
            if self._callback:
                self._callback(IterationState(**entries | {"point": _read_only(entries["point"])}))
        except StopIteration:
            return True
        return False

    def finish(self, verdict: Verdict, iterations: int) -> None:
        self._output.note(iterations, verdict.iterate.objective.notes)
        self._output.finish(self._sentence(verdict, iterations))

    def result(self, verdict: Verdict, region: Region, iterations: int) -> FrankWolfeResult:
        iterate, objective = verdict.iterate, verdict.iterate.objective
        bound, active = None, {}
        if verdict.has_bound:
            self.certificate.vertex(iterate)  # finding it may improve the bound
            bound = self.certificate.bound(iterate, verdict.is_bound_local)
            if bound is not None and verdict.status is Status.UNBOUNDED:
                bound = math.inf  # so far out, the gradient may be rounding alone
            active = region.active(iterate.frame, iterate.gradient, objective.view)
        return FrankWolfeResult(
            **self._describe(iterate, verdict.last_step, bound),
            active=active,
            iterations=iterations,
            status=verdict.status,
            stopping_criterion=self._sentence(verdict, iterations),
            cost_evaluations=objective.cost_evaluations,
            gradient_evaluations=objective.gradient_evaluations,
            hessian_evaluations=objective.hessian_evaluations,
            time=time.time() - self._began,
            log=self._output.log,
            rank=verdict.rank,
            _singular=verdict.singular,
        )

    def _describe(self, iterate: Iterate, step: Step | None, bound: float | None) -> dict[str, Any]:
        return {
            "point": iterate.objective.view.theirs(iterate.point),
            "cost": iterate.cost,
            "gradient_norm": iterate.gradient_norm,
            "gap": self.certificate.vertex(iterate).gap if iterate.is_sound() else math.nan,
            "gap_bound": bound,
            "step_size": step.length if step else 0.0,
        }

    def _sentence(self, verdict: Verdict, iterations: int) -> str:
        when = f"after {iterations} iterations, {time.time() - self._began:.2f} seconds"
        outcome = verdict.singular or verdict.status.value
        return f"Terminated - {outcome} {when}. {verdict.note}".rstrip()


def unstarted(optimizer: Optimizer, problem: Problem, began: float) -> dict[str, Any]:
    """The fields of a result, if time ran out before any feasible point was found."""
    output, seconds = Output(optimizer, {}), time.time() - began
    sentence = (
        f"Terminated - {Status.MAX_TIME.value} after 0 iterations, {seconds:.2f} seconds. No "
        "feasible point had been found yet, so the point is NaN. Raise max_time."
    )
    output.finish(sentence)
    return {
        **dict.fromkeys(("cost", "gradient_norm"), math.nan),
        **dict.fromkeys(("iterations", "cost_evaluations", "gradient_evaluations", "step_size"), 0),
        "point": _unknown(some_point(problem.manifold)),
        "status": Status.MAX_TIME,
        "stopping_criterion": sentence,
        "time": seconds,
        "log": output.log,
    }


def _unknown(point: Point) -> Point:
    return list(map(_unknown, point)) if isinstance(point, list | tuple) else point * math.nan


def _read_only(point: Point) -> Point:
    if isinstance(point, list):
        return tuple(map(_read_only, point))
    point = copy.deepcopy(point)
    if isinstance(point, np.ndarray):
        point.flags.writeable = False
    return point
