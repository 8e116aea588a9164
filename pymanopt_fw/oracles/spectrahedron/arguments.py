"""The linear constraints as the user gave them, each as rows low ≤ tr(AX) ≤ high."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...geometry.matrices import Array, adjoint, hermitian, outer, stacked
from ...inputs import asymmetry_limit, in_double, listed, read_array

#: A part of a row or of its value that is this small a share is rounding, even in single precision.
_ROUNDING = 1e-6


class Fixed(NamedTuple):
    """Entries of the matrix, with NaN for those that are free."""

    name: str
    values: Array


class Linear(NamedTuple):
    name: str
    matrix: Array
    low: float
    high: float
    #: Its place among the user's rows, and 1j if it is that row's imaginary part.
    place: int = 0
    part: complex = 1


Constraint = Fixed | Linear


class Arguments:
    """Checked as far as can be without the manifold."""

    def __init__(self, trace: Any, diagonal: Any, entries: Any, linear: Any) -> None:
        self.trace = None if trace is None else _read_trace(trace)
        self.diagonal = None if diagonal is None else _read_diagonal(diagonal)
        self.entries = None if entries is None else _read_entries(entries)
        self.linear = None if linear is None else _read_linear(linear)

    def __str__(self) -> str:
        return "".join(f", {name}=..." for name, given in vars(self).items() if given is not None)

    def on(self, identity: Array) -> list[Constraint]:
        """The constraints on matrices like this one."""
        n, found = len(identity), list[Constraint]()
        if self.trace is not None:
            found.append(Linear("trace", identity, *self.trace))
        if self.diagonal is not None:
            _check_shape(self.diagonal, "diagonal", (n,) if self.diagonal.ndim else ())
            found.append(Fixed("diagonal", np.where(np.eye(n), self.diagonal, np.nan)))
        if self.entries is not None:
            _check_shape(self.entries, "entries", (n, n))
            if identity.dtype.kind != "c" and np.nan_to_num(self.entries).imag.any():
                raise ValueError(
                    "entries is complex, but the manifold is real. Pass its real part, or pose "
                    "the problem on HermitianPositiveDefinite."
                )
            found.append(Fixed("entries", _like(self.entries, identity)))
        if self.linear is not None and len(self.linear[0]):
            _check_shape(self.linear[0][0], "Each matrix of linear", (n, n))
            found += _real_rows(*self.linear, identity)
        return found


def _real_rows(matrices: Array, limits: Array, identity: Array) -> Iterator[Linear]:
    """tr(AX) is complex unless A is Hermitian. Its two parts are then two real equations."""
    sizes = np.maximum(np.abs(matrices).max(axis=1), np.abs(matrices).max(axis=2))
    rounding = _ROUNDING * outer(np.sqrt(sizes))
    real, imaginary = (_like(hermitian(matrices / part), identity) for part in (1, 1j))
    for i, (low, high) in enumerate(limits.T):
        is_complex = (np.abs(imaginary[i]) > rounding[i]).any()
        if is_complex and low != high and np.isfinite([low, high]).any():
            raise ValueError(
                f"linear[{i}] is not Hermitian, so tr(AX) is complex and cannot lie between "
                "limits. To limit its real part, pass (A + A.conj().T) / 2."
            )
        has_real = not is_complex or (np.abs(real[i]) > rounding[i]).any()
        yield Linear(f"linear[{i}]", real[i] * has_real, low.real, high.real, i)
        largest = np.abs(limits[np.isfinite(limits)]).max(initial=0) if low.imag else 0
        if low == high and (is_complex or abs(low.imag) > _ROUNDING * largest):
            yield Linear(f"linear[{i}]", imaginary[i] * is_complex, low.imag, low.imag, i, 1j)


def _like(matrix: Array, identity: Array) -> Array:
    return matrix.astype(complex) if identity.dtype.kind == "c" else matrix.real


def _check_shape(array: Array, name: str, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but the manifold needs {shape}. Make the sizes agree."
        )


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
            "copies share. To give each its own, use a Product manifold and a ProductOracle."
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


def _read_linear(linear: Any) -> tuple[Array, Array]:
    if not isinstance(linear, tuple | list) or len(linear) not in (2, 3):
        raise ValueError("linear must be (A, b) or (A, low, high), with A of shape (p, n, n).")
    matrices = in_double(read_array(linear[0], "linear's A"))
    square = matrices.ndim in (2, 3) and matrices.shape[-1] == matrices.shape[-2]
    if not (square and np.isfinite(matrices).all()):
        raise ValueError(
            f"linear's A must be finite and of shape (p, n, n), but has shape {matrices.shape}. "
            "Stack one matrix for each constraint on tr(AX)."
        )
    matrices, values = stacked(matrices).copy(), listed(linear[1])
    if len(linear) == 2 and np.iscomplexobj(values):
        values = read_array(values, "linear's b")
        parts = (_read_limits(v, v, "linear", len(matrices)) for v in (values.real, values.imag))
        return matrices, next(parts) + 1j * next(parts)
    high = values if len(linear) == 2 else linear[2]
    return matrices, _read_limits(values, high, "linear", len(matrices))
