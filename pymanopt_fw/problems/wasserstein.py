"""The Bures-Wasserstein barycenter's cost, Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½].

The work is done in the eigenbasis of X = FF*, with F*F = diag(d) in descending order. The matrices
F*AᵢF are then graded, which lets LAPACK find their small eigenvalues.
"""

import functools

import numpy as np
import pymanopt
from numpy.typing import ArrayLike, DTypeLike

from ..geometry.frame import Curve, Frame
from ..geometry.matrices import (
    Array,
    adjoint,
    congruence,
    gram_sum,
    hermitian,
    invert_lower,
    norm,
    outer,
    outer_sum,
    squared_norms,
    svd,
)
from ..stacks.spectra import Congruence, Spectra
from ..stacks.stack import Chunk, Stack, Sums
from .mean_problem import Evaluation, MeanProblem


def wasserstein_problem(
    matrices: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pymanopt.Problem:
    """The problem of minimising Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½], for any optimizer.

    The cost is convex in the ordinary sense, but not geodesically. ``FrankWolfe`` knows that, and
    reports a ``gap_bound`` that holds for it in either geometry.

    Args:
        matrices: Positive definite matrices Aᵢ, real or Hermitian, of shape (m, n, n).
        sample_weight: Weights wᵢ ≥ 0 of shape (m,), scaled here to sum to 1. Equal by default.
    """
    return WassersteinProblem(Stack(matrices, sample_weight))


class WassersteinProblem(MeanProblem):
    _convexity = "euclidean"

    def _evaluate(self, point: Array) -> Evaluation:
        factor, inverse = _principal_factor(point)
        request = Congruence(adjoint(factor), adjoint(inverse), self._accuracy)
        d = _eigenvalues(factor)
        roots = hermitian(self._stack.reduce(functools.partial(_sums, request))[0])
        cost = d.sum() + np.trace(self._stack.arithmetic).real - 2 * np.trace(roots).real
        whitened = hermitian(adjoint(factor) @ factor) - roots
        residual = whitened / outer(np.sqrt(d))  # the Euclidean gradient, I - Σ wᵢ Aᵢ # X⁻¹
        return Evaluation(point, factor, inverse, request, max(cost, 0.0), residual, whitened)

    def _hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        vector = congruence(at.inverse, tangent_vector)
        turning = hermitian(vector @ at.gradient)
        return congruence(at.factor, self._curvature(at, _kernel, vector) + turning)

    def _newton_step(self, frame: Frame) -> tuple[Array, Curve]:
        """Newton's method in the Wasserstein geometry, where a step is X ← (I + Θ) X (I + Θ).

        Its first guess, Θ = -residual, is the fixed-point step of Álvarez-Esteban and others.
        """
        at = self._at(frame.point)
        d = _eigenvalues(at.factor)
        roots, sums = np.sqrt(d), outer_sum(d)
        geometric = outer(roots)

        def hessian(theta: Array) -> Array:
            image = self._curvature(at, _kernel, theta * (sums / geometric)) / geometric
            return image + 2 * hermitian(at.residual @ theta * d) / sums

        share = min(max(5e-3 * norm(at.residual), 1e-6), 0.3)
        theta = self._solve(hessian, -at.residual, share, sums)
        shift = (at.factor / roots) @ (theta * roots)

        def curve(t: float) -> Array:
            factor = at.factor + t * shift
            return hermitian(factor @ adjoint(factor))

        return frame.coordinates(2 * hermitian(shift @ adjoint(at.factor))), curve

    def _unit_cost(self, point: Array) -> float:
        return float(np.trace(point).real) / 4

    def _enclosure(self) -> tuple[Array, Array]:
        return self._stack.floor * np.eye(self._stack.size), self._stack.arithmetic

    def _guess(self, lower: Array, upper: Array) -> Array:
        # Exact for multiples of one matrix, whose barycenter is the squared mean of their roots.
        shape, size = self._stack.reduce(_evened_sums)
        return hermitian(shape) * size


def _evened_sums(chunk: Chunk) -> Sums:
    sizes = np.sqrt(squared_norms(chunk.factors))
    return gram_sum(chunk.weights / sizes, adjoint(chunk.factors)), chunk.weights @ sizes


def _principal_factor(point: Array) -> tuple[Array, Array]:
    """F with orthogonal columns, and its inverse."""
    # Large channels first, so that the SVD resolves the small ones.
    order = np.argsort(-point.diagonal().real)
    factor = np.linalg.cholesky(point[np.ix_(order, order)])
    turn, back = svd(factor, graded=True)[2], np.argsort(order)
    return (factor @ adjoint(turn))[back], (turn @ invert_lower(factor))[:, back]


def _eigenvalues(factor: Array) -> Array:
    return (np.abs(factor) ** 2).sum(axis=0)


def _sums(request: Congruence, chunk: Chunk) -> Sums:
    spectra = Spectra.of(request, chunk)
    return (spectra.total(np.sqrt(spectra.values), _root_slopes),)


def _root_slopes(values: Array) -> Array:
    return 1 / outer_sum(np.sqrt(values))


def _kernel(values: Array, dtype: DTypeLike) -> Array:
    return 1 / outer_sum(1 / np.sqrt(values, dtype=dtype))
