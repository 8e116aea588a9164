"""How low the barrier's weight should go, when it must stay high, and when noise ends its fall."""

import math

import numpy as np

from ..geometry.frame import Vector
from ..interior.method import Interior
from ..problems.iterates import Iterate, Move
from .state import Goal

#: The barrier's error, weight times order, aims at _COST_SHARE of the cost's tolerance. Its
#: displacement of the point aims at _POINT_SHARE of the point.
_COST_SHARE, _POINT_SHARE = 0.1, 1e-8
#: Those aims are computed once the barrier's error is below this share of the cost. The point's aim
#: may lower the weight by at most this factor below the cost's.
_NEARLY = 1e-4
#: And one step lowers it, for the point's sake, by no more than the point's rounding error over
#: this.
_MOST_ROUNDING = 1e-5
#: A cost creeps if it falls at a steady rate over two windows of this many steps.
_WINDOW = 6
#: And if the last window's fall is below this share of the whole fall.
_CREEP = 1e-2
#: It is then expected to go on falling for this many windows.
_AHEAD = 30.0
#: Noise is suspected once the predicted gain is near this share of the cost, or the move is of the
#: point.
_SETTLED = 1e-10
#: So many Newton steps in a row may gain nothing.
_PATIENCE = 4


class Schedule:
    """One run's aims for the weight.

    Attributes:
        wanted: The error that the barrier may leave in the cost; zero until the end is near.
        remainder: By then, about the move to the answer, from which the barrier holds the point.
    """

    def __init__(self, method: Interior, goal: Goal) -> None:
        self._method, self._goal = method, goal
        self.wanted, self.is_creeping = 0.0, False
        self.remainder: Vector | None = None
        self._largest = 0.0
        self._costs: list[float] = []  # the least so far, after each step

    def least_weight(self, iterate: Iterate) -> float:
        """The weight at which the barrier spoils neither the cost nor the point."""
        method, frame = self._method, iterate.frame
        self._largest, self.remainder = max(self._largest, iterate.size), None
        if not 0 < method.gap <= _NEARLY * self._largest:
            return 0.0
        self.wanted = _COST_SHARE * self._goal.allowed_error(iterate)
        self.remainder = frame.join(method.remainder())
        share = self.wanted / method.gap
        if share > _NEARLY and not iterate.objective.is_linear:
            pairs = zip(frame.factors, frame.split(self.remainder), strict=True)
            bias = max(factor.visible_share(part) for factor, part in pairs) or _POINT_SHARE
            lowest = max(_NEARLY * share, frame.rounding_error / _MOST_ROUNDING)
            share = min(share, max(_POINT_SHARE / bias, lowest))
        return share * method.weight

    def error(self, iterate: Iterate) -> float:
        """About how far the cost is above its least. A limit that holds nothing adds no error."""
        method = self._method
        if self.remainder is None:
            return method.error
        held = 2 * abs(iterate.frame.inner(iterate.gradient, self.remainder))
        return method.imbalance + min(held, method.gap)

    def outlook(self, iterate: Iterate) -> float:
        """What the cost has yet to fall, if it creeps along a valley that is not convex."""
        costs = self._costs
        costs.append(min([iterate.cost, *costs[-1:]]))
        if self._method.is_convex or len(costs) <= 2 * _WINDOW:
            return 0.0
        earlier, lately = -np.diff(costs[-2 * _WINDOW - 1 :: _WINDOW])
        is_steady = lately > max(earlier / 10, 100 * iterate.noise)
        self.is_creeping = bool(is_steady and lately < _CREEP * (costs[0] - costs[-1]))
        return _AHEAD * lately * self.is_creeping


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
