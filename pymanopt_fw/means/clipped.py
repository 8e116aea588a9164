"""Newton steps for means within bounds that a clip of the eigenvalues projects on.

A trial point is clipped, and the bounds take up what they can of the residual's diagonal. What is
left proves a gap bound. A step solves for that rest, and then goes on beyond the bounds by the push
that it predicts. So the next clip finds the active directions, and the push's own axes among them.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.matrices import (
    EPS,
    Array,
    congruence,
    diagonal,
    diagonal_matrix,
    gram,
    half_log_ratios,
    hermitian,
    invert_lower,
    is_positive_definite,
    norm,
    outer,
)
from ..problems.scale import NEAR_ZERO
from .cost import Evaluation, MeanCost, column_squares, norms, select
from .stacks import chunks
from .stacks.stack import Stack

#: An eigenvalue this near to a bound, as a share of it, is on it.
_TOUCHING = 1e-14
#: A clip that stretches some axes so much more than others magnifies rounding, and is no answer.
_LONG = 100.0


class Limits(NamedTuple):
    """low BB* ⪯ X ⪯ high BB*, where B is the ``basis`` or else I."""

    low: float
    high: float
    basis: Array | None = None

    @classmethod
    def of(cls, lower: Array | None, upper: Array | None, is_invariant: bool) -> "Limits | None":
        """A cost that ``is_invariant`` under congruences can take one bound that is a matrix."""
        given = [each for each in (lower, upper) if each is not None]
        if all(norm(x / x[0, 0] - np.eye(len(x))) < 8 * EPS * len(x) for x in given):
            low = 0.0 if lower is None else lower[0, 0].real
            return cls(low, np.inf if upper is None else upper[0, 0].real)
        if is_invariant and len(given) == 1 and is_positive_definite(given[0]):
            ends = (0.0, 1.0) if lower is None else (1.0, np.inf)
            return cls(*ends, np.linalg.cholesky(given[0]))
        return None


class Clipped:
    """Stands in for a cost in ``improve``. The ``tolerance`` is on the relative gap bound too."""

    def __init__(self, mean: MeanCost, limits: Limits, tolerance: float) -> None:
        self._mean, self._limits, self.tolerance = mean, limits, tolerance
        self._into = None if limits.basis is None else invert_lower(limits.basis)

    def on(self, stack: Stack) -> "Clipped":
        return Clipped(self._mean.on(stack), self._limits, self.tolerance)

    def measure(self, trial: Array) -> tuple[Evaluation, Array]:
        mean, (low, high, basis), into = self._mean, self._limits, self._into
        trial = trial if into is None else congruence(into, trial)
        factor, inverse = chunks.factorize(trial, mean.accuracy)
        self._values = values = np.clip(squares := column_squares(factor), low, high)
        scales = np.sqrt(values / squares)
        factor, inverse = factor * scales[..., None, :], inverse / scales[..., None]
        if basis is not None:
            factor, inverse = basis @ factor, inverse @ into
        at = mean.at(hermitian(gram(factor)), factor, inverse)
        pushes = diagonal(at.residual)
        is_held = np.where(pushes < 0, values - low, high - values) <= _TOUCHING * values
        at = at._replace(push=diagonal_matrix(pushes * is_held))
        size = norms(at.residual - at.push) + at.rounding
        cost = np.maximum(at.cost, NEAR_ZERO * mean.unit_cost(at.point))
        size = np.maximum(size, mean.gap_bound(at.point, cost, size) / cost)
        return at, size + (scales.max(axis=-1) > _LONG * scales.min(axis=-1))

    def newton(self, at: Evaluation, wanted: Array) -> tuple[Array, float]:
        """To turn a held axis towards another costs curvature, or is barred if both are held."""
        mean, pushes = self._mean, diagonal(np.asarray(at.push))
        size = norms(target := select(wanted, at.residual - at.push, 0))
        hessian, weights = mean.system(mean.stack_for_steps(size), at)
        ease = np.tanh(half_log_ratios(np.log(self._values)))
        bends = mean.stride / 2 * np.abs(pushes[..., None] - pushes[..., None, :])
        shares = ease / (ease + bends) * (outer(np.sign(pushes)) <= 0)
        roots = np.sqrt(shares)  # they precondition the equation

        def operator(vector: Array) -> Array:
            return roots * hessian(roots * vector) + (1 - shares) * vector

        step = roots * mean.solve(operator, roots * target, size, weights)[0]
        push = at.residual - hessian(step)
        return mean.advance(at, step, push / (2 + norms(push))[..., None, None]), np.inf
