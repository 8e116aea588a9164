"""The minimisation within a round."""

import time
from functools import partial
from typing import NamedTuple

from pymanopt import Problem
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from ...geometry.frame import Frame, Point
from ...optimizers.frank_wolfe import FrankWolfe
from ...oracles.adapter import OwnOracle, bind
from ...oracles.free import FreeRegion
from ...oracles.product import ProductOracle
from ...oracles.set import Region
from ...problems.iterates import Iterate
from ...problems.objective import Objective
from ...steps.line_search import Backtracking
from ...steps.progress import Stall
from ...steps.quasi_newton import QuasiNewton
from ...steps.state import State
from ..divergence import is_extreme
from ..result import Status
from ..run import Run
from ..tolerance import DIGITS, Digits

#: The rounding error of a matrix that is collapsing. Only interior steps follow it quickly.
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
        self._options, self._objective, manifold = options, objective, objective.manifold
        self._oracle = options._oracle or _Whole(is_fenced=True)
        self.region = bind(options._oracle or _Whole(is_fenced=False), manifold)
        self._can_travel = options._oracle is None

    def __call__(self, problem: Problem, frame: Frame, aim: Aim, is_last: bool) -> Found:
        """Only the last round need prove anything. Until then, cheap steps do."""
        iterate = Iterate(Objective(problem), frame)
        if self._can_travel and aim.steps <= _CREEPING and iterate.is_sound():
            iterate, status, count = self._travel(iterate, aim.gain, aim.steps)
            if not is_last:
                return Found(iterate.point, iterate.cost, status, count)
        optimizer = FrankWolfe(
            self._oracle,
            verbosity=0,
            max_iterations=aim.steps,
            max_time=self._objective.deadline - time.time(),
            max_cost_evaluations=self._spare_evaluations(),
        )
        share = DIGITS if self.region.has_models else aim.share  # a solver is exact at no more cost
        run = Run(optimizer, problem, iterate.point, partial(Digits, share=share))
        verdict = run.solve()
        self._count(run.objective)
        end, count = verdict.iterate, run._stopping.iterations
        return Found(end.point, end.cost, verdict.status, count, verdict.converged)

    def _travel(self, iterate: Iterate, gain: float, steps: int) -> tuple[Iterate, Status, int]:
        """Quasi-Newton steps, until one promises less than this gain."""
        objective, stall, status, count = iterate.objective, Stall(), Status.CONVERGED, 0
        model, search = QuasiNewton(), Backtracking(0)
        while -(move := model.propose(iterate)).slope > gain and (step := search(move)):
            iterate, count = step.end, count + 1
            model.observe(step)
            self._count(objective)
            if stall(State(iterate, step)):
                break
            self._can_travel = not (is_collapsing(iterate.frame) or is_extreme(iterate.frame))
            is_spent = self._spare_evaluations() <= 0 or time.time() > self._objective.deadline
            if count >= steps or is_spent or not self._can_travel:
                status = Status.MAX_ITERATIONS
                break
        self._count(objective)
        return iterate, status, count

    def _spare_evaluations(self) -> float:
        return self._options._max_cost_evaluations - self._objective.cost_evaluations

    def _count(self, inner: Objective) -> None:
        self._objective.cost_evaluations += inner.cost_evaluations
        self._objective.gradient_evaluations += inner.gradient_evaluations
        inner.cost_evaluations = inner.gradient_evaluations = 0


def has_edge(frame: Frame) -> bool:
    """Whether a factor is positive, so that a point can vanish while its gradient does too."""
    return any(factor.has_chords and not factor.has_units for factor in frame.factors)


def is_collapsing(frame: Frame) -> bool:
    return any(f.rounding_error > _COLLAPSING for f in frame.factors if not f.has_units)


class _Whole(OwnOracle):
    """The whole manifold as a set. A fence at zero shows a slope that a vanishing entry hides."""

    def __init__(self, is_fenced: bool) -> None:
        self._is_fenced = is_fenced

    def _region(self, manifold: Manifold) -> Region:
        region: Region = FreeRegion(manifold)
        if isinstance(manifold, Product):
            region = ProductOracle([None] * len(manifold.manifolds))._region(manifold)
        return region.fenced if self._is_fenced else region
