"""What every kind of step yields, and what it may ask of the run."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, Protocol

from ..geometry.frame import Vector
from ..geometry.matrices import Array
from ..problems.iterates import Iterate, Move, Step

#: A change of the cost by this share is rounding.
_ROUNDING = 1e-13
#: A method has stalled after so many steps with no new least cost and no new shortest step.
_STALLED = 10
#: A step shorter than so many roundings of the point is not counted as the shortest: some are, by
#: chance.
_SHAKEN = 16


class State(NamedTuple):
    """An iterate, with what the method that reached it knows of the way ahead."""

    iterate: Iterate
    #: The step that led here. A start has none, nor has a second look at the same point.
    step: Step | None = None
    #: False while the method knows that it has further to go. That spares a test of the bound.
    may_be_optimal: bool = True
    #: Gives the move that a first-order method will try next. It is computed only if asked for.
    next_move: Callable[[], Move] | None = None
    #: The method's estimate of how far the cost is above its least.
    error: float = math.inf
    #: Newton's estimate of the way to the answer, from which the barrier holds the point.
    remainder: Vector | None = None
    #: Whether the method vouches that the point is sound and no answer, so that only the user's
    #: limits need a test. That spares a large matrix's whitened gradient.
    is_vouched: bool = False
    #: For each part that is a matrix with no lower bound, its copies' ranks, if they are known.
    ranks: Sequence[Array | None] | None = None
    #: Whether ``error`` has the largest curvature in it, and so misses a flat direction's gain.
    is_rough: bool = False


#: A method. It yields a state after each step, and ends when it has no step left.
Steps = Iterator[State]


class Goal(Protocol):
    """The run's tolerance, as the steps see it."""

    def allowed_error(self, iterate: Iterate) -> float:
        """About how far above its least the cost may be left."""

    def aim(self, cost: float) -> float:
        """Roughly the same, from the cost alone."""

    def noise(self, iterate: Iterate) -> float:
        """The part of that which is only rounding."""

    def rescaled(self, iterate: Iterate) -> Iterate:
        """The iterate, with lengths for its flat factors that suit the cost there."""

    def is_met_to_rounding(self, state: State) -> bool:
        """Whether the state will do, given that no step can improve it."""


def follow(
    state: State, steps: Steps, *ends: Callable[[State], bool]
) -> Generator[State, None, State]:
    """Yield the steps from a state until one of the ``ends`` holds, and return the last state."""
    for state in steps:
        yield state
        if state.step and any(end(state) for end in ends):
            break
    return state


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
