"""The oracle. CVXPY is imported only when one is made."""

from collections.abc import Callable
from typing import Any

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ...geometry.basis import Basis
from ...geometry.manifolds import is_a
from ...inputs import brief
from ..adapter import ProjectingOracle
from ..set import Set

#: A Newton step holds several dense matrices of this order, and so does the solver.
_MOST_UNKNOWNS = 5_050


class CvxpyOracle(ProjectingOracle):
    """Any convex set that CVXPY can state, with a convex penalty if you wish.

    It serves ``SymmetricPositiveDefinite``, ``HermitianPositiveDefinite``, ``Symmetric``,
    ``Euclidean`` and ``Positive``, and a ``Product`` of them. Each step is one conic program, so
    points are feasible to the solver's tolerance, and ``project`` is in the Frobenius norm.

    Args:
        constraints: Takes what the cost takes, as CVXPY variables, and returns a list of CVXPY
            constraints. ``k`` copies come as a list. It may use variables of its own too.
        penalty: Takes the same, and returns a convex expression. A run adds it to the cost, and
            it need not be smooth. The oracle's own methods speak of the set alone.
        solver: CVXPY's name for the solver to try first. The default is Clarabel.

    Raises:
        ImportError: If CVXPY is not installed.
    """

    def __init__(
        self,
        constraints: Callable[..., Any] | None = None,
        *,
        penalty: Callable[..., Any] | None = None,
        solver: str | None = None,
    ) -> None:
        try:
            import cvxpy
        except ImportError as error:
            raise ImportError(
                'CvxpyOracle needs CVXPY. Install it with: pip install "cvxpy>=1.9.2"'
            ) from error
        for name, value, example in (
            ("constraints", constraints, "[cp.diag(X) == 1]"),
            ("penalty", penalty, "0.1 * cp.norm1(X)"),
        ):
            if value is not None and not callable(value):
                raise TypeError(
                    f"{name} must be a function of the point, such as lambda X: {example}, but "
                    f"got a {type(value).__name__}. The oracle makes the variables."
                )
        if solver is not None and str(solver).upper() not in (known := cvxpy.installed_solvers()):
            raise ValueError(f"solver must be one of those installed, {known}, but got {solver!r}.")
        self._constraints, self._penalty = constraints, penalty
        self._has_penalty = penalty is not None
        self._solver = solver and solver.upper()

    def __repr__(self) -> str:
        functions = {"constraints": self._constraints, "penalty": self._penalty}
        given = [f"{name}=<function>" for name, value in functions.items() if value]
        return (
            f"CvxpyOracle({', '.join(given + [f'solver={self._solver!r}'] * bool(self._solver))})"
        )

    def _set(self, manifold: Manifold) -> Set:
        from .set import ConicSet

        factors = manifold.manifolds if isinstance(manifold, Product) else [manifold]
        if not all(is_a(factor, *Basis.KINDS) for factor in factors):
            raise ValueError(
                "CvxpyOracle serves positive definite matrices, Symmetric, Euclidean, Positive and "
                f"products of them, but the manifold is: {brief(manifold)}. Give other factors "
                "their own sets in a ProductOracle, or use AugmentedLagrangian."
            )
        if (unknowns := Basis(manifold).size) > _MOST_UNKNOWNS:
            raise ValueError(
                f"The manifold has {unknowns:,} unknowns, and CvxpyOracle takes {_MOST_UNKNOWNS:,} "
                "at most. SpectrahedronOracle and BoxOracle take far more."
            )
        return ConicSet(manifold, self._constraints, self._penalty, self._solver)
