"""Points of a manifold, and bounds on them.

One that rounding has moved off the manifold is put back, and others are refused.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Point, Vector
from ..geometry.manifolds import COMPLEX, POSITIVE, ROTATIONS, is_a, is_finite, point_shape
from ..geometry.matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    diagonal,
    diagonal_matrix,
    hermitian,
    outer,
    svd,
)
from .arrays import in_double, listed, precision, read_array
from .positive import MAX_SCALE, asymmetry_limit, read_matrices

#: How far an entry may be from its true value: it was typed to three decimals, perhaps cut short.
_TYPED = 1e-3
#: However many entries share the blame, a length that is off by more than this is a mistake.
_MOST_STRETCH = 0.05

_BASES = (manifolds.Stiefel, manifolds.Grassmann, manifolds.ComplexGrassmann)
_COMPLEX = (*COMPLEX, manifolds.ComplexGrassmann, manifolds.ComplexCircle)


def read_point(value: Any, manifold: Manifold, name: str, definite: bool = True) -> Point:
    """Read a point as new arrays in double precision, and check that it is on the manifold.

    Unless ``definite``, it is left to the caller to test that a matrix is positive definite.
    """
    return _by_factor(partial(_point, definite=definite), value, manifold, name)


def read_ambient(value: Any, manifold: Manifold, name: str) -> Point:
    """Read an array that is to be projected, and so need not be on the manifold."""

    def read(array: Array, factor: Manifold, name: str) -> Array:
        array = _fitted(array, factor, name)
        # The skew part is orthogonal to every symmetric matrix, so the nearest one is the same.
        return hermitian(array) if is_a(factor, *POSITIVE) else array

    return _by_factor(read, value, manifold, name)


def read_tangent(value: Any, manifold: Manifold, point: Point, name: str) -> Vector:
    """Read a gradient. Its normal part has no product with any direction, and is taken off."""

    def read(array: Array, factor: Manifold, name: str) -> Array:
        if is_a(factor, ROTATIONS):  # whose tangent vectors do not lie in the space of its points
            remedy = "For a Euclidean gradient G, pass manifold.projection(point, G)"
            return symmetric_part(_fitted(array, factor, name), factor, name, remedy)
        return _fitted(array, factor, name)

    return _tangent(_by_factor(read, value, manifold, name), manifold, point)


def _tangent(vector: Vector, manifold: Manifold, point: Point) -> Vector:
    if isinstance(manifold, manifolds.Product):
        return list(map(_tangent, vector, manifold.manifolds, point))
    curved = is_a(manifold, manifolds.Sphere, manifolds.Grassmann)
    return manifold.projection(point, vector) if curved else vector


def _by_factor(
    read: Callable[[Array, Manifold, str], Array], value: Any, manifold: Manifold, name: str
) -> Any:
    if isinstance(manifold, manifolds.Product):
        factors, value = manifold.manifolds, listed(value)
        if not isinstance(value, list | tuple) or len(value) != len(factors):
            raise ValueError(
                f"{name} must be a list of {len(factors)} points, one for each factor."
            )
        return [_by_factor(read, value[i], each, f"{name}[{i}]") for i, each in enumerate(factors)]
    return read(read_array(value, name), manifold, name) if manifold.point_layout == 1 else value


def _fitted(array: Array, manifold: Manifold, name: str) -> Array:
    """A new array, of the shape and the type of the manifold's points if we know them."""
    if (shape := _shape(manifold)) is None:
        return in_double(array).copy()
    if array.shape != shape:
        raise wrong_shape(name, array, shape, manifold)
    return in_field(array, manifold, name)


def _point(array: Array, manifold: Manifold, name: str, definite: bool) -> Array:
    if not is_finite(array):
        raise ValueError(f"{name} holds NaN or infinity. Give a finite point.")
    point, error = _fitted(array, manifold, name), max(_TYPED, 4 * precision(array))
    if _shape(manifold) is None:
        return point
    if isinstance(manifold, POSITIVE) and definite:
        return in_field(read_matrices(array, name), manifold, name)
    if isinstance(manifold, (*POSITIVE, manifolds.Symmetric, manifolds.SkewSymmetric)):
        return in_field(symmetric_part(array, manifold, name), manifold, name)

    off = f"{name} is off the manifold"
    if isinstance(manifold, ROTATIONS):
        return _rotations(point, error, f"{off}, not a rotation")
    if isinstance(manifold, _BASES):
        return _orthonormal(point, error, off, f"For a basis, pass np.linalg.qr({name}).Q")
    if isinstance(manifold, manifolds.Sphere):
        return _unit(point, None, error, f"{off}: its norm")
    if isinstance(manifold, manifolds.Oblique):
        return _unit(point, 0, error, f"{off}: a column's norm")
    if isinstance(manifold, manifolds.ComplexCircle):
        return _unit(point, (), error, f"{off}: an entry's modulus")
    # These two are open sets, so a point on the edge or past it has no nearest point inside.
    if isinstance(manifold, manifolds.Positive) and point.min() <= 0:
        raise ValueError(f"{off}: it has the entry {point.min():g}. Make every entry positive.")
    if isinstance(manifold, manifolds.PoincareBall) and (norm := _norms(point, -1).max()) >= 1:
        raise ValueError(f"{off}: its norm is {norm:g}. Scale it to a norm below 1.")
    return point


def symmetric_part(array: Array, manifold: Manifold, name: str, remedy: str = "") -> Array:
    """Refuse more than rounding in the part that the manifold's matrices lack, and take it off."""
    skew = isinstance(manifold, (manifolds.SkewSymmetric, ROTATIONS))
    matrices = in_double(array)
    mirrored = -adjoint(matrices) if skew else adjoint(matrices)
    if np.array_equal(matrices, mirrored):
        return matrices
    if isinstance(manifold, POSITIVE):
        scale = outer(np.sqrt(np.abs(diagonal(matrices))))
    else:
        scale = np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    if (np.abs(matrices - mirrored) > asymmetry_limit(array) * scale).any():
        kind = "skew-symmetric" if skew else "symmetric (Hermitian, if complex)"
        remedy = remedy or f"Pass (A {'-' if skew else '+'} A.conj().swapaxes(-1, -2)) / 2"
        raise ValueError(f"{name} is not {kind}. {remedy}.")
    return (matrices + mirrored) / 2


def in_field(array: Array, manifold: Manifold, name: str) -> Array:
    if isinstance(manifold, _COMPLEX):
        return array.astype(complex)
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError(
            f"{name} is complex, but the manifold is real ({manifold}). Pass its real part, or "
            "pose the problem on a complex manifold, such as HermitianPositiveDefinite."
        )
    return array.real.astype(float)


def wrong_shape(name: str, array: Array, shape: tuple[int, ...], manifold: Manifold) -> ValueError:
    return ValueError(
        f"{name} has shape {array.shape}, but the manifold's points have shape "
        f"{shape} ({manifold}). Make the sizes agree."
    )


def _shape(manifold: Manifold) -> tuple[int, ...] | None:
    if is_a(manifold, *_BASES):
        shape: tuple[int, ...] = manifold._n, manifold._p
    elif is_a(manifold, manifolds.Positive, manifolds.Oblique):
        shape = manifold._m, manifold._n
    elif is_a(manifold, manifolds.PoincareBall, manifolds.ComplexCircle):
        shape = (manifold._n,)
    else:
        return point_shape(manifold)
    copies = getattr(manifold, "_k", 1)
    return shape if copies == 1 else (copies, *shape)


def _stretch(error: float, entries: int) -> float:
    """How far from 1 an error in each entry can take the length of a unit vector."""
    return min(error * entries**0.5, _MOST_STRETCH)


def _norms(point: Array, axis: Any) -> Array:
    return np.sqrt((np.abs(point) ** 2).sum(axis=axis, keepdims=True))


def _unit(point: Array, axis: Any, error: float, subject: str) -> Array:
    norms = _norms(point, axis)
    worst = norms.flat[np.abs(norms - 1).argmax()]
    if abs(worst - 1) > _stretch(2 * error, point.size // norms.size):
        remedy = "Divide by that" if worst else "Give one that is not zero"
        raise ValueError(f"{subject} is {worst:g}, not 1. {remedy}.")
    return point / norms


def _orthonormal(point: Array, error: float, subject: str, remedy: str) -> Array:
    """The nearest matrix with orthonormal columns."""
    defect = np.abs(adjoint(point) @ point - np.eye(point.shape[-1])).max()
    if not defect <= 2 * _stretch(error, point.shape[-2]):
        raise ValueError(f"{subject}: its columns are {defect:.3g} from orthonormal. {remedy}.")
    if defect <= 16 * EPS:
        return point
    left, _, right = svd(point)
    return left @ right


def _rotations(point: Array, error: float, subject: str) -> Array:
    remedy = "Give an orthogonal matrix of determinant +1"
    point = _orthonormal(point, error, subject, remedy)
    if (np.linalg.det(point) < 0).any():
        raise ValueError(f"{subject}: its determinant is -1, so it is a reflection. {remedy}.")
    return point


def read_bound(value: ArrayLike, name: str) -> Array:
    """Read a positive number, a positive definite matrix or a stack of them, as a new array."""
    array = read_array(value, name)
    if array.ndim == 0:
        if not (array.dtype.kind != "c" and 1 / MAX_SCALE <= float(array) <= MAX_SCALE):
            raise ValueError(
                f"{name} must be positive definite and finite, but is {array}. Give a number "
                f"from {1 / MAX_SCALE:g} to {MAX_SCALE:g}, or None for no limit."
            )
        return array.astype(float)
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or not array.size:
        remedy = f"For a diagonal matrix, pass np.diag({name})" if array.ndim == 1 else "Reshape it"
        raise ValueError(
            f"{name} must be a number or have shape (n, n) or (k, n, n), but has shape "
            f"{array.shape}. {remedy}."
        )
    return read_matrices(array, name)


def read_side(value: Any, name: str, semidefinite: bool = False) -> Array | None:
    """``read_bound``, or ``None`` for an open side: ``None``, 0 below, or infinity above."""
    if value is None:
        return None
    array = read_array(value, name)
    if _is_open(array, name):
        return None
    try:
        return read_bound(array, name)
    except ValueError:
        if not (semidefinite and array.ndim in (2, 3) and array.shape[-1] == array.shape[-2]):
            raise
        # It passes if it is definite once rounding is added to its diagonal.
        rounding = array.shape[-1] * max(4 * precision(array), 1e-13)
        variances = diagonal(array := in_double(array))
        lift = np.where(variances == 0, variances.max(initial=0) * ~array.any(axis=-1), variances)
        read_bound(array + diagonal_matrix(lift * rounding), name)
        values, axes = np.linalg.eigh(hermitian(array) / outer(np.sqrt(lift)))
        return hermitian(compose(values * (values > rounding), axes)) * outer(np.sqrt(variances))


def _is_open(array: Array, name: str) -> bool:
    square = array.ndim >= 2 and array.shape[-1] == array.shape[-2] and array.size > 0
    if array.ndim and not square:
        return False
    if name == "lower":
        return not array.any()
    sizes = np.diagonal(array, axis1=-2, axis2=-1) if square else array
    if not (sizes == np.inf).all():
        return False
    # np.inf * np.eye(n) has NaN off the diagonal.
    if not ((array == 0) | (array == np.inf) | np.isnan(array)).all():
        raise ValueError(
            f"{name} has infinity on its diagonal, so it limits nothing, but has numbers off it. "
            "It bounds the matrix as a whole, not its entries. Pass None for no limit, or limit "
            "entries with SpectrahedronOracle(linear=...)."
        )
    return True


def fit_bound(bound: Array, manifold: Manifold, name: str) -> Array:
    """Give a bound from ``read_bound`` the shape and the type of the manifold's points."""
    shape = point_shape(manifold)
    assert shape is not None
    if bound.ndim == 0:
        bound = bound * np.eye(shape[-1])
    if bound.shape not in (shape, shape[-2:], (1, *shape)):
        raise wrong_shape(name, bound, shape, manifold)
    return in_field(bound, manifold, name).reshape(bound.shape[-len(shape) :]) + np.zeros(shape)
