"""Which linear constraints say something new, judged in units that suit them.

Rows are kept as the user wrote them where they can be. A mixture of rows would hold each only to
the rounding of the largest, and channels' variances may differ by many powers of ten.
"""

from typing import NamedTuple

import numpy as np

from ...geometry.matrices import EPS, Array, norm, outer

#: Rows that are this near to dependent are so, and values this near to consistent.
DEPENDENT, CONSISTENT = 1e-12, 1e-10
#: A row that is this near to earlier ones gives way to its part across them, for Newton's sake.
_PARALLEL = 1e-2


class Conflict(Exception):
    """No matrix meets the constraints, or none does with room to spare."""


class Row(NamedTuple):
    """low ≤ vector · x ≤ high, on the free entries. It stands for the row of this ``origin``."""

    origin: int
    vector: Array
    low: float
    high: float


def channel_units(matrices: Array) -> Array:
    """A scale for each channel, in which the (p, n, n) rows give all channels a like weight."""
    sizes = np.abs(matrices)
    sizes = (sizes / (sizes.max(axis=(1, 2), keepdims=True) + 1e-300)).max(axis=0, initial=0)
    sizes[sizes < 4 * EPS] = 0  # it may be the rounding of a zero
    units = np.ones(len(sizes))
    for _ in range(20):  # Ruiz's scaling
        largest = (sizes * outer(units)).max(axis=1)
        units /= np.sqrt(np.where(largest > 0, largest, 1))
    return units


def independent_rows(given: Array, limits: Array, values: Array) -> list[Row]:
    """The equalities and then the inequalities, less those that earlier equalities settle.

    Args:
        given: Rows of length 1 or 0, with ``limits`` of shape (2, p).
        values: The fixed entries, with NaN for the free ones.

    Raises:
        Conflict: If a settled row is outside its limits.
    """
    free, known = np.isnan(values), np.nan_to_num(values)
    # An orthonormal basis of the equalities so far, and a point that meets them.
    basis, count, solution = np.empty_like(given), 0, known
    rows = []
    for index in np.argsort(limits[0] != limits[1], kind="stable").tolist():
        row, (low, high) = given[index], limits[:, index]
        across = own = row * free
        for _ in range(2):
            across = across - basis[:count] @ across @ basis[:count]
        length, value = norm(across), row @ solution
        if length <= DEPENDENT:
            slack = CONSISTENT * np.abs(row) @ np.abs(solution) + 64 * EPS * norm(solution)
            if not low - slack <= value <= high + slack:
                raise Conflict
        elif np.isfinite([low, high]).any():
            vector, offset = (
                (across, value) if length < _PARALLEL * norm(own) else (own, row @ known)
            )
            rows.append(Row(index, vector, low - offset, high - offset))
            if low == high:
                basis[count], count = across / length, count + 1
                solution = solution + across * ((low - value) / length**2)
    return rows
