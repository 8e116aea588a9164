"""All rotations, as a feasible set."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame
from ..geometry.manifolds import ROTATIONS, some_point
from ..geometry.matrices import EPS, Array
from ..geometry.rotations import RotationFrame, skew
from .projected import GeodesicSteps
from .protocol import Vertex


class RotationOracle:
    """All of ``SpecialOrthogonalGroup``, with ``k`` copies too.

    The vertex is exact: a half turn against the gradient in each of its planes. It carries no
    gap bound, because only constants are geodesically convex on the whole group.
    """

    def __repr__(self) -> str:
        return "RotationOracle()"

    def __call__(self, manifold: Manifold, point: Array, gradient: Array) -> Vertex:
        """Return the vertex along -π polar(gradient), which is zero on the gradient's kernel."""
        _check(manifold)
        left, singular, right = np.linalg.svd(skew(gradient))
        turning = singular > 8 * EPS * point.shape[-1] * singular[..., :1]
        direction = -np.pi * skew((left * turning[..., None, :]) @ right)
        return Vertex(RotationFrame(manifold, point).geodesic(direction)(1.0), direction)

    def initial_point(self, manifold: Manifold) -> Array:
        """Return a fixed rotation in general position.

        The identity would not do: it is a saddle when the answer is a half turn away.
        """
        _check(manifold)
        return some_point(manifold)

    def violation(self, manifold: Manifold, point: Array) -> None:
        """Every rotation is feasible."""
        _check(manifold)

    def project(self, manifold: Manifold, point: Array) -> Array:
        """Every rotation is its own projection."""
        return point

    def _projected_steps(self, frame: Frame) -> GeodesicSteps:
        return GeodesicSteps(None)

    def linear_vertex(self, manifold: Manifold, point: Array, gradient: Array) -> None:
        """There is none: a chord between rotations leaves the group."""


def _check(manifold: Manifold) -> None:
    if not isinstance(manifold, ROTATIONS):
        raise ValueError(
            "RotationOracle needs a SpecialOrthogonalGroup manifold, but the manifold is: "
            f"{manifold}. Choose an oracle for that one."
        )
