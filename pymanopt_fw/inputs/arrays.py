"""From whatever holds a user's numbers to an array, a number, a count or a choice.

Other libraries' objects are known by what they can do, so that none of them is imported.
"""

import numbers
import textwrap
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from ..geometry.matrices import Array
from .labels import check_labels

#: The methods by which SciPy's sparse matrices, PyData's, and SciPy's rotations give an array.
_CONVERSIONS = ("toarray", "todense", "as_matrix")
_NUMBERS = {bool, int, float, complex, np.float64}


def listed(value: Any) -> Any:
    """The items of a generator or the like, which can then be read twice; else the value."""
    return list(value) if isinstance(value, Iterator | ValuesView) else value


def read_array(value: Any, name: str, missing: float | None = None) -> Array:
    """View a value as an array of numbers, in its own precision, copying nothing needlessly.

    ``missing`` is the number that ``None`` stands for, at any depth.
    """
    plain = _plain(value, name, missing)
    try:
        array = np.asarray(plain)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give all of its items one shape.") from error
    if array.dtype.kind not in "biufc":
        remedy = "Convert it to a dense array of floats"
        if isinstance(value, Mapping):
            remedy = f"Pass {name}.values()"
        raise ValueError(
            f"{name} must hold numbers, but is a {type(value).__name__} of dtype {array.dtype}. "
            f"{remedy}."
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


def precision(array: Array) -> float:
    """The spacing of the array's type near 1; for exact types, none."""
    return float(np.finfo(array.dtype).eps) if array.dtype.kind in "fc" else 0.0


def _plain(value: Any, name: str, missing: float | None) -> Any:
    """Arrays, numbers and lists of them. NumPy alone would drop masks and labels unseen."""
    if value is None:
        return missing
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value
    if isinstance(value, np.generic | int | float | str | bytes | memoryview):
        return value
    if isinstance(value, numbers.Number):  # such as a Fraction or a Decimal
        return value if isinstance(value, complex) else float(value)  # type: ignore[arg-type]
    if isinstance(value := listed(value), Sequence):
        if _NUMBERS.issuperset(map(type, value)):
            return value
        items = {f"{name}[{index}]": item for index, item in enumerate(value)}
        check_labels(**items)
        return [_plain(item, label, missing) for label, item in items.items()]
    for method in _CONVERSIONS:
        if hasattr(type(value), method):
            return getattr(value, method)()
    check_labels(**{name: value})
    array = np.asanyarray(value)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries. Fill them, or drop the items that hold them.")
    if array.dtype.kind == "O" and array.ndim:
        return _plain(array.tolist(), name, missing)
    return array


def read_number(value: Any, name: str, *, least: float | None = None) -> float:
    """Read a finite real number that is positive, or at least ``least`` if that is given."""
    if type(value) is float or (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"):
        number = float(value)
        if abs(number) < np.inf and (number > 0 if least is None else number >= least):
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


def brief(value: object) -> str:
    """For a message. The name of a product, or a list of its factors, can fill pages."""
    return textwrap.shorten(str(value), 150, placeholder=" ...")
