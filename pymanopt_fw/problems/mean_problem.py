"""What the problems of the two means share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite

from ..geometry.frame import Curve
from ..geometry.matrices import Array, adjoint, hermitian, inner, is_positive_definite, norm
from .spectra import hessian_sum
from .stack import Stack


class Evaluation(NamedTuple):
    """All that one pass over the stack tells of a point X = FF*."""

    point: Array
    factor: Array
    #: The T of the matrices T Aᵢ T* that were decomposed.
    transform: Array
    cost: float
    #: The scale-free matrix that is zero at the mean.
    residual: Array
    gradient: Array


class MeanProblem(pymanopt.Problem):
    """A Pymanopt problem that evaluates each point once, and offers Newton steps."""

    #: Along which paths the cost is convex: ``"geodesic"`` or ``"euclidean"``.
    _convexity: str

    def __init__(self, stack: Stack, tolerance: float = 1e-12) -> None:
        self._stack = stack
        self._tolerance = tolerance  # Newton steps aim no lower
        self._last: Evaluation | None = None
        kind = HermitianPositiveDefinite if stack.is_complex else SymmetricPositiveDefinite
        manifold = kind(stack.size)
        decorate = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            decorate(lambda point: self._at(point).cost),
            riemannian_gradient=decorate(lambda point: self._at(point).gradient.copy()),
            riemannian_hessian=decorate(lambda point, v: self._hessian(self._at(point), v)),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._stack, self._tolerance)

    @property
    def euclidean_gradient(self) -> Callable[[Array], Array]:
        def gradient(point: Array) -> Array:
            half = np.linalg.solve(point, self._at(point).gradient)
            return hermitian(np.linalg.solve(point, adjoint(half)))

        return gradient

    def _evaluate(self, point: Array) -> Evaluation:
        raise NotImplementedError

    def _hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        raise NotImplementedError

    def _newton_step(self, point: Array) -> tuple[Array, Curve]:
        raise NotImplementedError

    def _enclosure(self) -> tuple[Array, Array]:
        """Bounds between which the mean is known to lie."""
        raise NotImplementedError

    def _guess(self, lower: Array, upper: Array) -> Array:
        """A good start, given the enclosure."""
        raise NotImplementedError

    def _residual(self, point: Array) -> float:
        return norm(self._at(point).residual)

    def _at(self, point: Array) -> Evaluation:
        last = self._last  # read once: another thread may replace it
        if last is None or not np.array_equal(last.point, point):
            point = np.array(point, dtype=complex if self._stack.is_complex else float)
            if point.shape != self._stack.arithmetic.shape:
                raise ValueError(
                    f"point has shape {point.shape}. Give it the shape of one of the matrices, "
                    f"{self._stack.arithmetic.shape}."
                )
            if is_positive_definite(point):
                last = self._last = self._evaluate(point)
            else:  # other optimizers' searches can overshoot, and back off from an infinite cost
                nan = np.full_like(point, np.nan)
                last = Evaluation(point, nan, nan, np.inf, nan, nan)
        return last

    def _curvature(self, at: Evaluation, kernel: Any, vector: Array) -> Array:
        function = functools.partial(hessian_sum, at.transform, kernel, vector)
        return hermitian(self._stack.reduce(function, light=True)[0])

    def _solve(
        self, operator: Callable[[Array], Array], target: Array, share: float, weight: Any = 1.0
    ) -> Array:
        """Conjugate gradients in the inner product with these entrywise weights.

        Stops once the residual is ``share`` of the target or well within the tolerance. Unlike
        SciPy's, it stops at negative curvature too.
        """
        goal = max(share * norm(target), 0.3 * min(self._tolerance, norm(target)))
        solution, residual, direction = np.zeros_like(target), target, target
        square = inner(residual, weight * residual)
        for count in range(100):
            if norm(residual) <= goal:
                break
            image = operator(direction)
            curvature = inner(direction, weight * image)
            if not curvature > 0:
                return solution if count else target
            solution = solution + (square / curvature) * direction
            residual = residual - (square / curvature) * image
            square, previous = inner(residual, weight * residual), square
            direction = residual + (square / previous) * direction
        return solution
