"""Stacks of matrices and their weights. The matrices themselves are checked as they are used."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.matrices import Array
from .arrays import listed, read_array, read_real
from .labels import check_labels, check_pairing

#: The largest n of a stack. A mean holds some tens of n x n matrices at once.
MAX_SIZE = 5000
#: The buffer of the default weights. ``np.broadcast_to`` would be felt by a small mean.
_ONE = np.ones(1).tobytes()


def read_stack(value: Any) -> Any:
    """An array, or a Dask array if the value is one, wraps one, or is a list of them."""
    if isinstance(value, list | tuple) and value and all(_lazy(item) is not None for item in value):
        import dask.array

        check_labels(**{f"matrices[{index}]": item for index, item in enumerate(value)})
        if len({item.shape for item in value}) == 1:
            return dask.array.stack([_lazy(item) for item in value])
    if (lazy := _lazy(value)) is None:
        return read_array(value, "matrices")
    check_labels(matrices=value)
    return lazy


def _lazy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return None
    if hasattr(type(value), "rechunk") and hasattr(type(value), "__dask_graph__"):
        return value
    # A wrapper, such as xarray's, has a graph only while its data is lazy.
    if hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None:
        return _lazy(getattr(value, "data", None))
    return None


def check_stack_shape(shape: tuple[int, ...], batched: bool = False) -> None:
    """If ``batched``, leading axes are allowed, and may be empty."""
    wanted = f"matrices must have shape (m, n, n), a stack of m matrices, but has shape {shape}."
    if any(size != size for size in shape):
        raise ValueError(f"{wanted} Call matrices.compute_chunk_sizes() first.")
    if 0 in shape[-3:]:
        raise ValueError(f"{wanted} It is empty: give at least one matrix.")
    if len(shape) == 2 and shape[0] == shape[1]:
        raise ValueError(f"{wanted} For a single matrix, pass matrices[np.newaxis].")
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        raise ValueError(f"{wanted} If it is (n, n, m), pass np.moveaxis(matrices, -1, 0).")
    if len(shape) < 3 or shape[-2] != shape[-1]:
        raise ValueError(f"{wanted} Reshape it so that the last two axes hold square matrices.")
    if len(shape) > 3 and not batched:
        raise ValueError(f"{wanted} A problem holds one mean: make one for each stack.")
    if shape[-1] > MAX_SIZE:
        raise ValueError(
            f"matrices are {shape[-1]} x {shape[-1]}, past the limit of n = {MAX_SIZE}. "
            "Reduce their dimension first."
        )


def read_weights(sample_weight: ArrayLike | None, count: int, empty: str | None = None) -> Array:
    """Read ``count`` weights. The default of all ones takes no memory.

    ``empty`` is the means' option, or ``None`` for a caller that has no such option.
    """
    if sample_weight is None:
        return np.ndarray(count, float, _ONE, strides=(0,))
    weights = read_real(sample_weight, "sample_weight")
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Give one weight an item: shape ({count},)."
        )
    _check_weights(weights, empty)
    return weights


def read_batch_weights(
    sample_weight: Any, matrices: Any, shape: tuple[int, ...], empty: str
) -> Array:
    """Weights of shape (m,) or (..., m). The latter are not copied."""
    sample_weight = listed(sample_weight)
    weights = None if sample_weight is None else read_array(sample_weight, "sample_weight")
    if weights is None:
        return read_weights(None, shape[-1])
    check_pairing(max(len(shape) - weights.ndim, 0), matrices=matrices, sample_weight=sample_weight)
    if weights.shape == shape[-1:]:
        return read_weights(weights, shape[-1], empty)
    if weights.shape != shape:
        each = f" for all of the means, or {shape} for each its own" if len(shape) > 1 else ""
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Give one weight an item: shape "
            f"{shape[-1:]}{each}."
        )
    if weights.dtype.kind == "c":
        raise ValueError("sample_weight must be real. Drop its complex items.")
    _check_weights(weights, empty)
    return weights


def _check_weights(weights: Array, empty: str | None) -> None:
    """By reductions, which make no array as large as the weights."""
    if not (weights.min(initial=0) >= 0 and weights.max(initial=0) < np.inf):
        index = tuple(np.argwhere(~((weights >= 0) & (weights < np.inf)))[0])
        cause = "negative" if weights[index] < 0 else "not finite"
        raise ValueError(
            f"{indexed('sample_weight', index)} is {cause}: {weights[index]:g}. "
            "Give finite weights of 0 or more."
        )
    if empty != "nan" and not (used := weights.any(axis=-1)).all():
        name = indexed("sample_weight", np.unravel_index(used.argmin(), used.shape))
        option = 'Pass empty="nan" to get NaN for a mean of no weight, or give' if empty else "Give"
        raise ValueError(f"{name} is all zero. {option} some item a positive weight.")


def indexed(name: str, index: tuple[Any, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name
