"""The adapter for oracles: what one offers is found out here, once for each run."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from ..geometry.manifolds import frame_at, is_finite, some_point
from ..geometry.matrices import Array, diagonal
from ..geometry.positive import PositiveFrame
from ..inputs import MAX_SCALE, brief, read_ambient, read_point, read_tangent
from ..inputs.clock import check_time, within
from .protocol import LinearOracle, Vertex
from .region import Region
from .set import EUCLIDEAN, GEODESIC, Answer, Projection, Set

#: A user's cost or callback may call an oracle, and must get a whole answer even if a run is late.
_untimed = within(np.inf)


class BadVertexError(ValueError):
    """An oracle returned something that is not a point of the manifold."""


class OwnOracle:
    """The base of our oracles: the public methods of a set. Each oracle gives ``_set``.

    A run uses the set itself, because a round trip through Pymanopt's form of a tangent vector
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

    @_untimed
    def initial_point(self, manifold: Manifold) -> Point:
        """Return a point well inside the set, with no ties, and the same each time."""
        return self._region(manifold).start()

    @_untimed
    def violation(self, manifold: Manifold, point: Point) -> str | None:
        """Return ``None`` for a feasible point; else say which constraint it breaks, how far."""
        region = self._region(manifold)
        try:
            point = read_point(point, manifold, "point", definite=False)
        except ValueError as error:  # what is not on the manifold is not in the set
            return str(error).removesuffix(".")
        return region.violation(point)

    def _likeness(self) -> Hashable:
        """Factors whose oracles agree in this can be solved as copies, unless it is ``None``."""
        return None

    def _stacked(self, oracles: Sequence[Self], manifold: Manifold) -> Self:
        """One oracle for such copies of a manifold. This is the first of the ``oracles``."""
        return self

    def _region(self, manifold: Manifold) -> Region:
        return Region(manifold, [self._set(manifold)])

    def _set(self, manifold: Manifold) -> Set:
        """Check that the oracle fits the manifold, and return a new set there."""
        raise NotImplementedError

    @_untimed
    def _vertex(
        self, manifold: Manifold, point: Point, gradient: Vector, geometry: str | None
    ) -> Vertex | None:
        region, point = self._region(manifold), read_point(point, manifold, "point", definite=False)
        frame, gradient = (
            frame_at(manifold, point),
            read_tangent(gradient, manifold, point, "gradient"),
        )
        for part in region.parts:
            part.penalty = None  # the protocol is about the set alone
        gradient = frame.coordinates(gradient)
        if not (answer := region.vertex(frame, gradient, geometry)):
            return None
        bound = region.bound(frame, gradient, geometry or region.geometries[0])
        return Vertex(answer.point, frame.tangent(answer.direction), bound)


class ProjectingOracle(OwnOracle):
    @_untimed
    def project(self, manifold: Manifold, point: Point) -> Point:
        """Return the nearest feasible point. The oracle's own help says in which metric."""
        projection, point = self._set(manifold).projection, read_ambient(point, manifold, "point")
        assert projection is not None
        nearest = projection.nearest(point)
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
    users = Region(manifold, [user := UserSet(oracle, manifold)])
    if not isinstance(oracle, OwnOracle):
        return users
    if oracle._has_penalty and _replaces(
        oracle, "__call__", "linear_vertex", "project", "violation"
    ):
        raise TypeError(
            f"{type(oracle).__name__} replaces a method that knows nothing of the penalty, which "
            "would be lost. Use the oracle as it comes, or give it no penalty."
        )
    if _replaces(oracle, "project", "violation"):
        return users
    # A user's subclass keeps our steps, with its own methods in place of those that it replaces.
    region, own = oracle._region(manifold), dict[str, Any]()
    if _replaces(oracle, "__call__", "linear_vertex"):
        user.geometries = region.geometries
        own = (
            {"vertex": users.vertex, "bound": users.bound}
            if region.is_split
            else {"vertex": user.vertex, "shortcuts": None}
        )
        for part in region.parts:
            part.limits = None  # its vertices know nothing of our lengths
    if _replaces(oracle, "initial_point"):
        own["start"] = user.start
        for part in region.parts:
            part.starts, part.is_users = None, True
    for part in region.parts if own else ():
        part.reduced = None  # their methods know nothing of a face
    vars(region if region.is_split else region.parts[0]).update(own)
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
        check_time()  # a solver that was cut short may have missed its auxiliary variables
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


class UserSet(Set):
    """An oracle that is known only by its public methods."""

    is_users = True

    def __init__(self, oracle: Any, manifold: Manifold) -> None:
        super().__init__(manifold)
        self._oracle = oracle
        self._start, self._violation, project, self._linear = (
            getattr(oracle, name, None)
            for name in ("initial_point", "violation", "project", "linear_vertex")
        )
        self.can_test = bool(self._violation)
        self.projection = Projection(partial(project, manifold)) if project else None
        self.geometries = (GEODESIC, EUCLIDEAN) if self._linear else (GEODESIC,)

    def vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer | None:
        # An oracle with one method only is taken to answer in either geometry.
        method = self._oracle if geometry == self.geometries[0] else self._linear or self._oracle
        vertex = method(self.manifold, frame.point, frame.tangent(gradient))
        if vertex is None and method is not self._oracle:
            return None
        return read_vertex(vertex, frame, gradient, chord=geometry == EUCLIDEAN)

    def start(self) -> Point:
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
                f"there ({brief(frame.manifold)}). Return Vertex(point, direction), with the "
                "tangent vector that leads to the point."
            ) from error
    bound = None if vertex.gap_bound is None else float(vertex.gap_bound)
    return Answer.of(frame, gradient, point, direction, bound)
