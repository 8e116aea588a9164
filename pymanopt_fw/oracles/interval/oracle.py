"""The public oracle for an interval, and its region."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ...geometry.interval import Interval
from ...geometry.matrices import Array, compose, hermitian
from ...geometry.positive import PositiveFrame
from ...inputs import read_choice, read_number
from ...interior.block import Block
from ...interior.matrices import MatrixBlock
from ..adapter import ProjectingOracle
from ..set import EUCLIDEAN, FAR, GEODESIC, NEAR, ActiveConstraint, Answer, Face, Ray, Region
from .chords import chord_bound, far_above, near_bound
from .contact import Contact, matrix_rays, unpressed
from .sides import Sides, identity_on
from .starts import Starts, toward_middle
from .vertices import WhitenedInterval, best_on_chord


class IntervalOracle(ProjectingOracle):
    """The positive definite matrices X with ``lower ⪯ X ⪯ upper``.

    That is, ``X - lower`` and ``upper - X`` are positive semidefinite. Serves
    ``SymmetricPositiveDefinite`` and ``HermitianPositiveDefinite``, with ``k`` copies too.
    ``upper - lower`` may be singular. Every vertex carries a rigorous bound on the gap.
    ``project`` works in the metric of ``upper - lower``: between numbers, it clips eigenvalues.

    Args:
        lower: A positive definite (n, n) matrix, a (k, n, n) stack with one for each copy, or a
            number, which stands for that multiple of the identity. ``None`` or 0 is no limit.
        upper: Likewise. ``None`` or infinity is no limit.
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

    def _region(self, manifold: Manifold) -> Region:
        interval = self._sides.on(manifold, "IntervalOracle")
        return IntervalRegion(manifold, interval, self._method, self._accuracy)


class IntervalRegion(Region[PositiveFrame]):
    geometries = GEODESIC, EUCLIDEAN

    def __init__(
        self,
        manifold: Manifold,
        interval: Interval,
        method: str = "linearized",
        accuracy: float | None = None,
    ) -> None:
        super().__init__(manifold)
        self.form = self._interval = interval
        self.is_open = interval.lower is None or interval.upper is None
        self._method, self._accuracy = method, accuracy
        self._starts: Starts | None = None

    def vertex(self, frame: PositiveFrame, gradient: Array, geometry: str) -> Answer:
        if geometry == EUCLIDEAN:
            interval = self._interval.closed(frame.point / FAR, far_above(frame.point))
            end = WhitenedInterval(interval, frame).linear_point(gradient)
            answer = Answer.of(frame, gradient, end, frame.difference(end), None).not_uphill(frame)
            return answer._replace(gap_bound=self.ask_bound(frame, gradient, EUCLIDEAN))
        interval = self._closed(frame)
        whitened = WhitenedInterval(interval, frame)
        bound = self.ask_bound(frame, gradient, GEODESIC)
        assert bound is not None
        if self._method == "sign":
            vertex = whitened.sign_vertex(gradient)
        else:
            vertex = best_on_chord(gradient, whitened.linear_vertex(gradient))
        if self._accuracy is not None:
            vertex = whitened.refine(gradient, vertex, bound, self._accuracy)
        values, vectors = vertex
        end = interval.clip(hermitian(compose(values, frame.factor @ vectors)))
        answer = Answer.of(frame, gradient, end, hermitian(compose(np.log(values), vectors)), bound)
        return answer if self._method == "sign" else answer.not_uphill(frame)

    def bound(self, frame: PositiveFrame, gradient: Array, sense: str) -> float:
        if sense == GEODESIC:
            return WhitenedInterval(self._closed(frame), frame).gap_bound(gradient)
        return (near_bound if sense == NEAR else chord_bound)(self._interval, frame, gradient)

    def levels(self) -> tuple[float, float] | None:
        return self._family().levels

    def start(self, level: float | None = None, generic: bool = False) -> Array:
        return self._family().at(level, generic)

    def violation(self, point: Array) -> str | None:
        return self._interval.violation(point)

    def contains(self, point: Array) -> bool:
        return self._interval.contains(point)

    def project(self, point: Array) -> Array:
        return self._interval.clip(point)

    def face(self, frame: PositiveFrame, gradient: Array) -> Face:
        return Face(unpressed(self._touch(frame, gradient).pressure), self.project)

    def inward(self, frame: PositiveFrame, gradient: Array) -> Array:
        return toward_middle(self._interval, frame)

    def extent(self, frame: PositiveFrame) -> float:
        return self._interval.height(frame.point)

    def block(self, frame: PositiveFrame) -> Block:
        return MatrixBlock(frame, self._interval)

    def rays(self, frame: PositiveFrame, gradient: Array) -> Iterator[Ray]:
        return matrix_rays(frame, self._interval.lower is None, self._interval.upper is None)

    def active(self, frame: PositiveFrame, gradient: Array) -> dict[str, ActiveConstraint]:
        return self._touch(frame, gradient).active()

    def _closed(self, frame: PositiveFrame) -> Interval:
        closed = self._interval.closed(frame.point / FAR, frame.point * FAR)
        # Rounding can leave a multiple of a nearly singular point without a factor of its own.
        if self._interval.lower is None:
            closed.lower_factor = frame.factor / FAR**0.5
        if self._interval.upper is None:
            closed.upper_factor = frame.factor * FAR**0.5
        return closed

    def _family(self) -> Starts:
        self._starts = self._starts or Starts(self._interval, identity_on(self.manifold))
        return self._starts

    def _touch(self, frame: PositiveFrame, gradient: Array) -> Contact:
        known = self._known(frame, gradient)
        if Contact not in known:
            known[Contact] = Contact(self._interval, frame, gradient)
        return known[Contact]
