"""The minimisation within a round."""

from functools import partial
from typing import NamedTuple

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ...geometry.frame import Frame, Point
from ...inputs.clock import seconds_left
from ...oracles.free import fenced
from ...oracles.product import region_of
from ...oracles.region import Region
from ...problems.iterates import Iterate
from ...problems.objective import Objective
from ...steps.line_search import Backtracking
from ...steps.quasi_newton import QuasiNewton
from ...steps.state import Stall, State
from ..divergence import is_extreme
from ..result import Status
from ..run import Run, Settings
from ..stopping import quiet
from ..tolerance import DIGITS, Digits

#: A matrix whose relative rounding error passes this is nearly singular. Only interior steps follow
#: it quickly.
_COLLAPSING = 1e-12
#: A round that may take more steps than this is left to ``FrankWolfe``, which has Newton steps.
_CREEPING = 800


class Aim(NamedTuple):
    """A round ends at this share of the point, or this gain, or after so many steps."""

    share: float
    gain: float
    steps: int


class Found(NamedTuple):
    """``is_audited`` says that the point has passed the test and the audit of ``FrankWolfe``."""

    point: Point
    cost: float
    status: Status
    iterations: int
    is_audited: bool = False


class Descent:
    """Minimises over the oracle's set, and counts the work in the run's ``objective``."""

    def __init__(self, options: Optimizer, objective: Objective) -> None:
        self._options, self._objective = options, objective
        self.region, self._can_travel = self._new_region(), options._oracle is None

    def __call__(self, problem: Problem, frame: Frame, aim: Aim, is_last: bool) -> Found:
        """Only the last round need prove anything. Until then, cheap steps do."""
        iterate = Iterate(Objective(problem), frame)
        if self._can_travel and aim.steps <= _CREEPING and iterate.is_sound():
            iterate, status, count = self._travel(iterate, aim.gain, aim.steps)
            if not is_last:
                return Found(iterate.point, iterate.cost, status, count)
        limits = {"max_iterations": aim.steps, "max_cost_evaluations": self._spare_evaluations()}
        options, region = quiet(self._options, **limits), self._new_region()
        region = region if options._oracle else fenced(region)
        for part in region.parts if self._can_travel else ():
            part.factor = None  # no matrix has collapsed, and a factor of full rank is no help
        share = DIGITS if self.region.has_models else aim.share  # a solver is exact at no more cost
        run = Run(
            options,
            Settings(options._oracle),
            problem,
            iterate.point,
            partial(Digits, share=share),
            region,
        )
        verdict = run.solve()
        self._objective.count(run.objective)
        end, count = verdict.iterate, run.iterations
        return Found(end.point, end.cost, verdict.status, count, verdict.converged)

    def _travel(self, iterate: Iterate, gain: float, steps: int) -> tuple[Iterate, Status, int]:
        """Quasi-Newton steps, until one promises less than this gain."""
        objective, stall, status, count = iterate.objective, Stall(), Status.CONVERGED, 0
        model, search = QuasiNewton(), Backtracking(0)
        while -(move := model.propose(iterate)).slope > gain and (step := search(move)):
            iterate, count = step.end, count + 1
            model.observe(step)
            self._objective.count(objective)
            if stall(State(iterate, step)):
                break
            self._can_travel = not (is_collapsing(iterate.frame) or is_extreme(iterate.frame))
            is_spent = self._spare_evaluations() <= 0 or seconds_left() <= 0
            if count >= steps or is_spent or not self._can_travel:
                status = Status.MAX_ITERATIONS
                break
        self._objective.count(objective)
        return iterate, status, count

    def _new_region(self) -> Region:
        return region_of(self._options._oracle, self._objective.manifold)

    def _spare_evaluations(self) -> float:
        return self._options._max_cost_evaluations - self._objective.cost_evaluations


def has_edge(frame: Frame) -> bool:
    """Whether a factor is positive, so that a point can vanish while its gradient does too."""
    return any(factor.has_chords and not factor.has_units for factor in frame.factors)


def is_collapsing(frame: Frame) -> bool:
    return any(f.rounding_error > _COLLAPSING for f in frame.factors if not f.has_units)
