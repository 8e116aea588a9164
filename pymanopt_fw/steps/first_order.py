"""Steps that cost one gradient: quasi-Newton ones where they are feasible, else projected ones."""

from collections import deque

from ..geometry.interval import Interval
from ..oracles.region import Face, Region
from ..problems.iterates import Iterate, Move, Step
from .interval import IntervalSteps
from .line_search import Backtracking
from .mirror import MirrorSteps
from .projected import FreeSteps, GeodesicSteps, ProductSteps, ProjectedSteps
from .quasi_newton import QuasiNewton


class CheapSteps:
    """An unconstrained step is tried unless the last step was held back by a corner of the set."""

    def __init__(self, region: Region, start: Iterate) -> None:
        self._region, self._iterate = region, start
        self._projected = _projected_steps(region, start)
        self._model = QuasiNewton()
        self._face: Face | None = None
        self._unseen = deque([start], maxlen=2)
        self._search = Backtracking(window=10)
        self._failed = False

    def observe(self, step: Step) -> None:
        self._iterate = step.end
        self._unseen.append(step.end)
        self._learn(step)

    def propose(self) -> Move:
        if (move := self._unconstrained()) and (move := self._feasible_part(move)):
            return move
        self._failed = False
        self._catch_up()
        return Move("projected", self._iterate, *self._projected.propose())

    def take(self, move: Move) -> Step | None:
        step = self._search(move, monotone=move.kind != "projected")
        if step and (step.end is move.at(1.0) or self._holds(step.end)):
            return step
        self._model.forget()
        self._search.forget()
        self._failed = True
        return None

    @property
    def are_newtons(self) -> bool:
        """Whether these are Newton steps at present, so that the interior method adds nothing."""
        return False

    @property
    def are_failing(self) -> bool:
        if self._iterate.objective.is_linear or not (
            self._region.is_whole or isinstance(self._projected, IntervalSteps)
        ):
            self._catch_up()
        return self._projected.failing

    @property
    def _is_clear(self) -> bool:
        return self._region.can_test and (self._region.is_smooth or not self._projected.touched)

    def _learn(self, step: Step) -> None:
        before = self._face
        if self._region.is_smooth:
            self._face = self._region.face(step.end.frame, step.end.gradient)
        if self._is_clear and (before is None) == (self._face is None):
            self._model.observe(step, (before, self._face))
        else:
            self._model.forget()

    def _unconstrained(self) -> Move | None:
        if self._failed or not self._is_clear:
            return None
        if not self._region.is_whole:
            self._catch_up()
        if not self._model.ready or self._projected.rescaled:
            return None
        return self._model.propose(self._iterate, self._face)

    def _feasible_part(self, move: Move) -> Move | None:
        if self._holds(move.at(1.0)):
            return move
        # Down a long valley, stopping at the edge beats projecting, which leaves the valley.
        end = self._region.exit_time(move.curve) if move.at(1.0) else 1.0
        return move if 1e-6 < end < 1 and self._holds((move := move.until(end)).at(1.0)) else None

    def _catch_up(self) -> None:
        # Put off until needed, so that a run of unconstrained steps pays nothing for it.
        while self._unseen:
            iterate = self._unseen.popleft()
            self._projected.observe(iterate.frame, iterate.gradient)

    def _holds(self, iterate: Iterate | None) -> bool:
        return iterate is not None and self._region.contains(iterate.point)


def _projected_steps(region: Region, start: Iterate, index: int = 0) -> ProjectedSteps:
    if region.parts:
        return ProductSteps([_projected_steps(p, start, i) for i, p in enumerate(region.parts)])
    if isinstance(region.form, Interval):
        return IntervalSteps(region.form, alone=len(start.frame.factors) == 1)
    if region.form:
        return MirrorSteps(region.form)
    if region.is_whole:
        return FreeSteps(lambda: _first_ratio(start, index) if region.is_free else 0.0)
    return GeodesicSteps(region)


def _first_ratio(iterate: Iterate, index: int) -> float:
    """Newton's along one factor's gradient, or that of steepest descent if the cost is flatter."""
    frame, parts = iterate.frame, iterate.frame.split(iterate.gradient)
    factor = frame.factors[index]
    if not factor.norm(parts[index]):
        return 0.0
    image = iterate.hessian(frame.join([float(i == index) * part for i, part in enumerate(parts)]))
    curvature = factor.norm(frame.split(image)[index]) / factor.norm(parts[index])
    slopes = iterate.sensitivity + factor.norm(parts[index]) * factor.stride
    return 1 / max(curvature, slopes / factor.stride**2)
