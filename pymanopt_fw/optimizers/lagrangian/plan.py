"""How hard each round of the augmented Lagrangian method pulls, and when the rounds end."""

import math

from ..result import Status

#: A run converges at these shares. If rounding stops it first, a hundred times more will do.
FEASIBLE, _STATIONARY = 1e-9, 1e-8
#: The weight grows by this factor unless a round leaves only the given share of the violation.
_GROWTH, _PROGRESS = 10.0, 0.25
#: Constraints cannot be met if a pull of this many times the cost's own no longer eases them.
_HOPELESS = 1e4
#: A run has stalled after so many rounds without a gain, or at this weight.
_PATIENCE, _HEAVIEST = 12, 1e14
#: Early rounds are short, since the scales that they were given soon go stale.
_FIRST_STEPS, _MOST_STEPS = 50, 1600


class Plan:
    """Each method takes the outcome of a round, and most may end the run.

    Attributes:
        weight, tolerance, steps: For the next round: of its penalty, its gradient and its length.
        stuck: How many rounds in a row have left the violation as it was.
    """

    def __init__(self) -> None:
        self.weight, self.tolerance, self.steps, self.stuck = _GROWTH, 1e-2, _FIRST_STEPS, 0
        self._record, self._idle = math.inf, 0

    def retreat(self, steps: int) -> Status | None:
        """After so many steps, the cost had drawn the point far from the constraints."""
        self.weight, self.steps = self.weight * _GROWTH, max(steps // 2, 1)
        return Status.STALLED if self.weight > _HEAVIEST else None

    def extend(self, steps: int) -> bool:
        """Whether the round was cut short, so that a longer one must finish its work."""
        is_cut = self.steps <= steps and self.steps < _MOST_STEPS
        self.steps *= 1 + is_cut
        return is_cut

    def advance(self, before: float, after: float, slack: float, slope: float) -> Status | None:
        """All are shares of their scales.

        Args:
            before, after: The violation at the round's two ends.
            slack: The violation, or the room that is left where a multiplier pulls.
            slope: The gradient of the Lagrangian.
        """
        error = max(slack / FEASIBLE, slope / _STATIONARY)
        if error <= 1 or (error <= 100 and self._idle >= 2):
            return Status.CONVERGED
        has_gained = error < self._record / 2 or FEASIBLE < after < before / 2
        self._record, self._idle = (error, 0) if has_gained else (self._record, self._idle + 1)
        self.stuck = self.stuck + 1 if after > max(0.9 * before, 100 * FEASIBLE) else 0
        if self.stuck > 2 and self.weight * after > _HOPELESS:
            return Status.INFEASIBLE
        # A violation within the round's tolerance is that round's own doing.
        if slack > max(FEASIBLE, self.tolerance / 10) and after > _PROGRESS * before:
            self.weight *= _GROWTH
        self.tolerance = max(min(self.tolerance / 3, slack), _STATIONARY / 2)
        is_stalled = self.weight > _HEAVIEST or self._idle > _PATIENCE + self.stuck
        return Status.STALLED if is_stalled else None
