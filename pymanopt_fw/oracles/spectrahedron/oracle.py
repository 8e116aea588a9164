"""The public oracle for a spectrahedron."""

import pickle
from collections.abc import Hashable, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ...geometry.manifolds import point_shape
from ...geometry.matrices import stacked
from ...inputs import check_labels
from ..adapter import ProjectingOracle
from ..interval.oracle import Sides, identity_on, interval_set, stacked_sides
from ..set import Set
from .arguments import Arguments
from .constraints import Constraints
from .reduction import Reduced


class SpectrahedronOracle(ProjectingOracle):
    """The positive definite matrices X with ``lower ⪯ X ⪯ upper`` that meet linear constraints.

    Serves ``SymmetricPositiveDefinite`` and ``HermitianPositiveDefinite``. With ``k`` copies, each
    meets the same constraints. They combine, and may be redundant. Geodesics leave such a set, so
    steps and a vertex's direction are straight lines, and the gap bound holds for a cost that is
    convex in the ordinary sense. ``project`` is in the Frobenius norm.

    Args:
        lower: As for ``IntervalOracle``.
        upper: As for ``IntervalOracle``.
        trace: A number, or ``(low, high)`` with ``None`` for no limit.
        diagonal: A number, or a vector with NaN for entries that are free.
        entries: An (n, n) array of the fixed values, with NaN for entries that are free.
        linear: ``(A, b)`` for tr(AᵢX) = bᵢ, or ``(A, low, high)``. A has the shape (p, n, n),
            or is a list of SciPy sparse matrices, or one sparse array of shape (p, n²).
            If Aᵢ is not Hermitian, tr(AᵢX) is complex: bᵢ may be too, and both parts are met.

    Raises:
        ValueError: On first use, if the set is empty.
    """

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        trace: float | tuple[float | None, float | None] | None = None,
        diagonal: ArrayLike | None = None,
        entries: ArrayLike | None = None,
        linear: tuple[Any, ...] | None = None,
    ) -> None:
        check_labels(lower=lower, upper=upper, entries=entries, diagonal=diagonal)
        self._sides = Sides(lower, upper)
        self._arguments = Arguments(trace, diagonal, entries, linear)
        self._fitted: dict[object, Reduced] = {}

    def __repr__(self) -> str:
        return f"SpectrahedronOracle({self._sides}{self._arguments})"

    def _likeness(self) -> Hashable:
        return self._sides.lower is None, self._sides.upper is None, pickle.dumps(self._arguments)

    def _stacked(self, oracles: Sequence[Self], manifold: Manifold) -> Self:
        oracle = type(self)(*stacked_sides([each._sides for each in oracles], manifold))
        oracle._arguments = self._arguments
        return oracle

    def _set(self, manifold: Manifold) -> Set:
        interval = self._sides.on(manifold, "SpectrahedronOracle")
        key = type(manifold), point_shape(manifold)
        if key not in self._fitted:
            identity = identity_on(manifold)
            constraints = Constraints(self._arguments, stacked(identity)[0])
            if not len(constraints.low):
                return interval_set(manifold, interval)
            self._fitted[key] = Reduced(interval, constraints, identity)
        return self._fitted[key].set_on(manifold)
