"""The order of the steps: first-order, stages, Newton's and Frank-Wolfe's, each until slow."""

import math
from collections.abc import Callable, Generator

from ..geometry.frame import ScaledFrame
from ..oracles.region import Region
from ..problems.iterates import Iterate
from .certificate import Certificate
from .first_order import first_order_steps, second_point
from .newton import newton_steps
from .proximal import proximal_steps
from .stages import has_stages, stage_steps
from .state import Goal, Stall, State, Steps, follow

#: Newton steps begin again once the cost is this share below where they ended.
_NEW_GROUND = 1e-9
#: A Frank-Wolfe step that gains less than this share of the cost ends the run.
_GAIN = 1e-11
#: First-order steps are expected to go on until each gains 10^-_DIGITS of the cost's size.
_DIGITS = 16
#: Their rate, in digits a step, is first judged after so many.
_TRIAL = 18
#: A run of Newton steps costs about _OVERHEAD first-order ones, plus half of its Hessian products,
#: up to _PRODUCTS.
_OVERHEAD, _PRODUCTS = 50, 100
#: Stages cost about as much as so many first-order steps, which are then judged sooner.
_STAGES, _BRIEF_TRIAL = 25, 4
#: Lengths are measured again when the cost's size has changed by this factor.
_STALE = 1e4
#: A matrix is collapsing once its relative rounding error, ε times its condition number, passes
#: this.
_NEARLY_SINGULAR = 1e-8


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
    stall, is_slow = Stall(), False
    # A restart follows a false convergence, which first-order steps would only repeat.
    if state.step is None:
        other = second_point(region, state.iterate)
        if not (other and other.objective.is_linear):
            state, stall, is_slow = yield from _first_order(state, region, goal, ceiling, other)
        if state.step is None and region.can_project and not other:  # no step leaves it, so test it
            yield State(state.iterate)
    # In a box, stages are only faster than first-order steps. They see no more.
    has_factors = any(part.factor for part in region.parts)
    if (has_factors or is_slow) and has_stages(region, start := goal.rescaled(state.iterate)):
        end = yield from follow(State(start), stage_steps(start, region, goal))
        if end.step and goal.is_met_to_rounding(end):
            return
        # Interior steps are slow to leave a singular point, so a matrix goes back to where it was.
        state = state if has_factors else end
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
        state, stall, _ = yield from _first_order(state, region, goal, ceiling)


def _first_order(
    state: State, region: Region, goal: Goal, ceiling: float, other: Iterate | None = None
) -> Generator[State, None, tuple[State, Stall, bool]]:
    """Also returns whether the steps were still gaining, though slowly."""
    while True:
        start = goal.rescaled(state.iterate)
        stall, slow, stale = (
            Stall(),
            _Slow(start, ceiling, ceiling == math.inf and has_stages(region, start)),
            _Stale(start),
        )
        state = yield from follow(
            State(start), first_order_steps(start, region, other), stall, slow, stale
        )
        if not stale(state):
            start.objective.notes.append(
                f"First-order steps gave up: {slow.cause or 'they gain no more'}."
            )
            return state, stall, bool(slow.cause)


class _Stale:
    """Holds once the cost has changed so much that a flat factor's lengths may not suit it."""

    def __init__(self, start: Iterate) -> None:
        is_scaled = any(isinstance(factor, ScaledFrame) for factor in start.frame.factors)
        self._size = start.size if is_scaled else 0.0

    def __call__(self, state: State) -> bool:
        return bool(self._size) and not 1 / _STALE < state.iterate.size / self._size < _STALE


class _Slow:
    """Holds once Newton steps promise to be cheaper, at a cost that is below the ``ceiling``."""

    def __init__(self, start: Iterate, ceiling: float, has_stages: bool) -> None:
        self._price = _OVERHEAD + min(int(start.frame.manifold.dim) / 2, _PRODUCTS)
        self._trial, self._price = (_BRIEF_TRIAL, _STAGES) if has_stages else (_TRIAL, self._price)
        self._ceiling = ceiling
        self._singular = max(_NEARLY_SINGULAR, 1e3 * start.frame.rounding_error)
        self._gains: list[float] = []  # the least promised so far, as a power of ten
        self.cause = ""

    def __call__(self, state: State) -> bool:
        self.cause = self._cause(state)
        return bool(self.cause)

    def _cause(self, state: State) -> str:
        if state.next_move is None:
            return "projections are too costly or too hard"
        iterate, move, gains = state.iterate, state.next_move(), self._gains
        gains.append(min([math.log10(abs(move.slope) or 1e-300), *gains[-1:]]))
        if not iterate.cost < self._ceiling:
            return ""
        has_far_to_go = -move.slope > 100 * _NEARLY_SINGULAR * iterate.size
        if has_far_to_go and iterate.frame.rounding_error > self._singular:
            return "the matrix is collapsing"  # and they would be slow to grow it back
        if len(gains) < self._trial:
            return ""
        half = len(gains) // 2
        rate = (gains[-half - 1] - gains[-1]) / half
        digits_left = max(_DIGITS - (math.log10(iterate.size or 1e-300) - gains[-1]), 2)
        return "other steps promise to be cheaper" * (digits_left > rate * self._price)
