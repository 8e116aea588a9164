"""What the problems of the two means share."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite

from ..geometry.frame import Curve, Frame
from ..geometry.manifolds import is_finite
from ..geometry.matrices import (
    Array,
    adjoint,
    congruence,
    hermitian,
    inner,
    norm,
)
from ..stacks.spectra import Congruence, HessianKernel, hessian_sum
from ..stacks.stack import Stack
from ..stacks.threads import own_cores


class Evaluation(NamedTuple):
    """All that one pass over the stack tells of a point X = FF*."""

    point: Array
    factor: Array
    inverse: Array
    #: The matrices that were decomposed.
    request: Congruence
    cost: float
    #: The scale-free matrix that is zero at the mean.
    residual: Array
    #: The gradient, whitened by F.
    gradient: Array


class MeanProblem(pymanopt.Problem):
    """A Pymanopt problem that evaluates each point once, and offers Newton steps."""

    #: Along which paths the cost is convex: ``"geodesic"`` or ``"euclidean"``.
    _convexity: str
    _has_euclidean_gradient = True
    #: Our optimizers run inside this, so that their own algebra wakes no BLAS threads.
    _during_run = staticmethod(own_cores)

    def __init__(self, stack: Stack, tolerance: float = 1e-10) -> None:
        self._stack = stack
        self._tolerance = tolerance  # Newton steps aim no lower
        self._accuracy = min(max(tolerance / 20, 1e-14), 1e-9)
        self._counts = threading.local()
        self._recent: tuple[Evaluation, ...] = ()
        kind = HermitianPositiveDefinite if stack.is_complex else SymmetricPositiveDefinite
        manifold = kind(stack.size)
        decorate = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            decorate(lambda point: self._at(point).cost),
            riemannian_gradient=decorate(lambda point: _riemannian(self._at(point))),
            riemannian_hessian=decorate(lambda point, v: self._hessian(self._at(point), v)),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._stack, self._tolerance)

    @property
    def euclidean_gradient(self) -> Callable[[Array], Array]:
        def gradient(point: Array) -> Array:
            at = self._at(point)
            return congruence(adjoint(at.inverse), at.gradient)

        return gradient

    @property
    def _hessian_products(self) -> int:
        """How many Hessian products the calling thread has taken."""
        return getattr(self._counts, "products", 0)

    def _evaluate(self, point: Array) -> Evaluation:
        raise NotImplementedError

    def _hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        raise NotImplementedError

    def _newton_step(self, frame: Frame) -> tuple[Array, Curve]:
        """A direction in the frame's coordinates, and a curve along it."""
        raise NotImplementedError

    def _enclosure(self) -> tuple[Array, Array]:
        """Bounds between which the mean is known to lie."""
        raise NotImplementedError

    def _guess(self, lower: Array, upper: Array) -> Array:
        """A good start, given the enclosure."""
        raise NotImplementedError

    def _unit_cost(self, point: Array) -> float:
        """The squared length, in the cost's own metric, of a move that about doubles a point."""
        raise NotImplementedError

    def _residual(self, point: Array) -> float:
        return norm(self._at(point).residual)

    def _at(self, point: Array) -> Evaluation:
        recent = self._recent  # read once: another thread may replace it
        for known in recent:
            if np.array_equal(known.point, point):
                return known
        point = np.array(point, dtype=complex if self._stack.is_complex else float)
        if point.shape != self._stack.arithmetic.shape:
            raise ValueError(
                f"point has shape {point.shape}. Give it the shape of one of the matrices, "
                f"{self._stack.arithmetic.shape}."
            )
        try:
            if not is_finite(point):
                raise np.linalg.LinAlgError
            evaluation = self._evaluate(point)
        except np.linalg.LinAlgError:
            # Other optimizers' searches can overshoot. They back off from an infinite cost.
            nan = np.full_like(point, np.nan)
            return Evaluation(point, nan, nan, Congruence(nan, nan, 0), np.inf, nan, nan)
        self._recent = (evaluation, *recent[:1])
        return evaluation

    def _curvature(self, at: Evaluation, kernel: HessianKernel, vector: Array) -> Array:
        self._counts.products = self._hessian_products + 1
        function = functools.partial(hessian_sum, at.request, kernel, vector)
        return hermitian(self._stack.reduce(function)[0])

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


def _riemannian(at: Evaluation) -> Array:
    return congruence(at.factor, at.gradient)
