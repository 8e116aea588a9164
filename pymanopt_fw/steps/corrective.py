"""The order of the steps: first-order ones until they are slow, then Newton's, then Frank-Wolfe."""

import math
from collections.abc import Callable, Generator

from ..oracles.set import Region
from ..problems.iterates import Iterate
from .certificate import Certificate
from .first_order import first_order_steps
from .newton import newton_steps
from .progress import Slow, Stale, Stall
from .proximal import proximal_steps
from .state import Goal, State, Steps, follow

#: Newton steps begin again once the cost is this share below where they ended.
_NEW_GROUND = 1e-9
#: A Frank-Wolfe step that gains less than this share of the cost ends the run.
_GAIN = 1e-11


def corrective_steps(
    state: State,
    region: Region,
    certificate: Certificate,
    goal: Goal,
    frank_wolfe_steps: Callable[[Iterate], Steps],
) -> Steps:
    """The steps end when none lowers the cost, or when Newton's have left only rounding."""
    if region.has_models:
        yield from proximal_steps(state.iterate, region, goal)
        return
    ceiling = math.inf  # Newton steps are worth trying only at costs below this
    stall = Stall()
    # A restart follows a false convergence, which first-order steps would only repeat.
    if state.step is None:
        if state.may_be_optimal and goal.is_blurred(state.iterate):
            yield from _second_look(state.iterate, region, certificate, goal)
        state, stall = yield from _first_order(state, region, goal, ceiling)
    while True:
        start = goal.rescaled(state.iterate)
        if start.cost < ceiling:
            state = yield from follow(State(start), newton_steps(start, region, certificate, goal))
            if state.iterate is start:  # the set has none
                ceiling = -math.inf
            elif goal.is_met_to_rounding(state):
                return
            else:
                ceiling = min(start.cost, state.iterate.cost) - _NEW_GROUND * start.size
        else:
            # In a noisy cost, only a gain on the first-order steps' record is one.
            state, least = next(frank_wolfe_steps(start), state), min(start.cost, stall.least_cost)
            if not state.iterate.cost < least - _GAIN * abs(least):
                return
            yield state
        state, stall = yield from _first_order(state, region, goal, ceiling)


def _first_order(
    state: State, region: Region, goal: Goal, ceiling: float
) -> Generator[State, None, tuple[State, Stall]]:
    while True:
        start = goal.rescaled(state.iterate)
        steps, stall, stale = first_order_steps(start, region), Stall(), Stale(start)
        state = yield from follow(State(start), steps, stall, Slow(start, ceiling), stale)
        if not stale(state):
            return state, stall


def _second_look(start: Iterate, region: Region, certificate: Certificate, goal: Goal) -> Steps:
    """Only Newton's steps can judge a start whose gap is rounding. If it is optimal, it stays."""
    for end, _, may_be_optimal, _, error, _ in newton_steps(start, region, certificate, goal):
        if may_be_optimal:
            yield State(start, error=max(start.cost - end.cost, 0.0) + error)
            return
