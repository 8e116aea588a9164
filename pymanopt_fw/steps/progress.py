"""When a method should give way to another."""

import math

from ..interior.dense import products_needed
from ..problems.iterates import Iterate, Move, Step
from .state import State, Steps

#: A change of the cost by this share is rounding.
_ROUNDING = 1e-13
#: First-order steps would go on until each gained this many powers of ten less than the cost.
_DIGITS = 16
#: The rate of first-order steps is not judged on fewer.
_TRIAL = 14
#: What Newton steps cost in all, in first-order steps, and the most that their products add.
_OVERHEAD, _PRODUCTS = 50, 100
#: The rounding error of a point that is nearly singular, as a share of it.
_NEARLY_SINGULAR = 1e-8
#: Noise is suspected once Newton's error is near this share of the cost, or its move of the point.
_SETTLED = 1e-10
#: A Newton step that is cut to this share has met a kink, NaN, or noise in the derivatives.
_BLOCKED = 0.005
#: So many Newton steps in a row may gain nothing.
_PATIENCE = 4


class Stall:
    """Holds once neither the cost nor the length of the steps has set a record for a while."""

    def __init__(self) -> None:
        self._cost = self._shortest = math.inf
        self._longest, self._count, self._last_record = 0.0, 0, 0

    def __call__(self, state: State) -> bool:
        assert state.step is not None
        cost, length = state.iterate.known_cost, state.step.length
        self._count += 1
        if cost is None:  # a step rule that ignores the cost is not judged by it
            self._last_record = self._count
        elif cost < self._cost - _ROUNDING * abs(cost):
            self._cost, self._last_record = cost, self._count
        if length < 0.9 * self._shortest:
            self._shortest, self._last_record = length, self._count
        if length > 2 * self._longest:  # a factor is still finding its scale
            self._longest, self._last_record = length, self._count
        # A run that has been slow all along gets more patience.
        return self._count > 1.5 * self._last_record + 6


class Slow:
    """Holds once Newton steps promise to be cheaper, at a cost that is below the ``ceiling``."""

    def __init__(self, start: Iterate, ceiling: float) -> None:
        shapes = [(f.copies, int(f.manifold.dim) // f.copies) for f in start.frame.factors]
        self._price = _OVERHEAD + min(products_needed(shapes) / 2, _PRODUCTS)
        self._ceiling = ceiling
        self._singular = max(_NEARLY_SINGULAR, 1e3 * start.frame.rounding_error)
        self._gains: list[float] = []  # the least promised so far, as a power of ten

    def __call__(self, state: State) -> bool:
        assert state.next_move is not None
        iterate, move, gains = state.iterate, state.next_move(), self._gains
        gains.append(min([math.log10(abs(move.slope) or 1e-300), *gains[-1:]]))
        if move.kind == "newton" or not iterate.cost < self._ceiling:
            return False
        has_far_to_go = -move.slope > 100 * _NEARLY_SINGULAR * iterate.size
        if has_far_to_go and iterate.frame.rounding_error > self._singular:
            return True
        if len(gains) < _TRIAL + self._price / 20:
            return False
        half = len(gains) // 2
        rate = (gains[-half - 1] - gains[-1]) / half
        digits_left = max(_DIGITS - (math.log10(iterate.size or 1e-300) - gains[-1]), 2)
        return digits_left > rate * self._price


class Noise:
    """Notices when Newton steps have stopped gaining, and keeps the point whose error was least."""

    def __init__(self) -> None:
        self._best: Iterate | None = None
        self._least, self._idle, self.has_won = math.inf, 0, False

    def observe(self, move: Move, t: float, error: float) -> None:
        """A share t of the move was taken, from a point whose error was thought to be so large."""
        origin, best = move.origin, self._best
        is_falling = best and best.cost - origin.cost > self._least + _SETTLED * origin.size
        if is_record := is_falling or (t >= 0.5 and error < self._least / 2):
            self._best, self._least = origin, error
        is_rounding = error < max(4 * origin.noise, _ROUNDING * origin.sensitivity)
        is_circling = not is_record and self._least < 100 * _SETTLED * origin.size
        self._idle = self._idle + 1 if is_rounding or is_circling or t < _BLOCKED else 0
        self.has_won = self._idle == _PATIENCE or move.relative_length() < _SETTLED

    def step_back(self, state: State) -> Steps:
        """The step to the best point, if noise has spoilt the later ones."""
        last, best = state.iterate, self._best
        if best and 2 * self._least < state.error and best.cost <= last.cost + 1e-9 * last.size:
            step = Step("newton", last, best, last.frame.difference(best.point))
            yield State(best, step, False, None, self._least, state.remainder)
