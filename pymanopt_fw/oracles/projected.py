"""Projected gradient steps with Barzilai-Borwein lengths, for any set that can project."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..geometry.frame import Curve, Frame, Point, Vector
from .protocol import LinearOracle


class Face(NamedTuple):
    """A smooth piece of the boundary that the gradient presses a point against."""

    #: The outward unit normal; on a product, one for each factor, or zero where it is inside.
    normal: Vector
    #: Brings a point that has left along a tangent back to the face.
    restore: Callable[[Point], Point]


class ProjectedSteps:
    """The state of one run's projected steps. Our own oracles may supply ``_projected_steps``."""

    @property
    def rescaled(self) -> bool:
        """Whether a metric has been found that suits the cost better than the manifold's."""
        return False

    def face(self, frame: Frame, gradient: Vector) -> Face | None:
        """The face that quasi-Newton steps should keep to, if there is one."""
        return None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        """Take note of the run's next iterate."""
        raise NotImplementedError

    def propose(self) -> tuple[Vector, Curve]:
        """Return a direction at the last iterate, and a curve along it that is feasible to 1."""
        raise NotImplementedError


class SpectralLength:
    """Step lengths from secants: the ABBmin rule of Frassoldati, Zanni and Zanghirati (2008)."""

    def __init__(self) -> None:
        self.value: float | None = None
        self._short: deque[float] = deque(maxlen=4)

    def update(self, ss: float, sy: float, yy: float) -> None:
        """Learn from the inner products of a step s and the change of gradient y."""
        if not ss > 0:
            return
        if not yy > 0:
            self.value = self.value and 4 * self.value
        elif sy <= 0:  # no curvature holds the step back
            self.value = max((ss / yy) ** 0.5, 2 * (self.value or 0))
        else:
            self._short.append(sy / yy)
            self.value = ss / sy if self._short[-1] > 0.5 * ss / sy else min(self._short)

    def at(self, gradient_norm: float, first: float, longest: float) -> float:
        """The factor on the gradient, given how long a first step and any step may be."""
        if not gradient_norm:
            return 0.0
        self.value = min(self.value or first / gradient_norm, longest / gradient_norm)
        return self.value


class GeodesicSteps(ProjectedSteps):
    """Step along the geodesic against the gradient, then project."""

    def __init__(self, project: Callable[[Point], Point] | None, longest: float = 1.5) -> None:
        self._project = project
        self._longest = longest  # by default, short of where a sphere's geodesics turn back
        self._length = SpectralLength()
        self._last: tuple[Frame, Vector] | None = None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        if self._last is not None:
            origin, previous = self._last
            change = gradient - frame.carry(origin, previous)
            try:
                step, back = origin.log(frame.point), frame.log(origin.point)
            except NotImplementedError:
                step = origin.manifold.projection(origin.point, frame.point - origin.point)
                back = -frame.carry(origin, step)
            ss = origin.inner(step, step)
            sy = -frame.inner(gradient, back) - origin.inner(previous, step)
            yy = frame.inner(change, change)
            self._length.update(ss, sy, max(yy, sy * (sy / ss)) if ss else yy)
        self._last = frame, gradient

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        longest = float("inf") if frame.has_units else self._longest
        direction = -self._length.at(frame.norm(gradient), frame.unit or 1.0, longest) * gradient
        if self._project is None:
            return direction, frame.retraction(direction)
        end = self._project(frame.geodesic(direction)(1.0))
        direction = frame.log(end)
        return direction, ending_at(end, frame.geodesic(direction))


def ending_at(end: Point, curve: Curve) -> Curve:
    """A curve that arrives at its known end exactly."""
    return lambda t: end if t == 1 else curve(t)


def projected_steps(oracle: LinearOracle, frame: Frame) -> ProjectedSteps | None:
    """New state for a run that starts at ``frame``, or ``None`` if the set cannot project."""
    if hasattr(oracle, "_projected_steps"):
        return oracle._projected_steps(frame)
    if hasattr(oracle, "project"):
        return GeodesicSteps(lambda point: oracle.project(frame.manifold, point))
    return None
