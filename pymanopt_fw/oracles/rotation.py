"""All rotations, as a feasible set."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame
from ..geometry.manifolds import ROTATIONS, is_a, some_point
from ..geometry.matrices import EPS, Array, svd
from ..geometry.rotations import skew
from ..interior.vectors import FreeBlock
from .adapter import ProjectingOracle
from .set import Answer, Cones, Projection, Set


class RotationOracle(ProjectingOracle):
    """All of ``SpecialOrthogonalGroup``, with ``k`` copies too.

    The vertex is exact: a half turn against the gradient in each of its planes, along
    -π polar(gradient). It carries no gap bound, because only constants are geodesically convex on
    the whole group.
    """

    def __repr__(self) -> str:
        return "RotationOracle()"

    def _set(self, manifold: Manifold) -> Set:
        if not is_a(manifold, ROTATIONS):
            raise ValueError(
                "RotationOracle needs a SpecialOrthogonalGroup manifold, but the manifold is: "
                f"{manifold}. Choose an oracle for that one."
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
