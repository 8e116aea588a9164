"""What a set must offer, what it may offer, and how its answers are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from ..geometry.manifolds import frame_at, is_finite, some_point
from ..inputs import read_point


@dataclass(frozen=True, eq=False)
class Vertex:
    """An oracle's answer.

    Attributes:
        point: A feasible point.
        direction: The tangent vector whose geodesic reaches ``point`` at time 1. Give it where
            the logarithm is ambiguous, inaccurate or costly; ``None`` asks for the logarithm.
        gap_bound: A proved upper bound on ``-<gradient, log(point, z)>`` over all feasible z,
            or ``None``.
    """

    point: Point
    direction: Vector | None = None
    gap_bound: float | None = None


@runtime_checkable
class LinearOracle(Protocol):
    """A compact, geodesically convex set. A plain function will do."""

    def __call__(self, manifold: Manifold, point: Point, gradient: Vector, /) -> Vertex | Point:
        """Return a feasible z that minimises ``<gradient, log(point, z)>``, or nearly does.

        The gradient is Riemannian. Do not write into it or into the point.
        """


@runtime_checkable
class SupportsStart(Protocol):
    """Optional: where to begin when the user gives no start."""

    def initial_point(self, manifold: Manifold, /) -> Point:
        """Return a feasible point."""


@runtime_checkable
class SupportsMembership(Protocol):
    """Optional: lets starts be checked, and Newton and quasi-Newton steps be taken."""

    def violation(self, manifold: Manifold, point: Point, /) -> str | None:
        """Return ``None`` for a point in the set, up to rounding; else say what is wrong."""


@runtime_checkable
class SupportsProjection(Protocol):
    """Optional: turns corrective steps on."""

    def project(self, manifold: Manifold, point: Point, /) -> Point:
        """Return the feasible point nearest to ``point``."""


@runtime_checkable
class SupportsChords(Protocol):
    """Optional: the oracle of Euclidean Frank-Wolfe."""

    def linear_vertex(self, manifold: Manifold, point: Point, gradient: Vector, /) -> Vertex | None:
        """Minimise ``<gradient, z - point>``; ``None`` if chords can leave the set.

        The vertex's direction is ``z - point``, and its bound is on this linear gap.
        """


class BadVertexError(ValueError):
    """An oracle returned something that is not a point of the manifold."""


class Answer(NamedTuple):
    """A vertex in the coordinates of a frame, with its gap."""

    point: Point
    direction: Vector
    gap: float
    gap_bound: float | None

    @classmethod
    def of(
        cls, frame: Frame, gradient: Vector, point: Point, direction: Vector, bound: float | None
    ) -> "Answer":
        return cls(point, direction, 0.0 - frame.inner(gradient, direction), bound)


class FrameOracle:
    """The base of our own oracles, which work in a frame's coordinates.

    The loop hands them those directly, unless a subclass has replaced the public method. A round
    trip through Pymanopt's form of a tangent vector costs digits at an ill-conditioned point.
    """

    def __call__(self, manifold: Manifold, point: Point, gradient: Vector) -> Vertex:
        """Return the vertex for a Riemannian gradient, with its direction and any gap bound."""
        vertex = self._publish(self._answer, manifold, point, gradient)
        assert vertex is not None
        return vertex

    def linear_vertex(self, manifold: Manifold, point: Point, gradient: Vector) -> Vertex | None:
        """Return the vertex of Euclidean Frank-Wolfe, or ``None`` if chords can leave the set."""
        return self._publish(self._linear_answer, manifold, point, gradient)

    def _on(self, manifold: Manifold) -> Any:
        """Check that the oracle fits the manifold, and return what it needs there."""
        raise NotImplementedError

    def _answer(self, frame: Frame, gradient: Vector) -> Answer:
        raise NotImplementedError

    def _linear_answer(self, frame: Frame, gradient: Vector) -> Answer | None:
        return None

    def _publish(
        self,
        question: Callable[[Frame, Vector], Answer | None],
        manifold: Manifold,
        point: Point,
        gradient: Vector,
    ) -> Vertex | None:
        self._on(manifold)
        frame = frame_at(manifold, point)
        answer = question(frame, frame.coordinates(gradient))
        if answer is None:
            return None
        return Vertex(answer.point, frame.tangent(answer.direction), answer.gap_bound)


def check_callable(oracle: Any, name: str) -> None:
    if isinstance(oracle, type) or not callable(oracle):
        raise TypeError(
            f"{name} must be callable as oracle(manifold, point, gradient), but got {oracle!r}. "
            "Pass a function or an instance, such as IntervalOracle(lower, upper)."
        )


def ask(oracle: LinearOracle, frame: Frame, gradient: Vector) -> Answer:
    """Call an oracle with a gradient in the frame's coordinates."""
    if isinstance(oracle, FrameOracle) and type(oracle).__call__ is FrameOracle.__call__:
        return oracle._answer(frame, gradient)
    vertex = oracle(frame.manifold, frame.point, frame.tangent(gradient))
    return read_vertex(vertex, frame, gradient, chord=False)


def ask_linear(oracle: LinearOracle, frame: Frame, gradient: Vector) -> Answer | None:
    """Ask for the Euclidean vertex. An oracle with one method only is taken to give it."""
    if isinstance(oracle, FrameOracle) and type(oracle).linear_vertex is FrameOracle.linear_vertex:
        return oracle._linear_answer(frame, gradient)
    method = getattr(oracle, "linear_vertex", oracle)
    vertex = method(frame.manifold, frame.point, frame.tangent(gradient))
    if vertex is None and method is not oracle:
        return None
    return read_vertex(vertex, frame, gradient, chord=True)


def violation(oracle: LinearOracle | None, manifold: Manifold, point: Point) -> str | None:
    """What is known to be wrong with a point: nothing, if the oracle has no membership test."""
    test = getattr(oracle, "violation", None)
    return test(manifold, point) if test else None


def free_factors(oracle: LinearOracle, frame: Frame) -> Sequence[bool]:
    """For each factor of the manifold, whether the oracle leaves it unconstrained."""
    return getattr(oracle, "_free_factors", [False] * len(frame.factors))


def feasible_start(oracle: LinearOracle, manifold: Manifold, initial_point: Any = None) -> Point:
    """Check the user's start, or find one."""
    if initial_point is not None:
        point = read_point(initial_point, manifold, "initial_point")
        if cause := violation(oracle, manifold, point):
            raise ValueError(
                f"initial_point is not feasible: {cause}. Give a point in the set, or give none."
            )
        return point
    if hasattr(oracle, "initial_point"):
        return oracle.initial_point(manifold)
    frame = frame_at(manifold, some_point(manifold))
    gradient = frame.tangent(frame.random_vector(fixed_rng("direction")))
    vertex = oracle(manifold, frame.point, gradient)
    try:
        return read_point(getattr(vertex, "point", vertex), manifold, "The oracle's vertex")
    except ValueError as error:
        raise BadVertexError(str(error)) from None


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
    bound = None if vertex.gap_bound is None else float(vertex.gap_bound)
    return Answer.of(frame, gradient, point, direction, bound)
