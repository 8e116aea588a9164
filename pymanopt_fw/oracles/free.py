"""No constraint: a whole manifold."""

from collections.abc import Iterator

from pymanopt.manifolds import Positive

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from ..geometry.interval import Interval
from ..geometry.manifolds import FLAT, POSITIVE, frame_at, is_a, some_point
from ..geometry.matrices import norm
from ..geometry.positive import PositiveFrame
from ..interior.block import Block
from ..interior.matrices import MatrixBlock
from ..interior.vectors import FreeBlock
from ..problems.lengths import EVERYWHERE
from .box import BoxOracle
from .interval.contact import matrix_rays
from .interval.oracle import IntervalOracle
from .set import EUCLIDEAN, FAR, GEODESIC, Answer, Ray, Region

#: The size of a free vector's entries at the start: enough to tell a mixture's components apart.
_SPREAD = 0.1
#: A free vector that is no longer than this is not suspected of running away.
_FAR_OUT = 1e12


class FreeRegion(Region):
    geometries = GEODESIC, EUCLIDEAN
    is_whole = is_free = is_open = True
    limits = EVERYWHERE

    def vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer:
        """Go down the gradient by half a unit: short enough that a chord stays positive."""
        size = frame.norm(gradient)
        direction = gradient * (-(frame.unit or 1.0) / 2 / size if size else 0.0)
        curve = frame.chord(direction) if geometry == EUCLIDEAN else frame.retraction(direction)
        return Answer.of(frame, gradient, curve(1.0), direction, None)

    def bound(self, frame: Frame, gradient: Vector, sense: str) -> None:
        return None

    def start(self, level: float | None = None, generic: bool = False) -> Point:
        point = some_point(self.manifold)
        if not is_a(self.manifold, *FLAT):
            return point
        return _SPREAD * frame_at(self.manifold, point).random_vector(fixed_rng("free"))

    @property
    def fenced(self) -> Region:
        if is_a(self.manifold, *POSITIVE):
            return IntervalOracle()._region(self.manifold)
        return BoxOracle()._region(self.manifold) if is_a(self.manifold, Positive) else self

    def rays(self, frame: Frame, gradient: Vector) -> Iterator[Ray]:
        if isinstance(frame, PositiveFrame):
            yield from matrix_rays(frame, down=True, up=True)
        elif frame.has_units and norm(frame.point) > _FAR_OUT:
            yield Ray(True, FAR * frame.coordinates(frame.point))

    def block(self, frame: Frame) -> Block | None:
        if isinstance(frame, PositiveFrame):
            return MatrixBlock(frame, Interval(None, None))
        return FreeBlock(frame) if FreeBlock.serves(frame) else None
