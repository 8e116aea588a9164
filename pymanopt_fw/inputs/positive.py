"""Positive definite matrices.

Every test is relative to the matrix's own diagonal, so the units of a channel do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.matrices import (
    Array,
    adjoint,
    diagonal,
    hermitian,
    invert_lower,
    is_positive_definite,
    outer,
    scaled_condition,
    stacked,
)
from .arrays import in_double, precision

#: Limit on the trace of the inverse correlation matrix. Singular matrices, once rounded, lie above.
MAX_CONDITION = 1e14
#: Diagonal entries lie between this and its inverse, so that products of three do not overflow.
MAX_SCALE = 1e100


class Factored(NamedTuple):
    """Positive definite matrices in double precision, with Cholesky factors and their inverses."""

    matrices: Array
    factors: Array
    inverses: Array


def asymmetry_limit(array: Array) -> float:
    """Half of the digits of the array's type, or of float32, which it may have been before."""
    return max(precision(array), 2.0**-23) ** 0.5


def read_positive(array: Array, label: Callable[[int], str], more: str = "") -> Factored:
    """Check and factor an (m, n, n) stack. ``label`` names the matrix at an index.

    ``more`` is said too, of one that is not positive definite.
    """

    def refuse(bad: Array, cause: str, remedy: str | Callable[[Array], str]) -> None:
        if np.count_nonzero(bad):
            index = int(np.nonzero(bad)[0][0])
            advice = remedy if isinstance(remedy, str) else remedy(matrices[index])
            advice = f"{more}. {advice}" if more and callable(remedy) else advice
            raise ValueError(f"{label(index)} {cause}. {advice}.")

    matrices = in_double(array)
    refuse(~np.isfinite(matrices), "holds NaN or infinity, and must be finite", "Drop or repair it")
    variances = diagonal(matrices)
    transposed = adjoint(matrices)
    if not np.array_equal(matrices, transposed):
        limit = asymmetry_limit(array) * outer(np.sqrt(np.abs(variances)))
        refuse(
            np.abs(matrices - transposed) > limit,
            "is not symmetric (Hermitian, if complex)",
            "If only rounding is to blame, pass (A + A.conj().swapaxes(-1, -2)) / 2; "
            "if a stack is laid out (n, n, m), np.moveaxis(A, -1, 0)",
        )
        matrices = hermitian(matrices)
    refuse(
        variances <= 0, "is not positive definite: its diagonal has an entry of 0 or less", _ridge
    )
    refuse(
        (variances > MAX_SCALE) | (variances < 1 / MAX_SCALE),
        f"has a diagonal entry outside {1 / MAX_SCALE:g} to {MAX_SCALE:g}",
        "Change its units",
    )
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        bad = np.array([not is_positive_definite(matrix) for matrix in matrices])
        refuse(bad, "is not positive definite: it is singular or indefinite", _shrinkage)
        raise
    with np.errstate(over="ignore", invalid="ignore"):
        inverses = invert_lower(factors)
        condition = scaled_condition(matrices, inverses)
    refuse(
        ~(condition <= MAX_CONDITION),
        "is singular, or too near it to count as positive definite: its condition number, with "
        f"channels scaled alike, is past about {MAX_CONDITION:g}",
        _shrinkage,
    )
    return Factored(matrices, factors, inverses)


def read_matrices(array: Array, name: str) -> Array:
    """Check one matrix or a stack, and return it as a new array."""
    stack = stacked(array)
    checked = read_positive(stack, lambda index: f"{name}[{index}]" if array.ndim == 3 else name)
    return checked.matrices.reshape(array.shape).copy()


def _shrinkage(matrix: Array) -> str:
    """Advise enough shrinkage to lift the least eigenvalue of the correlations clear of zero."""
    with np.errstate(over="ignore"):
        correlations = matrix / outer(np.sqrt(diagonal(matrix)))
    least = np.linalg.eigvalsh(correlations)[0] if np.isfinite(correlations).all() else -np.inf
    kept = 0.999 if least > -1e-4 else float(f"{0.99 / (1 - least):.3g}")
    return (
        "Shrink it towards its diagonal, as in "
        f"{kept:g} * A + {1 - kept:g} * np.diag(np.diag(A)) (shrinkage)"
    )


def _ridge(matrix: Array) -> str:
    if not matrix.any():
        return "It is all zero: leave it out, or in a stack give it a weight of 0"
    values = np.linalg.eigvalsh(matrix)
    lift = 1e-3 * np.abs(values).max() - 1.01 * values[0]
    return (
        "Drop that channel, or add a multiple of the identity, as in "
        f"A + {lift:.3g} * np.eye({len(matrix)})"
    )
