"""Steps that cost one gradient: quasi-Newton ones where they are feasible, else projected ones."""

from collections import deque

from ..oracles.interval.bounds import Interval
from ..oracles.region import Face, Region
from ..problems.iterates import Iterate, Move, Step
from .interval_steps import IntervalSteps
from .line_search import Backtracking
from .mirror import MirrorSteps
from .projected import FreeSteps, GeodesicSteps, ProductSteps, ProjectedSteps
from .quasi_newton import QuasiNewton

#: Projected steps can touch a bound that a mean's Newton step would clear, so try one this often.
_RETRY = 3


class CheapSteps:
    """An unconstrained step is tried unless the last step was held back by a corner of the set.

    For our means, whose Hessian products are cheap, that step is their own Newton step.
    """

    def __init__(self, region: Region, start: Iterate) -> None:
        self._region, self._iterate, self._mean = region, start, start.objective.mean
        self._projected = _projected_steps(region, start)
        self._model = QuasiNewton()
        self._face: Face | None = None
        self._unseen = deque([start], maxlen=2)
        self._search = Backtracking(window=10)
        self._least_residual = float("inf")
        self._failed, self._count = False, 0

    def observe(self, step: Step) -> None:
        self._iterate = step.end
        self._unseen.append(step.end)
        before = self._face
        if self._region.is_smooth:
            self._face = self._region.face(step.end.frame, step.end.gradient)
        if self.is_clear and not self._mean and (before is None) == (self._face is None):
            self._model.observe(step, (before, self._face))
        else:
            self._model.forget()

    def propose(self) -> Move:
        self._count += 1
        again = self._mean and self._count % _RETRY == 0
        if (self.is_clear or again) and not self._failed and (move := self._unconstrained()):
            return move
        self._failed = False
        self._catch_up()
        return Move("projected", self._iterate, *self._projected.propose())

    def take(self, move: Move) -> Step | None:
        if move.kind == "newton" and (step := self._halves_residual(move)):
            self._search.forget()
            return step
        step = self._search(move, monotone=move.kind != "projected")
        if step and (step.end is move.at(1.0) or self._holds(step.end)):
            return step
        self._model.forget()
        self._search.forget()
        self._failed = True
        return None

    @property
    def is_clear(self) -> bool:
        return self._region.can_test and (self._region.is_smooth or not self._projected.touched)

    def _halves_residual(self, move: Move) -> Step | None:
        """On graded data the cost cannot see the small channels, but the residual can."""
        assert self._mean is not None
        self._least_residual = min(self._least_residual, self._mean._residual(move.origin.point))
        step = move.step(1.0)
        if step and self._mean._residual(step.end.point) < self._least_residual / 2:
            return step
        return None

    def _unconstrained(self) -> Move | None:
        iterate = self._iterate
        if self._mean:
            move = Move("newton", iterate, *self._mean._newton_step(iterate.frame))
        else:
            if not self._region.is_whole:
                self._catch_up()
            if not self._model.ready or self._projected.rescaled:
                return None
            move = self._model.propose(iterate, self._face)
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
        return iterate is not None and not self._region.violation(iterate.point)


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
    image = iterate.hessian(frame.join([float(i == index) * part for i, part in enumerate(parts)]))
    curvature = factor.norm(frame.split(image)[index]) / factor.norm(parts[index])
    slopes = sum(f.norm(part) * f.stride for f, part in zip(frame.factors, parts, strict=True))
    return 1 / max(curvature, slopes / factor.stride**2)
