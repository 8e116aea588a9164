"""The one place that reads users' matrices, bounds, weights, points and settings.

Every test is relative to the matrix's own diagonal, so the units of a channel do not matter.
"""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import Product, Sphere
from pymanopt.manifolds.manifold import Manifold

from .geometry.frame import Point
from .geometry.manifolds import COMPLEX, POSITIVE, ROTATIONS, is_finite, point_shape
from .geometry.matrices import (
    EPS,
    Array,
    adjoint,
    diagonal,
    hermitian,
    invert_lower,
    is_positive_definite,
    outer,
    scaled_condition,
)
from .geometry.rotations import polish

#: Limit on the trace of the inverse correlation matrix. Singular matrices, once rounded, lie above.
MAX_CONDITION = 1e14
#: Diagonal entries lie between this and its inverse, so that products of three do not overflow.
MAX_SCALE = 1e100
#: The largest n of a stack. A mean holds some tens of n x n matrices at once.
MAX_SIZE = 5000

_SHRINK = "Shrink it towards its diagonal, as in 0.999 * A + 0.001 * np.diag(np.diag(A))"


class Factored(NamedTuple):
    """Positive definite matrices in double precision, with Cholesky factors and their inverses."""

    matrices: Array
    factors: Array
    inverses: Array


def read_number(value: Any, name: str, *, least: float | None = None) -> float:
    """Read a finite real number that is positive, or at least ``least`` if that is given."""
    if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf":
        number = float(value)
        if np.isfinite(number) and (number > 0 if least is None else number >= least):
            return number
    wanted = "" if least == -np.inf else " above 0" if least is None else f" of at least {least:g}"
    raise ValueError(f"{name} must be a finite number{wanted}, but got {value!r}.")


def read_count(value: Any, name: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, but got {value!r}.")
    return int(value)


def read_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but got {value!r}.")
    return value


def read_array(value: Any, name: str) -> Array:
    """View a value as an array of numbers, in its own precision, copying nothing needlessly."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, or drop the items that hold them.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give all of its items one shape.") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(
            f"{name} must hold numbers, but is a {type(value).__name__} of dtype {array.dtype}. "
            "Convert it to a dense array of floats."
        )
    return array


def in_double(array: Array) -> Array:
    return np.asarray(array, dtype=complex if array.dtype.kind == "c" else float)


def read_real(value: Any, name: str) -> Array:
    array = read_array(value, name)
    if array.dtype.kind == "c" or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be real and finite. Drop its NaN, infinite or complex items."
        )
    return array.astype(float)


def read_weights(sample_weight: ArrayLike | None, count: int) -> Array:
    """Read ``count`` weights. The default of all ones takes no memory."""
    if sample_weight is None:
        return np.broadcast_to(1.0, count)
    weights = read_real(sample_weight, "sample_weight")
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Give one weight an item: shape ({count},)."
        )
    if weights.min() < 0:
        index = weights.argmin()
        raise ValueError(
            f"sample_weight[{index}] is negative: {weights[index]:g}. Give weights of 0 or more."
        )
    if not weights.any():
        raise ValueError("sample_weight is all zero. Give some item a positive weight.")
    return weights


def check_stack_shape(shape: tuple[int, ...]) -> None:
    wanted = f"matrices must have shape (m, n, n), a stack of m matrices, but has shape {shape}."
    if any(size != size for size in shape):
        raise ValueError(f"{wanted} Call matrices.compute_chunk_sizes() first.")
    if 0 in shape:
        raise ValueError(f"{wanted} It is empty: give at least one matrix.")
    if len(shape) == 2 and shape[0] == shape[1]:
        raise ValueError(f"{wanted} For a single matrix, pass matrices[np.newaxis].")
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        raise ValueError(f"{wanted} If it is (n, n, m), pass np.moveaxis(matrices, -1, 0).")
    if len(shape) != 3 or shape[1] != shape[2]:
        raise ValueError(f"{wanted} Reshape it so that the last two axes hold square matrices.")
    if shape[1] > MAX_SIZE:
        raise ValueError(
            f"matrices are {shape[1]} x {shape[1]}, past the limit of n = {MAX_SIZE}. "
            "Reduce their dimension first."
        )


def read_positive(array: Array, label: Callable[[int], str]) -> Factored:
    """Check and factor an (m, n, n) stack. ``label`` names the matrix at an index."""

    def refuse(bad: Array, cause: str) -> None:
        if bad.any():
            raise ValueError(f"{label(int(np.nonzero(bad)[0][0]))} {cause}.")

    matrices = in_double(array)
    refuse(~np.isfinite(matrices), "holds NaN or infinity, and must be finite. Drop or repair it")
    variances = diagonal(matrices)
    transposed = adjoint(matrices)
    if not np.array_equal(matrices, transposed):
        refuse(
            np.abs(matrices - transposed) > _slack(array) * outer(np.sqrt(np.abs(variances))),
            "is not symmetric (Hermitian, if complex). If only rounding is to blame, pass "
            "(A + A.conj().T) / 2; if a stack is laid out (n, n, m), np.moveaxis(A, -1, 0)",
        )
        matrices = hermitian(matrices)
    refuse(
        variances <= 0,
        "is not positive definite: its diagonal has an entry of 0 or less. Drop that channel, "
        "or shrink the matrix towards a multiple of the identity",
    )
    refuse(
        (variances > MAX_SCALE) | (variances < 1 / MAX_SCALE),
        f"has a diagonal entry outside {1 / MAX_SCALE:g} to {MAX_SCALE:g}. Change its units",
    )
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        bad = np.array([not is_positive_definite(matrix) for matrix in matrices])
        refuse(
            bad, f"is not positive definite: it is singular or indefinite. {_SHRINK} (shrinkage)"
        )
        raise
    inverses = invert_lower(factors)
    with np.errstate(over="ignore", invalid="ignore"):
        condition = scaled_condition(matrices, inverses)
    refuse(
        ~(condition <= MAX_CONDITION),
        "is singular, or too near it to count as positive definite: its condition number, with "
        f"channels scaled alike, is past about {MAX_CONDITION:g}. {_SHRINK} (shrinkage)",
    )
    return Factored(matrices, factors, inverses)


def read_bound(value: ArrayLike, name: str) -> Array:
    """Read a positive number, a positive definite matrix or a stack of them, as a new array."""
    array = read_array(value, name)
    if array.ndim == 0:
        if not (array.dtype.kind != "c" and 1 / MAX_SCALE <= float(array) <= MAX_SCALE):
            raise ValueError(
                f"{name} must be positive definite and finite, but is {value!r}. Give a number "
                f"from {1 / MAX_SCALE:g} to {MAX_SCALE:g}; for no limit, one well past the answer."
            )
        return array.astype(float)
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or not array.size:
        raise ValueError(
            f"{name} must be a number or have shape (n, n) or (k, n, n), but has shape "
            f"{array.shape}. For a diagonal matrix, pass np.diag({name})."
        )
    return _read_matrices(array, name)


def fit_bound(bound: Array, manifold: Manifold, name: str) -> Array:
    """Give a bound from ``read_bound`` the shape and the type of the manifold's points."""
    shape = point_shape(manifold)
    assert shape is not None
    if bound.ndim == 0:
        bound = bound * np.eye(shape[-1])
    if bound.shape not in (shape, shape[-2:], (1, *shape)):
        raise _wrong_shape(name, bound, manifold)
    return _in_field(bound, manifold, name).reshape(bound.shape[-len(shape) :]) + np.zeros(shape)


def read_point(value: Any, manifold: Manifold, name: str) -> Point:
    """Read a point as new arrays in double precision, and check that it is on the manifold."""
    if isinstance(manifold, Product):
        count = len(manifold.manifolds)
        if not isinstance(value, list | tuple) or len(value) != count:
            raise ValueError(f"{name} must be a list of {count} points, one for each factor.")
        return [read_point(value[i], manifold.manifolds[i], f"{name}[{i}]") for i in range(count)]
    if manifold.point_layout != 1:
        return value
    array = read_array(value, name)
    if not is_finite(array):
        raise ValueError(f"{name} holds NaN or infinity. Give a finite point.")
    if point_shape(manifold) is None:
        return in_double(array).copy()
    if array.shape != point_shape(manifold):
        raise _wrong_shape(name, array, manifold)
    if isinstance(manifold, POSITIVE):
        return _in_field(_read_matrices(array, name), manifold, name)
    point = _in_field(array, manifold, name)
    if isinstance(manifold, ROTATIONS):
        return _read_rotations(point, max(_slack(array), 1e-6), name)
    if isinstance(manifold, Sphere):
        length = np.linalg.norm(point)
        if abs(length - 1) > max(_slack(array), 1e-6):
            raise ValueError(f"{name} is off the manifold: its norm is {length:g}. Divide by that.")
        return point / length
    return point


def _slack(array: Array) -> float:
    """How far from exact rounding may have left an array: half of its type's digits."""
    return max(float(np.finfo(array.dtype).eps) if array.dtype.kind in "fc" else EPS, EPS) ** 0.5


def _read_matrices(array: Array, name: str) -> Array:
    stack = array.reshape(-1, *array.shape[-2:])
    checked = read_positive(stack, lambda index: f"{name}[{index}]" if array.ndim == 3 else name)
    return checked.matrices.reshape(array.shape).copy()


def _read_rotations(point: Array, slack: float, name: str) -> Array:
    error = np.abs(point.mT @ point - np.eye(point.shape[-1])).max()
    if error > slack or (np.linalg.det(point) < 0).any():
        cause = f"R.T @ R is {error:.3g} from I" if error > slack else "its determinant is -1"
        raise ValueError(
            f"{name} is off the manifold, not a rotation: {cause}. Give an orthogonal matrix "
            "of determinant +1."
        )
    return polish(polish(point)) if error > 16 * EPS else point


def _in_field(array: Array, manifold: Manifold, name: str) -> Array:
    if isinstance(manifold, COMPLEX):
        return array.astype(complex)
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError(
            f"{name} is complex, but the manifold is real ({manifold}). Pass its real part, or "
            "pose the problem on a complex manifold, such as HermitianPositiveDefinite."
        )
    return array.real.astype(float)


def _wrong_shape(name: str, array: Array, manifold: Manifold) -> ValueError:
    return ValueError(
        f"{name} has shape {array.shape}, but the manifold's points have shape "
        f"{point_shape(manifold)} ({manifold}). Make the sizes agree."
    )
