"""Geodesic balls."""

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean, Sphere
from pymanopt.manifolds.manifold import Manifold
from scipy.optimize import brentq

from ..geometry.frame import Curve, Frame, fixed_rng
from ..geometry.manifolds import POSITIVE, ROTATIONS, frame_at, is_a, point_shape
from ..geometry.matrices import EPS, Array
from ..inputs import read_array, read_number, read_point
from .projected import LONGEST, Face, GeodesicSteps
from .protocol import Answer, FrameOracle


class BallOracle(FrameOracle):
    """The points within a distance of a centre.

    Serves positive definite matrices (real or Hermitian) and ``Euclidean``, with a rigorous gap
    bound, and ``SpecialOrthogonalGroup`` and ``Sphere``, with none. With ``k`` copies it is one
    ball in the product.

    Args:
        center: A point of the manifold.
        radius: In ``manifold.dist``. A rotation by θ radians is √2·θ away. It must be less than
            the convexity radius: π/√2 for rotations, π/2 on a sphere.
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._center = read_array(center, "center").copy()
        self._radius = read_number(radius, "radius")
        self._fitted: dict[object, _Ball] = {}

    def __repr__(self) -> str:
        return f"BallOracle(<{self._center.shape} array>, {self._radius:g})"

    def _answer(self, frame: Frame, gradient: Array) -> Answer:
        # Solve the problem as if the manifold were flat, then stop that direction at the edge.
        ball, size = self._on(frame.manifold), frame.norm(gradient)
        if not size:
            return Answer(frame.point, gradient, 0.0, None if ball.curved_inward else 0.0)
        direction = frame.log(ball.center.point) - self._radius / size * gradient
        # Without positive curvature, log shrinks distances: it maps the ball into the flat one.
        bound = None if ball.curved_inward else max(0.0, -frame.inner(gradient, direction))
        length, curve = frame.norm(direction), frame.geodesic(direction)
        # Near a stationary point the direction is mostly rounding, so it is stretched only so far.
        latest = 2 * self._radius / max(length, self._radius / 50) if ball.curved_inward else 1.0
        t = ball.exit_time(curve, latest)
        return Answer.of(frame, gradient, ball.project(curve(t)), t * direction, bound)

    def _linear_answer(self, frame: Frame, gradient: Array) -> Answer | None:
        return self._answer(frame, gradient) if is_a(frame.manifold, Euclidean) else None

    def initial_point(self, manifold: Manifold) -> Array:
        """Return a point near the centre.

        The centre itself can be a saddle, as when the target of a fit lies a half turn from it.
        """
        ball = self._on(manifold)
        direction = ball.center.random_vector(fixed_rng("direction"))
        length = ball.center.norm(direction)
        if not (ball.curved_inward and length):
            return ball.center.point.copy()
        return ball.center.geodesic(direction)(0.01 * self._radius / length)

    def violation(self, manifold: Manifold, point: Array) -> str | None:
        """Return ``None`` for a feasible point; else say how far outside it is."""
        ball = self._on(manifold)
        distance = ball.distance(point)
        if distance <= self._radius + ball.slack:
            return None
        return (
            f"it is {distance:.6g} from the center, which is {distance - self._radius:.3g} "
            f"outside the ball of radius {self._radius:.6g}"
        )

    def project(self, manifold: Manifold, point: Array) -> Array:
        """Return the nearest feasible point, which lies on the geodesic to the centre."""
        return self._on(manifold).project(point)

    def _projected_steps(self, frame: Frame) -> GeodesicSteps:
        return _BallSteps(self._on(frame.manifold))

    def _on(self, manifold: Manifold) -> "_Ball":
        key = type(manifold), point_shape(manifold)
        if key not in self._fitted:
            self._fitted[key] = _Ball(manifold, self._center, self._radius)
        return self._fitted[key]


class _Ball:
    """A ball on a given manifold."""

    def __init__(self, manifold: Manifold, center: Array, radius: float) -> None:
        if not is_a(manifold, *POSITIVE, ROTATIONS, Sphere, Euclidean):
            raise ValueError(
                "BallOracle serves positive definite matrices, SpecialOrthogonalGroup, Sphere and "
                f"Euclidean, but the manifold is: {manifold}. Write an oracle for that one."
            )
        self.curved_inward = isinstance(manifold, ROTATIONS | Sphere)
        limit = np.pi / 2 if isinstance(manifold, Sphere) else np.pi / 2**0.5
        if self.curved_inward and radius >= limit:
            raise ValueError(
                f"radius is {radius:g}, but the convexity radius here is {limit:.6g}, a quarter "
                f"turn ({manifold}). A ball so large is not convex: give a smaller radius."
            )
        self.center = frame_at(manifold, read_point(center, manifold, "center"))
        self.radius = radius
        # How much rounding its entries can change a point's distance. Away from the centre, a
        # positive definite matrix can be worse conditioned than the centre is.
        growth = np.exp(min(radius, 18.0)) if is_a(manifold, *POSITIVE) else 1.0
        self.slack = 64 * EPS * radius + 16 * growth * self.center.resolution

    def distance(self, point: Array) -> float:
        try:
            return self.center.norm(self.center.log(point))
        except np.linalg.LinAlgError:
            return np.inf

    def project(self, point: Array) -> Array:
        outward = self.center.log(point)
        distance = self.center.norm(outward)
        if distance <= self.radius:
            return point
        return self.center.geodesic(outward)(self.radius / distance)

    def exit_time(self, curve: Curve, latest: float) -> float:
        """When a geodesic from a feasible point leaves the ball; ``latest`` at the most."""

        def overshoot(t: float) -> float:
            return min(self.distance(curve(t)) - self.radius - self.slack / 2, self.radius)

        if overshoot(latest) <= 0:
            return latest
        # From the edge, time 0 is a root too, so find a time at which the curve is inside.
        for inside in latest * 0.25 ** np.arange(1, 26):
            if overshoot(inside) < 0:
                return float(brentq(overshoot, inside, 4 * inside, xtol=1e-15 * inside, disp=False))
        return 0.0


class _BallSteps(GeodesicSteps):
    def __init__(self, ball: _Ball) -> None:
        super().__init__(ball.project, longest=LONGEST if ball.curved_inward else 10.0)
        self._ball = ball

    def face(self, frame: Frame, gradient: Array) -> Face | None:
        inward = frame.log(self._ball.center.point)
        distance = frame.norm(inward)
        on_edge = distance >= self._ball.radius - 4 * self._ball.slack
        if on_edge and frame.inner(gradient, inward) > 0:
            return Face(-inward / distance, self._ball.project)
        return None

    def exit_time(self, curve: Curve) -> float:
        return self._ball.exit_time(curve, 1.0)
