"""All rotations, as a feasible set."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame
from ..geometry.manifolds import ROTATIONS, is_a, some_point
from ..geometry.matrices import EPS, Array, svd
from ..geometry.rotations import skew
from .projected import FreeSteps
from .protocol import Answer, FrameOracle


class RotationOracle(FrameOracle):
    """All of ``SpecialOrthogonalGroup``, with ``k`` copies too.

    The vertex is exact: a half turn against the gradient in each of its planes, along
    -π polar(gradient). It carries no gap bound,
    because only constants are geodesically convex on the whole group.
    """

    def __repr__(self) -> str:
        return "RotationOracle()"

    def _answer(self, frame: Frame, gradient: Array) -> Answer:
        self._on(frame.manifold)
        left, singular, right = svd(skew(gradient))
        turning = singular > 8 * EPS * gradient.shape[-1] * singular[..., :1]
        direction = -np.pi * skew((left * turning[..., None, :]) @ right)
        return Answer.of(frame, gradient, frame.geodesic(direction)(1.0), direction, None)

    def initial_point(self, manifold: Manifold) -> Array:
        """Return a fixed rotation in general position.

        The identity would not do: it is a saddle when the answer is a half turn away.
        """
        self._on(manifold)
        return some_point(manifold)

    def violation(self, manifold: Manifold, point: Array) -> None:
        """Every rotation is feasible."""
        self._on(manifold)

    def project(self, manifold: Manifold, point: Array) -> Array:
        """Every rotation is its own projection."""
        return point

    def _projected_steps(self, frame: Frame) -> FreeSteps:
        return FreeSteps(
            memory=1
        )  # every quasi-Newton step is feasible, so these are seldom needed

    def _on(self, manifold: Manifold) -> None:
        if not is_a(manifold, ROTATIONS):
            raise ValueError(
                "RotationOracle needs a SpecialOrthogonalGroup manifold, but the manifold is: "
                f"{manifold}. Choose an oracle for that one."
            )
