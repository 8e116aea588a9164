"""Geodesic balls."""

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean, Grassmann, PoincareBall, Positive, Sphere
from pymanopt.manifolds.manifold import Manifold
from scipy.optimize import brentq

from ..geometry.frame import Curve, Frame, Vector, fixed_rng
from ..geometry.manifolds import POSITIVE, ROTATIONS, frame_at, is_a
from ..geometry.matrices import EPS, Array
from ..inputs import read_array, read_number, read_point
from ..interior.block import Block
from ..interior.cones import Limits
from ..interior.vectors import FreeBlock
from .adapter import ProjectingOracle
from .set import (
    EUCLIDEAN,
    GEODESIC,
    ActiveConstraint,
    Answer,
    Boundary,
    Cones,
    Face,
    Projection,
    Set,
)

#: For each kind of manifold, the radius from which a ball is not convex.
_CONVEXITY_RADII = {
    POSITIVE: np.inf,
    (Euclidean, Positive, PoincareBall): np.inf,
    (ROTATIONS,): np.pi / 2**0.5,
    (Sphere,): np.pi / 2,
    (Grassmann,): np.pi / 4,
}
#: Within this share of the radius, the barrier's curvature is lost in Newton's equations.
_IDLE = 1e-6
#: The length of the move over which the distance's curvature is measured.
_SHORT = 1e-5


class BallOracle(ProjectingOracle):
    """The points within a distance of a centre.

    Serves positive definite matrices (real or Hermitian), ``Euclidean``, ``Positive`` and
    ``PoincareBall``, with a rigorous gap bound, and ``SpecialOrthogonalGroup``, ``Sphere`` and
    ``Grassmann``, with none. With ``k`` copies it is one ball in the product. ``project`` moves a
    point along the geodesic to the centre.

    Args:
        center: A point of the manifold.
        radius: In ``manifold.dist``. A rotation by θ radians is √2·θ away. For the ball to be
            convex, it must be less than π/√2 for rotations, π/2 on a sphere and π/4 on
            ``Grassmann``.
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._center = read_array(center, "center").copy()
        self._radius = read_number(radius, "radius")

    def __repr__(self) -> str:
        return f"BallOracle(<{self._center.shape} array>, {self._radius:g})"

    def _set(self, manifold: Manifold) -> Set:
        limit = next((r for kinds, r in _CONVEXITY_RADII.items() if is_a(manifold, *kinds)), None)
        if limit is None:
            raise ValueError(
                "BallOracle serves positive definite matrices, SpecialOrthogonalGroup, Sphere, "
                "Grassmann, PoincareBall, Positive and Euclidean, but the manifold is: "
                f"{manifold}. Use AugmentedLagrangian on that one."
            )
        if self._radius >= limit:
            raise ValueError(
                f"radius is {self._radius:g}, but the convexity radius here is {limit:.6g} "
                f"({manifold}). A ball so large is not convex: give a smaller radius."
            )
        center = frame_at(manifold, read_point(self._center, manifold, "center"))
        return _Ball(center, self._radius, curved_inward=limit < np.inf)


class _Ball(Set):
    def __init__(self, center: Frame, radius: float, curved_inward: bool) -> None:
        super().__init__(center.manifold)
        self._center, self._radius, self._curved_inward = center, radius, curved_inward
        self.projection = Projection(self._nearest)
        self.boundary = Boundary(self._active, self._face)
        self.cones = Cones(self._block, inward=lambda frame: frame.log(center.point))
        self.extent = lambda frame: radius / max(frame.unit, radius)
        if center.has_units:
            self.geometries = GEODESIC, EUCLIDEAN
        # How much rounding its entries can change a point's distance. Away from the centre, a
        # point can be worse conditioned than the centre is.
        worsens = is_a(self.manifold, *POSITIVE, PoincareBall)
        growth = np.exp(min(radius, 18.0)) if worsens else 1.0
        self._slack = 64 * EPS * radius + 16 * growth * center.resolution

    def vertex(self, frame: Frame, gradient: Array, geometry: str) -> Answer | None:
        # Solve the problem as if the manifold were flat, then stop that direction at the edge.
        if geometry not in self.geometries:
            return None
        size, inward = frame.norm(gradient), self._curved_inward
        if not size:
            return Answer(frame.point, gradient, 0.0, None if inward else 0.0)
        direction = frame.log(self._center.point) - self._radius / size * gradient
        # Without positive curvature, log shrinks distances: it maps the ball into the flat one.
        bound = None if inward else max(0.0, -frame.inner(gradient, direction))
        length, curve = frame.norm(direction), frame.geodesic(direction)
        # Near a stationary point the direction is mostly rounding, so it is stretched only so far.
        latest = 2 * self._radius / max(length, self._radius / 50) if inward else 1.0
        t = self._exit_time(curve, latest)
        return Answer.of(frame, gradient, self._nearest(curve(t)), t * direction, bound)

    def start(self) -> Array:
        # The centre itself can be a saddle, or have tied eigenvalues or equal copies.
        direction = self._center.random_vector(fixed_rng("direction"))
        length = self._center.norm(direction)
        distance = 0.1 * min(self._radius, self._center.unit or 1.0)
        return self._nearest(self._center.geodesic(direction)(length and distance / length))

    def violation(self, point: Array) -> str | None:
        distance = self._distance(point)
        if distance <= self._radius + self._slack:
            return None
        return (
            f"it is {distance:.6g} from the center, which is {distance - self._radius:.3g} "
            f"outside the ball of radius {self._radius:.6g}"
        )

    def _nearest(self, point: Array) -> Array:
        return _pulled_in(point, self._center, self._radius)

    def _face(self, frame: Frame, gradient: Array) -> Face | None:
        normal = self._pressed_normal(frame, gradient, 4 * self._slack)
        if normal is None:
            return None
        return Face(lambda vector: vector - frame.inner(normal, vector) * normal)

    def _block(self, frame: Frame) -> Block:
        is_idle = self._distance(frame.point) < _IDLE * self._radius
        return FreeBlock(frame) if is_idle else _BallBlock(frame, self._center, self._radius)

    def _active(self, frame: Frame, gradient: Array) -> dict[str, ActiveConstraint]:
        normal = self._pressed_normal(frame, gradient, 4 * self._slack + 1e-6 * self._radius)
        if normal is None:
            return {}
        return {"radius": ActiveConstraint(1, -frame.inner(gradient, normal))}

    def _pressed_normal(self, frame: Frame, gradient: Array, slack: float) -> Array | None:
        """The outward unit normal, if the point is on the edge and the gradient holds it there."""
        inward = frame.log(self._center.point)
        distance = frame.norm(inward)
        pressed = distance >= self._radius - slack and frame.inner(gradient, inward) > 0
        return -inward / distance if pressed else None

    def _distance(self, point: Array) -> float:
        try:
            return self._center.norm(self._center.log(point))
        except np.linalg.LinAlgError:
            return np.inf

    def _exit_time(self, curve: Curve, latest: float) -> float:
        """When a geodesic from a feasible point leaves the ball; ``latest`` at the most."""

        def overshoot(t: float) -> float:
            return min(self._distance(curve(t)) - self._radius - self._slack / 2, self._radius)

        if overshoot(latest) <= 0:
            return latest
        # From the edge, time 0 is a root too, so find a time at which the curve is inside.
        for inside in latest * 0.25 ** np.arange(1, 26):
            if overshoot(inside) < 0:
                return float(brentq(overshoot, inside, 4 * inside, xtol=1e-15 * inside, disp=False))
        return 0.0


class _BallBlock(FreeBlock):
    """One inequality, on half the squared distance. Moves are geodesics, bent along the edge."""

    def __init__(self, frame: Frame, center: Frame, radius: float) -> None:
        self._center, self._radius, self._inward = center, radius, frame.log(center.point)
        self._value, limit = np.array([[frame.norm(self._inward) ** 2 / 2]]), radius**2 / 2
        self._limits = Limits(self._value, np.array(-np.inf), np.array(limit), EPS * limit)
        super().__init__(frame, self._limits)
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
        curve = self.frame.geodesic(self.lift(move))

        def at(t: float) -> Array:
            point, value = curve(t), float(self._value[0, 0] + t * move[0, -1])
            aim = min(max(2 * value, self._radius**2 / 4) ** 0.5, self._radius)
            return _pulled_in(point, self._center, aim)

        return at

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        self._inward = frame.log(self._center.point)
        value = np.array([[frame.norm(self._inward) ** 2 / 2]])
        self._limits.measure(value, 1e3 * self._radius * (EPS * self._radius + frame.resolution))
        self._value = self._limits.numbers(value)


def _pulled_in(point: Array, center: Frame, radius: float) -> Array:
    """The nearest point of a ball, which lies on the geodesic to its centre."""
    outward = center.log(point)
    distance = center.norm(outward)
    return point if distance <= radius else center.geodesic(outward)(radius / distance)
