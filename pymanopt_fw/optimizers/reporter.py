"""What a Frank-Wolfe run says of its iterates: printed, logged, and to the user's callback."""

import copy
import math
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..problems.iterates import Iterate, Step
from ..steps.certificate import Certifier
from .output import Report
from .result import IterationState, Status

_REMEDIES = {
    Status.UNBOUNDED: "Give the set an upper limit.",
    Status.SINGULAR: "It may have no least value there. Give the set a lower limit above zero.",
}
_WRONG_GRADIENT = (
    "The gradient disagrees with the cost, so the point may be wrong and there is no gap bound. "
    "Mend it, or let a backend derive it. For a symmetric matrix, the convention is the G with "
    "cost(X + V) ≈ cost(X) + sum(G * V), and not a textbook's 2G - diag(G)."
)


class Announcer(Report):
    def __init__(self, optimizer: Optimizer, settings: dict[str, Any], certify: Certifier) -> None:
        # Functions as text, so that a result pickles whatever the oracle is.
        super().__init__(optimizer, {k: repr(v) if callable(v) else v for k, v in settings.items()})
        self._callback, self._certify = settings["callback"], certify
        self.is_heard = bool(self.shows or self.records or self._callback)

    def announce(self, iterate: Iterate, iteration: int, last: Step | None) -> bool:
        """Returns whether the callback asked to stop."""
        kind = last.kind if last else "start"
        if self.shows:
            # The gradient's norm would mislead: it is not small at an answer on the boundary.
            bound = self._certify.bound(iterate)
            error = (
                {"gap": self._certify.vertex(iterate).gap}
                if bound is None
                else {"gap_bound": bound}
            )
            self.show(iteration=iteration, cost=iterate.cost, **error, step_kind=kind)
        if not (self.records or self._callback):
            return False
        entries = self.describe(iterate, last)
        entries.update(iteration=iteration, step_kind=kind)
        self.record(**entries)
        try:
            if self._callback:
                self._callback(IterationState(**entries | {"point": _read_only(iterate.point)}))
        except StopIteration:
            return True
        return False

    def describe(self, iterate: Iterate, last: Step | None, near: bool = False) -> dict[str, Any]:
        sound = iterate.is_sound()
        return {
            "point": iterate.point,
            "cost": iterate.cost,
            "gradient_norm": iterate.gradient_norm,
            "gap": self._certify.vertex(iterate).gap if sound else math.nan,
            "gap_bound": self._certify.bound(iterate, near) if sound else None,
            "step_size": last.length if last else 0.0,
        }

    def note(self, iterate: Iterate, status: Status, near: bool) -> str:
        """What a user should know of an outcome, besides its name."""
        if not self._certify.is_trusted:
            return _WRONG_GRADIENT
        if near:
            return "A limit is missing or very loose, so gap_bound covers points up to twice this."
        if status is not Status.STALLED:
            return _REMEDIES.get(status, "")
        gap, bound = self._certify.vertex(iterate)[2:]
        if gap < 0 or (bound is not None and gap < 1e-3 * bound):
            return (
                "The cost hardly falls towards the oracle's vertex. Check the oracle, or rescale."
            )
        return "No step helps. If gap_bound is not small, check the gradient, or rescale."


def _read_only(point: Point) -> Point:
    if isinstance(point, list):
        return tuple(map(_read_only, point))
    point = copy.deepcopy(point)
    if isinstance(point, np.ndarray):
        point.flags.writeable = False
    return point
