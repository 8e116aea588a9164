"""Projected gradient steps with Barzilai-Borwein lengths, for any set that can project."""

from collections.abc import Callable, Sequence
from typing import Generic

from ..geometry.frame import Curve, Frame, FrameT, ScaledFrame, Vector
from ..geometry.manifolds import are_equal, joint_curve
from ..oracles.region import Region, ending_at
from .secants import InverseHessian, SpectralLength

#: The longest step on a compact manifold: short of where a sphere's geodesics turn back.
LONGEST = 1.5
#: And on others that are curved, where a longer one could overflow.
_LONGEST_OUTWARD = 10.0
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
        first: Measures the first step's ratio to the gradient; it gives 0 if it cannot.
    """

    def __init__(self, region: Region, first: Callable[[], float]) -> None:
        self._region, self._first = region, first
        self._length = SpectralLength()
        self._last: tuple[Frame, Vector] | None = None

    def observe(self, frame: Frame, gradient: Vector) -> None:
        if self._last is not None:
            origin, previous = self._last
            step, back = origin.way(frame.point), frame.way(origin.point)
            change = gradient - frame.carry(origin, previous)
            # Slopes along the geodesic need no transport, whose error a large gradient magnifies.
            sy = -frame.inner(gradient, back) - origin.inner(previous, step)
            if ss := origin.inner(step, step):
                self._length.update(ss, sy, max(frame.inner(change, change), sy * (sy / ss)))
        self._last = frame, gradient

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        self._length.value = self._length.value or self._first()
        longest = _LONGEST_OUTWARD if frame.has_chords else LONGEST
        trial = frame.geodesic(_downhill(self._length, frame, gradient, longest))(1.0)
        end = self._region.project(trial)
        self.touched = not are_equal(end, trial)
        direction = frame.way(end)
        curve = frame.geodesic(direction)
        return direction, ending_at(end, lambda t: self._region.project(curve(t)))


class FreeSteps(ProjectedSteps):
    """Where nothing constrains the point, steps can be quasi-Newton ones.

    In a product, the gains of other factors can pay for a wild step in this one, and their moves
    blur its secants. So its steps, and their ratio to its gradient, may grow only so fast.

    Args:
        first: Measures that ratio for the first step; it gives 0 if it cannot.
    """

    def __init__(self, first: Callable[[], float]) -> None:
        self._first = first
        self._length = SpectralLength()
        self._model = InverseHessian()
        self._last: tuple[Frame, Vector] | None = None
        self._ratio = self._longest = 0.0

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
        if not (slope := frame.norm(gradient)):
            return gradient, lambda t: frame.point
        if not self._ratio and (first := self._first()):
            self._length.value = first
        direction = _downhill(self._length, frame, gradient, LONGEST)
        if self._model:
            direction = -self._model.solve(frame, gradient)
            share = 0.0 if frame.has_units else frame.relative_length(direction) / LONGEST
            direction = direction * (1 / max(1.0, share))
        length = allowed = frame.norm(direction)
        if self._ratio:
            least = frame.unit * (_CAUTIOUS if isinstance(frame, ScaledFrame) else 1.0)
            allowed = min(length, _GROWTH * self._ratio * slope, 2 * max(least, self._longest))
        self._ratio, self._longest = max(self._ratio, allowed / slope), max(self._longest, allowed)
        direction = direction * (length and allowed / length)
        return direction, frame.retraction(direction)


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


def _downhill(length: SpectralLength, frame: Frame, gradient: Vector, longest: float) -> Vector:
    longest = float("inf") if frame.has_units else longest
    return -length.at(frame.norm(gradient), frame.trial_length, longest) * gradient
