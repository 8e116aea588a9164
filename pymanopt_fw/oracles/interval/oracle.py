"""The public oracle for an interval."""

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ...geometry.frame import Frame
from ...geometry.manifolds import POSITIVE, is_a, point_shape
from ...geometry.matrices import Array, compose, hermitian
from ...geometry.positive import PositiveFrame, geometric_mean
from ...inputs import fit_bound, read_bound, read_choice, read_number
from ..protocol import Answer, FrameOracle
from .bounds import Interval, check_order
from .steps import IntervalSteps
from .vertices import WhitenedInterval, best_on_chord


class IntervalOracle(FrameOracle):
    """The positive definite matrices X with ``lower ⪯ X ⪯ upper``.

    Serves ``SymmetricPositiveDefinite`` and ``HermitianPositiveDefinite``, with ``k`` copies
    too. The interval may be flat: ``upper - lower`` need only be positive semidefinite. Every
    vertex carries a rigorous bound on the gap.

    Args:
        lower: A positive definite (n, n) matrix, a (k, n, n) stack with one for each copy, or a
            number, which stands for that multiple of the identity.
        upper: Likewise.
        method: ``"linearized"`` gives a vertex that always descends. ``"sign"`` is Theorem 4.1
            of Weber and Sra, for reproducing their paper; it can point uphill.
        accuracy: If given, refine the linearized vertex until its gap is within this share of the
            bound, or no chord from it promises to raise the gap by this share.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        method: str = "linearized",
        accuracy: float | None = None,
    ) -> None:
        self._lower = read_bound(lower, "lower")
        self._upper = read_bound(upper, "upper")
        check_order(self._lower, self._upper)
        self._method = read_choice(method, "method", ("linearized", "sign"))
        self._accuracy = None if accuracy is None else read_number(accuracy, "accuracy")
        if accuracy is not None and method == "sign":
            raise ValueError("accuracy refines the linearized vertex. Drop it or method='sign'.")
        self._fitted: dict[object, Interval] = {}

    def __repr__(self) -> str:
        lower, upper = (
            f"<{bound.shape} array>" if bound.ndim else f"{bound:g}"
            for bound in (self._lower, self._upper)
        )
        return f"IntervalOracle({lower}, {upper}, method={self._method!r})"

    def _answer(self, frame: Frame, gradient: Array) -> Answer:
        interval = self._on(frame.manifold)
        assert isinstance(frame, PositiveFrame)
        whitened = WhitenedInterval(interval, frame)
        bound = whitened.gap_bound(gradient)
        if self._method == "sign":
            vertex = whitened.sign_vertex(gradient)
        else:
            vertex = best_on_chord(gradient, whitened.linear_vertex(gradient))
        if self._accuracy is not None:
            vertex = whitened.refine(gradient, vertex, bound, self._accuracy)
        values, vectors = vertex
        end = interval.clip(hermitian(compose(values, frame.factor @ vectors)))
        return Answer.of(frame, gradient, end, hermitian(compose(np.log(values), vectors)), bound)

    def _linear_answer(self, frame: Frame, gradient: Array) -> Answer:
        interval = self._on(frame.manifold)
        assert isinstance(frame, PositiveFrame)
        end = WhitenedInterval(interval, frame).linear_point(gradient)
        answer = Answer.of(frame, gradient, end, frame.difference(end), None)
        return answer._replace(gap_bound=max(answer.gap, 0.0))

    def initial_point(self, manifold: Manifold) -> Array:
        """Return the geometric mean of the bounds."""
        interval = self._on(manifold)
        if not interval.wide.any():
            return interval.lower.copy()
        return interval.clip(geometric_mean(interval.lower, interval.upper))

    def violation(self, manifold: Manifold, point: Array) -> str | None:
        """Return ``None`` for a feasible point; else say which bound it breaks, and how far."""
        return self._on(manifold).violation(point)

    def project(self, manifold: Manifold, point: Array) -> Array:
        """Return the nearest feasible point in the metric of ``upper - lower``.

        Between numbers, this clips the eigenvalues.
        """
        return self._on(manifold).clip(point)

    def _projected_steps(self, frame: Frame) -> IntervalSteps:
        return IntervalSteps(self._on(frame.manifold))

    def _on(self, manifold: Manifold) -> Interval:
        if not is_a(manifold, *POSITIVE):
            raise ValueError(
                "IntervalOracle needs a SymmetricPositiveDefinite or HermitianPositiveDefinite "
                f"manifold, but the manifold is: {manifold}. Choose an oracle for that one."
            )
        key = type(manifold), point_shape(manifold)
        if key not in self._fitted:
            self._fitted[key] = Interval(
                fit_bound(self._lower, manifold, "lower"), fit_bound(self._upper, manifold, "upper")
            )
        return self._fitted[key]
