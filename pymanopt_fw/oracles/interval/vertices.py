"""The oracle's problem in whitened coordinates: minimise tr(S log W) over L′ ⪯ W ⪯ U′, or along
chords tr(SW). docs/method.md derives each vertex and each bound.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from ...geometry.interval import Interval, precedes
from ...geometry.matrices import (
    Array,
    adjoint,
    compose,
    congruence,
    diagonal,
    eigh,
    gram_eigh,
    gram_log,
    hermitian,
    inner,
    is_positive_definite,
    log_slopes,
    trace,
)
from ...geometry.positive import PositiveFrame
from ..set import FAR

#: A matrix W as its eigenvalues and eigenvectors.
Spectrum = tuple[Array, Array]

_MAX_REFINEMENTS = 1000
_CHORD_GRID = np.concatenate([np.geomspace(1e-18, 0.5, 45), 1 - np.geomspace(0.25, 1e-9, 15), [1]])
#: The multipliers that ``near_bound`` tries, as shares of one that is surely enough.
SHIFTS = 10.0 ** -np.arange(1, 17)


class WhitenedInterval:
    """An interval as seen from a point, which is I there."""

    def __init__(self, interval: Interval, frame: PositiveFrame) -> None:
        self._interval = interval
        self._frame = frame
        assert interval.lower is not None
        self._lower = interval.lower
        self._lower_factor = frame.inverse @ interval.lower_factor
        self._root = frame.inverse @ interval.root

    def linear_point(self, gradient: Array) -> Array:
        """The minimiser of the cost's linear model, as a point."""
        rise = self._frame.factor @ self._rise(gradient)
        return self._interval.clip(self._lower + hermitian(rise @ adjoint(rise)))

    def _rise(self, gradient: Array) -> Array:
        """The C for which L′ + CC* minimises tr(SW)."""
        return self._root @ _negative_basis(congruence(adjoint(self._root), gradient))

    def linear_vertex(self, gradient: Array) -> Spectrum:
        return self._above_lower(self._rise(gradient))

    def sign_vertex(self, gradient: Array) -> Spectrum:
        """Weber and Sra's Theorem 4.1, with the Hermitian square root of U′ - L′."""
        squares, vectors = gram_eigh(self._root)
        root = compose(np.sqrt(squares), vectors)
        return self._above_lower(root @ _negative_basis(gradient))

    def _above_lower(self, rise: Array) -> Spectrum:
        return gram_eigh(np.concatenate([self._lower_factor, rise], axis=-1))

    def gap_bound(self, gradient: Array) -> float:
        """Maximise -tr(SV) over log L′ ⪯ V ⪯ log U′, which holds every feasible log W."""
        low = gram_log(self._lower_factor)
        # By way of the inverse, the eigenvalues near 1 stay exact however loose the bound is.
        high = -gram_log(adjoint(self._interval.upper_inverse @ self._frame.factor))
        widths, vectors = eigh(high - low)
        root = vectors * np.sqrt(np.maximum(widths, 0) * self._interval.wide)[..., None, :]
        gains = np.minimum(np.linalg.eigvalsh(congruence(adjoint(root), gradient)), 0)
        return max(0.0, -inner(gradient, low) - float(gains.sum()))

    def refine(self, gradient: Array, start: Spectrum, bound: float, accuracy: float) -> Spectrum:
        """Run Euclidean Frank-Wolfe on the oracle's own problem."""
        current = start
        for _ in range(_MAX_REFINEMENTS):
            gap = -_value(gradient, current)
            if gap >= (1 - accuracy) * bound:
                break
            values, vectors = current
            slope = congruence(vectors, congruence(adjoint(vectors), gradient) * log_slopes(values))
            target = self.linear_vertex(slope)
            if inner(slope, compose(*current) - compose(*target)) <= accuracy * gap:
                break
            better = _best_between(gradient, current, target)
            if -_value(gradient, better) <= gap:
                break
            current = better
        return current


def best_on_chord(gradient: Array, vertex: Spectrum) -> Spectrum:
    """Minimise Σ σᵢ log(1 + t(wᵢ - 1)) over t in [0, 1], for each copy.

    The function can have several minima, and at very different t. So this is a grid search,
    zoomed in on the best cell, that serves all copies at once.
    """
    values, vectors = vertex
    weights = diagonal(adjoint(vectors) @ gradient @ vectors)[..., None]
    grid = np.broadcast_to(np.append(0, _CHORD_GRID), (*values.shape[:-1], _CHORD_GRID.size + 1))
    for _ in range(4):
        t = grid[..., None]
        index = (np.log(1 - t + t * values[..., None, :]) @ weights).argmin(axis=-2)
        cell = np.clip(index + [-1, 0, 1], 0, grid.shape[-1] - 1)
        left, best, right = np.split(np.take_along_axis(grid, cell, axis=-1), 3, axis=-1)
        if (best == 1).all():
            break
        shares = np.linspace(0, 1, 9)[1:]
        grid = np.concatenate(
            [best + shares[::-1] * (left - best), best, best + shares * (right - best)], axis=-1
        )
    return 1 - best + best * values, vectors


def _negative_basis(a: Array) -> Array:
    """Eigenvectors, with zeros in place of those whose eigenvalue is not negative."""
    values, vectors = eigh(a)
    return vectors * (values < 0)[..., None, :]


def _value(gradient: Array, matrix: Spectrum) -> float:
    return inner(gradient, compose(np.log(matrix[0]), matrix[1]))


def _best_between(gradient: Array, start: Spectrum, end: Spectrum) -> Spectrum:
    first, last = (vectors * np.sqrt(values)[..., None, :] for values, vectors in (start, end))

    def at(t: float) -> Spectrum:
        return gram_eigh(np.concatenate([(1 - t) ** 0.5 * first, t**0.5 * last], axis=-1))

    search = minimize_scalar(lambda t: _value(gradient, at(t)), bounds=(0, 1), method="bounded")
    return end if _value(gradient, end) <= search.fun else at(search.x)


def far_above(point: Array) -> Array:
    """The stand-in for an open upper side. Even an eigenvalue near zero has room to grow."""
    return point + FAR * trace(point)[..., None, None] * np.eye(point.shape[-1])


def chord_bound(interval: Interval, frame: PositiveFrame, gradient: Array) -> float:
    bounds = _to_floor(interval, frame, gradient)[0]
    if not is_positive_definite(gradient):  # else the floor is the vertex
        if interval.upper is None:
            interval = Interval(interval.lower, far_above(frame.point))
        bounds = bounds + _gains(congruence(adjoint(frame.inverse @ interval.root), gradient))
    return max(float(bounds.sum()), 0.0)


def near_bound(interval: Interval, frame: PositiveFrame, gradient: Array) -> float:
    """The bound over those W that are also below 2I, and so have tr W ≤ 2n.

    Any multiplier δ ≥ 0 on that trace gives one: the bound for S + δI, plus nδ. A δ at the level
    of the gradient's rounding keeps a loose upper bound from magnifying that.
    """
    value, slope = _to_floor(interval, frame, gradient)
    if is_positive_definite(gradient):
        return max(float(value.sum()), 0.0)
    slope = slope + gradient.shape[-1]
    enough = np.maximum(-np.linalg.eigvalsh(gradient)[..., 0], 0)
    bounds = value + enough * slope
    if interval.upper is not None and not precedes(2 * frame.point, interval.upper):
        root = adjoint(frame.inverse @ interval.root)
        deltas = np.multiply.outer(SHIFTS, enough)
        shifted = congruence(root, gradient) + deltas[..., None, None] * (root @ adjoint(root))
        bounds = np.minimum(bounds, (value + deltas * slope + _gains(shifted)).min(axis=0))
    return max(float(bounds.sum()), 0.0)


def _to_floor(interval: Interval, frame: PositiveFrame, gradient: Array) -> tuple[Array, Array]:
    """For each copy, tr(S(I - L′)) and tr(I - L′)."""
    if interval.lower is None:
        return trace(gradient), np.full(gradient.shape[:-2], gradient.shape[-1])
    slack = frame.coordinates(frame.point - interval.floor)
    return (gradient * slack.conj()).real.sum(axis=(-2, -1)), trace(slack)


def _gains(a: Array) -> Array:
    return np.maximum(-np.linalg.eigvalsh(a), 0).sum(axis=-1)
