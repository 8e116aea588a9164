"""The Karcher mean's cost, Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖²."""

import functools

import numpy as np
import pymanopt
from numpy.typing import ArrayLike, DTypeLike

from ..geometry.frame import Curve, Frame
from ..geometry.matrices import (
    Array,
    adjoint,
    congruence,
    diagonal,
    gram_sum,
    half_log_ratios,
    hermitian,
    invert_lower,
    invert_positive,
    log_slopes,
    norm,
    squared_norms,
)
from ..geometry.positive import geometric_mean
from ..stacks.spectra import Congruence, Spectra
from ..stacks.stack import Chunk, Stack, Sums
from .mean_problem import Evaluation, MeanProblem


def karcher_problem(
    matrices: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pymanopt.Problem:
    """The problem of minimising Σ wᵢ ‖log(X^-½ Aᵢ X^-½)‖², for any Pymanopt optimizer.

    Cost, gradient and Hessian products share one decomposition of the stack at each point.

    Args:
        matrices: Positive definite matrices Aᵢ, real or Hermitian, of shape (m, n, n).
        sample_weight: Weights wᵢ ≥ 0 of shape (m,), scaled here to sum to 1. Equal by default.
    """
    return KarcherProblem(Stack(matrices, sample_weight))


class KarcherProblem(MeanProblem):
    _convexity = "geodesic"

    def _evaluate(self, point: Array) -> Evaluation:
        factor = np.linalg.cholesky(point)
        inverse = invert_lower(factor)
        request = Congruence(inverse, factor, self._accuracy)
        cost, logs = self._stack.reduce(functools.partial(_sums, request))
        logs = hermitian(logs)
        return Evaluation(point, factor, inverse, request, cost, logs, -2 * logs)

    def _hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        whitened = congruence(at.inverse, tangent_vector)
        return congruence(at.factor, 2 * self._curvature(at, _kernel, whitened))

    def _newton_step(self, frame: Frame) -> tuple[Array, Curve]:
        at = self._at(frame.point)
        # The Hessian is well conditioned, so single precision serves it, at twice the speed.
        single = np.complex64 if self._stack.is_complex else np.float32

        def hessian(vector: Array) -> Array:
            size = np.float64(norm(vector))
            return size * self._curvature(at, _kernel, (vector / size).astype(single))

        # Products are far cheaper than decompositions, so the solve is tight.
        share = min(max(3e-4 * norm(at.residual), 1e-6), 0.01)
        direction = self._solve(hessian, at.residual, share)
        return direction, frame.retraction(direction)  # the frame has the same Cholesky factor

    def _unit_cost(self, point: Array) -> float:
        return 1.0

    def _enclosure(self) -> tuple[Array, Array]:
        return invert_positive(self._stack.precision), self._stack.arithmetic

    def _guess(self, lower: Array, upper: Array) -> Array:
        guess = geometric_mean(lower, upper)  # exact for two matrices of equal weight
        if self._stack.count < 16:
            return guess
        # The mean's shape ignores the size of each matrix, but those of H and A do not. So do it
        # again with the sizes evened out, which costs far less than the decomposition it can save.
        factor = np.linalg.cholesky(guess)
        sums = functools.partial(_evened_sums, factor, invert_lower(factor))
        arithmetic, precision, log_size = self._stack.reduce(sums)
        shape = geometric_mean(invert_positive(precision), arithmetic)
        shape *= np.exp(log_size - np.linalg.slogdet(shape)[1] / len(shape))
        return congruence(factor, shape)


def _evened_sums(factor: Array, inverse: Array, chunk: Chunk) -> Sums:
    inverses = chunk.cache.pop("inverses", None)
    whitened = inverse @ chunk.factors
    inverted = (invert_lower(chunk.factors) if inverses is None else inverses) @ factor
    return (
        gram_sum(chunk.weights / squared_norms(whitened), adjoint(whitened)),
        gram_sum(chunk.weights / squared_norms(inverted), inverted),
        2 * chunk.weights @ np.log(diagonal(whitened)).mean(axis=1),
    )


def _sums(request: Congruence, chunk: Chunk) -> Sums:
    spectra = Spectra.of(request, chunk)
    logs = np.log(spectra.values)
    return float((chunk.weights @ logs**2).sum()), spectra.total(logs, log_slopes)


def _kernel(values: Array, dtype: DTypeLike) -> Array:
    ratios = half_log_ratios(np.log(values).astype(dtype))
    return ratios / np.tanh(ratios)
