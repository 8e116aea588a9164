"""Points whose cost and gradient are evaluated once, when first needed, and counted."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np

from ..geometry.frame import Curve, Frame, Point, Vector, fixed_rng
from ..geometry.manifolds import frame_at, is_finite
from ..geometry.matrices import EPS, diagonal, outer
from ..geometry.positive import PositiveFrame
from .hessian import Hessian
from .objective import Objective

#: A move of this relative length changes nothing but rounding.
NEGLIGIBLE = 4 * EPS
#: Over a short step, a change of the cost below this share of it may be rounding, as in single
#: precision.
_NOISY = 1e-6


class Iterate:
    # Not functools.cached_property: in Python 3.11 its lock would make threads take turns.
    def __init__(self, objective: Objective, frame: Frame, is_trial: bool = False) -> None:
        self.objective = objective
        self.is_trial = is_trial
        self.frame = frame
        self.point = frame.point
        self.known_cost: float | None = None
        self._penalty: float | None = None
        self._sensitivity: float | None = None
        self._noise: float | None = None
        self._given: Vector = None
        self._gradient: tuple[Vector, float] | None = None

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Iterate":
        return cls(objective, frame_at(objective.manifold, point))

    @classmethod
    def trial(
        cls, objective: Objective, point: Point, like: Frame | None = None
    ) -> "Iterate | None":
        """``None`` if a long step overflowed, or rounding took it off the manifold."""
        with suppress(np.linalg.LinAlgError):
            if is_finite(point):
                return cls(objective, frame_at(objective.manifold, point, like), is_trial=True)
        return None

    def in_frame(self, frame: Frame) -> "Iterate":
        """The same point in other coordinates, with nothing evaluated again."""
        norm, other = self.gradient_norm, copy.copy(self)
        other.frame, other._sensitivity = frame, None
        other._gradient = self.objective.coordinates(frame, self.given), norm
        return other

    @property
    def cost(self) -> float:
        return self.smooth_cost + self.penalty

    @property
    def penalty(self) -> float:
        if self._penalty is None:
            self._penalty = self.objective.penalty(self.point) if self.objective.penalty else 0.0
        return self._penalty

    @property
    def smooth_cost(self) -> float:
        """The problem's own cost, to which the derivatives belong."""
        if self.known_cost is None:
            self.known_cost = math.nan
            with self._forgiving(), np.errstate(all="ignore"):
                self.known_cost = self.objective.cost(self.point, self.is_trial)
            self.objective.non_finite_values += not math.isfinite(self.known_cost)
        return self.known_cost

    @property
    def gradient(self) -> Vector:
        """The gradient in the frame's coordinates."""
        return self._differentiate()[0]

    @property
    def gradient_norm(self) -> float:
        return self._differentiate()[1]

    @property
    def hessian(self) -> Hessian:
        return Hessian(self.objective, self.frame, self.gradient, self.given, self._gradient_at)

    def _gradient_at(self, point: Point) -> Vector | None:
        end = Iterate.trial(self.objective, point, self.frame)
        is_sound = end and end.is_sound(with_cost=False)
        return self.frame.pull_back(end.frame, end.gradient) if end and is_sound else None

    def is_sound(self, with_cost: bool = True) -> bool:
        if (with_cost or self.known_cost is not None) and not math.isfinite(self.smooth_cost):
            return False
        return math.isfinite(self.gradient_norm)

    @property
    def sensitivity(self) -> float:
        if self._sensitivity is None:
            self._sensitivity = self.frame.sensitivity(self.gradient)
        return self._sensitivity

    @property
    def size(self) -> float:
        """A rough scale for changes of the cost."""
        return abs(self.cost) + self.sensitivity

    @property
    def noise(self) -> float:
        """How much the cost can change when the point is rounded."""
        parts = zip(self.frame.factors, self.frame.split(self.gradient), strict=True)
        if self._noise is None:
            self._noise = sum(factor.noise(part) for factor, part in parts)
        return self._noise

    def rounding(self, start: Point) -> Vector:
        """A move like those that rounding the point's entries makes."""
        rng, parts = fixed_rng("rounding"), []
        for factor, first in zip(self.frame.factors, self.frame.split(start), strict=True):
            move = factor.random_vector(rng)
            if isinstance(factor, PositiveFrame):
                sizes = outer(np.sqrt(diagonal(factor.point)))
                parts.append(factor.coordinates(4 * EPS * sizes * move))
            elif factor.has_units:
                # An answer at the origin has no rounding to end at, so the way to it lends some.
                sizes, way = np.abs(factor.point), np.abs(factor.point - first)
                sizes = sizes + way * (1 if (sizes <= EPS**0.5 * way).all() else EPS**0.5)
                parts.append(factor.coordinates(4 * EPS * sizes * move))
            else:
                parts.append(move * (factor.resolution / (factor.norm(move) or 1.0)))
        return self.frame.join(parts)

    def measured_noise(self) -> float:
        """How much the cost does change when the point's last digits do."""
        frame, rng, moves = self.frame, fixed_rng("scatter"), []
        for factor in frame.factors:
            move = factor.random_vector(rng)
            move = factor.coordinates(move * np.abs(factor.point)) if factor.has_units else move
            moves.append(
                move
                * (min(1000 * factor.resolution, 1e-4 * factor.unit) / (factor.norm(move) or 1.0))
            )
        curve, changes = frame.line(frame.join(moves)), []
        for t in 1.0, -1.0:
            if other := Iterate.trial(self.objective, curve(t)):
                changes.append(abs(other.smooth_cost - self.smooth_cost))
        return max((change for change in changes if change < math.inf), default=math.inf)

    def _forgiving(self) -> AbstractContextManager[None]:
        """A trial point can be singular to the user's code. Step back from it, as from NaN."""
        return suppress(ArithmeticError, ValueError) if self.is_trial else nullcontext()

    @property
    def given(self) -> Vector:
        """The gradient as the problem gave it; ``None`` if it raised at a trial point."""
        if self._given is None:
            objective, cost = self.objective, self.known_cost
            cost = self.smooth_cost if objective.is_linear else cost
            with self._forgiving(), np.errstate(all="ignore"):
                self._given = objective.given_gradient(
                    self.point, cost if self.frame.has_chords else None
                )
        return self._given

    def _differentiate(self) -> tuple[Vector, float]:
        if self._gradient is None:
            gradient, size, given = None, math.nan, self.given
            with self._forgiving(), np.errstate(all="ignore"):
                gradient = None if given is None else self.objective.coordinates(self.frame, given)
                if given is not None and is_finite(gradient):
                    size = self.frame.length(gradient, is_gradient=True)
            self.objective.non_finite_values += not math.isfinite(size)
            self._gradient = gradient, size
        return self._gradient


class Step:
    """A step that was taken."""

    def __init__(self, kind: str, origin: Iterate, end: Iterate, vector: Vector = None) -> None:
        self.kind, self.origin, self.end, self._vector = kind, origin, end, vector

    @property
    def vector(self) -> Vector:
        """In the coordinates of ``origin``. By default it is the chord, found only if needed."""
        if self._vector is None:
            self._vector = self.origin.frame.difference(self.end.point)
        return self._vector

    @property
    def length(self) -> float:
        return self.origin.frame.length(self.vector)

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
            origin = self.origin
            self._trials[t] = Iterate.trial(origin.objective, self.curve(t), origin.frame)
        return self._trials[t]

    def relative_length(self, t: float = 1.0) -> float:
        return self.origin.frame.relative_length(t * self.direction)

    def change(self, t: float) -> float:
        """The cost at ``t`` less the cost at 0; infinite where the cost is not finite."""
        change, end = self.smooth_change(t), self.at(t)
        rise = end.penalty - self.origin.penalty if end and change < math.inf else 0.0
        return change + rise if math.isfinite(rise) else math.inf

    def smooth_change(self, t: float) -> float:
        """The same, without the penalty.

        Differences of the cost drown in rounding long before the gradient does, so over a short
        step this integrates the gradient instead.
        """
        origin, before, end = self.origin, self.origin.smooth_cost, self.at(t)
        if end is None or not math.isfinite(end.smooth_cost):
            return math.inf
        difference = end.smooth_cost - before
        # No convex cost falls faster than its slope. One that has become rounding alone often does.
        if (
            -difference > origin.size - 2 * t * self.slope
            and end.measured_noise() > -difference / 1000
        ):
            return math.inf
        short = self.relative_length(t) <= max(1e-4, 10 * origin.frame.rounding_error**0.5)
        is_noise = abs(difference) <= _NOISY * (abs(before) + origin.objective.first_size)
        if abs(difference) > 1e-13 * abs(before) and not (short and is_noise):
            return difference
        if not end.is_sound():
            return math.inf
        work = origin.frame.work(end.frame, t * self.direction, origin.gradient, end.gradient)
        # Far from the origin, a step that is short beside the point may cross hills that the slopes
        # at its ends miss. The two then disagree by about those slopes, and by far more than noise.
        miss, slopes = abs(difference - work), abs(t * self.slope) + abs(work)
        is_hilly = _NOISY * abs(before) + slopes / 10 < miss < 10 * slopes
        return difference if is_hilly and miss > 1e3 * end.measured_noise() else work

    def step(self, t: float, with_cost: bool = True) -> Step | None:
        """The step to ``t``, unless the cost or the gradient is not finite there."""
        end = self.at(t)
        if end is None or not end.is_sound(with_cost):
            return None
        return Step(self.kind, self.origin, end, t * self.direction)
