"""A mirror step onto equalities and bounds together, by Newton's method on the multipliers.

For multipliers y the best point is a function of one eigendecomposition, of target - Σ yᵢAᵢ. The
dual cost is convex in y, and its gradient is the residual of the rows. With the Frobenius norm and
a unit diagonal this is Qi and Sun's method for the nearest correlation matrix. Where a cost matches
the mirror, one such step solves the problem, in a fraction of the interior method's time.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...geometry.matrices import EPS, Array, adjoint, compose, eigh, hermitian, inner, norm
from ...interior.rows import Rows
from ..spectral import Mirror

_MOST_STEPS, _MOST_PRODUCTS = 30, 100
#: Multipliers that leave this share of the rows unmet may be worse than none.
_POOR_GUESS = 1e-2
#: A projection that misses its rows by a larger share has failed.
_FOUND = 1e-9


class _State(NamedTuple):
    multipliers: Array
    point: Array
    residual: Array
    value: float
    slopes: Array
    axes: Array
    ends: Array


class Dual:
    """The nearest matrix that meets the rows, with eigenvalues between ``low`` and ``high``."""

    def __init__(self, rows: Rows, mirror: Mirror, target: Array, low: Array, high: Array) -> None:
        self._rows, self._mirror, self._target = rows, mirror, target
        self._low, self._high = low, high

    def solve(self, multipliers: Array) -> tuple[Array, Array] | None:
        """The point and its multipliers, from a guess at those; ``None`` if it is not found."""
        state, damping = self._at(multipliers), 1e-4
        if self._miss(state, state) > _POOR_GUESS:
            state = min(state, self._at(0 * multipliers), key=lambda each: each.value)
        for _ in range(_MOST_STEPS):
            if (miss := self._miss(state, state)) <= EPS * max(16, 2 * state.ends.shape[-1]):
                break
            step = self._newton_step(state, damping, min(0.1, miss**0.5))
            slope, t, noise = inner(state.residual, step), 1.0, 100 * EPS * abs(state.value)
            while t > 1e-20:
                trial = self._at(state.multipliers + t * step)
                gain, halved = state.value - trial.value, self._miss(trial, state) < miss / 2
                # Near the end, rounding hides the gain but not the residual.
                if gain > max(-1e-4 * t * slope, noise) or (halved and (gain >= 0 or miss < 1e-4)):
                    break
                t = t / 4 if -t * slope > noise else 0.0
            else:
                break
            state, damping = trial, max(damping / 30, 1e-15) if t == 1 else min(damping / t, 1.0)
        found = self._miss(state, state) < _FOUND
        return (hermitian(state.point), state.multipliers) if found else None

    def _miss(self, state: _State, scale: _State) -> float:
        return float(np.abs(state.residual / self._rows.scales(scale.point)).max())

    def _at(self, multipliers: Array) -> _State:
        rows, mirror = self._rows, self._mirror
        slopes, axes = eigh(self._target - rows.combine(multipliers))
        ends = mirror.invert(slopes, self._low, self._high)
        point = compose(ends, axes)
        value = (slopes * ends - mirror.value(ends)).sum() + (rows.low * multipliers).sum()
        return _State(multipliers, point, rows.low - rows.apply(point), value, slopes, axes, ends)

    def _newton_step(self, state: _State, damping: float, forcing: float) -> Array:
        rows, (*_, slopes, axes, ends) = self._rows, state
        softness = self._mirror.softness(ends)
        rates = softness * ((ends > self._low) & (ends < self._high))
        # Among the eigenvalues that are treated as the middle one is, the kernel is a constant.
        # The rest are k, so that a product takes n²k work.
        middle = (..., [slopes.shape[-1] // 2])
        is_alike = (rates == rates[middle]) & ((rates > 0) | (ends == ends[middle]))
        is_odd = ~(is_alike & (softness == 1)).reshape(-1, slopes.shape[-1]).all(axis=0)
        runs, rises = (each[..., is_odd, None] - each[..., None, :] for each in (slopes, ends))
        tied = np.abs(runs) <= 1e-9 * np.abs(slopes[..., is_odd, None])
        means = (rates[..., is_odd, None] + rates[..., None, :]) / 2
        kernel = np.where(tied, means, np.abs(rises / np.where(tied, 1, runs)))
        kernel = kernel + damping * np.sqrt(softness[..., is_odd, None] * softness[..., None, :])
        usual = (rates[middle][..., None] + damping) * (not is_odd.all())
        kernel, odd = (kernel - usual) * (2 - is_odd), axes[..., is_odd]
        squares, packing = np.abs(axes) ** 2, rows.packing
        weights = np.maximum(usual + hermitian(squares[..., is_odd] @ kernel @ squares.mT), 0)
        weights = weights[..., packing.first, packing.second] + EPS * usual[..., 0]
        squared = (rows.matrix * rows.matrix) @ weights.reshape(-1, packing.size).T
        roots = np.sqrt(squared.T.reshape(state.residual.shape))

        def product(vector: Array) -> Array:
            push = rows.combine(vector.reshape(roots.shape) / roots)
            image = odd @ ((kernel * (adjoint(odd) @ push @ axes)) @ adjoint(axes))
            return (rows.apply(usual * push + hermitian(image)) / roots).ravel()

        target = (-state.residual / roots).ravel()
        operator = LinearOperator((target.size,) * 2, product, dtype=float)
        solution, _ = cg(operator, target / norm(target), rtol=forcing, maxiter=_MOST_PRODUCTS)
        return norm(target) * solution.reshape(roots.shape) / roots
