"""The Karcher mean's cost, Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖²."""

import math
from operator import methodcaller

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from ..geometry.matrices import Array, congruence, gram, hermitian, invert_positive
from .cost import Evaluation, MeanCost, System, inners, norms, select, times
from .problem import MeanProblem
from .stacks import chunks
from .stacks.request import Function, Request
from .stacks.stack import Stack

#: Up to this norm, four terms of the exponential are as good as a Newton step needs.
_SERIES_RADIUS = 0.25


def karcher_problem(
    matrices: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pymanopt.Problem:
    """The problem of minimising Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖², for any Pymanopt optimizer.

    Cost, gradient and Hessian products share one decomposition of the stack at each point.

    Args:
        matrices: Positive definite matrices Aᵢ, real or Hermitian, of shape (m, n, n).
        sample_weight: Weights wᵢ ≥ 0 of shape (m,), scaled here to sum to 1. Equal by default.
    """
    return MeanProblem(KarcherCost(Stack.read(matrices, sample_weight)))


class KarcherCost(MeanCost):
    """A step is the whitened V of X ← F exp(V) F*."""

    convexity, function, forcing, stride = "geodesic", Function.LOGARITHM, (0.006, 0.01), 1.0

    def guess(self) -> Array:
        """The geometric mean of the harmonic and arithmetic ones, exact for two equal weights.

        The mean's shape ignores the size of each matrix, but theirs do not. So the sizes are
        evened out first, and the mean's determinant, which is known, is put back last.
        """
        survey = self.stack.survey
        try:
            sums = self.stack.reduce(methodcaller("evened", survey.precision, survey.arithmetic))
            shape, log_determinant = chunks.midpoint(*sums)
        except np.linalg.LinAlgError:  # rounding has made one of those sums singular
            return survey.arithmetic
        size = np.exp((survey.log_determinant - log_determinant) / self.stack.size)
        return select(np.isfinite(size), times(size, shape), survey.arithmetic)

    def at(self, point: Array, factor: Array, inverse: Array) -> Evaluation:
        request = Request(self.function, inverse, self.accuracy)
        logs, cost = self.stack.reduce(methodcaller("decompose", request))
        return Evaluation(point, factor, inverse, request, cost, logs, -2 * logs)

    def hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        whitened = congruence(at.inverse, tangent_vector)
        return congruence(at.factor, 2 * self._curvature(self.stack, at, whitened))

    def system(self, stack: Stack, at: Evaluation) -> System:
        # The Hessian is well conditioned, so rough products serve.
        return lambda vector: self._curvature(stack, at, vector, True), None

    def advance(self, at: Evaluation, *steps: Array) -> Array:
        factor = at.factor
        for step in steps:
            sizes = norms(step)
            largest = np.max(sizes, where=sizes < np.inf, initial=0.0)
            squarings = max(0, math.frexp(largest / 2 / _SERIES_RADIUS)[1])
            half = step * 0.5 ** (squarings + 1)
            square = half @ half
            root = np.eye(self.stack.size) + half + square / 2 + square @ (half / 6 + square / 24)
            for _ in range(squarings):
                root = root @ root
            factor = factor @ root
        return hermitian(gram(factor))

    def remainder(self, at: Evaluation, step: Array) -> Array:
        """Along the step, L = log(F⁻¹AF⁻*) changes by -φ(ad L / 2) V, where φ(h) = h coth h.

        φ's slope is at most 1, so ‖L''‖ ≤ ‖L'‖‖V‖. And φ(h) ≤ 1 + h, where 2h ≤ √2 ‖L‖.
        """
        return (1 + np.sqrt(at.cost / 2)) * (inners(step, step) / 2 + at.rounding)

    def gap_bound(self, point: Array, cost: Array, residual: Array) -> Array:
        """The cost's curvature along a geodesic is at least 2."""
        return residual**2

    def enclosure(self) -> tuple[Array, Array]:
        return invert_positive(self.stack.survey.precision), self.stack.survey.arithmetic

    def unit_cost(self, point: Array) -> float:
        return 1.0
