"""Steps that cost one gradient: quasi-Newton ones where they are feasible, else projected ones."""

import math
from functools import cache, partial

from ..geometry.frame import Curve, Frame, Vector
from ..oracles.projected import GeodesicSteps, ProjectedSteps
from ..oracles.region import Region
from ..oracles.set import Set
from ..problems.iterates import Iterate, Move, Step
from ..problems.scale import curvatures
from .line_search import Backtracking
from .quasi_newton import QuasiNewton
from .state import State, Steps


def first_order_steps(iterate: Iterate, region: Region, other: Iterate | None = None) -> Steps:
    """Each part of the region finds its own step length, so their units need not agree.

    ``other`` is a feasible point that gives a first secant.
    """
    if not region.can_project:
        return
    parts, model, search = _steps_of_parts(iterate, region), QuasiNewton(), Backtracking(window=10)

    def observe(iterate: Iterate) -> None:
        frames, slopes = region.frames(iterate.frame), region.split(iterate.gradient)
        for part, frame, slope in zip(parts, frames, slopes, strict=True):
            part.observe(frame, slope)

    def projected(iterate: Iterate) -> Move:
        ways, curves = zip(*(part.propose() for part in parts), strict=True)
        way = region.vector(iterate.frame, ways)
        return Move("projected", iterate, way, lambda t: region.join([at(t) for at in curves]))

    def is_feasible(end: Iterate | None) -> bool:
        return end is not None and region.contains(end.point)

    def propose(iterate: Iterate) -> Move:
        # L-BFGS works in the manifold's metric, so it gives way if a better one has been found.
        is_ready = model.ready and not any(part.has_own_metric for part in parts)
        move = model.propose(iterate) if is_ready else None
        return move if move and is_feasible(move.at(1.0)) else projected(iterate)

    def take(move: Move) -> Step | None:
        step = search(move, monotone=move.kind != "projected")
        return step if step and (step.end is move.at(1.0) or is_feasible(step.end)) else None

    if other and other.is_sound():
        observe(other)
    observe(iterate)
    next_move = cache(partial(propose, iterate))
    if any(factor.has_units for factor in iterate.frame.factors):
        # In a flat space, the gap alone cannot judge a start.
        yield State(iterate, next_move=next_move)
    while not any(part.failing for part in parts):
        step = take(move := next_move())
        if step is None and move.kind != "projected":
            model.forget()
            step = take(projected(iterate))
        if step is None:
            return
        observe(iterate := step.end)
        if region.can_test and not any(part.touched for part in parts):
            model.observe(step)
        else:
            model.forget()
        next_move = cache(partial(propose, iterate))
        can_go_on = not any(part.failing for part in parts)
        yield State(iterate, step, can_go_on, next_move if can_go_on else None)


def second_point(region: Region, start: Iterate) -> Iterate | None:
    """Where a projection is costly, a look at another feasible point replaces a trial step.

    It shows whether the cost is linear, or one that a single mirror step solves.
    """
    projection = region.parts[0].projection
    if start.frame.factors[0] is not start.frame or not (projection and projection.other):
        return None
    other = Iterate.trial(start.objective, projection.other(start.frame), start.frame)
    return other if other and math.isfinite(other.cost) and other.given is not None else None


def _steps_of_parts(start: Iterate, region: Region) -> list[ProjectedSteps]:
    ratios = cache(partial(_first_ratios, start))

    def steps(index: int, part: Set) -> ProjectedSteps:
        if part.models or not part.projection:
            return _Still()
        nearest, own, *_ = part.projection
        return own() if own else GeodesicSteps(nearest, ratios()[index] if part.is_free else 0.0)

    return [steps(*each) for each in enumerate(region.parts)]


def _first_ratios(iterate: Iterate) -> list[float]:
    """For each factor, 1 over its curvature; or over the slopes, where the cost is flatter."""
    frame = iterate.frame
    bends = curvatures(iterate, [None] * len(frame.factors)).tolist()
    rows = zip(frame.factors, frame.split(iterate.gradient), bends, strict=True)
    return [
        f.trial_length**2 / (max(bend, iterate.sensitivity + f.norm(g) * f.trial_length) or 1.0)
        for f, g, bend in rows
    ]


class _Still(ProjectedSteps):
    """For a part that proximal steps move."""

    touched = True

    def observe(self, frame: Frame, gradient: Vector) -> None:
        self._point, self._gradient = frame.point, gradient

    def propose(self) -> tuple[Vector, Curve]:
        point = self._point
        return 0.0 * self._gradient, lambda t: point
