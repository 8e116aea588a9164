"""What an oracle must offer, and what it may."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Point, Vector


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
    """Optional: lets starts be checked and, with a projection, quasi-Newton steps be taken."""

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
