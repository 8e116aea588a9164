"""A mirror step onto rows and bounds together, by projected Newton steps on the multipliers.

For multipliers y the best point is a function of one eigendecomposition, of target - Σ yᵢAᵢ. The
dual cost is convex in y, and its gradient is the residual of the rows. With the Frobenius norm and
a unit diagonal this is Qi and Sun's method for the nearest correlation matrix. Where a cost matches
the mirror, one such step solves the problem, in a fraction of the interior method's time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    congruence,
    eigh,
    hermitian,
    inner,
    norm,
)
from ...interior.rows import Rows, times
from ..spectral import FROBENIUS, Mirror

#: The products that a step may take; all steps together; and what a step's search counts as.
_FEW_PRODUCTS, _MOST_PRODUCTS, _BUDGET, _SEARCH = 4, 100, 4000, 30
#: A step that gains this share of what its slope promises is lengthened: a quadratic gains half.
_FLATTENING = 0.6
#: Multipliers that leave this share of the rows unmet may be worse than none.
_POOR_GUESS = 1e-2
#: A projection that misses its rows by the first share has failed. The second may be rounding.
_FOUND, _ROUNDING = 1e-9, 1e-12


class _State(NamedTuple):
    multipliers: Array
    point: Array
    residual: Array
    value: float
    slopes: Array
    axes: Array
    ends: Array
    #: The largest share by which a row is missed.
    miss: float


class Dual(NamedTuple):
    """The nearest matrix that meets the rows, with eigenvalues between ``low`` and ``high``.

    With a ``basis`` B, the mirror and those limits are for the W in BWB*.
    """

    rows: Rows
    mirror: Mirror
    target: Array
    low: Array
    high: Array
    basis: Array | None = None

    def solve(self, multipliers: Array) -> tuple[Array, Array] | None:
        """The point and its multipliers, from a guess at those; ``None`` if it is not found."""
        state, damping, spent = self._at(multipliers), 1e-4, 0
        if multipliers.any() and state.miss > _POOR_GUESS:
            state = min(state, self._at(0 * multipliers), key=lambda each: each.value)
        # An equality's last miss is mended at no cost, and an inequality's by a move inward.
        is_cut = self.rows.equalities < len(self.rows)
        enough = EPS * (4 if is_cut else max(16, 2 * state.ends.shape[-1]))
        products = fewest = _FEW_PRODUCTS if is_cut else _MOST_PRODUCTS
        while state.miss > enough and (spent := spent + products + _SEARCH) < _BUDGET:
            step = self._newton_step(state, damping, min(0.1, state.miss**0.5), products)
            trial, t = self._search(state, step)
            if not t or state.miss / 2 < trial.miss < _ROUNDING:
                break
            state = trial
            # While the rows that bind are still changing, a rough step does better.
            products = min(2 * products, _MOST_PRODUCTS) if t == 1 else fewest
            damping = max(damping / 30, 1e-15) if t == 1 else min(damping / t, 1.0)
        return (hermitian(state.point), state.multipliers) if state.miss < _FOUND else None

    def _search(self, state: _State, step: Array) -> tuple[_State, float]:
        """Also returns the share of the step, up to 1."""
        slope, noise = inner(state.residual, step), 1e3 * EPS * abs(state.value)
        for t in 0.25 ** np.arange(30 if -slope > noise else 3):
            trial = self._moved(state, t * step)
            if abs(gain := state.value - trial.value) < noise or state.miss < _FOUND:
                move = trial.multipliers - state.multipliers  # its slopes outlast the value
                gain = -inner(state.residual + trial.residual, move) / 2
            elif t == 1 and gain > -_FLATTENING * slope > 100 * noise:
                while (further := self._moved(state, step := 4 * step)).value < trial.value:
                    trial = further
            if gain > max(-1e-4 * t * slope, 0):
                return trial, t
        return state, 0.0

    def _moved(self, state: _State, step: Array) -> _State:
        """An inequality's multiplier stops at zero."""
        sides = np.sign(np.where(state.multipliers, state.multipliers, -state.residual))
        end = state.multipliers + step
        return self._at(end * ((end * sides > 0) | (self.rows.low == self.rows.high)))

    def _at(self, multipliers: Array) -> _State:
        rows, mirror, basis = self.rows, self.mirror, self.basis
        limits = np.where(multipliers > 0, rows.high, rows.low)
        multipliers = np.where(np.isfinite(limits), multipliers, 0)
        shifted = self.target - rows.combine(multipliers)
        slopes, axes = eigh(shifted if basis is None else adjoint(basis) @ shifted @ basis)
        axes = axes if basis is None else basis @ axes
        ends = mirror.invert(slopes, self.low, self.high)
        values = rows.apply(point := compose(ends, axes))
        limits = np.where(multipliers, limits, np.clip(values, rows.low, rows.high))
        value = (slopes * ends - mirror.value(ends)).sum() + (limits * multipliers).sum()
        miss = float(np.abs((limits - values) / rows.scales(point)).max())
        return _State(multipliers, point, limits - values, value, slopes, axes, ends, miss)

    def _newton_step(self, state: _State, damping: float, forcing: float, products: int) -> Array:
        """An inequality is let go if a step on its multiplier alone would pass zero."""
        rows, packing, (y, _, residual, *_) = self.rows, self.rows.packing, state
        is_due = (rows.low == rows.high) | ((y == 0) & (residual != 0))
        used = np.flatnonzero((is_due | (y != 0)).reshape(-1, len(rows)).any(axis=0))
        matrix, y, residual = rows.matrix[used], y[..., used], residual[..., used]
        change, weights = self._derivative(state, damping)
        squares, transpose = matrix**2, matrix.T
        curvatures = times(squares, weights[..., packing.first, packing.second])
        is_free = is_due[..., used] | (y * y * curvatures > y * residual)

        def operator(scales: Array, middle: Callable[[Array], Array]) -> LinearOperator:
            def product(vector: Array) -> Array:
                push = packing.unpack(times(transpose, scales * vector.reshape(y.shape)))
                image = scales * times(matrix, packing.pack(middle(push)))
                return image.ravel() + _ROUNDING * vector  # the rows that bind may be dependent

            return LinearOperator((y.size,) * 2, product, dtype=float)

        roots, model = np.sqrt(curvatures), None
        # If the rows hold most entries, the derivative's inverse nearly inverts their part of it.
        is_smooth = self.mirror is not FROBENIUS and self._is_free(state.ends).all()
        if is_smooth and (squares > 0).sum() < 2 * len(used) > packing.size:
            inverse = compose(1 / state.ends, adjoint(np.linalg.inv(state.axes)))
            model = operator(is_free * roots / squares.sum(axis=1), partial(congruence, inverse))
        step, target = 0 * state.multipliers, (is_free * -residual / roots).ravel()
        system, size = operator(is_free / roots, change), norm(target) or 1.0
        solution, _ = cg(system, target / size, rtol=forcing, maxiter=products, M=model)
        step[..., used] = np.where(is_free, size * solution.reshape(y.shape) / roots, -y)
        return step

    def _is_free(self, ends: Array) -> Array:
        return (ends > self.low) & (ends < self.high)

    def _derivative(self, state: _State, damping: float) -> tuple[Callable[[Array], Array], Array]:
        """The point's change for one of the target, and about that map's diagonal."""
        slopes, axes, ends = state.slopes, state.axes, state.ends
        softness = self.mirror.softness(ends)
        rates = softness * self._is_free(ends)
        # Among the eigenvalues that are treated as the middle one is, the kernel is a constant.
        # The rest are k, so that a product takes n²k work.
        middle = (..., [slopes.shape[-1] // 2])
        is_alike = (rates == rates[middle]) & ((rates > 0) | (ends == ends[middle]))
        is_odd = ~(is_alike & (self.mirror is FROBENIUS)).reshape(-1, ends.shape[-1]).all(axis=0)
        runs, rises = (each[..., is_odd, None] - each[..., None, :] for each in (slopes, ends))
        tied = np.abs(runs) <= 1e-9 * np.abs(slopes[..., is_odd, None])
        means = (rates[..., is_odd, None] + rates[..., None, :]) / 2
        kernel = np.where(tied, means, np.abs(rises / np.where(tied, 1, runs)))
        kernel = kernel + damping * np.sqrt(softness[..., is_odd, None] * softness[..., None, :])
        usual = (rates[middle][..., None] + damping) * (not is_odd.all())
        kernel, odd = (kernel - usual) * (2 - is_odd), axes[..., is_odd]
        squares = np.abs(axes) ** 2
        weights = np.maximum(usual + hermitian(squares[..., is_odd] @ kernel @ squares.mT), 0)

        def change(push: Array) -> Array:
            image = odd @ ((kernel * (adjoint(odd) @ push @ axes)) @ adjoint(axes))
            return usual * push + hermitian(image)

        return change, weights + EPS * usual
