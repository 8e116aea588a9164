"""Projected gradient steps with Barzilai-Borwein lengths, for any set that can project."""

from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from ..corrective.secants import InverseHessian, SpectralLength
from ..geometry.frame import Curve, Frame, Point, Vector
from .protocol import LinearOracle

#: The longest step on a curved manifold: short of where a sphere's geodesics turn back.
LONGEST = 1.5


class Face(NamedTuple):
    """A smooth piece of the boundary that the gradient presses a point against."""

    #: The outward unit normal; on a product, one for each factor, or zero where it is inside.
    normal: Vector
    #: Brings a point that has left along a tangent back to the face.
    restore: Callable[[Point], Point]


class ProjectedSteps:
    """The state of one run's projected steps. Our own oracles may supply ``_projected_steps``."""

    #: False in a product, where other factors' moves change the gradient too.
    alone = True

    @property
    def rescaled(self) -> bool:
        """Whether a metric has been found that suits the cost better than the manifold's."""
        return False

    def face(self, frame: Frame, gradient: Vector) -> Face | None:
        """The face that quasi-Newton steps should keep to, if there is one."""
        return None

    def exit_time(self, curve: Curve) -> float:
        """When a geodesic meets a face that ``face`` knows of; 1 if it does not."""
        return 1.0

    def observe(self, frame: Frame, gradient: Vector) -> None:
        """Take note of the run's next iterate."""
        raise NotImplementedError

    def propose(self) -> tuple[Vector, Curve]:
        """Return a direction at the last iterate, and a curve along it that is feasible to 1."""
        raise NotImplementedError


class GeodesicSteps(ProjectedSteps):
    """Step along the geodesic against the gradient, then project."""

    def __init__(self, project: Callable[[Point], Point], longest: float = LONGEST) -> None:
        self._project = project
        self._longest = longest
        self._length = SpectralLength()
        self._last: tuple[Frame, Vector] | None = None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        if self._last is not None:
            origin, previous = self._last
            step, back = origin.log(frame.point), frame.log(origin.point)
            change = gradient - frame.carry(origin, previous)
            # Slopes along the geodesic need no transport, whose error a large gradient magnifies.
            sy = -frame.inner(gradient, back) - origin.inner(previous, step)
            if ss := origin.inner(step, step):
                self._length.update(ss, sy, max(frame.inner(change, change), sy * (sy / ss)))
        self._last = frame, gradient

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        downhill = _downhill(self._length, frame, gradient, self._longest)
        end = self._project(frame.geodesic(downhill)(1.0))
        direction = frame.log(end)
        return direction, ending_at(end, frame.geodesic(direction))


class FreeSteps(ProjectedSteps):
    """Where nothing constrains the point, steps can be quasi-Newton ones."""

    def __init__(self, memory: int = 30) -> None:
        self._length = SpectralLength()
        self._model = InverseHessian(memory)
        self._last: tuple[Frame, Vector] | None = None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        if self._last is not None:
            origin, previous = self._last
            s, y = -frame.difference(origin.point), gradient - frame.carry(origin, previous)
            self._length.update(frame.inner(s, s), frame.inner(s, y), frame.inner(y, y))
            self._model.update(frame, s, y, lambda vector: frame.carry(origin, vector))
        self._last = frame, gradient

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        direction = _downhill(self._length, frame, gradient, LONGEST)
        if self._model:
            direction = -self._model.solve(frame, gradient)
            direction = direction * (1 / max(1.0, frame.relative_length(direction) / LONGEST))
        return direction, frame.retraction(direction)


def _downhill(length: SpectralLength, frame: Frame, gradient: Vector, longest: float) -> Vector:
    longest = float("inf") if frame.has_units else longest
    return -length.at(frame.norm(gradient), frame.stride, longest) * gradient


def ending_at(end: Point, curve: Curve) -> Curve:
    """A curve that arrives at its known end exactly."""
    return lambda t: end if t == 1 else curve(t)


def projected_steps(oracle: LinearOracle, frame: Frame) -> ProjectedSteps | None:
    """New state for a run that starts at ``frame``, or ``None`` if the set cannot project."""
    if hasattr(oracle, "_projected_steps") and not _redefines_set(type(oracle)):
        return oracle._projected_steps(frame)
    if hasattr(oracle, "project"):
        return GeodesicSteps(lambda point: oracle.project(frame.manifold, point))
    return None


def _redefines_set(kind: type) -> bool:
    """Whether a subclass of one of our oracles has its own idea of what is feasible."""
    own = takewhile(lambda base: "_projected_steps" not in vars(base), kind.__mro__)
    return any({"project", "violation"} & vars(base).keys() for base in own)
