"""A set on a given manifold, for one run: all that the rest of the library knows of an oracle."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, FrameT, Point, Vector
from ..geometry.manifolds import FLAT, is_a
from ..geometry.matrices import Array

if TYPE_CHECKING:
    from ..geometry.interval import Interval
    from ..interior.block import Block
    from .spectral import SpectralSet


GEODESIC, EUCLIDEAN = "geodesic", "euclidean"
#: The chord's gap over only the feasible points that are at most twice the present one.
NEAR = "near"
#: An open side is closed at this multiple of the present point, so that gaps are finite.
FAR = 1e3
#: The chord that takes a point to 1 / FAR of itself.
SHRINK = 1 / FAR - 1
#: Beyond an open side, starts are sought over this many powers of e: 1e36.
OPEN_RANGE = 83.0
#: Bounds that are further apart than this factor say little of the answer's scale.
LOOSE = 50.0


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

    def not_uphill(self, frame: Frame) -> "Answer":
        """For an oracle that always descends: if rounding says otherwise, the point is as good."""
        return (
            Answer(frame.point, 0 * self.direction, 0.0, self.gap_bound) if self.gap < 0 else self
        )


class Model(NamedTuple):
    """The least of a quadratic model over a set."""

    answer: Answer
    #: How far above that least the answer may be: infinite if a trust region holds it.
    error: float
    #: The most that the model could gain from the point, or lose by making it feasible.
    promise: float
    #: An error that the solver cannot be expected to go below.
    resolution: float
    #: Whether the point meets every row to that row's own rounding, and whether the answer does.
    was_feasible: bool
    is_feasible: bool
    #: The radii of a box that just holds the step, shaped by the model's own units.
    extent: Array


class Face(NamedTuple):
    """The piece of the boundary that the gradient presses a point against."""

    #: Takes from a vector what would move the point off the face.
    restrict: Callable[[Vector], Vector]
    #: Brings a point that has left along a tangent back to the set.
    restore: Callable[[Point], Point]
    #: What constraints that ``restrict`` leaves out add to the gradient.
    push: Vector | None = None


class Ray(NamedTuple):
    """A way out through an open side, which the point may be taking."""

    #: Towards infinity, or else towards the edge of the manifold.
    outward: bool
    #: A chord that stretches or shrinks the point in one direction, by the factor ``FAR``.
    direction: Vector
    #: What other constraints add to the cost's slope along it.
    slope: float = 0.0


class ActiveConstraint(NamedTuple):
    """A constraint that is at its limit at the answer, to within the run's accuracy.

    Attributes:
        number: How many eigenvalues, entries or equations are at their limit.
        multiplier: The dual value: the rate at which the best cost falls as the limit is relaxed.
            For a linear constraint it is the rate as its value is raised, and has either sign.
    """

    number: int
    multiplier: Array | float


class Region(Generic[FrameT]):
    """A set must have ``vertex``, ``start`` and ``violation``. The rest is optional.

    Vectors are in the coordinates of the frame that comes with them. A set for one kind of manifold
    names the frame that it gets, as in ``Region[PositiveFrame]``. docs/development.md says which
    methods bring which kind of step. Those from ``ask`` on are for callers, and are not replaced.
    """

    #: Past this time, a search for a vertex or a nearest point makes do with what it has.
    deadline = float("inf")
    #: Whether the run takes Frank-Wolfe steps alone.
    is_plain = False
    #: The paths along which the set is convex. Frank-Wolfe follows the first by default.
    geometries: tuple[str, ...] = (GEODESIC,)
    #: Whether ``violation`` can tell, and whether ``project`` works.
    can_test = True
    can_project = True
    #: Whether the set is the whole manifold, and whether that is so for want of an oracle.
    is_whole = False
    is_free = False
    #: Whether a side is open, so that a stand-in closes it.
    is_open = False
    #: Whether ``minimise_model`` works. It then brings all of the set's corrective steps.
    solves_models = False
    #: A convex function of the point, which a run adds to the cost. Gaps and bounds include it.
    penalty: Callable[[Point], float] | None = None
    #: The form of a set of matrices that can be projected on in the metric that a cost needs.
    form: "Interval | SpectralSet | None" = None
    #: The lower and the upper limit of each entry, if the set is no more than that.
    limits: tuple[Array, Array] | None = None
    #: For a product, a region for each factor.
    parts: Sequence["Region"] = ()
    #: Stand in for ``vertex`` and ``start``, where a user's subclass has replaced those.
    own_vertex: Callable[[Frame, Vector, str], Answer | None] | None = None
    own_start: Callable[[], Point] | None = None

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self._memo: tuple[Frame | None, Vector, dict[Any, Any]] = None, None, {}

    def vertex(self, frame: FrameT, gradient: Vector, geometry: str) -> Answer | None:
        """The oracle's answer; ``None`` if such paths leave the set."""
        raise NotImplementedError

    def start(self, level: float | None = None, generic: bool = False) -> Point:
        """A point inside, the same each time, without ties.

        Args:
            level: The logarithm of its scale.
            generic: Share no axes with the set either. The paper's plain loop is better off if
                it does, since its vertex is exact where everything commutes.
        """
        raise NotImplementedError

    def levels(self) -> tuple[float, float] | None:
        """The range of ``level`` in ``start``, if the set leaves the scale wide open."""
        return None

    def violation(self, point: Point) -> str | None:
        """What is wrong with a point, as in "it is ...". Allow some tens of roundings of slack."""
        return None

    def contains(self, point: Point) -> bool:
        """Worth replacing where the words of ``violation`` cost more than its test."""
        return not self.violation(point)

    def project(self, point: Point) -> Point:
        """The nearest feasible point."""
        return point

    def restore(self, point: Point) -> Point:
        """A feasible point nearby. Worth replacing where the nearest is costly."""
        return self.project(point)

    def rough_vertex(self, frame: FrameT, gradient: Vector, geometry: str) -> Answer | None:
        """Any feasible point that is not uphill. Worth replacing where the vertex is costly."""
        return self.ask(frame, gradient, geometry)

    def bound(self, frame: FrameT, gradient: Vector, sense: str) -> float | None:
        """A bound on the gap along geodesics, along chords, or along those that stay ``NEAR``."""
        answer = self.ask(frame, gradient, GEODESIC if sense == GEODESIC else EUCLIDEAN)
        return answer and answer.gap_bound

    def face(self, frame: FrameT, gradient: Vector) -> Face | None:
        """``None`` where nothing holds the point back."""
        return None

    def inward(self, frame: FrameT, gradient: Vector) -> Vector:
        """The way to a point that is well inside. Replace it if the start has another scale."""
        inside = frame.point if self.is_whole else self.start()
        return frame.difference(inside) if self.is_whole or frame.has_chords else frame.log(inside)

    def extent(self, frame: FrameT) -> float:
        """The set's size near the point, as a share of the frame's unit, if that is less."""
        return 1.0

    def block(self, frame: FrameT) -> "Block | None":
        """The set as cones and rows, for Newton steps from a point strictly inside."""
        return None

    def minimise_model(
        self,
        frame: FrameT,
        gradient: Vector,
        hessian: Array,
        aim: float,
        allowed: float,
        radii: Array | None,
    ) -> Model | None:
        """The least of a quadratic model plus the penalty; ``None`` if it is not found.

        Args:
            hessian: Positive semidefinite, in the ``Basis`` of the frame's coordinates.
            aim: An error that is small enough, however little the step gains.
            allowed: One to go below, even where the solver's resolution makes that costly.
            radii: A trust region: a multiple of an earlier model's ``extent``.
        """
        return None

    def normals(self, frame: FrameT) -> Array:
        """A row for each that held the last model's step: in the ``Basis``, then auxiliaries."""
        raise NotImplementedError

    def settle(self, frame: FrameT, gradient: Vector, error: float) -> None:
        """Hear that models have left about so much to gain here, which may spare a vertex."""

    def rays(self, frame: FrameT, gradient: Vector) -> Iterator[Ray]:
        """The ways out through open sides, where the point is extreme enough to be taking one."""
        return iter(())

    def active(self, frame: FrameT, gradient: Vector) -> dict[str, ActiveConstraint]:
        """The constraints within about 1e-6 of their limits, each under its argument's name.

        A multiplier has that argument's shape. At the answer, they balance the gradient.
        """
        return {}

    def ask(
        self, frame: FrameT, gradient: Vector, geometry: str | None = None, rough: bool = False
    ) -> Answer | None:
        """The vertex, in the set's own geometry unless one is given. It is found only once."""
        geometry, known = geometry or self.geometries[0], self._known(frame, gradient)
        if geometry == EUCLIDEAN and not frame.has_chords:
            return None
        if rough and not self.own_vertex and ("vertex", geometry) not in known:
            if ("rough", geometry) not in known:
                known["rough", geometry] = self.rough_vertex(frame, gradient, geometry)
            return known["rough", geometry]
        if ("vertex", geometry) not in known:
            known["vertex", geometry] = (self.own_vertex or self.vertex)(frame, gradient, geometry)
        return known["vertex", geometry]

    def ask_bound(self, frame: FrameT, gradient: Vector, sense: str) -> float | None:
        known = self._known(frame, gradient)
        if answer := known.get(("vertex", sense)):
            return answer.gap_bound
        if sense not in known:
            bound = Region.bound if self.own_vertex else type(self).bound
            known[sense] = bound(self, frame, gradient, sense)
        return known[sense]

    def ask_start(self, generic: bool = False) -> Point:
        return self.own_start() if self.own_start else self.start(generic=generic)

    def path(self, frame: FrameT, direction: Vector, geometry: str | None = None) -> Curve:
        chord = (geometry or self.geometries[0]) == EUCLIDEAN
        return frame.chord(direction) if chord else frame.geodesic(direction)

    @property
    def has_models(self) -> bool:
        """Whether the set, or a factor of it, solves models."""
        return any(part.solves_models for part in self.parts or [self])

    @property
    def boxes(self) -> list[tuple[Array, Array] | None]:
        """The ``limits`` of each factor that is flat, and whose vertex is ours."""
        return [
            part.limits
            if is_a(part.manifold, *FLAT) and not (part.own_vertex or self.own_vertex)
            else None
            for part in self.parts or [self]
        ]

    @property
    def fenced(self) -> "Region":
        """The same set, with vertices that lie far out even where a positive factor is free."""
        return self

    def _known(self, frame: FrameT, gradient: Vector) -> dict[Any, Any]:
        if self._memo[0] is not frame or self._memo[1] is not gradient:
            self._memo = frame, gradient, {}
        return self._memo[2]


def ending_at(end: Point, curve: Curve) -> Curve:
    """A curve that arrives at its known end exactly."""
    return lambda t: end if t == 1 else curve(t)
