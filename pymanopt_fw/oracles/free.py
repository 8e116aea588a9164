"""No constraint: a whole manifold, or all rotations."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
from pymanopt.manifolds import Positive
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from ..geometry.interval import Interval
from ..geometry.manifolds import FLAT, POSITIVE, ROTATIONS, frame_at, is_a, some_point
from ..geometry.matrices import EPS, Array, norm, svd
from ..geometry.positive import PositiveFrame
from ..geometry.rotations import skew
from ..inputs import brief
from ..interior.matrices import MatrixBlock
from ..interior.vectors import FreeBlock
from ..problems.lengths import EVERYWHERE
from .adapter import ProjectingOracle
from .box import BoxOracle
from .interval.contact import matrix_rays
from .interval.oracle import IntervalOracle
from .region import Region
from .set import EUCLIDEAN, FAR, GEODESIC, Answer, Cones, Projection, Ray, Set

#: The size of a free vector's entries at the start: enough to tell a mixture's components apart.
_SPREAD = 0.1
#: A free vector that is no longer than this is not suspected of running away.
_FAR_OUT = 1e12


class FreeSet(Set):
    geometries = GEODESIC, EUCLIDEAN
    projection, limits, is_free = Projection(lambda point: point), EVERYWHERE, True

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.rays = _rays
        if is_a(manifold, *POSITIVE):
            self.cones = Cones(partial(MatrixBlock, interval=Interval(None, None)))
        elif FreeBlock.serves(frame_at(manifold, some_point(manifold))):
            self.cones = Cones(FreeBlock)

    def vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer:
        """Go down the gradient by half a unit: short enough that a chord stays positive."""
        size = frame.norm(gradient)
        direction = gradient * (-(frame.unit or 1.0) / 2 / size if size else 0.0)
        curve = frame.chord(direction) if geometry == EUCLIDEAN else frame.retraction(direction)
        return Answer.of(frame, gradient, curve(1.0), direction)

    def start(self) -> Point:
        point = some_point(self.manifold)
        if not is_a(self.manifold, *FLAT):
            return point
        return _SPREAD * frame_at(self.manifold, point).random_vector(fixed_rng("free"))


def fenced(region: Region) -> Region:
    """The same region, with each free factor that is positive as a cone.

    A cone's vertex lies far out, where it shows a slope that a vanishing eigenvalue or entry hides.
    """

    def cone(part: Set) -> Set:
        if part.is_free and is_a(part.manifold, *POSITIVE):
            return IntervalOracle()._set(part.manifold)
        is_positive = part.is_free and is_a(part.manifold, Positive)
        return BoxOracle()._set(part.manifold) if is_positive else part

    parts = list(map(cone, region.parts))
    return region if parts == list(region.parts) else Region(region.manifold, parts)


def _rays(frame: Frame, gradient: Vector) -> Iterator[Ray]:
    if isinstance(frame, PositiveFrame):
        yield from matrix_rays(frame, down=True, up=True)
    elif frame.has_units and norm(frame.point) > _FAR_OUT:
        yield Ray(True, FAR * frame.coordinates(frame.point))


class RotationOracle(ProjectingOracle):
    """All of ``SpecialOrthogonalGroup``, with ``k`` copies too.

    The vertex is exact: a half turn against the gradient in each of its planes, along
    -π polar(gradient). It carries no gap bound, because only constants are geodesically convex on
    the whole group.
    """

    def __repr__(self) -> str:
        return "RotationOracle()"

    def _likeness(self) -> Hashable:
        return True

    def _set(self, manifold: Manifold) -> Set:
        if not is_a(manifold, ROTATIONS):
            raise ValueError(
                "RotationOracle needs a SpecialOrthogonalGroup manifold, but the manifold is: "
                f"{brief(manifold)}. Choose an oracle for that one."
            )
        return _Rotations(manifold)


class _Rotations(Set):
    projection, cones = Projection(lambda point: point), Cones(FreeBlock)

    def vertex(self, frame: Frame, gradient: Array, geometry: str) -> Answer:
        left, singular, right = svd(skew(gradient))
        turning = singular > 8 * EPS * gradient.shape[-1] * singular[..., :1]
        direction = -np.pi * skew((left * turning[..., None, :]) @ right)
        return Answer.of(frame, gradient, frame.geodesic(direction)(1.0), direction)

    def start(self) -> Array:
        # The identity would not do: it is a saddle when the answer is a half turn away.
        return some_point(self.manifold)
