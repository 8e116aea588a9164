"""Projected gradient steps with Barzilai-Borwein lengths, for any set that can project."""

import math
from collections.abc import Callable, Sequence
from typing import Generic

from ..geometry.frame import Curve, Frame, FrameT, Point, Vector
from ..geometry.manifolds import are_equal, joint_curve
from ..steps.secants import SpectralLength
from .set import ending_at

#: The longest step on a compact manifold: short of where a sphere's geodesics turn back.
_AROUND = 1.5
#: And on others that are curved, where a longer one could overflow.
_OUTWARD = 10.0
#: How fast a free factor's steps may lengthen.
_GROWTH = 10.0
#: A vector's early steps are this share of its unit. Longer ones starve a mixture's components.
_CAUTIOUS = 0.03


class ProjectedSteps(Generic[FrameT]):
    """The state of one run's projected steps.

    Attributes:
        touched: Whether the set held back the last proposal.
        rescaled: Whether a metric has been found that suits the cost better than the manifold's.
        failing: Whether the projections themselves are too hard to find.
    """

    touched = False
    rescaled = False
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
    """

    def __init__(self, project: Callable[[Point], Point], first: float = 0.0) -> None:
        self._project, self._length = project, SpectralLength(first)
        self._last: tuple[Frame, Vector] | None = None
        self._ratio, self._longest = first, 0.0

    def observe(self, frame: Frame, gradient: Vector) -> None:
        if self._last is not None:
            origin, previous = self._last
            if self.touched:  # the gradient stays large, and would magnify a chord's error
                step, back = origin.way(frame.point), frame.way(origin.point)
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
        longest = math.inf if frame.has_units else _OUTWARD if frame.has_chords else _AROUND
        if self._ratio:
            least = frame.unit * _CAUTIOUS if frame.has_units else _AROUND / 2
            longest = min(longest, _GROWTH * self._ratio * slope, 2 * max(least, self._longest))
        ratio = self._length.at(slope, frame.trial_length, longest)
        self._ratio = self._ratio and max(self._ratio, ratio)
        self._longest = max(self._longest, ratio * slope)
        curve = frame.retraction(direction := -ratio * gradient)
        end = self._project(trial := curve(1.0))
        self.touched = not are_equal(end, trial)
        if self.touched:
            curve = frame.geodesic(direction := frame.way(end))
        return direction, ending_at(end, lambda t: self._project(curve(t)))


class NoSteps(ProjectedSteps):
    """Holds a factor still."""

    touched = True

    def observe(self, frame: Frame, gradient: Vector) -> None:
        self._point, self._gradient = frame.point, gradient

    def propose(self) -> tuple[Vector, Curve]:
        point = self._point
        return 0.0 * self._gradient, lambda t: point


class ProductSteps(ProjectedSteps):
    """Each factor finds its own step length, so their units need not agree."""

    def __init__(self, parts: Sequence[ProjectedSteps]) -> None:
        self._parts = parts

    def observe(self, frame: Frame, gradient: Vector) -> None:
        self._frame = frame
        for part, factor, slope in zip(self._parts, frame.factors, gradient, strict=True):
            part.observe(factor, slope)
        self.rescaled = any(part.rescaled for part in self._parts)
        self.failing = any(part.failing for part in self._parts)

    def propose(self) -> tuple[Vector, Curve]:
        directions, curves = zip(*(part.propose() for part in self._parts), strict=True)
        self.touched = any(part.touched for part in self._parts)
        self.failing = any(part.failing for part in self._parts)
        return self._frame.join(directions), joint_curve(curves)
