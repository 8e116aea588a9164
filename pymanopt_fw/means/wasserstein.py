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
    trace,
)
from .cost import Evaluation, MeanCost, System, column_squares, inners, norms, where
from .problem import MeanProblem
from .stacks.request import Function, Request
from .stacks.stack import Stack, Terms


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
    """A step is the Θ of X ← (I + Θ) X (I + Θ), in the eigenbasis.

    With Θ the residual, that is the fixed-point step of Álvarez-Esteban and others.
    """

    convexity, function, forcing, stride = "euclidean", Function.SQUARE_ROOT, (0.015, 0.1), 2.0
    takes_singular = True

    def guess(self) -> Array:
        """Exact for multiples of one matrix: the squared mean of their roots."""
        return self.stack.survey.shape * self.stack.survey.root_trace[..., None, None]

    def at(self, point: Array, factor: Array, inverse: Array) -> Evaluation:
        request = Request(self.function, adjoint(factor), self.accuracy)
        roots = self.stack.reduce(methodcaller("decompose", request))[0]
        own = hermitian(adjoint(factor) @ factor)
        cost = np.maximum(trace(own + self.stack.survey.arithmetic - 2 * roots), 0)
        # Minus the Euclidean gradient: Σ wᵢ Aᵢ # X⁻¹ - I.
        residual = (roots - own) / outer(np.sqrt(diagonal(own)))
        return Evaluation(point, factor, inverse, request, cost, residual, own - roots)

    def hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        vector = congruence(at.inverse, tangent_vector)
        turning = hermitian(vector @ at.gradient)
        return congruence(at.factor, self._curvature(self.stack, at, vector) + turning)

    def system(self, stack: Stack, at: Evaluation) -> System:
        d = column_squares(at.factor)
        sums, geometric = outer_sum(d), outer(np.sqrt(d))
        if stack is not self.stack:  # with the sample's own, the errors of the two terms cancel
            at = self.on(stack).at(*at[:3])._replace(push=at.push)
        widening, shares = sums / geometric, 2 * d[..., None, :] / sums
        residual = at.residual - at.push

        def hessian(theta: Array) -> Array:
            image = self._curvature(stack, at, theta * widening) / geometric
            return image - hermitian(residual @ theta * shares)

        return hessian, sums

    def advance(self, at: Evaluation, *steps: Array) -> Array:
        factor = at.factor
        for step in reversed(steps):
            factor = factor + factor @ _whitened(at, step)
        return hermitian(gram(factor))

    def remainder(self, at: Evaluation, step: Array) -> Array:
        """A # X⁻¹ is a mixture of the resolvents (X + sA⁻¹)⁻¹. By their series, a whitened change
        E of X leaves out between 0 and about ‖E‖²/2 times it. The first term is the turning."""
        size, square = norms(at.residual), inners(whitened := _whitened(at, step), whitened)
        bound = 2 * size * norms(step) + 2 * self.stack.size**0.5 * (1 + size) * square
        return where(square < 1e-4, bound + at.rounding, np.inf)

    def gap_bound(self, point: Array, cost: Array, residual: Array) -> Array:
        """The residual times ‖X - Y‖, where the answer Y is within a distance 2√cost of X."""
        return residual * 4 * (np.sqrt(cost * trace(point)) + cost)

    def enclosure(self) -> tuple[Array, Array]:
        survey = self.stack.survey
        least = np.maximum(1 - survey.singular, EPS) ** 2 / survey.largest_precision
        return least * np.eye(self.stack.size), survey.arithmetic

    def unit_cost(self, point: Array) -> Array:
        return trace(point) / 4


def _whitened(at: Evaluation, step: Array) -> Array:
    """F⁻¹ΘF."""
    roots = np.sqrt(column_squares(at.factor))
    return step * (roots[..., None, :] / roots[..., None])
