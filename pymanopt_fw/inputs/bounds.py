"""The bounds of an interval of positive definite matrices."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ..geometry.manifolds import point_shape
from ..geometry.matrices import Array
from .arrays import read_array
from .points import in_field, wrong_shape
from .positive import MAX_SCALE, read_matrices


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


def read_side(value: Any, name: str) -> Array | None:
    """``read_bound``, or ``None`` for an open side: ``None``, 0 below, or infinity above."""
    if value is None:
        return None
    array = read_array(value, name)
    return None if _is_open(array, name) else read_bound(array, name)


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
