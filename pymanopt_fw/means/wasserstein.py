"""The Bures-Wasserstein barycenter's cost, Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½].

The work is done in the eigenbasis of X = FF*, where F*F = diag(d). The matrices F*AᵢF are then
graded, which lets their small eigenvalues be found.
"""

from operator import methodcaller

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from ..geometry.matrices import (
    EPS,
    Array,
    adjoint,
    congruence,
    diagonal,
    gram,
    hermitian,
    outer,
    outer_sum,
)
from .cost import Evaluation, MeanCost, norms, select
from .problem import MeanProblem
from .stacks import chunks
from .stacks.request import Function, Request
from .stacks.stack import Stack, Terms

#: Newton's equation is solved to this share of the residual's square, within these limits on the
#: share of the residual. Tighter costs products, and looser costs decompositions.
_FORCING, _TIGHTEST, _LOOSEST = 0.05, 1e-6, 0.1


def wasserstein_problem(
    matrices: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pymanopt.Problem:
    """The problem of minimising Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½], for any optimizer.

    The cost is convex in the ordinary sense, but not geodesically. ``FrankWolfe`` knows that, and
    reports a ``gap_bound`` that holds for it in either geometry.

    Args:
        matrices: Positive semidefinite matrices Aᵢ, real or Hermitian, of shape (m, n, n). One of
            positive weight must be definite.
        sample_weight: Weights wᵢ ≥ 0 of shape (m,), scaled here to sum to 1. Equal by default.
    """
    return MeanProblem(WassersteinCost(Stack.read(matrices, sample_weight, Terms(True))))


class WassersteinCost(MeanCost):
    convexity, takes_singular = "euclidean", True

    def guess(self) -> Array:
        """Exact for multiples of one matrix: the squared mean of their roots."""
        return self.stack.survey.shape * self.stack.survey.root_trace[..., None, None]

    def evaluate(self, point: Array) -> Evaluation:
        factor, inverse = chunks.factorize(point, orthogonal=True)
        request = Request(Function.SQUARE_ROOT, adjoint(factor), adjoint(inverse), self._accuracy)
        return self._evaluate(self.stack, point, factor, inverse, request)

    @staticmethod
    def _evaluate(
        stack: Stack, point: Array, factor: Array, inverse: Array, request: Request
    ) -> Evaluation:
        roots = stack.reduce(methodcaller("decompose", request))[0]
        own = hermitian(adjoint(factor) @ factor)
        cost = diagonal(own + stack.survey.arithmetic - 2 * roots).sum(axis=-1)
        whitened = own - roots
        # The Euclidean gradient, I - Σ wᵢ Aᵢ # X⁻¹.
        residual = whitened / outer(np.sqrt(diagonal(own)))
        return Evaluation(point, factor, inverse, request, np.maximum(cost, 0), residual, whitened)

    def hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        vector = congruence(at.inverse, tangent_vector)
        turning = hermitian(vector @ at.gradient)
        return congruence(at.factor, self._curvature(self.stack, at, vector) + turning)

    def newton(self, at: Evaluation, wanted: Array | bool = True) -> Array:
        """The change of F in a step X ← (I + Θ) X (I + Θ) of the Wasserstein geometry.

        The first guess, Θ = -residual, is the fixed-point step of Álvarez-Esteban and others.
        """
        target = select(wanted, -at.residual, 0)
        size = norms(target)
        stack = self._stack_for_steps(size)
        d = np.vecdot(at.factor.mT, at.factor.mT).real
        roots, sums = np.sqrt(d), outer_sum(d)
        geometric = outer(roots)
        residual = at.residual
        if stack is not self.stack:  # with the sample's own, the errors of the two terms cancel
            residual = self._evaluate(stack, at.point, at.factor, at.inverse, at.request).residual
        widening, shares = sums / geometric, 2 * d[..., None, :] / sums

        def hessian(theta: Array) -> Array:
            image = self._curvature(stack, at, theta * widening) / geometric
            return image + hermitian(residual @ theta * shares)

        share = np.minimum(np.maximum(_FORCING * size, _TIGHTEST), _LOOSEST)
        theta = self._solve(hessian, target, share, sums)
        return (at.factor / roots[..., None, :]) @ (theta * roots[..., None, :])

    def advance(self, at: Evaluation, step: Array) -> Array:
        return hermitian(gram(at.factor + step))

    def enclosure(self) -> tuple[Array, Array]:
        survey = self.stack.survey
        least = np.maximum(1 - survey.singular, EPS) ** 2 / survey.largest_precision
        return least * np.eye(self.stack.size), survey.arithmetic

    def unit_cost(self, point: Array) -> float:
        return float(np.trace(point).real) / 4
