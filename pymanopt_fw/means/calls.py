"""Means of positive definite matrices, in one call."""

import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.interval import check_order
from ..geometry.matrices import Array
from ..inputs import (
    check_labels,
    check_stack_shape,
    fit_bound,
    indexed,
    listed,
    read_batch_weights,
    read_choice,
    read_count,
    read_number,
    read_point,
    read_side,
    read_stack,
)
from .cost import MeanCost
from .karcher import KarcherCost
from .problem import manifold_of
from .stacks.batch import solve_batch
from .stacks.stack import Stack, Terms
from .stacks.threads import own_cores
from .task import DEFAULT_TOL, Task, checked
from .wasserstein import WassersteinCost

#: A stack with fewer entries than this keeps no second thread busy, be it ours or BLAS's.
_FEW_ENTRIES = 4000


def karcher_mean(
    matrices: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = 1000,
    init: ArrayLike | None = None,
    full_output: bool = False,
    verbosity: int = 0,
    empty: str = "raise",
    rank: int | str | None = None,
) -> Any:
    """The Karcher (Riemannian, geometric) mean: the X that minimises Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖².

    Args:
        matrices: Positive definite matrices Aᵢ, real or Hermitian, of shape (..., m, n, n). Leading
            axes give one mean each. A memory-mapped array is streamed, and a Dask array is reduced
            on Dask's scheduler.
        sample_weight: Weights wᵢ ≥ 0 of shape (m,) or (..., m), scaled here to sum to 1 for each
            mean. Equal by default. A matrix of weight 0 may hold anything.
        lower: Require ``lower ⪯ X`` of every mean: an (n, n) matrix, or a number for that multiple
            of I. ``None`` or 0 leaves the side open.
        upper: Require ``X ⪯ upper``. ``None`` or infinity leaves the side open.
        tol: Without bounds, the tolerance on the residual ‖Σ wᵢ log(X^-½ Aᵢ X^-½)‖, which bounds
            the distance to the mean. With bounds, the tolerance on the relative gap bound. 0 goes
            as far as rounding allows.
        maxiter: The most iterations for a mean.
        init: A start, of shape (n, n) and within the bounds. The default is usually better.
        full_output: Return the ``FrankWolfeResult``, whose ``point`` is the mean. With leading
            axes, return an object array of them, which is much slower.
        verbosity: 2 prints a line for each iteration, 1 only the outcome, and 0 nothing.
        empty: For a mean whose weights are all zero. ``"raise"`` raises ``ValueError`` before any
            mean is begun. ``"nan"`` gives a matrix of NaN, and no warning; with ``full_output``,
            in a result whose status is ``NON_FINITE``.
        rank: For singular matrices. ``"auto"`` takes each mean on the range that its matrices
            share, to their type's rounding. A whole number keeps that many leading directions of
            their arithmetic mean. The answer is singular. Bounds and ``init`` apply on that range.

    Returns:
        The means, of shape (..., n, n), in double precision; or the results, with ``full_output``.

    Warns:
        RuntimeWarning: If the tolerance was not met.
    """
    arguments = sample_weight, lower, upper, tol, maxiter, init, full_output, verbosity, empty
    return _mean(KarcherCost, matrices, *arguments, rank)


def wasserstein_barycenter(
    matrices: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = 1000,
    init: ArrayLike | None = None,
    full_output: bool = False,
    verbosity: int = 0,
    empty: str = "raise",
    rank: int | str | None = None,
) -> Any:
    """The Bures-Wasserstein barycenter: minimises Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½].

    It takes and returns what ``karcher_mean`` does. Its residual is ‖I - Σ wᵢ Aᵢ # X⁻¹‖, where #
    is the geometric mean. Singular matrices are taken as they are, if one of positive weight is
    positive definite.
    """
    arguments = sample_weight, lower, upper, tol, maxiter, init, full_output, verbosity, empty
    return _mean(WassersteinCost, matrices, *arguments, rank)


def _mean(
    kind: type[MeanCost],
    matrices: Any,
    sample_weight: Any,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    tol: float,
    maxiter: int,
    init: ArrayLike | None,
    full_output: bool,
    verbosity: int,
    empty: str,
    rank: int | str | None,
) -> Any:
    tol, maxiter = read_number(tol, "tol", least=0), read_count(maxiter, "maxiter")
    empty = read_choice(empty, "empty", ("raise", "nan"))
    matrices = listed(matrices)
    check_labels(matrices=matrices, lower=lower, upper=upper, init=init)
    source = read_stack(matrices)
    check_stack_shape(source.shape, batched=True)
    batch = source.shape[:-3]
    weights = read_batch_weights(sample_weight, matrices, source.shape[:-2], empty)
    rank = _read_rank(rank, source.shape[-1])
    points = _read_points(source, lower, upper, init, rank is None)
    is_rigid = kind is WassersteinCost or any(each is not None for each in points)
    terms = Terms(kind.takes_singular, rank, is_rigid)
    task = Task(kind, *points, tol, maxiter, full_output, verbosity, terms)
    failed = f"did not converge to tol={tol:g}"

    if not batch:
        if not weights.max():
            return task.no_mean(source)
        with own_cores() if source.size > _FEW_ENTRIES else nullcontext():
            answer, miss = task.solve(Stack(source, weights, terms=terms))
        if miss:
            warnings.warn(f"The mean {failed}: {miss}", RuntimeWarning, stacklevel=3)
        return answer

    if 0 in batch:
        dtype = complex if source.dtype.kind == "c" else float
        return (
            np.empty(batch, object) if full_output else np.empty(batch + source.shape[-2:], dtype)
        )
    answers, misses = solve_batch(task.solve_block, source, weights, threaded=not verbosity)
    if misses.total:
        names = [indexed("matrices", index) for index, _ in misses.first]
        more = ", ..." if misses.total > len(names) else ""
        warnings.warn(
            f"{misses.total} of the means {failed}: those of {', '.join(names)}{more}. "
            f"For {names[0]}, {misses.first[0][1]}",
            RuntimeWarning,
            stacklevel=3,
        )
    return answers


def _read_rank(rank: Any, n: int) -> int | str | None:
    if rank is None or (isinstance(rank, str) and rank == "auto"):
        return rank
    if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or not 1 <= rank <= n:
        raise ValueError(
            f'rank must be None, "auto" or a whole number from 1 to n = {n}, but got {rank!r}.'
        )
    return int(rank)


def _read_points(
    source: Any, lower: Any, upper: Any, init: ArrayLike | None, is_whole: bool
) -> tuple[Array | None, Array | None, Array | None]:
    if lower is None and upper is None and init is None:
        return None, None, None
    manifold = manifold_of(source.shape[-1], source.dtype.kind == "c")
    low, high = (
        None if (bound := read_side(value, name)) is None else fit_bound(bound, manifold, name)
        for name, value in (("lower", lower), ("upper", upper))
    )
    if low is not None and high is not None:
        check_order(low, high)
    start = None if init is None else read_point(init, manifold, "init", definite=is_whole)
    return checked(low, high, start) if is_whole else (low, high, start)
