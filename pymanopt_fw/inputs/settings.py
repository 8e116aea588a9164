"""Numbers, counts and choices."""

import numbers
from typing import Any

import numpy as np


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
