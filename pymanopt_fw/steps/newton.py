"""Newton steps: the interior method's plans, tried on the user's cost."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ..geometry.frame import Vector
from ..geometry.manifolds import joint_curve
from ..inputs.clock import OutOfTimeError
from ..interior.method import Interior, Plan
from ..oracles.set import Region
from ..problems.iterates import NEGLIGIBLE, Iterate, Move
from .barrier import Schedule
from .certificate import Certificate
from .entering import entering_step
from .line_search import shortened
from .progress import Noise
from .state import Goal, State, Steps

#: With no barrier, a point may be optimal after a move of this share of it.
_SHORT = 1e-6
#: A quadratic cost gains half of what its slope promises. One that gains this is flattening out,
#: as a logarithm does, so steps this many times longer are tried.
_FLATTENING, _FURTHER = 0.6, 4.0
#: After a whole step that changes no slack by more than this share, the point is at the centre.
_CENTRED = 0.1
#: If the error is below this share of the barrier's, no limit holds the point, and it may be done.
_IDLE = 1e-3


def newton_steps(iterate: Iterate, region: Region, certificate: Certificate, goal: Goal) -> Steps:
    """Step inside, and follow the central path until noise hides it. Not every set has one."""
    entering = entering_step(region, iterate)
    iterate = entering.end if entering else iterate
    if method := _interior_method(region, iterate):
        if entering:
            yield State(iterate, entering, may_be_optimal=False)
        yield from _central_path(iterate, region, method, certificate, goal)


def _interior_method(region: Region, iterate: Iterate) -> Interior | None:
    pairs = list(zip(region.parts or [region], iterate.frame.factors, strict=False))
    with suppress(np.linalg.LinAlgError):
        blocks = [block for part, frame in pairs if (block := part.block(frame))]
        return Interior(blocks) if len(blocks) == len(pairs) else None
    return None


def _central_path(
    iterate: Iterate, region: Region, method: Interior, certificate: Certificate, goal: Goal
) -> Steps:
    schedule, noise = Schedule(method, goal), Noise()
    # Near the boundary any factorisation may fail. The steps that come next then take over.
    with suppress(np.linalg.LinAlgError, OutOfTimeError):
        while not noise.is_dominant:
            plan, move = _plan(iterate, method, schedule)
            error = schedule.error(iterate)
            step = (t := _search(move, plan)) and move.step(t)
            if not (step and region.contains(step.end.point)):  # the set has the last word
                break
            method.advance(step.end.frame.factors, plan, t)
            # The estimate is for the step's origin. A step that gains more has disproved it.
            is_disproved = -move.change(t) > 10 * (error + iterate.noise)
            noise = Noise() if schedule.is_creeping or is_disproved else noise
            noise.observe(move, t, error)
            iterate, error = step.end, min(error, max(method.gap, method.error / 1000))
            error = math.inf if is_disproved else error
            is_centred = plan.is_last and t == 1 and np.abs(plan.ratios).max(initial=0) < _CENTRED
            may_be_optimal = (
                is_centred
                or error < min(schedule.wanted, _IDLE * method.gap)
                or (plan.is_last and certificate.is_within(iterate, 3 * schedule.wanted))
                or (not method.order and move.relative_length() < _SHORT)  # there is no barrier
            )
            yield State(iterate, step, may_be_optimal, None, error, schedule.remainder)


def _plan(iterate: Iterate, method: Interior, schedule: Schedule) -> tuple[Plan, Move]:
    frame = iterate.frame
    is_linear = iterate.objective.is_linear and all(block.is_straight for block in method.blocks)
    with np.errstate(all="ignore"):
        hessian = None if is_linear else partial(_hessian, iterate)
        method.prepare(frame.split(iterate.gradient), hessian, iterate.size or 1.0)
        plan = method.plan(schedule.least_weight(iterate), schedule.outlook(iterate))
        curves = method.curves(plan)
    if not np.isfinite(plan.move).all():
        raise np.linalg.LinAlgError("Newton's move has overflowed.")
    curve = curves[0] if frame.factors[0] is frame else joint_curve(curves)
    return plan, Move("newton", iterate, frame.join(method.lift(plan)), curve)


def _hessian(iterate: Iterate, parts: Sequence[Vector]) -> Sequence[Vector]:
    if time.time() > iterate.objective.deadline:
        raise OutOfTimeError
    return iterate.frame.split(iterate.hessian(iterate.frame.join(parts)))


def _search(move: Move, plan: Plan) -> float:
    """Go nearly to the boundary, and backtrack until the cost plus the barrier falls; else 0."""
    origin, longest = move.origin, plan.longest(math.inf)
    t, slope = min(longest, 1.0), move.slope + plan.barrier_slope

    def merit(t: float) -> float:
        return move.change(t) + plan.barrier(t)

    while move.relative_length(t) > NEGLIGIBLE:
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
