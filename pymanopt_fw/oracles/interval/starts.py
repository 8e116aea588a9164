"""Points in general position within an interval, at any scale that it allows."""

import math

import numpy as np

from ...geometry.frame import fixed_rng, gaussian_like
from ...geometry.interval import Interval
from ...geometry.matrices import (
    Array,
    compose,
    congruence,
    diagonal_matrix,
    eigh,
    gram_eigh,
    hermitian,
    invert_lower,
    outer,
    stacked,
)
from ...geometry.positive import PositiveFrame
from ..set import LOOSE, OPEN_RANGE

#: The share of its room by which an eigenvalue is moved.
_SCATTER = 0.1
#: Copies differ by only this share of that. A mixture's components then find the data together
#: before they part, and none is left behind with no weight.
_APART = 0.3
#: Beyond this order, a random rotation costs too much.
_LARGE = 128


class Midline:
    """Points near the geodesic from L to U, which is C diag(exp(level · rates)) C*.

    Attributes:
        levels: The range of levels, if it is wide.
    """

    def __init__(self, interval: Interval, identity: Array) -> None:
        lower, upper = interval.lower, interval.upper
        self._interval, self._rates = interval, np.ones(identity.shape[:-1])
        self._scatters: dict[bool, Array] = {}
        self._least: Array | float = 0.0 if lower is None else 1.0
        self._most: Array | float = math.inf if upper is None else 1.0
        if lower is None or upper is None:
            self._basis = np.linalg.cholesky(
                next(b for b in (lower, upper, identity) if b is not None)
            )
            self._middle = 1.0 * (lower is not None) - (upper is not None)
            low = -OPEN_RANGE if lower is None else 0.0
            high = OPEN_RANGE if upper is None else 0.0
        else:
            factor = interval.lower_factor
            ratios, axes = gram_eigh(invert_lower(factor) @ interval.upper_factor)
            self._basis, self._most = factor @ axes, np.maximum(ratios, 1)
            low, high = 0.0, float(np.log(self._most).max())
            self._rates, self._middle = np.log(self._most) / (high or 1.0), high / 2
        self.levels = (low + 0.3, high - 0.3) if high - low > math.log(LOOSE) else None

    def at(self, level: float | None, generic: bool) -> Array:
        if self._interval.lower is not None and not self._interval.wide.any():
            return self._interval.lower.copy()
        values = np.exp(self._rates * (self._middle if level is None else level))
        room = np.maximum(np.minimum(values - self._least, self._most - values), 0)
        if generic not in self._scatters:
            self._scatters[generic] = scatter(self._basis, generic)
        inner = diagonal_matrix(values) + outer(np.sqrt(room)) * self._scatters[generic]
        return self._interval.clip(congruence(self._basis, inner))


def toward_middle(interval: Interval, frame: PositiveFrame) -> Array:
    """The chord to a point halfway across, with the far side at twice the point or nearer."""
    below, identity = frame.coordinates(frame.point - interval.floor), np.eye(frame.point.shape[-1])
    above = identity
    if interval.upper is not None:
        room, axes = interval.room_above(frame.factor)
        above = compose(np.minimum(room, 1), axes)
    widths, axes = eigh(below + above)
    root = axes * np.sqrt(np.maximum(widths, 0))[..., None, :]
    return congruence(root, identity / 2 + scatter(below, generic=True)) - below


def scatter(like: Array, generic: bool) -> Array:
    """Small Hermitian matrices with distinct eigenvalues, one for each copy; else diagonal."""
    rng, n = fixed_rng("scatter"), like.shape[-1]
    if generic and n > _LARGE:  # by the semicircle law, and with no n³ work
        return hermitian(gaussian_like(like, rng)) * (_SCATTER / (4 * n) ** 0.5)
    values = (2 * (rng.permutation(n) + rng.uniform(0.2, 0.8, n)) / n - 1) * _SCATTER
    values = values + _APART * _SCATTER * rng.uniform(-1, 1, like.shape[:-1])
    if not generic:
        return diagonal_matrix(values).astype(like.dtype)
    return compose(values, np.linalg.qr(gaussian_like(stacked(like)[0], rng)).Q)
