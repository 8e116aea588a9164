"""What a search for a start shows of a set that has no inside.

As the misses of the rows vanish, so do the slacks that the set lacks, and their multipliers grow.
The mixture M of the rows that those give is semidefinite, and M times the slack is zero on the set.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from ..geometry.interval import Interval
from ..geometry.matrices import (
    Array,
    adjoint,
    congruence,
    diagonal,
    diagonal_matrix,
    eigh,
    gram,
    hermitian,
    invert_lower,
    is_positive_definite,
    norm,
    outer,
    stacked,
)
from ..inputs.clock import check_time
from .rows import Conflict, Rows

#: A slack below this share of the point is too near to rounding to be judged.
_CLEAR = 1e-11
#: Slacks are compared at two points, between which the misses have fallen by this factor or more.
_FALL = 1e-3
#: A channel is zero if it still vanishes with so little left of the misses, or of its own size.
_NOTHING, _LOST = 1e-19, 1e-7
#: M counts as proof if its other eigenvalues are below this share of its largest.
_PROOF = 1e-9
#: Gauss-Newton steps take a few, unless the face has no inside either.
_MOST_STEPS = 12


class Stop(NamedTuple):
    """A point of the search, for the first copy, with the share of the misses that is left."""

    left: float
    point: Array
    multipliers: Array


def is_clear(interval: Interval, point: Array) -> bool:
    margin = _CLEAR * diagonal_matrix(diagonal(stacked(point)[0]))
    return all(is_positive_definite(each - margin) for each in _slacks(interval, point).values())


def flatness(
    interval: Interval, rows: Rows, path: Sequence[Stop], blame: Array, is_final: bool
) -> Conflict:
    last = path[-1]
    first = [path[0], *(stop for stop in path if stop.left * _FALL >= last.left)][-1]
    vanishing = min(10 * last.left / first.left, 10 * _FALL)
    has_grown = np.abs(last.multipliers) * vanishing > np.abs(first.multipliers)
    for side, before in _slacks(interval, first.point).items():
        after, units = _slacks(interval, last.point)[side], np.sqrt(np.abs(diagonal(before)))
        own, shares = diagonal(after) / diagonal(last.point), diagonal(after) / diagonal(before)
        is_lost = (own < _CLEAR / 100) | (
            (shares < vanishing) & ((own < _LOST) | (last.left < _NOTHING))
        )
        if is_lost.any():  # whole channels, which are exact
            return Conflict(blame, (side, np.eye(len(after), dtype=after.dtype)[:, is_lost], units))
        if side == "lower" and (shares < vanishing**0.25).any() and not is_final:
            return Conflict(blame, is_early=True)  # a channel may only be shrinking to its own size
        with suppress(np.linalg.LinAlgError):
            shares = eigh(congruence(invert_lower(np.linalg.cholesky(before)), after))[0]
            if shares[0] < vanishing:
                count = int((shares < vanishing**0.25).sum())  # a face of the face shrinks slower
                is_held = (rows.low == rows.high) | has_grown
                return Conflict(blame, _proved(rows, side, last, after, count, is_held))
    pinned, is_tight = np.zeros(rows.given), rows.excess(last.point) > -_LOST
    pinned[rows.origins] = np.sign(last.multipliers) * (
        has_grown & is_tight & (rows.low < rows.high)
    )
    return Conflict(blame, pinned=pinned if pinned.any() else None)


def _slacks(interval: Interval, point: Array) -> dict[str, Array]:
    """Of the first copy."""
    sides = ("lower", interval.floor, 1), ("upper", interval.upper, -1)
    return {name: stacked(point - b)[0] * sign for name, b, sign in sides if b is not None}


def _proved(
    rows: Rows, side: str, stop: Stop, slack: Array, count: int, is_held: Array
) -> tuple[str, Array, Array] | None:
    """The search has only half of the face's digits. Gauss-Newton steps find the rest.

    With the slack as ZZ*, they solve MZ = 0 together with the rows. Neither is regular alone.
    """
    sign = 1 if side == "lower" else -1
    units = np.sqrt(diagonal(slack if sign > 0 else slack + stop.point))
    scales, weights = outer(units), sign * is_held / rows.scales(diagonal_matrix(units**2))
    limits = np.where(is_held, np.where(stop.multipliers > 0, rows.high, rows.low), 0)
    wanted = weights * (limits - rows.apply(stop.point - sign * slack))

    def mixture(y: Array) -> Array:
        return rows.combine(y * weights) * scales

    def values(matrix: Array) -> Array:
        return rows.apply(hermitian(matrix) * scales) * weights

    def joined(y: Array, z: Array) -> Array:
        return np.append(y, np.ravel(z).view(float))

    def parts(vector: Array) -> tuple[Array, Array]:
        vector = np.ravel(vector)
        return vector[: len(rows)], vector[len(rows) :].copy().view(z.dtype).reshape(z.shape)

    def product(vector: Array) -> Array:  # the Jacobian is symmetric
        dy, dz = parts(vector)
        return joined(values(dz @ adjoint(z)), mixture(dy) @ z + proof @ dz)

    (sizes, axes), count = eigh(slack / scales), min(count, len(slack) - 1)
    z, y = axes[:, count:] * np.sqrt(np.abs(sizes[count:])), stop.multipliers * is_held
    y = np.divide(y, np.abs(weights), out=0 * y, where=is_held)
    for _ in range(_MOST_STEPS if is_held.sum() > 1 else 0):  # one row is M itself
        check_time()
        proof = mixture(y := y / (norm(mixture(y)) or 1.0))
        misses = joined((values(gram(z)) - sign * wanted) / 2, proof @ z)
        if not 1e-15 * len(z) < norm(misses) < np.inf:
            break
        operator = LinearOperator((len(misses),) * 2, product, product, dtype=float)
        # Rounding alone would move the point far along a direction that the equations hardly see.
        dy, dz = parts(lsmr(operator, -misses, 1e-7, 1e-9, 1e-6, maxiter=2000)[0])
        y, z = y + dy, z + dz
    sizes, axes = eigh(mixture(y))
    if not (len(z) > 1 and sizes[-1] > 0):
        return None
    count = len(z) - 1 - int(np.diff(np.log(np.maximum(sizes / sizes[-1], 1e-15))).argmax())
    doubt = max(np.abs(sizes[:-count]).max(), abs(y @ wanted))
    is_proved = doubt < min(_PROOF * sizes[-1], _LOST * sizes[-count])
    return (side, axes[:, -count:] / units[:, None], units) if is_proved else None
