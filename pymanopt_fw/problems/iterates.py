"""Points whose cost and gradient are evaluated once, when first needed, and counted."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem

from ..geometry.frame import Curve, Frame, Point, Vector
from ..geometry.manifolds import frame_at, is_finite
from ..geometry.matrices import EPS
from ..inputs import in_double, read_array

#: A move of this relative length changes nothing but rounding.
NEGLIGIBLE = 4 * EPS


def during_run(problem: Problem) -> AbstractContextManager[None]:
    """The context in which a problem asks to be solved, if it asks for one."""
    return getattr(problem, "_during_run", nullcontext)()


class Objective:
    """One run's view of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cost_evaluations = 0
        self.gradient_evaluations = 0
        self.non_finite_values = 0
        self.largest_cost = 0.0
        # The Euclidean gradient keeps more digits, but a Riemannian one that the user gave stands.
        name = getattr(problem.riemannian_gradient, "__qualname__", "")
        self._euclidean = name.startswith("Problem.riemannian_gradient.") or getattr(
            problem, "_has_euclidean_gradient", False
        )

    def gradient(self, frame: Frame) -> Vector:
        self.gradient_evaluations += 1
        if self._euclidean:
            return frame.from_euclidean(_owned(frame, self.problem.euclidean_gradient(frame.point)))
        return frame.coordinates(_owned(frame, self.problem.riemannian_gradient(frame.point)))

    def preconditioner(self, frame: Frame) -> Callable[[Vector], Vector] | None:
        """The problem's own, if it has one, in the frame's coordinates."""
        function = self.problem.preconditioner
        if getattr(function, "__qualname__", "").startswith("Problem.__init__."):
            return None
        return lambda vector: frame.coordinates(
            _owned(frame, function(frame.point, _owned(frame, frame.tangent(vector))))
        )

    def start(self, point: Point) -> "Iterate":
        return Iterate(self, frame_at(self.problem.manifold, point))

    def trial(self, point: Point) -> "Iterate | None":
        """``None`` if a long step overflowed, or rounding took it off the manifold."""
        try:
            if not is_finite(point):
                return None
            return Iterate(self, frame_at(self.problem.manifold, point), is_trial=True)
        except np.linalg.LinAlgError:
            return None


class Iterate:
    # Not functools.cached_property: in Python 3.11 its lock would make threads take turns.
    def __init__(self, objective: Objective, frame: Frame, is_trial: bool = False) -> None:
        self.objective = objective
        self._is_trial = is_trial
        self.frame = frame
        self.point = frame.point
        self.known_cost: float | None = None
        self._gradient: tuple[Vector, float] | None = None

    @property
    def cost(self) -> float:
        if self.known_cost is None:
            self.objective.cost_evaluations += 1
            self.known_cost = math.nan
            with self._forgiving():
                self.known_cost = _real_number(self.objective.problem.cost(self.point))
            self.objective.non_finite_values += not math.isfinite(self.known_cost)
        return self.known_cost

    @property
    def gradient(self) -> Vector:
        """The gradient in the frame's coordinates."""
        return self._differentiate()[0]

    @property
    def gradient_norm(self) -> float:
        return self._differentiate()[1]

    def is_sound(self, with_cost: bool = True) -> bool:
        if (with_cost or self.known_cost is not None) and not math.isfinite(self.cost):
            return False
        return math.isfinite(self.gradient_norm)

    @property
    def sensitivity(self) -> float:
        """The first-order change of cost when the point's leading digit changes."""
        parts = zip(self.frame.factors, self.frame.split(self.gradient), strict=True)
        return sum(factor.norm(part) * factor.unit for factor, part in parts)

    def _forgiving(self) -> AbstractContextManager[None]:
        """A trial point can be singular to the user's code. Step back from it, as from NaN."""
        return suppress(np.linalg.LinAlgError) if self._is_trial else nullcontext()

    def _differentiate(self) -> tuple[Vector, float]:
        if self._gradient is None:
            gradient, size = None, math.nan
            with self._forgiving(), np.errstate(invalid="ignore", over="ignore"):
                gradient = self.objective.gradient(self.frame)
                size = self.frame.norm(gradient) if is_finite(gradient) else math.nan
            self.objective.non_finite_values += not math.isfinite(size)
            self._gradient = gradient, size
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
            self._trials[t] = self.origin.objective.trial(self.curve(t))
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
        short = self.relative_length(t) <= 1e-4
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


def _real_number(cost: object) -> float:
    array = np.asarray(cost)
    if array.size != 1 or array.dtype.kind not in "iufc":
        raise ValueError(f"The problem's cost must return one real number, but gave {cost!r}.")
    number = complex(array.item())
    # The logarithm of a negative number, say: not a cost that can be compared.
    return number.real if abs(number.imag) <= 1e-8 * (1 + abs(number.real)) else math.nan


def _owned(frame: Frame, value: Any) -> Vector:
    """What a user's function returned, as new arrays in double precision: it may reuse a buffer."""
    if frame.factors[0] is not frame:
        return frame.join([_owned(*pair) for pair in zip(frame.factors, value, strict=True)])
    if not isinstance(frame.point, np.ndarray):
        parts = [np.array(part, dtype=float) for part in value]
        return (
            type(value)(*parts) if isinstance(value, tuple) and type(value) is not tuple else parts
        )
    array = in_double(read_array(value, "The problem's derivative")).copy()
    if array.shape != frame.point.shape:
        if array.squeeze().shape != frame.point.squeeze().shape:
            raise ValueError(
                f"The problem's derivative has shape {array.shape}. Return one of the point's "
                f"shape, {frame.point.shape}."
            )
        array = array.reshape(frame.point.shape)
    return array
