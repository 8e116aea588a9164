"""Newton steps: the interior method's plans, tried on the user's cost."""

import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ..geometry.frame import Vector
from ..geometry.matrices import compose, eigh, stacked
from ..geometry.positive import PositiveFrame
from ..inputs.clock import check_time
from ..interior.block import Fit, fit_together
from ..interior.kronecker import Kronecker
from ..interior.method import Interior, Plan
from ..oracles.region import Region
from ..oracles.set import Cones
from ..problems.iterates import NEGLIGIBLE, Iterate, Move, Step
from .barrier import Noise, Schedule
from .certificate import Certificate
from .line_search import shortened
from .state import Goal, State, Steps

#: With no barrier, a point may be optimal after a move of this share of it.
_SHORT = 1e-6
#: A quadratic cost gains half of what its slope promises. One that gains this is flattening out,
#: as a logarithm does, so steps this many times longer are tried.
_FLATTENING, _FURTHER = 0.6, 4.0
#: After a whole step that changes no slack by more than this share, the point is at the centre.
_CENTRED = 0.1
#: If the estimated error is below this share of weight times order, no limit is active, and the
#: point may be optimal before the weight has fallen.
_IDLE = 1e-3
#: Newton steps begin this share of the way to the middle of the set.
_INSIDE = 0.05
#: A matrix is grown in a direction if the cost would notice it only at this many times its size.
_UNSEEN = 100.0
#: Curvature below this share of the slope counts as none.
_FLAT = 2e-25


def newton_steps(iterate: Iterate, region: Region, certificate: Certificate, goal: Goal) -> Steps:
    """Step inside, and follow the central path until noise hides it. Not every set has one."""
    cones = [part.cones for part in region.parts if part.cones]
    if len(cones) < len(region.parts):
        return
    entering, cause = _entering_step(iterate, region, cones), ""
    iterate = entering.end if entering else iterate
    try:
        method = Interior([c.block(f) for c, f in zip(cones, iterate.frame.factors, strict=True)])
        if entering:
            yield State(iterate, entering, may_be_optimal=False)
        cause = yield from _central_path(iterate, region, method, certificate, goal)
    except np.linalg.LinAlgError as error:  # near the boundary, any factorisation may fail
        cause = f"their linear algebra failed ({str(error).rstrip('.')})"
    iterate.objective.notes.append(f"Newton steps gave up: {cause}.")


def _entering_step(iterate: Iterate, region: Region, cones: Sequence[Cones]) -> Step | None:
    """A short step off the boundary, if there is a boundary."""
    frame, slopes = iterate.frame, iterate.frame.split(iterate.gradient)
    rows = list(zip(cones, frame.factors, slopes, strict=True))
    inward = frame.join([c.inward(f) if c.inward else 0.0 * g for c, f, g in rows])
    growths = [0.0 * slope for slope in slopes]
    with suppress(np.linalg.LinAlgError):
        fits = [_growth(iterate, i, c, growths) for i, c in enumerate(cones)]
        fit_together(fits, partial(_hessian, iterate), slopes)
    growth = frame.join(growths)
    for share in (0.1**k for k in range(10 if frame.norm(inward + growth) else 0)):
        vector = _INSIDE * (share * growth + min(1e3 * share, 1.0) * inward)
        move = Move("newton", iterate, vector, frame.line(vector))
        is_inside = (end := move.at(1.0)) and region.contains(end.point)
        if is_inside and (step := move.step(1.0)):
            return step
    return None


def _growth(iterate: Iterate, index: int, cones: Cones, moves: list[Vector]) -> Fit:
    """Sets a matrix's move towards the shape P⁻¹ that the Hessian's model V ↦ PVP makes natural.

    Raw units can leave a direction too small by many powers of ten, and a step only doubles it.
    """
    frame = iterate.frame.factors[index]
    if cones.growth and isinstance(frame, PositiveFrame) and not iterate.objective.is_linear:
        model, inverse = Kronecker(frame.factor, frame.inverse), stacked(frame.inverse)
        floor, slope = (
            inverse * (_FLAT * iterate.sensitivity) ** 0.25,
            iterate.frame.split(iterate.gradient)[index],
        )
        yield from model.fit(frame.factor, slope, inverse, floor)
        sizes, axes = eigh(frame.coordinates(model.inverse().reshape(frame.point.shape)))
        sizes = sizes / sizes[..., :1]
        moves[index] = cones.growth(frame, compose(np.where(sizes > _UNSEEN, sizes, 0), axes))


def _central_path(
    iterate: Iterate, region: Region, method: Interior, certificate: Certificate, goal: Goal
) -> Generator[State, None, str]:
    """Returns why there is no further step."""
    schedule, noise = Schedule(method, goal), Noise()
    while not noise.is_dominant:
        plan, move = _plan(iterate, region, method, schedule)
        error = schedule.error(iterate)
        if move.relative_length() <= NEGLIGIBLE:  # the point is at the centre, so only duals move
            weight = method.weight
            method.advance(iterate.frame.factors, plan, plan.longest())
            if method.weight < weight / 2:
                continue
            yield State(iterate, None, True, None, error, schedule.remainder)
            return "their move is lost in rounding"
        if not (step := (t := _search(move, plan)) and move.step(t)):
            return "no share of their move lowers the cost plus the barrier"
        if not region.contains(step.end.point):
            return "one of them left the set"
        method.advance(step.end.frame.factors, plan, t)
        # The estimate is for the step's origin. A step that gains more has disproved it.
        gain = -move.change(t)
        is_disproved = gain > 10 * (error + iterate.noise)
        noise = Noise() if schedule.is_creeping or is_disproved else noise
        noise.observe(move, t, error)
        iterate, error = step.end, min(error, max(method.gap, method.error / 1000))
        if noise.is_dominant:  # the estimates have stopped falling, so as much again may be left
            error = max(error, gain - 10 * iterate.noise)
        error = math.inf if is_disproved else error
        is_centred = plan.is_last and t == 1 and np.abs(plan.ratios).max(initial=0) < _CENTRED
        may_be_optimal = (
            is_centred
            or error < min(schedule.wanted, _IDLE * method.gap)
            or (plan.is_last and certificate.is_within(iterate, 3 * schedule.wanted))
            or (not method.order and move.relative_length() < _SHORT)  # there is no barrier
        )
        yield State(iterate, step, may_be_optimal, None, error, schedule.remainder)
    return "noise in the derivatives hides what is left to gain"


def _plan(
    iterate: Iterate, region: Region, method: Interior, schedule: Schedule
) -> tuple[Plan, Move]:
    frame = iterate.frame
    is_linear = iterate.objective.is_linear and all(block.is_straight for block in method.blocks)
    with np.errstate(all="ignore"):
        hessian = None if is_linear else partial(_hessian, iterate)
        method.prepare(frame.split(iterate.gradient), hessian, iterate.size or 1.0)
        plan = method.plan(schedule.least_weight(iterate), schedule.outlook(iterate))
        curves = method.curves(plan)
    if not np.isfinite(plan.move).all():
        raise np.linalg.LinAlgError("Newton's move has overflowed.")
    return plan, Move(
        "newton",
        iterate,
        frame.join(method.lift(plan)),
        lambda t: region.join([at(t) for at in curves]),
    )


def _hessian(iterate: Iterate, parts: Sequence[Vector]) -> Sequence[Vector]:
    check_time()
    return iterate.frame.split(iterate.hessian(iterate.frame.join(parts)))


def _search(move: Move, plan: Plan) -> float:
    """Go nearly to the boundary, and backtrack until the cost plus the barrier falls; else 0."""
    origin, longest = move.origin, plan.longest(math.inf)
    t, slope = min(longest, 1.0), move.slope + plan.barrier_slope

    def merit(t: float) -> float:
        return move.change(t) + plan.barrier(t)

    while math.isfinite(slope) and NEGLIGIBLE < move.relative_length(t) < math.inf:
        check_time()
        change = merit(t)
        if change < math.inf and origin.objective.is_linear and _is_still_linear(move, t):
            return t
        if change <= 4 * origin.noise + (1e-4 if t >= min(longest, 1) else 0.3) * t * min(slope, 0):
            if t == 1 and change < _FLATTENING * slope < -4e3 * origin.noise:
                while _FURTHER * t <= min(longest, _FURTHER**5) and merit(_FURTHER * t) < merit(t):
                    t *= _FURTHER
            if move.step(t):
                return t
        t = shortened(t, slope, change)
    return 0.0


def _is_still_linear(move: Move, t: float) -> bool:
    """If the cost at t bears it out, the plan was exact, and needs no search."""
    return bool(move.step(t)) and move.origin.objective.is_linear
