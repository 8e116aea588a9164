"""Projected gradient steps with Barzilai-Borwein lengths, for any set that can project."""

import math
from collections import deque
from collections.abc import Callable
from typing import Generic

from ..geometry.frame import Curve, Frame, FrameT, Point, Vector
from ..geometry.manifolds import are_equal

#: The longest step on a compact manifold: short of where a sphere's geodesics turn back.
_AROUND = 1.5
#: And on others that are curved, where a longer one could overflow.
_OUTWARD = 10.0
#: From one step to the next, a free factor's ratio of step to gradient grows by at most this
#: factor.
_GROWTH = 10.0
#: A vector's early steps are this share of its unit. Longer ones starve a mixture's components.
_CAUTIOUS = 0.03


class ProjectedSteps(Generic[FrameT]):
    """The state of one run's projected steps.

    Attributes:
        touched: Whether the set held back the last proposal.
        has_own_metric: Whether they have found one that suits the cost better than the manifold's.
        failing: Whether the projections themselves are too hard to find.
    """

    touched = False
    has_own_metric = False
    failing = False

    def observe(self, frame: FrameT, gradient: Vector) -> None:
        """Take note of the run's next iterate."""
        raise NotImplementedError

    def propose(self) -> tuple[Vector, Curve]:
        """Return a direction at the last iterate, and a curve along it that is feasible to 1."""
        raise NotImplementedError


class GeodesicSteps(ProjectedSteps):
    """Step along the geodesic against the gradient, then project.

    Args:
        first: For a free factor, the first step's ratio to the gradient. Other factors' gains can
            pay for a wild step in this one, so that ratio and the steps then grow only so fast.
        limit: Cuts a long move down in the set's own way, in place of a limit on its length.
    """

    def __init__(
        self,
        project: Callable[[Point], Point],
        first: float = 0.0,
        limit: Callable[[Frame, Vector], Vector] | None = None,
    ) -> None:
        self._project, self._length, self._limit = project, SpectralLength(first), limit
        self._last: tuple[Frame, Vector] | None = None
        self._ratio, self._longest = first, 0.0
        self._end: Point = None
        self._direction: Vector = None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        if self._last is not None:
            origin, previous = self._last
            if self.touched:  # the gradient stays large, and would magnify a chord's error
                step = self._direction if frame.point is self._end else origin.way(frame.point)
                back = frame.way(origin.point)
            else:
                step, back = origin.difference(frame.point), frame.difference(origin.point)
            change = gradient - frame.carry(origin, previous)
            sy = -frame.inner(gradient, back) - origin.inner(previous, step)
            if ss := origin.inner(step, step):
                self._length.update(ss, sy, max(frame.inner(change, change), sy * (sy / ss)))
        self._last = frame, gradient

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        (frame, gradient), slope = self._last, self._last[0].norm(self._last[1])
        longest = math.inf if self._limit else longest_step(frame)
        if self._ratio:
            least = frame.unit * _CAUTIOUS if frame.has_units else frame.unit * _AROUND / 2
            longest = min(longest, _GROWTH * self._ratio * slope, 2 * max(least, self._longest))
        ratio = self._length.at(slope, frame.trial_length, longest)
        self._ratio = self._ratio and max(self._ratio, ratio)
        self._longest = max(self._longest, ratio * slope)
        plain = -ratio * gradient
        curve = frame.retraction(direction := self._limit(frame, plain) if self._limit else plain)
        end = self._project(trial := curve(1.0))
        self.touched = not (are_equal(end, trial) and are_equal(direction, plain))
        if not are_equal(end, trial):
            curve = frame.geodesic(direction := frame.way(end))
        self._direction, self._end = direction, end
        return direction, ending_at(end, lambda t: self._project(curve(t)))


class SpectralLength:
    """Barzilai-Borwein lengths: the long one if s and y line up, else a recent short one."""

    def __init__(self, value: float = 0.0) -> None:
        self.value = value
        self._short: deque[float] = deque(maxlen=4)

    def update(self, ss: float, sy: float, yy: float) -> None:
        """Learn from the inner products of a step s and the change of gradient y."""
        if not ss > 0:
            return
        if not yy > 0:
            self.value = 4 * self.value
        elif sy <= 0:  # no curvature holds the step back
            self.value = max((ss / yy) ** 0.5, 2 * self.value)
        else:
            self._short.append(sy / yy)
            self.value = ss / sy if self._short[-1] > 0.5 * ss / sy else min(self._short)

    def at(self, gradient_norm: float, first: float, longest: float) -> float:
        """The factor on the gradient, given how long a first step and any step may be."""
        if not gradient_norm:
            return 0.0
        self.value = min(self.value or first / gradient_norm, longest / gradient_norm)
        return self.value


def longest_step(frame: Frame) -> float:
    return math.inf if frame.has_units else frame.unit * (_OUTWARD if frame.has_chords else _AROUND)


def ending_at(end: Point, curve: Curve) -> Curve:
    """A curve that arrives at its known end exactly."""
    return lambda t: end if t == 1 else curve(t)
