"""Steps that cost one gradient: quasi-Newton ones where they are feasible, else projected ones."""

from functools import cache, partial

from ..geometry.interval import Interval
from ..oracles.interval.steps import IntervalSteps
from ..oracles.projected import GeodesicSteps, NoSteps, ProductSteps, ProjectedSteps
from ..oracles.set import Region
from ..problems.iterates import Iterate, Move, Step
from ..problems.scale import curvatures
from .line_search import Backtracking
from .mirror import MirrorSteps
from .quasi_newton import QuasiNewton
from .state import State, Steps


def first_order_steps(iterate: Iterate, region: Region) -> Steps:
    projection, model, search = (
        _projected_steps(region, iterate),
        QuasiNewton(),
        Backtracking(window=10),
    )

    def propose(iterate: Iterate) -> Move:
        # L-BFGS works in the manifold's metric, so it gives way if a better one has been found.
        move = model.propose(iterate) if model.ready and not projection.rescaled else None
        return _if_feasible(region, move) or Move("projected", iterate, *projection.propose())

    def take(move: Move) -> Step | None:
        step = search(move, monotone=move.kind != "projected")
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
        if region.can_test and not projection.touched:
            model.observe(step)
        else:
            model.forget()
        next_move = cache(partial(propose, iterate))
        yield State(
            iterate, step, not projection.failing, None if projection.failing else next_move
        )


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
        return IntervalSteps(region.form)
    if region.form:
        return MirrorSteps(region.form)
    return GeodesicSteps(region.project, _first_ratios(start)[index] if region.is_free else 0.0)


def _first_ratios(iterate: Iterate) -> list[float]:
    """For each factor, 1 over its curvature; or over the slopes, where the cost is flatter."""
    frame = iterate.frame
    bends = curvatures(iterate, [None] * len(frame.factors)).tolist()
    rows = zip(frame.factors, frame.split(iterate.gradient), bends, strict=True)
    return [
        f.trial_length**2 / (max(bend, iterate.sensitivity + f.norm(g) * f.trial_length) or 1.0)
        for f, g, bend in rows
    ]
