"""Two iterations made for the Karcher mean alone, which Weber and Sra compare with.

They run on ``karcher_problem``'s own decomposition, so that every solver pays the same for one.
"""

from types import SimpleNamespace

import numpy as np
from pymanopt import Problem

from pymanopt_fw.geometry.matrices import (
    compose,
    congruence,
    gram_eigh,
    hermitian,
    invert_lower,
    invert_positive,
)


class _Iteration:
    """X ← F W F*, where X = FF* and W comes from the logarithms ℓᵢ of F⁻¹AᵢF⁻*."""

    def __init__(
        self, max_iterations: int, min_gradient_norm: float = 1e-11, verbosity: int = 0
    ) -> None:
        self._max_iterations = max_iterations
        self._min_gradient_norm = min_gradient_norm

    def run(self, problem: Problem, *, initial_point: np.ndarray) -> SimpleNamespace:
        point, iterations, gradients = initial_point, 0, 0
        while iterations < self._max_iterations:
            at = problem._at(point)
            gradients += 1
            if np.linalg.norm(at.gradient) < self._min_gradient_norm:
                break
            sums = problem._mean.stack.reduce(
                lambda chunk, at=at: self._sums(chunk.weights, *chunk.eigh(at.request))
            )
            point = congruence(at.factor, self._update(at.residual, *sums))
            iterations += 1
        return SimpleNamespace(point=point, iterations=iterations, gradient_evaluations=gradients)


class Richardson(_Iteration):
    """Bini and Iannazzo's: W = I + θ Σ wᵢℓᵢ, with θ from the condition numbers cᵢ of exp ℓᵢ.

    From a start far above the matrices, W is not positive definite and the iteration fails.
    """

    def _sums(self, weights: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> tuple:
        # log(c) (c + 1) / (c - 1) is 2h / tanh h, with h half of log c.
        half = np.maximum(np.ptp(np.log(values), axis=1) / 2, 1e-10)
        return (weights @ (2 * half / np.tanh(half)),)

    def _update(self, logs: np.ndarray, spread: float) -> np.ndarray:
        return np.eye(len(logs)) + 2 / spread * logs


class MajorizationMinimization(_Iteration):
    """Zhang's: W = B₋⁻¹ # B₊, with B± = Σ wᵢ((ℓᵢ² + I)^½ ± ℓᵢ)."""

    def _sums(self, weights: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> tuple:
        roots = np.hypot(np.log(values), 1) * weights[:, None]
        return (compose(roots, vectors).sum(axis=0),)

    def _update(self, logs: np.ndarray, roots: np.ndarray) -> np.ndarray:
        return geometric_mean(invert_positive(roots - logs), roots + logs)


def geometric_mean(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The midpoint of the geodesic between two matrices."""
    factor = np.linalg.cholesky(a)
    values, vectors = gram_eigh(invert_lower(factor) @ np.linalg.cholesky(b), 1e9)
    return hermitian(compose(np.sqrt(values), factor @ vectors))
