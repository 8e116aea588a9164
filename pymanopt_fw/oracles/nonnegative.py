"""The part of a sphere with no negative entry."""

import numpy as np
from pymanopt.manifolds import Sphere
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, fixed_rng
from ..geometry.manifolds import is_a, point_shape
from ..geometry.matrices import Array, inner, norm
from ..inputs import brief
from ..interior.vectors import BoxBlock
from .adapter import ProjectingOracle
from .set import GEODESIC, Active, Answer, Boundary, Cones, Face, Projection, Set

#: An entry this small is at its limit.
_TOUCHING = 1e-7


class NonNegativeOracle(ProjectingOracle):
    """The points of a ``Sphere`` with no negative entry, as in non-negative PCA.

    The vertex gets at least 2/π of the best gap, and carries a rigorous bound on it. That bounds
    the error only of a geodesically convex cost, which a quadratic form is not.
    """

    def __repr__(self) -> str:
        return "NonNegativeOracle()"

    def _set(self, manifold: Manifold) -> Set:
        if not is_a(manifold, Sphere):
            raise ValueError(
                f"NonNegativeOracle needs a Sphere, but the manifold is: {brief(manifold)}. "
                "On Euclidean, use BoxOracle(0, None)."
            )
        return _Orthant(manifold)


class _Orthant(Set):
    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.projection = Projection(self._nearest, is_strict=True)
        self.cones = Cones(_OrthantBlock, inward=lambda frame: frame.log(self.start()))
        self.boundary = Boundary(self._active, self._face)

    def vertex(self, frame: Frame, gradient: Array, geometry: str) -> Answer | None:
        # A point z at the angle θ ≤ π/2 has the gap -<g, z> θ / sin θ.
        if geometry != GEODESIC:
            return None
        downhill = np.maximum(-gradient, 0)
        end = self._nearest(downhill) if downhill.any() else frame.point
        answer = Answer.of(frame, gradient, end, frame.log(end), np.pi / 2 * norm(downhill))
        return answer._replace(gap=max(answer.gap, 0.0))

    def start(self) -> Array:
        return self._nearest(
            fixed_rng("scatter").uniform(0.8, 1.2, point_shape(self.manifold) or ())
        )

    def violation(self, point: Array) -> str | None:
        return f"it has the negative entry {point.min():.3g}" if point.min() < 0 else None

    def _nearest(self, point: Array) -> Array:
        if point.min() >= 0 and abs(norm(point) - 1) < 1e-15:
            return point
        kept = np.maximum(point, 0)
        if not kept.any():
            kept.flat[point.argmax()] = 1
        kept = kept / kept.max()
        return kept / norm(kept)

    def _face(self, frame: Frame, gradient: Array) -> Face:
        free = (frame.point > _TOUCHING) | (gradient <= 0)
        return Face(
            lambda vector: free * (vector - inner(frame.point, free * vector) * frame.point)
        )

    def _active(self, frame: Frame, gradient: Array) -> Active:
        touches = frame.point <= _TOUCHING
        return {"lower": (touches, touches * np.maximum(gradient, 0))}


class _OrthantBlock(BoxBlock):
    """A box with one row, which keeps moves tangent to the sphere."""

    is_straight = False

    def __init__(self, frame: Frame) -> None:
        point = frame.point
        super().__init__(frame, 0 * point, np.full_like(point, np.inf), point.reshape(1, -1))

    def lift(self, move: Array) -> Array:
        return self.frame.from_euclidean(super().lift(move))

    def drift(self) -> Array:
        return np.zeros(self.shape)

    def rows(self) -> Array:
        return self.frame.point.reshape(1, 1, -1)

    def curve(self, move: Array) -> Curve:
        straight = super().curve(move)
        return lambda t: straight(t) / norm(straight(t))
