"""One run of ``AugmentedLagrangian``: the order of its steps, its limits and its result."""

import time
from collections.abc import Iterator

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ...geometry.frame import Point
from ...geometry.manifolds import is_finite
from ...inputs.clock import grace, within
from ...oracles.adapter import read_start
from ...oracles.region import Region
from ...oracles.set import ActiveConstraint
from ...problems.constraints import Term, weighted
from ...problems.iterates import Iterate
from ...problems.lagrangian import Lagrangian, Site
from ...problems.objective import Objective
from ..gradient_check import check_gradient
from ..reporter import Output
from ..result import LagrangianResult, Status
from ..start import first_iterate
from ..stopping import limit_reached
from .descent import Descent
from .newton import newton_steps, price
from .rounds import Rounds
from .rows import Rows
from .state import Progress, State

#: Newton steps are tried from so many points at most, before the rounds go on alone.
_TRIES = 3
#: Tolerances depend on the start, so a run begins afresh, at most _LEGS times, when a vector has
#: shrunk to _SHRUNK of its start.
_LEGS, _SHRUNK = 4, 1e-6
#: A start without a finite derivative moves this share of the way to the default one.
_ASIDE = 1e-3
#: Hand-written gradients are checked at each power of two from this iteration on, and at the end.
_PATIENCE = 4
#: A cost has no least value if it has fallen this many times its first gain, and its gains have
#: grown tenfold within so many steps.
_ENDLESS, _GROWING = 1e20, 20
_JUDGED = Status.CONVERGED, Status.STALLED, Status.INFEASIBLE, Status.MAX_ITERATIONS

_NOTES = {
    Status.STALLED: (
        "No step helps, but the point is not proved optimal. Check that the functions are smooth, "
        "and that the gradients of the constraints at their limits are independent."
    ),
    Status.NON_FINITE: "Pass an initial_point at which the cost and the constraints are finite.",
    Status.UNBOUNDED: "Add a constraint that limits the point.",
    Status.INFEASIBLE: "Loosen the constraints, or try another initial_point.",
}
_WRONG_GRADIENT = (
    "The gradient of {} disagrees with its values, so the point may be wrong. Mend it, or let a "
    "backend derive it."
)


class LagrangianRun:
    """Call ``solve`` once."""

    def __init__(self, optimizer: Optimizer, problem: Problem, start: Point | None) -> None:
        self._options, self._began = optimizer, time.time()
        self._objective = objective = Objective(problem)
        with grace():
            self._descent = Descent(optimizer, objective)
            self._region = region = self._descent.region
            objective.penalty = region.penalty
            start = _default_start(region, problem) if start is None else read_start(region, start)
        lagrangian = Lagrangian(objective, problem, optimizer._constraints, start)
        self._start = Site(lagrangian, Iterate.at(objective, start))
        self._output = Output(optimizer, {"oracle": repr(optimizer._oracle)})
        self._iterations, self._status = 0, Status.NON_FINITE
        self._costs: list[float] = []

    def solve(self) -> LagrangianResult:
        with np.errstate(all="ignore"):
            self._report(state := _first_state(self._start))
            steps = self._steps(state)
            while not (status := self._stop(state)):
                if not (following := next(steps, None)):
                    return self._result(state, self._status)
                self._iterations += 1
                self._report(state := following)
            return self._result(state, status)

    def _steps(self, state: State) -> Iterator[State]:
        """A run's tolerances remember its start, so one that has shrunk far goes on afresh."""
        for spare in reversed(range(_LEGS)):
            first = state.site
            for each in self._leg(state):
                state = each
                is_stale = spare and _has_shrunk(first, state.site)
                yield state._replace(is_optimal=False) if is_stale else state
                if state.is_optimal:
                    break
            if self._status is Status.UNBOUNDED or not _has_shrunk(first, state.site):
                return
            state = _first_state(Site(first.lagrangian, Iterate(self._objective, state.site.frame)))

    def _leg(self, state: State) -> Iterator[State]:
        """Newton steps where they suit, and a round whenever they fail."""
        site, region = state.site, self._region
        if np.isfinite(site.values).all() and not is_finite(state.gradient):  # it may be nearby
            way = site.frame.retraction(site.frame.way(region.start()))
            state = _first_state(site.moved(region.restore(way(_ASIDE))) or site)
        if not (np.isfinite(site.values).all() and is_finite(state.gradient)):
            return
        progress, rounds, tries, due = Progress(site.cost), None, _TRIES, price(site, region)
        while not (rounds and rounds.status):
            if tries and self._objective.gradient_evaluations >= due:
                tries, due = tries - 1, due and due + self._objective.gradient_evaluations
                try:
                    state = yield from newton_steps(state, region, progress)
                except np.linalg.LinAlgError as error:
                    self._objective.notes.append(f"Newton steps gave up. {error}")
                if far := not state.is_optimal and self._runaway():
                    self._status = Status.UNBOUNDED
                    yield far
                    return
            if not rounds:
                rounds = Rounds(state, self._descent, progress)
            elif state.is_optimal:
                rounds.begin(state)
            yield (state := rounds.take())
        self._status = rounds.status

    def _runaway(self) -> State | None:
        """A feasible point that shows Newton's steps to have been following a curve without end."""
        (site, weights, gradient, *_), costs = self._last, self._costs
        gains = -np.diff(costs[-_GROWING - 1 :])
        if len(gains) < _GROWING or not costs[0] - site.cost > _ENDLESS * abs(costs[0] - costs[1]):
            return None
        if not gains[_GROWING // 2 :].sum() > 10 * abs(gains[: _GROWING // 2].sum()):
            return None
        far = Rows(site, weights, self._region).restored(site, gradient, weights != 0)
        is_low = far and far.cost < (costs[0] + site.cost) / 2
        return self._last._replace(site=far) if far and is_low else None

    def _stop(self, state: State) -> Status | None:
        site, least = state.site, self._options._min_gradient_norm
        if state.is_optimal or (
            least and _row(state)["gradient_norm"] < least and site.is_feasible
        ):
            return Status.CONVERGED
        is_due = self._iterations >= _PATIENCE and self._iterations.bit_count() == 1
        if is_due and self._wrong_gradient(state):
            return Status.STALLED
        is_short = 0 < state.length < self._options._min_step_size
        limit = limit_reached(self._options, self._objective, self._iterations)
        return limit or (Status.STALLED if is_short else None)

    def _report(self, state: State) -> None:
        self._last = state
        self._output.note(self._iterations - 1, self._objective.notes)
        self._costs.append(state.site.cost)
        self._output.record(iteration=self._iterations, point=state.site.point, **_row(state))
        if self._output.shows:
            self._output.show(iteration=self._iterations, **_row(state))

    def _wrong_gradient(self, state: State) -> str | None:
        """The name of a function whose hand-written gradient disagrees with it."""
        site, lagrangian, start = state.site, state.site.lagrangian, self._start
        for term in lagrangian.terms:
            if Objective(term.problem).has_written_gradient:
                weights = state.weights if term.own(state.weights).any() else 1 + 0 * state.weights
                iterate = Iterate(weighted([term], weights), site.frame)
                with within(np.inf):  # its verdict on each function is needed, however late
                    found = check_gradient(self._region, iterate, [start.point])
                if any(multiple != 1 for multiple in found.multiples):
                    return term.name
        return None

    def _result(self, state: State, status: Status) -> LagrangianResult:
        site, seconds, note = state.site, time.time() - self._began, _NOTES.get(status, "")
        if status in _JUDGED and (name := self._wrong_gradient(state)):
            status, note = Status.STALLED, _WRONG_GRADIENT.format(name)
        elif status is not Status.NON_FINITE and not site.is_feasible:
            note = f"{_worst(site)} {note}"
        sentence = f"{status.value} after {self._iterations} iterations, {seconds:.2f} seconds."
        self._output.finish(sentence := f"Terminated - {sentence} {note}".rstrip())
        active = {}
        if is_finite(state.gradient):
            active = self._region.active(site.frame, state.gradient, self._objective.view)
        holds = site.lagrangian.is_equality | (state.weights > 0) | (site.values >= -site.rounding)
        for term in site.lagrangian.terms[1:]:
            if number := int(term.own(holds).sum()):
                pull = term.own(state.weights)
                active[term.name] = ActiveConstraint(number, pull if pull.ndim else float(pull))
        return LagrangianResult(
            **_row(state),
            point=site.point,
            status=status,
            active=active,
            iterations=self._iterations,
            stopping_criterion=sentence,
            time=seconds,
            step_size=state.length,
            cost_evaluations=self._objective.cost_evaluations,
            gradient_evaluations=self._objective.gradient_evaluations,
            log=self._output.log,
        )


def _default_start(region: Region, problem: Problem) -> Point:
    objective = weighted([Term.of_cost(problem)], np.ones(1))  # a constant has a gradient there
    objective.penalty = region.penalty
    return first_iterate(region, objective, None, region.can_project, True).point


def _has_shrunk(first: Site, last: Site) -> bool:
    pairs = zip(first.frame.factors, last.frame.factors, strict=True)
    return any(
        a.has_units and np.abs(b.point).max() < _SHRUNK * np.abs(a.point).max() for a, b in pairs
    )


def _first_state(site: Site) -> State:
    weights = site.lagrangian.cost_alone
    return State(site, weights, site.lagrangian.gradient(site.frame, weights))


def _row(state: State) -> dict[str, float]:
    site = state.site
    slope = site.frame.norm(state.gradient) if is_finite(state.gradient) else np.nan
    violation = float(np.abs(site.excess).max())
    return {"cost": site.cost, "gradient_norm": slope, "violation": violation}


def _worst(site: Site) -> str:
    """The row that is most roundings past its limit."""
    worst = int(np.nan_to_num(np.abs(site.excess) / site.rounding).argmax())
    term = next(term for term in site.lagrangian.terms if worst < term.place.stop)
    entry = list(map(int, np.unravel_index(worst - term.place.start, term.shape)))
    where = f", at entry {entry}" * bool(entry)
    return f"The worst is {term.name}{where}, by {abs(site.values[worst]):.2g}."
