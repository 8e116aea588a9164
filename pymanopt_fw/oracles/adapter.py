"""The adapter for oracles: what one offers is found out here, once for each run."""

from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from ..geometry.manifolds import frame_at, is_finite, some_point
from ..geometry.matrices import Array, diagonal
from ..geometry.positive import PositiveFrame
from ..inputs import MAX_SCALE, read_ambient, read_point, read_tangent
from .protocol import LinearOracle, Vertex
from .set import EUCLIDEAN, GEODESIC, Answer, Region


class BadVertexError(ValueError):
    """An oracle returned something that is not a point of the manifold."""


class OwnOracle:
    """The base of our oracles: the public methods of a region.

    A run uses the region itself, because a round trip through Pymanopt's form of a tangent vector
    costs digits at an ill-conditioned point.

    A point that is off the manifold is an error to ask about, and a violation to test. ``project``
    takes any array that it has a formula for, and a matrix's symmetric part stands for the matrix.
    """

    _has_penalty = False

    def __call__(self, manifold: Manifold, point: Point, gradient: Vector) -> Vertex:
        """Return the vertex for a Riemannian gradient, with its direction and any gap bound."""
        vertex = self._vertex(manifold, point, gradient, None)
        assert vertex is not None
        return vertex

    def linear_vertex(self, manifold: Manifold, point: Point, gradient: Vector) -> Vertex | None:
        """Return the vertex of Euclidean Frank-Wolfe, or ``None`` if chords can leave the set."""
        return self._vertex(manifold, point, gradient, EUCLIDEAN)

    def initial_point(self, manifold: Manifold) -> Point:
        """Return a point well inside the set, with no ties, and the same each time."""
        return self._region(manifold).start()

    def violation(self, manifold: Manifold, point: Point) -> str | None:
        """Return ``None`` for a feasible point; else say which constraint it breaks, how far."""
        region = self._region(manifold)
        try:
            point = read_point(point, manifold, "point", definite=False)
        except ValueError as error:  # what is not on the manifold is not in the set
            return str(error).removesuffix(".")
        return region.violation(point)

    def _region(self, manifold: Manifold) -> Region:
        """Check that the oracle fits the manifold, and return a new region there."""
        raise NotImplementedError

    def _vertex(
        self, manifold: Manifold, point: Point, gradient: Vector, geometry: str | None
    ) -> Vertex | None:
        region, point = self._region(manifold), read_point(point, manifold, "point", definite=False)
        frame, gradient = (
            frame_at(manifold, point),
            read_tangent(gradient, manifold, point, "gradient"),
        )
        for part in region, *region.parts:
            part.penalty = None  # the protocol is about the set alone
        answer = region.ask(frame, frame.coordinates(gradient), geometry)
        return answer and Vertex(answer.point, frame.tangent(answer.direction), answer.gap_bound)


class ProjectingOracle(OwnOracle):
    def project(self, manifold: Manifold, point: Point) -> Point:
        """Return the nearest feasible point. The oracle's own help says in which metric."""
        region, point = self._region(manifold), read_ambient(point, manifold, "point")
        nearest = region.project(point)
        if nearest is point and is_finite(point):  # the set saw no fault, but the manifold may
            return read_point(point, manifold, "point", definite=False)
        return nearest


def shown(value: Array | None) -> str:
    """An argument, short enough for a ``repr``."""
    if value is None:
        return "None"
    return f"<{value.shape} array>" if value.ndim else f"{value:g}"


def check_callable(oracle: Any, name: str) -> None:
    if isinstance(oracle, type) or not callable(oracle):
        raise TypeError(
            f"{name} must be callable as oracle(manifold, point, gradient), but got {oracle!r}. "
            "Pass a function or an instance, such as IntervalOracle(lower, upper). To be in "
            "several sets at once, state them all in one CvxpyOracle."
        )


def bind(oracle: LinearOracle, manifold: Manifold) -> Region:
    """A new region for any oracle."""
    user = UserRegion(oracle, manifold)
    if not isinstance(oracle, OwnOracle):
        return user
    if oracle._has_penalty and _replaces(
        oracle, "__call__", "linear_vertex", "project", "violation"
    ):
        raise TypeError(
            f"{type(oracle).__name__} replaces a method that knows nothing of the penalty, which "
            "would be lost. Use the oracle as it comes, or give it no penalty."
        )
    if _replaces(oracle, "project", "violation"):
        return user
    region = oracle._region(manifold)
    if _replaces(oracle, "__call__", "linear_vertex"):
        user.geometries = region.geometries
        region.own_vertex = user.vertex
    if _replaces(oracle, "initial_point"):
        region.own_start = user.start
    return region


def _replaces(oracle: OwnOracle, *methods: str) -> bool:
    ours = {name: getattr(ProjectingOracle, name) for name in methods}
    return any(
        name in vars(oracle) or getattr(type(oracle), name, method) is not method
        for name, method in ours.items()
    )


def read_start(region: Region, initial_point: Any) -> Point:
    """A point of the set may be as nearly singular as an earlier run's answer can be."""
    point = read_point(initial_point, region.manifold, "initial_point", definite=False)
    try:
        read_point(initial_point, region.manifold, "initial_point")
    except ValueError:
        if not _is_on_manifold(region.manifold, point) or region.violation(point):
            raise
    if cause := region.violation(point):
        raise ValueError(
            f"initial_point is not feasible: {cause}. Give a point in the set, or give none."
        )
    return point


def _is_on_manifold(manifold: Manifold, point: Point) -> bool:
    try:
        frames = frame_at(manifold, point).factors
    except np.linalg.LinAlgError:
        return False
    sizes = [diagonal(frame.point) for frame in frames if isinstance(frame, PositiveFrame)]
    return all(each.min() > 1 / MAX_SCALE and each.max() < MAX_SCALE for each in sizes)


class UserRegion(Region):
    """An oracle that is known only by its public methods."""

    def __init__(self, oracle: Any, manifold: Manifold) -> None:
        super().__init__(manifold)
        self._oracle = oracle
        self._start, self._violation, self._project, self._linear = (
            getattr(oracle, name, None)
            for name in ("initial_point", "violation", "project", "linear_vertex")
        )
        self.can_test, self.can_project = bool(self._violation), bool(self._project)
        self.geometries = (GEODESIC, EUCLIDEAN) if self._linear else (GEODESIC,)

    def vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer | None:
        # An oracle with one method only is taken to answer in either geometry.
        method = self._oracle if geometry == self.geometries[0] else self._linear or self._oracle
        vertex = method(self.manifold, frame.point, frame.tangent(gradient))
        if vertex is None and method is not self._oracle:
            return None
        return read_vertex(vertex, frame, gradient, chord=geometry == EUCLIDEAN)

    def start(self, level: float | None = None, generic: bool = False) -> Point:
        if self._start:
            return self._start(self.manifold)
        frame = frame_at(self.manifold, some_point(self.manifold))
        gradient = frame.tangent(frame.random_vector(fixed_rng("direction")))
        vertex = self._oracle(self.manifold, frame.point, gradient)
        try:
            point = vertex.point if isinstance(vertex, Vertex) else vertex
            return read_point(point, self.manifold, "The oracle's vertex")
        except ValueError as error:
            raise BadVertexError(str(error)) from None

    def violation(self, point: Point) -> str | None:
        return self._violation(self.manifold, point) if self._violation else None

    def project(self, point: Point) -> Point:
        return self._project(self.manifold, point) if self._project else point

    def inward(self, frame: Frame, gradient: Vector) -> Vector:
        return 0 * gradient  # its start may be a vertex


def read_vertex(vertex: Any, frame: Frame, gradient: Vector, *, chord: bool) -> Answer:
    if not isinstance(vertex, Vertex):
        vertex = Vertex(vertex)
    point = vertex.point
    if isinstance(frame.point, np.ndarray):
        if np.shape(point) != frame.point.shape or point is None:
            raise BadVertexError(
                f"The oracle returned a {type(point).__name__} of shape {np.shape(point)}. It "
                f"must return a feasible point of shape {frame.point.shape}, or a Vertex."
            )
        point = np.array(point, dtype=np.result_type(frame.point, np.asarray(point)))
    if not is_finite(point):
        direction = np.nan * gradient
    elif vertex.direction is not None:
        direction = frame.coordinates(vertex.direction)
    else:
        try:
            direction = frame.difference(point) if chord else frame.log(point)
        except np.linalg.LinAlgError as error:
            raise BadVertexError(
                "The oracle returned a point off the manifold. It must return a feasible one."
            ) from error
        except NotImplementedError as error:
            raise ValueError(
                f"The oracle returned a point, but the manifold has no logarithm to find the way "
                f"there ({frame.manifold}). Return Vertex(point, direction), with the tangent "
                "vector that leads to the point."
            ) from error
    bound = None if vertex.gap_bound is None else float(vertex.gap_bound)
    return Answer.of(frame, gradient, point, direction, bound)
