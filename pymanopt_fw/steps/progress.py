"""When a method should give way to another."""

import math

from ..geometry.frame import ScaledFrame
from ..interior.dense import products_needed
from ..problems.iterates import Iterate, Move
from .state import State

#: A change of the cost by this share is rounding.
_ROUNDING = 1e-13
#: A method has stalled after so many steps without a record.
_STALLED = 10
#: A step of fewer roundings than this sets none: among many such, some are short by chance.
_SHAKEN = 16
#: First-order steps would go on until each gained this many powers of ten less than the cost.
_DIGITS = 16
#: The rate of first-order steps is not judged on fewer.
_TRIAL = 18
#: What Newton steps cost in all, in first-order steps, and the most that their products add.
_OVERHEAD, _PRODUCTS = 50, 100
#: Lengths are measured again when the cost's size has changed by this factor.
_STALE = 1e4
#: The rounding error of a point that is nearly singular, as a share of it.
_NEARLY_SINGULAR = 1e-8
#: Noise is suspected once Newton's error is near this share of the cost, or its move of the point.
_SETTLED = 1e-10
#: So many Newton steps in a row may gain nothing.
_PATIENCE = 4


class Stall:
    """Holds once neither the cost nor the length of the steps has set a record for a while."""

    def __init__(self) -> None:
        self.least_cost = self._shortest = math.inf
        self._count = self._last_record = 0

    def __call__(self, state: State) -> bool:
        assert state.step is not None
        iterate, length = state.iterate, state.step.length
        self._count += 1
        if iterate.known_cost is None:  # a step rule that ignores the cost is not judged by it
            self._last_record = self._count
        elif (cost := iterate.cost) < self.least_cost - _ROUNDING * abs(cost):
            self.least_cost, self._last_record = cost, self._count
        frame = iterate.frame
        is_rounding = frame.relative_length(state.step.vector) < _SHAKEN * frame.rounding_error
        if length < 0.9 * self._shortest and not is_rounding:
            self._shortest, self._last_record = length, self._count
        return self._count > self._last_record + _STALLED


class Stale:
    """Holds once the cost has changed so much that a flat factor's lengths may not suit it."""

    def __init__(self, start: Iterate) -> None:
        is_scaled = any(isinstance(factor, ScaledFrame) for factor in start.frame.factors)
        self._size = start.size if is_scaled else 0.0

    def __call__(self, state: State) -> bool:
        return bool(self._size) and not 1 / _STALE < state.iterate.size / self._size < _STALE


class Slow:
    """Holds once Newton steps promise to be cheaper, at a cost that is below the ``ceiling``."""

    def __init__(self, start: Iterate, ceiling: float) -> None:
        shapes = [(f.copies, int(f.manifold.dim) // f.copies) for f in start.frame.factors]
        self._price = _OVERHEAD + min(products_needed(shapes) / 2, _PRODUCTS)
        self._ceiling = ceiling
        self._singular = max(_NEARLY_SINGULAR, 1e3 * start.frame.rounding_error)
        self._gains: list[float] = []  # the least promised so far, as a power of ten

    def __call__(self, state: State) -> bool:
        if state.next_move is None:  # they have none to offer
            return True
        iterate, move, gains = state.iterate, state.next_move(), self._gains
        gains.append(min([math.log10(abs(move.slope) or 1e-300), *gains[-1:]]))
        if not iterate.cost < self._ceiling:
            return False
        has_far_to_go = -move.slope > 100 * _NEARLY_SINGULAR * iterate.size
        if has_far_to_go and iterate.frame.rounding_error > self._singular:
            return True  # the point is collapsing, and it would take many steps to grow it back
        if len(gains) < _TRIAL:
            return False
        half = len(gains) // 2
        rate = (gains[-half - 1] - gains[-1]) / half
        digits_left = max(_DIGITS - (math.log10(iterate.size or 1e-300) - gains[-1]), 2)
        return digits_left > rate * self._price


class Noise:
    """Notices when noise in the derivatives has stopped Newton steps from gaining."""

    def __init__(self) -> None:
        self._least, self._idle, self.is_dominant = math.inf, 0, False

    def observe(self, move: Move, t: float, error: float) -> None:
        """A share t of the move was taken, from a point whose error was thought to be so large."""
        if t >= 0.5 and error < self._least / 2:  # a short step belies the estimate
            self._least, self._idle = error, 0
        elif self._least < 100 * _SETTLED * move.origin.size:
            self._idle += 1
        is_lost = move.relative_length() < min(_SETTLED, move.origin.frame.rounding_error)
        self.is_dominant = self._idle == _PATIENCE or (is_lost and self._idle > 0)
