"""Means of positive definite matrices: a problem, an oracle and Frank-Wolfe, in one call."""

import warnings
from typing import Any

from numpy.typing import ArrayLike

from .geometry.matrices import Array
from .inputs import check_labels, fit_bound, listed, read_number, read_point, read_side
from .optimizers.mean import solve_mean
from .optimizers.result import FrankWolfeResult
from .oracles.interval.bounds import bound_violation, check_order
from .problems.karcher import KarcherProblem
from .problems.mean_problem import MeanProblem
from .problems.wasserstein import WassersteinProblem
from .stacks.stack import Stack
from .stacks.threads import own_cores


def karcher_mean(
    matrices: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tol: float = 1e-8,
    init: ArrayLike | None = None,
    full_output: bool = False,
    verbosity: int = 0,
) -> Any:
    """The Karcher (Riemannian, geometric) mean: the X that minimises Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖².

    Args:
        matrices: Positive definite matrices Aᵢ, real or Hermitian, of shape (m, n, n). A
            memory-mapped array is streamed, and a Dask array is reduced on Dask's scheduler.
        sample_weight: Weights wᵢ ≥ 0 of shape (m,), scaled here to sum to 1. Equal by default.
        lower: Require ``lower ⪯ X``: an (n, n) matrix, or a number for that multiple of I.
        upper: Require ``X ⪯ upper``. Either bound may be given alone.
        tol: Without bounds, the tolerance on the residual ‖Σ wᵢ log(X^-½ Aᵢ X^-½)‖, which bounds
            the distance to the mean. With bounds, the tolerance on the relative gap bound.
        init: A start, of shape (n, n) and within the bounds. The default is usually better.
        full_output: Return the ``FrankWolfeResult``, whose ``point`` is the mean.
        verbosity: 2 prints a line for each iteration, 1 only the outcome, and 0 nothing.

    Returns:
        The mean, of shape (n, n), in double precision; or the result, with ``full_output``.

    Warns:
        RuntimeWarning: If the tolerance was not met.
    """
    arguments = sample_weight, lower, upper, tol, init, full_output, verbosity
    return _mean(KarcherProblem, matrices, *arguments)


def wasserstein_barycenter(
    matrices: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tol: float = 1e-8,
    init: ArrayLike | None = None,
    full_output: bool = False,
    verbosity: int = 0,
) -> Any:
    """The Bures-Wasserstein barycenter: minimises Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½].

    It takes and returns what ``karcher_mean`` does. Its residual is ‖I - Σ wᵢ Aᵢ # X⁻¹‖, where #
    is the geometric mean.
    """
    arguments = sample_weight, lower, upper, tol, init, full_output, verbosity
    return _mean(WassersteinProblem, matrices, *arguments)


def _mean(
    kind: type[MeanProblem],
    matrices: ArrayLike,
    sample_weight: ArrayLike | None,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    tol: float,
    init: ArrayLike | None,
    full_output: bool,
    verbosity: int,
) -> Array | FrankWolfeResult:
    tol = read_number(tol, "tol")
    matrices = listed(matrices)
    check_labels(matrices=matrices, lower=lower, upper=upper, init=init)
    sides = {"lower": read_side(lower, "lower"), "upper": read_side(upper, "upper")}
    bounded = any(side is not None for side in sides.values())

    with own_cores():
        stack = Stack(matrices, sample_weight)
        problem = kind(stack, 1e-2 * tol if bounded else tol)
        manifold, enclosure = problem.manifold, problem._enclosure()
        low, high = (
            None if bound is None else fit_bound(bound, manifold, name)
            for name, bound in sides.items()
        )
        if low is not None and high is not None:
            check_order(low, high)
        if init is None:  # a lone matrix is its own mean, to the last bit
            point = enclosure[1] if stack.count == 1 else problem._guess(*enclosure)
        elif cause := bound_violation(point := read_point(init, manifold, "init"), low, high):
            raise ValueError(f"init is not feasible: {cause}. Give one within bounds, or none.")

        run = solve_mean(problem, point, low, high, tol=tol, verbosity=verbosity)
        if not run.converged:
            name = "gap bound" if bounded else "residual"
            error = run.result().gap_bound if bounded else problem._residual(run.point)
            warnings.warn(
                f"The mean did not converge to tol={tol:g}: its {name} is {error:.3g}. "
                f"{run.reason} Raise tol, or shrink ill-conditioned matrices.",
                RuntimeWarning,
                stacklevel=3,
            )
        return run.result() if full_output else run.point
