"""Points whose cost and gradient are evaluated once, when first needed, and counted."""

import math
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

import numpy as np

from ..geometry.frame import Curve, Frame, Point, Vector
from ..geometry.manifolds import frame_at, is_finite
from ..geometry.matrices import EPS
from .objective import Objective

#: A move of this relative length changes nothing but rounding.
NEGLIGIBLE = 4 * EPS


class Iterate:
    # Not functools.cached_property: in Python 3.11 its lock would make threads take turns.
    def __init__(self, objective: Objective, frame: Frame, is_trial: bool = False) -> None:
        self.objective = objective
        self.is_trial = is_trial
        self.frame = frame
        self.point = frame.point
        self.known_cost: float | None = None
        self._gradient: tuple[Vector, float, Vector] | None = None

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Iterate":
        return cls(objective, frame_at(objective.manifold, point))

    @classmethod
    def trial(cls, objective: Objective, point: Point) -> "Iterate | None":
        """``None`` if a long step overflowed, or rounding took it off the manifold."""
        with suppress(np.linalg.LinAlgError):
            if is_finite(point):
                return cls(objective, frame_at(objective.manifold, point), is_trial=True)
        return None

    @property
    def cost(self) -> float:
        if self.known_cost is None:
            self.known_cost = math.nan
            with self._forgiving():
                self.known_cost = self.objective.cost(self.point)
            self.objective.non_finite_values += not math.isfinite(self.known_cost)
        return self.known_cost

    @property
    def gradient(self) -> Vector:
        """The gradient in the frame's coordinates."""
        return self._differentiate()[0]

    @property
    def gradient_norm(self) -> float:
        return self._differentiate()[1]

    def hessian(self, vector: Vector) -> Vector:
        """The Hessian along lines times a vector: the problem's, else a difference of gradients.

        It is zero if the gradient is not finite on either side.
        """
        gradient, _, given = self._differentiate()
        frame, product = self.frame, self.objective.hessian(self.frame, vector, gradient, given)
        if product is not None:
            return product
        parts = zip(frame.factors, frame.split(vector), strict=True)
        length = max(factor.norm(part) / (factor.unit or 1.0) for factor, part in parts)
        if 0 < length < math.inf:
            share = min(8 * frame.blur**0.5, 0.1) / length  # balances rounding and truncation
            for t in share, -share:
                end = Iterate.trial(self.objective, frame.line(vector)(t))
                if end and end.is_sound(with_cost=False):
                    return (frame.pull_back(end.frame, end.gradient) - gradient) * (1 / t)
        return 0 * vector

    def is_sound(self, with_cost: bool = True) -> bool:
        if (with_cost or self.known_cost is not None) and not math.isfinite(self.cost):
            return False
        return math.isfinite(self.gradient_norm)

    @property
    def sensitivity(self) -> float:
        return self.frame.sensitivity(self.gradient)

    @property
    def size(self) -> float:
        """A rough scale for changes of the cost."""
        return abs(self.cost) + self.sensitivity

    @property
    def noise(self) -> float:
        """How much the cost can change when the point is rounded."""
        parts = zip(self.frame.factors, self.frame.split(self.gradient), strict=True)
        return sum(factor.norm(part) * factor.resolution for factor, part in parts)

    def _forgiving(self) -> AbstractContextManager[None]:
        """A trial point can be singular to the user's code. Step back from it, as from NaN."""
        return suppress(np.linalg.LinAlgError) if self.is_trial else nullcontext()

    def _differentiate(self) -> tuple[Vector, float, Vector]:
        if self._gradient is None:
            gradient, size, given = None, math.nan, None
            with self._forgiving(), np.errstate(invalid="ignore", over="ignore"):
                gradient, given = self.objective.gradient(self.frame)
                size = self.frame.norm(gradient) if is_finite(gradient) else math.nan
            self.objective.non_finite_values += not math.isfinite(size)
            self._gradient = gradient, size, given
        return self._gradient


class Step(NamedTuple):
    """A step that was taken. ``vector`` is in the coordinates of ``origin``."""

    kind: str
    origin: Iterate
    end: Iterate
    vector: Vector

    @property
    def length(self) -> float:
        return self.origin.frame.norm(self.vector)

    @property
    def secant(self) -> tuple[Vector, Vector]:
        """The step and the change of gradient over it, both at its end."""
        origin, end = self.origin.frame, self.end.frame
        change = self.end.gradient - end.carry(origin, self.origin.gradient)
        return end.carry(origin, self.vector), change


class Move:
    """A curve that leaves an iterate along ``direction``, and the trial points on it."""

    def __init__(self, kind: str, origin: Iterate, direction: Vector, curve: Curve) -> None:
        self.kind = kind
        self.origin = origin
        self.direction = direction
        self.slope = origin.frame.inner(origin.gradient, direction)
        self.curve = curve
        self._trials: dict[float, Iterate | None] = {}

    def at(self, t: float) -> Iterate | None:
        if t not in self._trials:
            if len(self._trials) > 3:
                del self._trials[next(iter(self._trials))]
            self._trials[t] = Iterate.trial(self.origin.objective, self.curve(t))
        return self._trials[t]

    def until(self, end: float) -> "Move":
        """The first part of this move."""
        return Move(self.kind, self.origin, end * self.direction, lambda t: self.curve(end * t))

    def relative_length(self, t: float = 1.0) -> float:
        return self.origin.frame.relative_length(t * self.direction)

    def change(self, t: float) -> float:
        """The cost at ``t`` less the cost at 0; infinite where the cost is not finite.

        Differences of the cost drown in rounding long before the gradient does, so over a short
        step this integrates the gradient instead.
        """
        origin, before, end = self.origin, self.origin.cost, self.at(t)
        if end is None or not math.isfinite(end.cost):
            return math.inf
        difference = end.cost - before
        objective = origin.objective
        objective.largest_cost = max(objective.largest_cost, abs(before))
        short = self.relative_length(t) <= max(1e-4, 10 * origin.frame.blur**0.5)
        if any(factor.has_units for factor in origin.frame.factors):
            # Far from the origin, a step that is short beside the point may be long for the cost.
            short = short and abs(difference) <= 1e-6 * objective.largest_cost
        if abs(difference) > 1e-13 * abs(before) and not short:
            return difference
        if not end.is_sound():
            return math.inf
        return origin.frame.work(end.frame, t * self.direction, origin.gradient, end.gradient)

    def step(self, t: float, with_cost: bool = True) -> Step | None:
        """The step to ``t``, unless the cost or the gradient is not finite there."""
        end = self.at(t)
        if end is None or not end.is_sound(with_cost):
            return None
        return Step(self.kind, self.origin, end, t * self.direction)
