"""A geodesic ball: one inequality, on half the squared distance from the centre."""

import numpy as np

from ..geometry.frame import Curve, Frame, Vector
from ..geometry.manifolds import frame_at
from ..geometry.matrices import EPS, Array
from .cones import Limits
from .vectors import FreeBlock

#: The length of the move over which the distance's curvature is measured.
_SHORT = 1e-5


class BallBlock(FreeBlock):
    """The row is the gradient of that value. Moves follow geodesics, and bend with the edge."""

    def __init__(self, frame: Frame, center: Frame, radius: float) -> None:
        self._center, self._radius, self._inward = center, radius, frame.log(center.point)
        self._value, limit = np.array([[frame.norm(self._inward) ** 2 / 2]]), radius**2 / 2
        self._limits = Limits(self._value, np.array(-np.inf), np.array(limit), EPS * limit)
        super().__init__(frame, self._limits, copies=1)
        self.is_straight = False

    def changes(self, move: Array) -> list[Array]:
        return [self._limits.change(move[:, -1:])]

    def gather(self, changes: list[Array]) -> Array:
        return np.hstack([np.zeros((1, self.size)), self._limits.gather(changes[0])])

    def settle(self, gradient: Vector, weight: float) -> None:
        self._dual = -float(self._limits.gather(self._limits.values)[0, 0])
        self._damping = self._dual + 1e-12 * self.scale / self.frame.trial_length**2
        self._stiffness = self._stiffness or self.scale
        self._set_diagonal(np.hstack([np.zeros((1, self.size)), self._limits.curvature]))

    def bend(self, move: Array, gradient: Vector) -> Array | float:
        frame, vector = self.frame, self.lift(move)
        if frame.has_units or not (length := frame.norm(vector)):
            return super().bend(move, gradient)
        # Each of these manifolds is a symmetric space. Reflecting the centre in a nearby point
        # shows how the way to it turns, with no need of parallel transport.
        t = _SHORT / length
        near = frame_at(frame.manifold, frame.geodesic(vector)(t / 2))
        turned = frame.log(near.geodesic(near.log(self._center.point))(-1.0))
        excess = self._dual * ((turned + self._inward) / t - vector)
        return super().bend(move, gradient) + self.pull(excess + frame.bend(vector, gradient))

    def rows(self) -> Array:
        return -self.pull(self._inward)[:, None, :-1]

    def curve(self, move: Array) -> Curve:
        curve, center = self.frame.geodesic(self.lift(move)), self._center

        def at(t: float) -> Array:
            point, value = curve(t), float(self._value[0, 0] + t * move[0, -1])
            aim = min(max(2 * value, self._radius**2 / 4) ** 0.5, self._radius)
            distance = center.norm(outward := center.log(point))
            return point if distance <= aim else center.geodesic(outward)(aim / distance)

        return at

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        self._inward = frame.log(self._center.point)
        value = np.array([[frame.norm(self._inward) ** 2 / 2]])
        self._limits.measure(value, 1e3 * self._radius * (EPS * self._radius + frame.resolution))
        self._value = self._limits.numbers(value)
