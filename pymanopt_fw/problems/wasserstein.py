"""The Bures-Wasserstein barycenter's cost, Σ wᵢ [tr X + tr Aᵢ - 2 tr (X^½ Aᵢ X^½)^½].

The work is done in the eigenbasis of X = FF*, with F*F = diag(d) in descending order. The matrices
F*AᵢF are then graded, which lets LAPACK find their small eigenvalues.
"""

import functools

import numpy as np
import pymanopt
from numpy.typing import ArrayLike, DTypeLike

from ..geometry.frame import Curve
from ..geometry.matrices import Array, adjoint, congruence, hermitian, norm, outer, outer_sum
from .mean_problem import Evaluation, MeanProblem
from .spectra import Spectra
from .stack import Chunk, Stack, Sums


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
        factor = _principal_factor(point)
        transform, d = adjoint(factor), _eigenvalues(factor)
        roots = hermitian(self._stack.reduce(functools.partial(_sums, transform))[0])
        cost = d.sum() + np.trace(self._stack.arithmetic).real - 2 * np.trace(roots).real
        whitened = np.diag(d) - roots
        residual = whitened / outer(np.sqrt(d))  # the Euclidean gradient, I - Σ wᵢ Aᵢ # X⁻¹
        gradient = congruence(factor, whitened)
        return Evaluation(point, factor, transform, max(float(cost), 0.0), residual, gradient)

    def _hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        d = _eigenvalues(at.factor)
        vector = congruence(at.transform / d[:, None], tangent_vector)
        turning = hermitian(vector @ (at.residual * outer(np.sqrt(d))))
        return congruence(at.factor, self._curvature(at, _kernel, vector) + turning)

    def _newton_step(self, point: Array) -> tuple[Array, Curve]:
        """Newton's method in the Wasserstein geometry, where a step is X ← (I + Θ) X (I + Θ).

        Its first guess, Θ = -residual, is the fixed-point step of Álvarez-Esteban and others.
        """
        at = self._at(point)
        d = _eigenvalues(at.factor)
        roots, sums = np.sqrt(d), outer_sum(d)
        geometric = outer(roots)

        def hessian(theta: Array) -> Array:
            image = self._curvature(at, _kernel, theta * (sums / geometric)) / geometric
            return image + 2 * hermitian(at.residual @ theta * d) / sums

        size = norm(at.residual)
        theta = -at.residual
        if size < CLOSE:
            theta = self._solve(hessian, theta, min(max(FORCE * size, 1e-6), 0.1), sums)
        shift = (at.factor / roots) @ (theta * roots)

        def curve(t: float) -> Array:
            factor = at.factor + t * shift
            return hermitian(factor @ adjoint(factor))

        return 2 * hermitian(shift @ at.transform), curve

    def _enclosure(self) -> tuple[Array, Array]:
        return self._stack.floor * np.eye(self._stack.size), self._stack.arithmetic

    def _guess(self, lower: Array, upper: Array) -> Array:
        return upper


CLOSE = 100
FORCE = 0.03


def _principal_factor(point: Array) -> Array:
    # Large channels first, so that the SVD resolves the small ones.
    order = np.argsort(-point.diagonal().real)
    factor = np.linalg.cholesky(point[np.ix_(order, order)])
    return (factor @ adjoint(np.linalg.svd(factor)[2]))[np.argsort(order)]


def _eigenvalues(factor: Array) -> Array:
    return (np.abs(factor) ** 2).sum(axis=0)


def _sums(transform: Array, chunk: Chunk) -> Sums:
    spectra = Spectra.of(transform, chunk)
    return (spectra.total(np.sqrt(spectra.values), _root_slopes),)


def _root_slopes(values: Array) -> Array:
    return 1 / outer_sum(np.sqrt(values))


def _kernel(values: Array, dtype: DTypeLike) -> Array:
    return 1 / outer_sum(1 / np.sqrt(values))
