"""The linear constraints as the user gave them, checked as far as can be without the manifold."""

from typing import Any

import numpy as np
import scipy.sparse

from ...geometry.matrices import Array, adjoint, hermitian, outer
from ...inputs import asymmetry_limit, in_double, listed, read_array
from ...interior.elimination import Matrix
from ...interior.slices import MOST_ENTRIES

#: The most matrices in ``linear``.
_MOST_ROWS = 10**6


class Arguments:
    """``linear`` is held as a sparse (p, n²) matrix, with its (2, p) limits."""

    def __init__(self, trace: Any, diagonal: Any, entries: Any, linear: Any) -> None:
        self.trace = None if trace is None else _read_trace(trace)
        self.diagonal = None if diagonal is None else _read_diagonal(diagonal)
        self.entries = None if entries is None else _read_entries(entries)
        self.linear = None if linear is None else _read_linear(linear)

    def __str__(self) -> str:
        return "".join(f", {name}=..." for name, given in vars(self).items() if given is not None)


def _read_limits(low: Any, high: Any, name: str, count: int) -> Array:
    limits = np.empty((2, count))
    for row, value, no_limit in zip(limits, (low, high), (-np.inf, np.inf), strict=True):
        items = value if isinstance(value, list | tuple) else [value]
        items = [no_limit if item is None else item for item in items]
        array = read_array(items, name).reshape(-1)
        if array.size not in (1, count) or array.imag.any() or np.isnan(array).any():
            raise ValueError(
                f"{name} needs a real number, or {count} of them, for each limit, but got "
                f"{value!r}. Use None or infinity for no limit."
            )
        row[:] = array.real
    if not ((limits[0] <= limits[1]) & (limits[0] < np.inf) & (limits[1] > -np.inf)).all():
        raise ValueError(
            f"{name} has limits that no finite value is between, so the set is empty. "
            "Make low at most high."
        )
    return limits


def _read_trace(trace: Any) -> tuple[float, float]:
    limits = list(trace) if np.iterable(trace) else [trace, trace]
    if len(limits) != 2:
        raise ValueError(f"trace must be a number or a pair (low, high), but got {trace!r}.")
    low, high = _read_limits(limits[0], limits[1], "trace", 1)[:, 0].tolist()
    return low, high


def _read_diagonal(diagonal: Any) -> Array:
    array = read_array(diagonal, "diagonal")
    if array.ndim > 1:
        raise ValueError(
            f"diagonal has shape {array.shape}, but must be a number or one vector, which all k "
            "copies share. To give each its own, use a ProductOracle, or CvxpyOracle."
        )
    if array.imag.any() or (array.real <= 0).any() or np.isinf(array).any():
        raise ValueError(
            "diagonal must be a positive number or a vector of them, as the diagonal of a positive "
            f"definite matrix is, but got {diagonal!r}. Use NaN for an entry that is free."
        )
    return array.real.astype(float)


def _read_entries(entries: Any) -> Array:
    given = read_array(entries, "entries")
    if (
        given.ndim != 2
        or len(given) != given.shape[1]
        or given.dtype == bool
        or np.isinf(given).any()
    ):
        raise ValueError(
            "entries must be an (n, n) array of finite values, with NaN for those that are free, "
            f"but has shape {given.shape} and type {given.dtype}. To fix those of a mask, pass "
            "np.where(mask, values, np.nan)."
        )
    array = in_double(given)
    if (np.isnan(array) & (np.nan_to_num(array) != 0)).any():
        raise ValueError(
            "entries has a value of which only the real or the imaginary part is NaN. Fix both "
            "parts or neither; to fix one, use linear."
        )
    array = np.where(np.isnan(array), adjoint(array), array)  # one triangle is enough
    scale = np.fmax(np.abs(array), outer(np.sqrt(np.abs(array.diagonal()))))
    if len(uneven := np.argwhere(np.abs(array - adjoint(array)) > asymmetry_limit(given) * scale)):
        raise ValueError(
            f"entries is not symmetric (Hermitian, if complex) at {uneven[0].tolist()}. "
            "Make it so, or put NaN in one triangle."
        )
    return hermitian(array)


def _read_linear(linear: Any) -> tuple[Matrix, Array]:
    if not isinstance(linear, tuple | list) or len(linear) not in (2, 3):
        raise ValueError("linear must be (A, b) or (A, low, high), with A of shape (p, n, n).")
    rows, values = _read_rows(listed(linear[0])), listed(linear[1])
    if not np.isfinite(rows.data).all():
        raise ValueError("linear's A must be finite. Drop or repair its NaN and infinite entries.")
    if len(linear) == 2 and np.iscomplexobj(values):
        values = read_array(values, "linear's b")
        parts = (_read_limits(v, v, "linear", rows.shape[0]) for v in (values.real, values.imag))
        return rows, next(parts) + 1j * next(parts)
    high = values if len(linear) == 2 else linear[2]
    return rows, _read_limits(values, high, "linear", rows.shape[0])


def _read_rows(value: Any) -> Matrix:
    """Each matrix flattened to a row. A lone sparse array is left in its shape."""
    if isinstance(value, list | tuple) and any(map(scipy.sparse.issparse, value)):
        items: list[Matrix] = [
            v if scipy.sparse.issparse(v) else read_array(v, "linear's A") for v in value
        ]
        _check_shapes({(len(items), *item.shape) for item in items})
        items = [
            item.tocoo() if scipy.sparse.issparse(item) else scipy.sparse.coo_array(item)
            for item in items
        ]
        n, counts = items[0].shape[0], [item.nnz for item in items]
        _check_size(len(items), sum(counts))
        places = np.concatenate([item.row.astype(np.int64) * n + item.col for item in items])
        data, owners = np.concatenate([i.data for i in items]), np.repeat(range(len(items)), counts)
        rows = scipy.sparse.csr_array((in_double(data), (owners, places)), (len(items), n * n))
    else:
        is_sparse = scipy.sparse.issparse(value)
        array: Matrix = value if is_sparse else read_array(value, "linear's A")
        if not (is_sparse and array.ndim == 2):
            _check_shapes({array.shape if array.ndim != 2 else (1, *array.shape)})
            array = array.reshape(-1, array.shape[-1] ** 2)
        _check_size(array.shape[0], array.nnz if is_sparse else int(np.count_nonzero(array)))
        dtype = complex if array.dtype.kind == "c" else float
        rows = scipy.sparse.csr_array(array, dtype=dtype, copy=is_sparse)
    return rows


def _check_shapes(shapes: set[tuple[int, ...]]) -> None:
    shape = min(shapes)
    if len(shapes) > 1 or len(shape) != 3 or shape[1] != shape[2] or not shape[1]:
        raise ValueError(
            f"linear's A must be of shape (p, n, n), but has shape "
            f"{' and '.join(map(str, shapes))}. Give one matrix for each constraint on tr(AX), or "
            "a sparse array of shape (p, n²)."
        )


def _check_size(count: int, entries: int) -> None:
    if count > _MOST_ROWS or entries > MOST_ENTRIES:
        raise ValueError(
            f"linear has {count:,} rows with {entries:,} entries that are not zero, past the "
            f"limits of {_MOST_ROWS:,} and {MOST_ENTRIES:,.0f}. Keep only those that may bind."
        )
