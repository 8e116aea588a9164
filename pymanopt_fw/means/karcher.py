"""The Karcher mean's cost, Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖²."""

import math
from contextlib import suppress
from operator import methodcaller

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from ..geometry.matrices import Array, adjoint, congruence, gram, hermitian, invert_positive
from .cost import Evaluation, MeanCost, norms, select
from .problem import MeanProblem
from .stacks import chunks
from .stacks.request import Function, Request
from .stacks.stack import Stack

#: Newton's equation is solved to this share of the residual's square, within these limits on the
#: share of the residual. Tighter costs products, and looser costs decompositions.
_FORCING, _TIGHTEST, _LOOSEST = 0.02, 1e-6, 0.01
#: A start needs no more digits than this.
_GUESS_ACCURACY = 1e-6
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
    convexity = "geodesic"

    def guess(self) -> Array:
        """The geometric mean of the harmonic and arithmetic ones, exact for two equal weights.

        The mean's shape ignores the size of each matrix, but theirs do not. So the sizes are
        evened out first, and the mean's determinant, which is known, is put back last.
        """
        survey = self.stack.survey
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            evened = methodcaller("evened", survey.precision, survey.arithmetic)
            arithmetic, precision = self.stack.reduce(evened)
            factor, inverse = chunks.factorize(precision)
            request = Request(
                Function.SQUARE_ROOT, adjoint(factor), adjoint(inverse), _GUESS_ACCURACY
            )
            lone = chunks.factor(arithmetic[..., None, :, :], np.ones((*factor.shape[:-2], 1)))
            shape = congruence(request.inverse, lone.decompose(request)[0])
            log_size = (survey.log_determinant - np.linalg.slogdet(shape)[1]) / self.stack.size
            guess = shape * np.exp(log_size)[..., None, None]
            return select(np.isfinite(log_size), guess, survey.arithmetic)
        return survey.arithmetic  # rounding has made one of those sums singular

    def evaluate(self, point: Array) -> Evaluation:
        factor, inverse = chunks.factorize(point)
        request = Request(Function.LOGARITHM, inverse, factor, self._accuracy)
        logs, cost = self.stack.reduce(methodcaller("decompose", request))
        return Evaluation(point, factor, inverse, request, cost, logs, -2 * logs)

    def hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        whitened = congruence(at.inverse, tangent_vector)
        return congruence(at.factor, 2 * self._curvature(self.stack, at, whitened))

    def newton(self, at: Evaluation, wanted: Array | bool = True) -> Array:
        """The whitened V of the step X ← F exp(V) F*."""
        target = select(wanted, at.residual, 0)
        size = norms(target)
        stack = self._stack_for_steps(size)
        share = np.minimum(np.maximum(_FORCING * size, _TIGHTEST), _LOOSEST)
        # The Hessian is well conditioned, so rough products serve.
        return self._solve(lambda vector: self._curvature(stack, at, vector, True), target, share)

    def advance(self, at: Evaluation, step: Array) -> Array:
        sizes = norms(step)
        largest = np.max(sizes, where=sizes < np.inf, initial=0.0)
        squarings = max(0, math.frexp(largest / 2 / _SERIES_RADIUS)[1])
        half = step * 0.5 ** (squarings + 1)
        square = half @ half
        root = np.eye(self.stack.size) + half + square / 2 + square @ (half / 6 + square / 24)
        for _ in range(squarings):
            root = root @ root
        return hermitian(gram(at.factor @ root))

    def enclosure(self) -> tuple[Array, Array]:
        return invert_positive(self.stack.survey.precision), self.stack.survey.arithmetic

    def unit_cost(self, point: Array) -> float:
        return 1.0
