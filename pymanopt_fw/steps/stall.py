"""When a run can get no further."""

import math

from ..problems.iterates import Step


class Watch:
    """Notices when steps are short and have stopped setting records."""

    def __init__(self) -> None:
        self._begin(0)

    def _begin(self, phase: int) -> None:
        self._phase = phase
        self._cost = self._measure = math.inf
        self._count = self._last_record = 0
        self._longest = 0.0

    def observe(self, step: Step, measure: float, phase: int) -> None:
        """Take note of a step, and of a measure of the error at its end.

        Each phase of a run, with its own kind of step, has its own records.
        """
        if phase != self._phase:
            self._begin(phase)
        self._count += 1
        cost, before = step.end.known_cost, step.origin.known_cost
        if cost is None or before is None:  # a rule that ignores the cost is not judged by it
            self._last_record = self._count
        else:
            rounding = 1e-13 * abs(cost)
            long = step.origin.frame.relative_length(step.vector) > 1e-3
            if cost < self._cost - rounding or (long and abs(cost - before) > rounding):
                self._cost, self._last_record = min(cost, self._cost), self._count
        if step.length > 2 * self._longest:  # a factor that is still finding its scale
            self._longest, self._last_record = step.length, self._count
        if measure < 0.9 * self._measure:
            self._measure, self._last_record = measure, self._count

    def sets_record(self, step: Step) -> bool:
        """Whether a step lowers the cost by far more than rounding could."""
        return step.end.cost < self._cost - 1e-11 * abs(self._cost)

    @property
    def stalled(self) -> bool:
        # A run that has been slow all along gets more patience.
        return self._count > 1.5 * self._last_record + 6
