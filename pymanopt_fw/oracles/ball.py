"""Geodesic balls."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean, Grassmann, PoincareBall, Positive, Sphere
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, Vector, fixed_rng
from ..geometry.manifolds import POSITIVE, ROTATIONS, frame_at, is_a
from ..geometry.matrices import EPS, Array, norm
from ..geometry.positive import PositiveFrame
from ..inputs import brief, check_pairing, indexed, listed, read_array, read_number, read_point
from ..interior.cones import Limits
from ..interior.vectors import FreeBlock
from .adapter import ProjectingOracle, shown
from .interval.contact import matrix_rays
from .projected import GeodesicSteps, longest_step
from .set import (
    EUCLIDEAN,
    GEODESIC,
    Active,
    Answer,
    Boundary,
    Cones,
    Face,
    Projection,
    Ray,
    Set,
    Shortcuts,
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
#: The most rounds in finding where a geodesic leaves: enough to bisect down to rounding.
_MOST_ROUNDS = 80


class BallOracle(ProjectingOracle):
    """The points within a distance of a centre.

    Serves positive definite matrices (real or Hermitian), ``Euclidean``, ``Positive`` and
    ``PoincareBall``, with a rigorous gap bound, and ``SpecialOrthogonalGroup``, ``Sphere`` and
    ``Grassmann``, with none. ``project`` moves a point along the geodesic to the centre.

    Args:
        center: A point of the manifold.
        radius: In ``manifold.dist``. A rotation by θ radians is √2·θ away. For the ball to be
            convex, it must be less than π/√2 for rotations, π/2 on a sphere and π/4 on
            ``Grassmann``. With ``k`` copies, one number gives one ball in their product, and ``k``
            numbers give a ball about each. Of those, 0 holds a copy fixed and infinity frees it.
    """

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        radius = listed(radius)
        check_pairing(0, False, center=center, radius=radius)
        self._center = read_array(center, "center").copy()
        self._radius = _read_radius(radius)

    def __repr__(self) -> str:
        return f"BallOracle(<{self._center.shape} array>, {shown(self._radius)})"

    def _likeness(self) -> Hashable:
        return None if self._radius.ndim else self._center.shape

    def _stacked(self, oracles: Sequence[Self], manifold: Manifold) -> Self:
        return type(self)([each._center for each in oracles], [each._radius for each in oracles])

    def _set(self, manifold: Manifold) -> Set:
        limit = next((r for kinds, r in _CONVEXITY_RADII.items() if is_a(manifold, *kinds)), None)
        if limit is None:
            raise ValueError(
                "BallOracle serves positive definite matrices, SpecialOrthogonalGroup, Sphere, "
                "Grassmann, PoincareBall, Positive and Euclidean, but the manifold is: "
                f"{brief(manifold)}. Use AugmentedLagrangian on that one."
            )
        radius, copies = self._radius, getattr(manifold, "_k", 1)
        if radius.shape not in ((), (copies,)):
            raise ValueError(
                f"radius has shape {radius.shape}, but the manifold has k = {copies} "
                f"({brief(manifold)}). Give one number, or one for each copy."
            )
        if (is_large := (radius >= limit) & (radius < np.inf)).any():
            index = np.unravel_index(is_large.argmax(), radius.shape)
            raise ValueError(
                f"{indexed('radius', index)} is {radius[index]:g}, but the convexity radius here "
                f"is {limit:.6g} ({brief(manifold)}). So large a ball is not convex: give a "
                "smaller one."
            )
        center = frame_at(manifold, read_point(self._center, manifold, "center"))
        return _Balls(center, radius, curved_inward=limit < np.inf)


def _read_radius(value: ArrayLike) -> Array:
    radii = read_array(value, "radius", missing=np.inf)
    if not radii.ndim:
        return np.array(read_number(value, "radius", least=0))
    if radii.ndim > 1 or radii.dtype.kind not in "iuf":
        raise ValueError(
            f"radius has shape {radii.shape} and type {radii.dtype}. Give a real number, or a "
            "vector with one for each copy."
        )
    for index in np.flatnonzero(~(radii >= 0)):
        raise ValueError(f"radius[{index}] is {radii[index]}. Give 0 or more, or infinity.")
    return radii.astype(float)


class _Balls(Set):
    """One ball, or one about each copy. A number of each ball's is an array of shape (balls, 1)."""

    def __init__(self, center: Frame, radius: Array, curved_inward: bool) -> None:
        super().__init__(center.manifold)
        self.center, self.radii, self._is_one = center, radius.reshape(-1, 1), not radius.ndim
        self._is_free, self._curved_inward = self.radii == np.inf, curved_inward
        self._has_bound = not (curved_inward or self._is_free.any())
        # A free copy's vertex is half a unit away, as a free factor's is.
        self._reaches = np.where(self._is_free, 0.5, self.radii)
        self.extent = lambda frame: norm(self._reaches / np.maximum(frame.unit, self._reaches)) or 1
        self.projection = Projection(
            self._nearest, partial(GeodesicSteps, self._nearest, limit=self._limited)
        )
        self.boundary = Boundary(self._active, self._face)
        self.cones = Cones(partial(_BallsBlock, self), self._inward)
        if center.has_units:
            self.geometries = GEODESIC, EUCLIDEAN
        if curved_inward:  # there exp shrinks distances, so the flat vertex is feasible
            self.shortcuts = Shortcuts(lambda *_: None, self._rough_vertex)
        if self._is_free.any() and is_a(self.manifold, *POSITIVE):
            self.rays = self._rays
        # How much rounding its entries can change a point's distance. Away from the centre, a
        # point can be worse conditioned than the centre is.
        worsens = is_a(self.manifold, *POSITIVE, PoincareBall)
        growth = np.exp(np.minimum(self._reaches, 18.0)) if worsens else 1.0
        self._slack = 64 * EPS * self._reaches + 16 * growth * center.resolution

    def vertex(
        self, frame: Frame, gradient: Array, geometry: str, is_rough: bool = False
    ) -> Answer | None:
        # Solve the problem as if the manifold were flat, then stop that direction at the edge.
        if geometry not in self.geometries:
            return None
        sizes, inward = self.lengths(gradient), self._inward(frame)
        direction = _times(sizes > 0, inward) - _times(self._reaches / _or_one(sizes), gradient)
        # Without positive curvature, log shrinks distances: it maps the ball into the flat one.
        bound = max(0.0, -frame.inner(gradient, direction)) if self._has_bound else None
        if not is_rough:
            direction = _times(self._exit_times(frame, direction, inward), direction)
        end = self._nearest(frame.geodesic(direction)(1.0))
        return Answer.of(frame, gradient, end, direction, bound).not_uphill(frame)

    def _rough_vertex(self, frame: Frame, gradient: Array, geometry: str) -> Answer | None:
        return self.vertex(frame, gradient, geometry, is_rough=True)

    def start(self) -> Array:
        # The centre itself can be a saddle, or have tied eigenvalues or equal copies.
        direction = self.center.random_vector(fixed_rng("direction"))
        distances = 0.1 * np.minimum(self.radii, self.center.unit or 1.0)
        direction = _times(distances / _or_one(self.lengths(direction)), direction)
        return self._nearest(self.center.geodesic(direction)(1.0))

    def violation(self, point: Array) -> str | None:
        distances = self._distances(point)
        if (is_inside := distances <= self.radii + self._slack).all():
            return None
        worst = is_inside.argmin()
        distance, radius = distances[worst, 0], self.radii[worst, 0]
        return (
            f"{'it' if self._is_one else f'its copy {worst}'} is {distance:.6g} from the center, "
            f"which is {distance - radius:.3g} outside the ball of radius {radius:.6g}"
        )

    def lengths(self, vector: Array) -> Array:
        return np.sqrt(self._dots(vector, vector))

    def pulled_in(self, point: Array, radii: Array) -> Array:
        """The nearest point of balls with these radii. It lies on the geodesic to the centre."""
        distances = self.lengths(outward := self.center.log(point))
        rows, center = (each.reshape(len(radii), -1) for each in (point, self.center.point))
        is_moved = (rows != center).any(axis=1, keepdims=True)
        is_out = is_moved & ((distances > radii + self._slack / 2) | (radii == 0))
        if not is_out.any():
            return point
        shares = np.where(is_out, radii, 0) / _or_one(distances)
        edge = self.center.geodesic(_times(shares, outward))(1.0).reshape(rows.shape)
        return np.where(is_out, np.where(radii > 0, edge, center), rows).reshape(point.shape)

    def _nearest(self, point: Array) -> Array:
        return self.pulled_in(point, self.radii)

    def _limited(self, frame: Frame, move: Array) -> Array:
        """Where geodesics turn back, the flat ball stands in for the true one, which holds it."""
        if self._curved_inward:
            away = move - self._inward(frame)
            move = move - _times(np.maximum(1 - self.radii / _or_one(self.lengths(away)), 0), away)
        return _times(np.minimum(longest_step(frame) / _or_one(self.lengths(move)), 1), move)

    def _inward(self, frame: Frame) -> Array:
        return _times(~self._is_free & (self.radii > 0), frame.log(self.center.point))

    def _dots(self, a: Array, b: Array) -> Array:
        return np.vecdot(*(each.reshape(len(self.radii), -1) for each in (a, b))).real[:, None]

    def _distances(self, point: Array) -> Array:
        try:
            return self.lengths(self.center.log(point))
        except np.linalg.LinAlgError:
            return np.full_like(self.radii, np.nan)

    def _normals(self, frame: Frame, gradient: Array, slack: Array) -> Array:
        """Outward and of length 1 where the gradient holds the point on the edge, and else 0."""
        distances = self.lengths(inward := self._inward(frame))
        is_pressed = (distances >= self.radii - slack) & (self._dots(gradient, inward) > 0)
        return _times(is_pressed / -_or_one(distances), inward)

    def _face(self, frame: Frame, gradient: Array) -> Face | None:
        normals = self._normals(frame, gradient, 4 * self._slack)
        if self.radii.all() and not normals.any():
            return None
        return Face(lambda v: _times(self.radii > 0, v - _times(self._dots(normals, v), normals)))

    def _active(self, frame: Frame, gradient: Array) -> Active:
        normals = self._normals(frame, gradient, 4 * self._slack + 1e-6 * self._reaches)
        rates = 0.0 - self._dots(gradient, normals) + (self.radii == 0) * self.lengths(gradient)
        touches = (rates > 0) | (self.radii == 0)
        return {"radius": (touches, rates[0, 0] if self._is_one else rates[:, 0])}

    def _rays(self, frame: PositiveFrame, gradient: Array) -> Iterator[Ray]:
        rays = matrix_rays(frame, down=True, up=True)
        return (ray for ray in rays if _times(self._is_free, ray.direction).any())

    def _exit_times(self, frame: Frame, direction: Array, inward: Array) -> Array:
        """When geodesics from a feasible point leave the balls.

        The squared distance is nearly a parabola, with a known value and slope at 0. Each round
        takes its larger root, since from the edge 0 is one too; or bisects, if that is no better.
        """
        aim, here = self._reaches + self._slack / 2, self._dots(inward, inward)
        slope, room = -self._dots(inward, direction), np.maximum(aim**2 - here, 0)
        # Near a stationary point the direction is mostly rounding, so it is stretched only so far.
        lengths = np.maximum(self.lengths(direction), self._reaches / 50)
        latest = 2 * self._reaches / _or_one(lengths)
        t = high = np.where(self._is_free | (not self._curved_inward), 1.0, latest)
        low = 0 * t
        for count in range(_MOST_ROUNDS):
            distances = self._distances(frame.geodesic(_times(t, direction))(1.0))
            is_inside = self._is_free | (distances <= aim + self._slack / 2)
            low, high = np.where(is_inside, (t, high), (low, t))
            is_found = (np.abs(distances - aim) <= self._slack / 2) | (high - low <= 1e-14 * high)
            if is_found.all():
                break
            with np.errstate(all="ignore"):
                bend = (distances**2 - here - 2 * t * slope) / t**2
                root = (np.sqrt(slope**2 + bend * room) - slope) / bend
            is_better = (low < root) & (root < high) & (count < _MOST_ROUNDS / 4)
            t = np.where(is_found, t, np.where(is_better, root, (low + high) / 2))
        return low


class _BallsBlock(FreeBlock):
    """An inequality on each half squared distance. Moves are geodesics, bent along the edges."""

    def __init__(self, balls: _Balls, frame: Frame) -> None:
        self._balls, self._moves, radii = balls, balls.radii > 0, balls.radii
        self._inward = frame.log(balls.center.point)
        self._values = (distances := balls.lengths(self._inward)) ** 2 / 2
        self._is_held = self._moves & (distances >= _IDLE * radii)
        limits = np.where(self._is_held, radii**2 / 2, np.inf)
        self._limits = Limits(self._values, np.array(-np.inf), limits, EPS * self._values)
        super().__init__(frame, self._limits)
        self.is_straight = frame.has_units and not self._is_held.any()
        self._is_whole &= bool(self._moves.all())

    def lift(self, move: Array) -> Array:
        return super().lift(move * self._moves)

    def pull(self, gradient: Array) -> Array:
        return super().pull(gradient) * self._moves

    def changes(self, move: Array) -> list[Array]:
        return [self._limits.change(move[:, -1:])]

    def gather(self, changes: list[Array]) -> Array:
        return np.pad(self._limits.gather(changes[0]), [(0, 0), (self.size, 0)])

    def settle(self, gradient: Vector, weight: float) -> None:
        super().settle(_times(~self._is_held & self._moves, gradient), weight)
        self._duals = -self._limits.gather(self._limits.values)
        least = 1e-12 * self.scale / self.frame.trial_length**2
        self._damping = np.where(self._is_held, self._duals + least, self._damping)
        curvatures = np.where(self._is_held, self._limits.curvature, 1.0)
        self._set_diagonal(np.pad(curvatures, [(0, 0), (self.size, 0)]))

    def bend(self, move: Array, gradient: Vector) -> Array | float:
        frame, vector, center = self.frame, self.lift(move), self._balls.center.point
        if frame.has_units:
            return super().bend(move, gradient)
        # Each of these manifolds is a symmetric space. Reflecting the centre in a nearby point
        # shows how the way to it turns, with no need of parallel transport.
        rates = _or_one(self._balls.lengths(vector)) / _SHORT
        near = frame_at(frame.manifold, frame.geodesic(_times(0.5 / rates, vector))(1.0))
        turned = frame.log(near.geodesic(_times(self._is_held, near.log(center)))(-1.0))
        excess = _times(self._duals, _times(rates, turned + self._inward) - vector)
        return super().bend(move, gradient) + self.pull(excess + frame.bend(vector, gradient))

    def rows(self) -> Array:
        return np.where(self._is_held, -self.pull(self._inward), 0)[:, None, :-1]

    def curve(self, move: Array) -> Curve:
        curve, radii = self.frame.geodesic(self.lift(move)), self._balls.radii

        def at(t: float) -> Array:
            aims = np.sqrt(np.clip(2 * (self._values + t * move[:, -1:]), radii**2 / 4, radii**2))
            return self._balls.pulled_in(curve(t), np.where(self._is_held, aims, radii))

        return at

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        self._inward = frame.log(self._balls.center.point)
        values, radii = self._balls.lengths(self._inward) ** 2 / 2, self._balls.radii
        self._limits.measure(values, 1e3 * radii * (EPS * radii + frame.resolution))
        self._values = self._limits.numbers(values)


def _times(numbers: Array, vector: Array) -> Array:
    """Each ball's part of a vector, times that ball's number."""
    return (numbers * vector.reshape(len(numbers), -1)).reshape(vector.shape)


def _or_one(lengths: Array) -> Array:
    return np.where(lengths > 0, lengths, 1.0)
