"""Units for a program's unknowns, from its slopes, curvatures and slacks. The origin has no say.

One number, the level, says how much of the objective is at stake. An unknown's unit is the move
against the forces on it that costs so much.
"""

from typing import NamedTuple

import numpy as np

from ...geometry.matrices import EPS, Array
from .program import Program, Rows

#: A solver does well with a step of up to so many units, or down to the inverse.
SPAN = 1e2
#: How often the level may be raised, by at most the square of that, to reach a broken row.
_MOST_RAISES = 12


class Scale(NamedTuple):
    """``forces`` are the sizes of the constraints' pushes on each unknown. Zero is not known."""

    level: float = 0.0
    forces: Array | float = 0.0


def find_units(
    program: Program, scale: Scale, radii: Array | float = np.inf
) -> tuple[Array, float]:
    """Units of at most the radii, and a level at which they reach every row that is broken."""
    rows, slack = program.rows, program.rows.slack(program.origin)
    level = scale.level or _first_level(program, slack)
    slopes, roots = np.abs(program.linear), np.sqrt(np.abs(program.quadratic.diagonal()))
    for _ in range(_MOST_RAISES):
        with np.errstate(divide="ignore", over="ignore"):
            most = np.minimum(level / (slopes + scale.forces + level**0.5 * roots), radii)
        units = completed(rows, slack, np.where(slopes + roots > 0, most, 0), most)
        reach = rows.terms @ units
        sizes = rows.sizes(slack, reach + rows.rounding(program.origin) * SPAN**2)
        shares = rows.largest(rows.terms @ np.where(units < radii, units, 0) / sizes)
        lack = (rows.excess(slack, sizes)[shares > 0] / shares[shares > 0]).max(initial=0)
        if lack < SPAN:
            break
        level *= min(lack, SPAN**2)
    return units, level


def completed(rows: Rows, slack: Array, units: Array, most: Array | float = np.inf) -> Array:
    """An unknown with no unit gets one that lets it balance the others' moves, or mend a row."""
    entries = rows.entries
    while not units.all():
        reach, found = rows.terms @ units, np.zeros_like(units)
        sizes = rows.sizes(np.abs(slack) + reach)
        shares, excess = rows.largest(reach / sizes), rows.excess(slack, sizes)
        if shares[entries.row][units[entries.col] == 0].any():
            excess *= shares > 0  # a row that nothing moves yet may be broken only by noise
        shares = np.maximum(shares, excess)
        lengths = sizes[entries.row] / np.abs(entries.data)
        np.maximum.at(found, entries.col, lengths * np.minimum(shares, 1)[entries.row])
        if (found[units == 0] > 0).any():  # an entry that is tiny by accident must not decide
            lengths = np.where(shares[entries.row] > 0, SPAN * lengths, np.inf)
        else:  # nothing moves these, so any unit will do
            found[:] = 1.0
        np.minimum.at(found, entries.col, np.maximum(lengths, 1e-300))
        units = np.where(units > 0, units, np.minimum(found, np.where(most > 0, most, np.inf)))
    return _limited(rows, slack, _limited(rows, slack, units))


def _limited(rows: Rows, slack: Array, units: Array) -> Array:
    """An unknown that rows stop in both directions cannot move much further than they allow."""
    entries, reach = rows.entries, rows.terms @ units
    i, j, sizes = entries.row, entries.col, np.abs(entries.data)
    others = np.maximum(reach[i] - sizes * units[j], EPS * reach[i] * rows.is_shared[i])
    rooms = np.where(rows.is_linear[i], np.abs(slack[i]) + others, rows.sizes(slack, reach)[i])
    limits = np.full((2, len(units)), np.inf)
    for limit, sign in zip(limits, (1, -1), strict=True):
        stops = np.where(rows.is_equality[i], rows.is_shared[i], sign * entries.data > 0)
        stops |= ~rows.is_linear[i]
        np.minimum.at(limit, j[stops], (rooms / sizes)[stops])
    most = SPAN * limits.max(axis=0)
    return np.where(most > 0, np.minimum(units, most), units)


def _first_level(program: Program, slack: Array) -> float:
    """What a typical unknown could gain by itself, until its curvature or a row stops it."""
    rows, slopes = program.rows, program.linear
    entries, curvatures = rows.entries, program.quadratic.diagonal()
    with np.errstate(all="ignore"):
        lengths = np.nan_to_num(np.abs(slopes) / curvatures, nan=np.inf, posinf=np.inf)
    is_limit = (slack != 0)[entries.row] | ~rows.is_linear[entries.row]
    rooms = np.abs(rows.sizes(slack)[entries.row] / entries.data)
    is_limit &= (entries.data * slopes[entries.col] < 0) | ~rows.is_linear[entries.row]
    np.minimum.at(lengths, entries.col[is_limit], rooms[is_limit])
    gains = np.abs(slopes[slopes != 0]) * lengths[slopes != 0]
    gains = np.sort(gains[(gains > 0) & (gains < np.inf)])
    return float(gains[len(gains) // 2]) if len(gains) else float(np.abs(slopes).max()) or 1.0
