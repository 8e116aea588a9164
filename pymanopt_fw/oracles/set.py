"""A set on a given manifold: three methods, and the further abilities that it may have."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol

from pymanopt.manifolds.manifold import Manifold

from ..geometry.embedding import Embedding
from ..geometry.frame import Curve, Frame, FrameT, Point, Vector
from ..geometry.matrices import Array
from ..interior.block import Block
from .projected import ProjectedSteps

GEODESIC, EUCLIDEAN = "geodesic", "euclidean"
#: The chord's gap over only nearby points: matrices up to twice the present one, or vectors within
#: one of the frame's ``lengths`` in each entry.
NEAR = "near"
#: An open side is closed at this multiple of the present point, so that gaps are finite.
FAR = 1e3
#: The chord that takes a point to 1 / FAR of itself.
SHRINK = 1 / FAR - 1
#: Beyond an open side, starts are sought over this many powers of e: 1e36.
OPEN_RANGE = 83.0
#: Bounds that are further apart than this factor say little of the answer's scale.
LOOSE = 50.0

#: Under each argument's name: which of its constraints are within about 1e-6 of their limits, and
#: the multiplier, in the argument's shape. At the answer, the multipliers balance the gradient.
Active = dict[str, tuple[Any, Any]]


class Answer(NamedTuple):
    """A vertex, the way to it in a frame's coordinates, and minus the cost's slope that way."""

    point: Point
    direction: Vector
    gap: float
    #: No feasible point has a larger gap. ``None`` if that is not proved, or is left to a shortcut.
    gap_bound: float | None = None

    @classmethod
    def of(
        cls,
        frame: Frame,
        gradient: Vector,
        point: Point,
        direction: Vector,
        bound: float | None = None,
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


class Projection(NamedTuple):
    """Brings projected gradient steps, and quasi-Newton steps inside the set."""

    #: The nearest feasible point, in the manifold's metric unless ``steps`` are given.
    nearest: Callable[[Point], Point]
    #: Makes the steps, if the set has a better kind than ``GeodesicSteps``.
    steps: Callable[[], ProjectedSteps] | None = None
    #: Any feasible point nearby, if that is much cheaper than the nearest.
    nearby: Callable[[Point], Point] | None = None
    #: Whether ``violation`` allows no rounding, so that even Frank-Wolfe's steps must be projected.
    is_strict: bool = False
    #: Given a frame, a feasible point in some general direction, if projections are costly.
    other: Callable[[Any], Point] | None = None


class Cones(NamedTuple):
    """Brings the Newton steps of the interior method."""

    #: Given the frame of a point strictly inside, the set as cones and rows.
    block: Callable[[Any], Block]
    #: Given any frame, the way to a point well inside. ``None`` if there is no boundary.
    inward: Callable[[Any], Vector] | None = None
    #: Given a matrix's frame and a semidefinite move, the part of it for which there is room.
    growth: Callable[[Any, Array], Array] | None = None


class Factor(NamedTuple):
    """Brings steps on a factor, to a set that is X ⪰ floor and rows · diag(X) ≤ limits."""

    floor: Array | None
    #: Sparse and not negative, with at most one entry in each column.
    rows: Any
    limits: Array
    is_equality: Array
    #: Is told of a point's frame, and the rows' multipliers there.
    learn: Callable[[Frame, Array], None] = lambda frame, multipliers: None

    @property
    def is_bounded(self) -> bool:
        return self.rows.nnz == self.rows.shape[1]


class ModelSolver(Protocol):
    """Brings proximal Newton steps, which take the place of all other corrective steps."""

    def minimise_model(
        self,
        frame: Frame,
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

    def normals(self, frame: Frame) -> Array:
        """Gradients of the last model's active constraints: in the ``Basis``, then auxiliaries."""

    def settle(self, frame: Frame, gradient: Vector, error: float) -> None:
        """Take note that about so much is left to gain here, which may spare a vertex."""


class Boundary(NamedTuple):
    """Brings ``result.active``, and the search for saddles along the boundary.

    Both functions take a frame and the gradient there.
    """

    active: Callable[[Any, Vector], Active]
    face: Callable[[Any, Vector], Face | None] = lambda frame, gradient: None


class Starts(NamedTuple):
    """Brings a start of the size that the cost prefers. A level is the logarithm of that size."""

    #: The range of levels, or ``None`` if it is too narrow to search.
    levels: Callable[[], tuple[float, float] | None]
    #: The start at a level, or with ``None`` at the set's own. It shares no axes with the set,
    #: which could hold a run on a ridge. Plain runs use ``start``, where vertices are exact.
    at: Callable[[float | None], Point]


class Shortcuts(NamedTuple):
    """Spares a costly vertex, and gives the ``NEAR`` bound. Both take what ``vertex`` takes."""

    #: A bound on the gap, in a geometry or ``NEAR``. A set that lacks it has no ``NEAR`` bound.
    bound: Callable[[Any, Vector, str], float | None]
    #: Any feasible point that is not uphill.
    rough_vertex: Callable[[Any, Vector, str], Answer | None] | None = None


class Set(Generic[FrameT]):
    """``vertex``, ``start`` and ``violation`` are enough for the paper's algorithm.

    Each run makes its own instance. Vectors are in the coordinates of the frame that comes with
    them: ``frame.log(z)`` is the way to z along a geodesic, and ``frame.difference(z)`` along a
    chord. A set for one kind of manifold names its frame, as in ``Set[PositiveFrame]``.
    """

    #: The paths along which the set is convex. Frank-Wolfe follows the first by default.
    geometries: tuple[str, ...] = (GEODESIC,)

    # A set gives itself any of these abilities in its ``__init__``.
    projection: Projection | None = None
    cones: Cones | None = None
    factor: Factor | None = None
    models: ModelSolver | None = None
    boundary: Boundary | None = None
    starts: Starts | None = None
    shortcuts: Shortcuts | None = None
    #: If a side is open: given a frame and a gradient, the ways out that the point may be taking.
    rays: Callable[[Any, Vector], Iterator[Ray]] | None = None
    #: A convex function of the point, which a run adds to the cost. Gaps and bounds include it.
    penalty: Callable[[Point], float] | None = None
    #: The lower and the upper limit of each entry, if the set is no more than that.
    limits: tuple[Array, Array] | None = None
    #: If the set may be small beside its points: given a frame, its width as a share of the unit.
    extent: Callable[[Any], float] | None = None

    #: If it may have no inside: gives the same set on the face that holds it, and that face.
    reduced: Callable[[], tuple["Set", Embedding] | None] | None = None

    #: Whether it is the whole manifold, for want of an oracle; and whether a user's code is in it.
    is_free = is_users = False
    #: Whether ``violation`` can tell. A user's oracle may have none.
    can_test = True

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def vertex(self, frame: FrameT, gradient: Vector, geometry: str) -> Answer | None:
        """The feasible point that is furthest downhill; ``None`` if such paths leave the set."""
        raise NotImplementedError

    def start(self) -> Point:
        """A point inside, the same each time, with no ties among its entries or eigenvalues."""
        raise NotImplementedError

    def violation(self, point: Point) -> str | None:
        """What is wrong with a point, as in "it is ...". Allow some tens of roundings of slack."""
        return None

    def contains(self, point: Point) -> bool:
        """Worth replacing where the words of ``violation`` cost more than its test."""
        return not self.violation(point)

    def restore(self, point: Point) -> Point:
        """A feasible point nearby, if the set can project."""
        projection = self.projection
        return (projection.nearby or projection.nearest)(point) if projection else point

    def kept(self, curve: Curve) -> Curve:
        return lambda t: self.restore(curve(t))
