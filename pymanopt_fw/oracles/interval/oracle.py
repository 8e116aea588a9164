"""The public oracle for an interval, and its set."""

from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ...geometry.interval import Interval, check_order
from ...geometry.manifolds import POSITIVE, is_a, point_shape, resized
from ...geometry.matrices import Array, compose, hermitian
from ...geometry.positive import PositiveFrame
from ...inputs import MAX_SIZE, brief, check_labels, fit_bound, read_choice, read_number, read_side
from ...interior.matrices import MatrixBlock
from ..adapter import ProjectingOracle, shown
from ..flat import FlatSet, face_of
from ..set import (
    EUCLIDEAN,
    FAR,
    GEODESIC,
    NEAR,
    Answer,
    Boundary,
    Cones,
    Face,
    Factor,
    Projection,
    Set,
    Shortcuts,
    Starts,
)
from .contact import Contact, matrix_rays
from .starts import Midline, toward_middle
from .steps import IntervalSteps
from .vertices import WhitenedInterval, best_on_chord, chord_bound, far_above, near_bound


class IntervalOracle(ProjectingOracle):
    """The positive definite matrices X with ``lower ⪯ X ⪯ upper``.

    That is, ``X - lower`` and ``upper - X`` are positive semidefinite. Serves
    ``SymmetricPositiveDefinite`` and ``HermitianPositiveDefinite``, with ``k`` copies too.
    ``upper - lower`` may be singular. Every vertex carries a rigorous bound on the gap.
    ``project`` works in the metric of ``upper - lower``: between numbers, it clips eigenvalues.

    Args:
        lower: A positive definite (n, n) matrix, a (k, n, n) stack with one for each copy, or a
            number, which stands for that multiple of the identity. ``None`` or 0 is no limit.
        upper: Likewise. ``None`` or infinity is no limit. With no lower limit, it may be singular.
        method: ``"linearized"`` gives a vertex that always descends. ``"sign"`` is Theorem 4.1
            of Weber and Sra, for reproducing their paper; it can point uphill.
        accuracy: If given, improve the linearized vertex until its gap is within this share of
            the best possible, or grows by less than this share in a round.
    """

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        method: str = "linearized",
        accuracy: float | None = None,
    ) -> None:
        self._sides = Sides(lower, upper)
        self._method = read_choice(method, "method", ("linearized", "sign"))
        self._accuracy = None if accuracy is None else read_number(accuracy, "accuracy")
        if accuracy is not None and method == "sign":
            raise ValueError("accuracy refines the linearized vertex. Drop it or method='sign'.")

    def __repr__(self) -> str:
        return f"IntervalOracle({self._sides}, method={self._method!r})"

    def _likeness(self) -> Hashable:
        return self._sides.lower is None, self._sides.upper is None, self._method, self._accuracy

    def _stacked(self, oracles: Sequence[Self], manifold: Manifold) -> Self:
        lower, upper = stacked_sides([each._sides for each in oracles], manifold)
        return type(self)(lower, upper, method=self._method, accuracy=self._accuracy)

    def _set(self, manifold: Manifold) -> Set:
        interval = self._sides.on(manifold, "IntervalOracle")
        return interval_set(manifold, interval, self._method, self._accuracy)


def interval_set(manifold: Manifold, interval: Interval, *options: Any) -> Set:
    """Below a singular upper bound, every matrix is singular."""
    if interval.lower is not None or not interval.is_singular:
        return IntervalSet(manifold, interval, *options)
    face, inner = face_of(interval, None)
    return FlatSet(manifold, IntervalSet(resized(manifold, len(face.kept)), inner, *options), face)


class IntervalSet(Set[PositiveFrame]):
    geometries = GEODESIC, EUCLIDEAN

    def __init__(
        self,
        manifold: Manifold,
        interval: Interval,
        method: str = "linearized",
        accuracy: float | None = None,
    ) -> None:
        super().__init__(manifold)
        self._interval, self._method, self._accuracy = interval, method, accuracy
        self._midline = midline = cache(lambda: Midline(interval, identity_on(manifold)))
        self.starts = Starts(lambda: midline().levels, lambda level: midline().at(level, True))
        self.projection = Projection(interval.clip, partial(IntervalSteps, interval))
        self.cones = Cones(
            partial(MatrixBlock, interval=interval), partial(toward_middle, interval), self._growth
        )
        self.boundary = Boundary(
            lambda frame, gradient: Contact(interval, frame, gradient).active(),
            lambda frame, gradient: Face(Contact(interval, frame, gradient).unpressed()),
        )
        self.shortcuts = Shortcuts(self._bound)
        self.extent = lambda frame: interval.height(frame.point)
        down, up = interval.lower is None, interval.upper is None
        if up:
            none = np.zeros(0, bool)
            self.factor = Factor(
                interval.lower, scipy.sparse.csr_array((0, manifold._n)), none, none
            )
        if down or up:
            self.rays = lambda frame, gradient: matrix_rays(frame, down, up)

    def vertex(self, frame: PositiveFrame, gradient: Array, geometry: str) -> Answer:
        if geometry == EUCLIDEAN:
            interval = self._interval.closed(frame.point / FAR, far_above(frame.point))
            end = WhitenedInterval(interval, frame).linear_point(gradient)
            return Answer.of(frame, gradient, end, frame.difference(end)).not_uphill(frame)
        interval = self._closed(frame)
        whitened = WhitenedInterval(interval, frame)
        if self._method == "sign":
            vertex = whitened.sign_vertex(gradient)
        else:
            vertex = best_on_chord(gradient, whitened.linear_vertex(gradient))
        if self._accuracy is not None:
            vertex = whitened.refine(gradient, vertex, whitened.gap_bound(gradient), self._accuracy)
        values, vectors = vertex
        end = interval.clip(hermitian(compose(values, frame.factor @ vectors)))
        answer = Answer.of(frame, gradient, end, hermitian(compose(np.log(values), vectors)))
        return answer if self._method == "sign" else answer.not_uphill(frame)

    def _bound(self, frame: PositiveFrame, gradient: Array, sense: str) -> float:
        if sense == GEODESIC:
            return WhitenedInterval(self._closed(frame), frame).gap_bound(gradient)
        return (near_bound if sense == NEAR else chord_bound)(self._interval, frame, gradient)

    def start(self) -> Array:
        return self._midline().at(None, generic=False)

    def violation(self, point: Array) -> str | None:
        return self._interval.violation(point)

    def contains(self, point: Array) -> bool:
        return self._interval.contains(point)

    def _growth(self, frame: PositiveFrame, growth: Array) -> Array:
        """G(G + R)⁻¹R is below both the move G and the room R, and near the smaller."""
        if self._interval.upper is None:
            return growth
        room = compose(*self._interval.room_above(frame.factor))
        total = growth + room + 1e-9 * np.eye(room.shape[-1])
        return hermitian(growth @ np.linalg.solve(total, room))

    def _closed(self, frame: PositiveFrame) -> Interval:
        closed = self._interval.closed(frame.point / FAR, frame.point * FAR)
        # Rounding can leave a multiple of a nearly singular point without a factor of its own.
        if self._interval.lower is None:
            closed.lower_factor = frame.factor / FAR**0.5
        if self._interval.upper is None:
            closed.upper_factor = frame.factor * FAR**0.5
        return closed


class Sides:
    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        check_labels(lower=lower, upper=upper)
        self.lower = read_side(lower, "lower")
        self.upper = read_side(upper, "upper", semidefinite=self.lower is None)
        if self.lower is not None and self.upper is not None:
            check_order(self.lower, self.upper)
        self._fitted: dict[object, Interval] = {}

    def __str__(self) -> str:
        return f"{shown(self.lower)}, {shown(self.upper)}"

    def on(self, manifold: Manifold, oracle: str) -> Interval:
        """The bounds in the shape of the manifold's points."""
        if not is_a(manifold, *POSITIVE):
            raise ValueError(
                f"{oracle} needs a SymmetricPositiveDefinite or HermitianPositiveDefinite "
                f"manifold, but the manifold is: {brief(manifold)}. CvxpyOracle serves more of "
                "them."
            )
        if (n := manifold._n) > MAX_SIZE:
            raise ValueError(
                f"The manifold's matrices are {n} x {n}, past {oracle}'s limit of n = {MAX_SIZE}. "
                "Reduce their dimension, or optimise a factor of low rank."
            )
        key = type(manifold), point_shape(manifold)
        if key not in self._fitted:
            sides = {"lower": self.lower, "upper": self.upper}.items()
            fitted = (None if b is None else fit_bound(b, manifold, name) for name, b in sides)
            self._fitted[key] = Interval(*fitted)
        return self._fitted[key]


def stacked_sides(sides: Sequence[Sides], manifold: Manifold) -> list[Array | None]:
    """The lower bounds and the upper ones, for intervals that are open on the same sides."""
    fitted = [each.on(manifold, "The oracle") for each in sides]
    bounds = [each.lower for each in fitted], [each.upper for each in fitted]
    return [None if each[0] is None else np.array(each) for each in bounds]


def identity_on(manifold: Manifold) -> Array:
    return fit_bound(np.array(1.0), manifold, "identity")
