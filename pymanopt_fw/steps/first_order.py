"""Steps that cost one gradient: quasi-Newton ones where they are feasible, else projected ones."""

from functools import cache, partial

from ..geometry.frame import ScaledFrame
from ..geometry.interval import Interval
from ..oracles.region import Face, Region
from ..problems.iterates import Iterate, Move, Step
from ..problems.structured import Model
from .interval import IntervalSteps
from .line_search import Backtracking
from .mirror import MirrorSteps
from .projected import FreeSteps, GeodesicSteps, NoSteps, ProductSteps, ProjectedSteps
from .quasi_newton import QuasiNewton
from .state import State, Steps


def first_order_steps(iterate: Iterate, region: Region) -> Steps:
    projection, search = _projected_steps(region, iterate), Backtracking(window=10)
    model = iterate.objective.own_model() or _QuasiNewtonWithin(region, projection)

    def is_clear() -> bool:
        """Whether no corner of the set held the last projected step back."""
        return region.can_test and (region.is_smooth or not projection.touched)

    def propose(iterate: Iterate) -> Move:
        move = _if_feasible(region, model.propose(iterate, is_clear()))
        return move or Move("projected", iterate, *projection.propose())

    def take(move: Move) -> Step | None:
        step = model.accept(move) or search(move, monotone=move.kind != "projected")
        return step if step and (step.end is move.at(1.0) or _is_in(region, step.end)) else None

    projection.observe(iterate.frame, iterate.gradient)
    next_move = cache(partial(propose, iterate))
    if any(factor.has_units for factor in iterate.frame.factors):
        yield State(iterate, None, True, next_move)  # there, the gap alone does not judge a start
    while not projection.failing:
        step = take(move := next_move())
        if step is None and move.kind != "projected":
            model.forget()
            step = take(Move("projected", iterate, *projection.propose()))
        if step is None:
            return
        iterate = step.end
        projection.observe(iterate.frame, iterate.gradient)
        model.observe(step, is_clear())
        next_move = cache(partial(propose, iterate))
        yield (
            State(iterate, step, False)
            if projection.failing
            else State(iterate, step, True, next_move)
        )


class _QuasiNewtonWithin(Model):
    """L-BFGS inside the set, or along a smooth boundary."""

    def __init__(self, region: Region, projection: ProjectedSteps) -> None:
        self._region, self._projection, self._model = region, projection, QuasiNewton()
        self._face: Face | None = None

    def propose(self, iterate: Iterate, is_clear: bool) -> Move | None:
        # It works in the manifold's metric, so it gives way if a better one has been found.
        if is_clear and self._model.ready and not self._projection.rescaled:
            return self._model.propose(iterate, self._face)
        return None

    def observe(self, step: Step, is_clear: bool) -> None:
        before = self._face
        if self._region.is_smooth:
            self._face = self._region.face(step.end.frame, step.end.gradient)
        if is_clear and (before is None) == (self._face is None):
            self._model.observe(step, (before, self._face))
        else:
            self.forget()

    def forget(self) -> None:
        self._model.forget()


def _is_in(region: Region, iterate: Iterate | None) -> bool:
    return iterate is not None and region.contains(iterate.point)


def _if_feasible(region: Region, move: Move | None) -> Move | None:
    return move if move and _is_in(region, move.at(1.0)) else None


def _projected_steps(region: Region, start: Iterate, index: int = 0) -> ProjectedSteps:
    if region.parts:
        return ProductSteps([_projected_steps(p, start, i) for i, p in enumerate(region.parts)])
    if region.solves_models:
        return NoSteps()
    if isinstance(region.form, Interval):
        return IntervalSteps(region.form, alone=len(start.frame.factors) == 1)
    if region.form:
        return MirrorSteps(region.form)
    if region.is_whole:
        return FreeSteps(lambda: _first_ratio(start, index) if region.is_free else 0.0)
    is_scaled = isinstance(start.frame.factors[index], ScaledFrame)
    return GeodesicSteps(region, lambda: _first_ratio(start, index) if is_scaled else 0.0)


def _first_ratio(iterate: Iterate, index: int) -> float:
    """Newton's along one factor's gradient, or that of steepest descent if the cost is flatter."""
    frame, parts = iterate.frame, iterate.frame.split(iterate.gradient)
    factor = frame.factors[index]
    if not factor.norm(parts[index]):
        return 0.0
    image = iterate.hessian(frame.join([float(i == index) * part for i, part in enumerate(parts)]))
    curvature = factor.norm(frame.split(image)[index]) / factor.norm(parts[index])
    slopes = iterate.sensitivity + factor.norm(parts[index]) * factor.trial_length
    return 1 / max(curvature, slopes / factor.trial_length**2)
