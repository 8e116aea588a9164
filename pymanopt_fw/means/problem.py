"""A mean's cost as a Pymanopt problem."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite
from pymanopt.manifolds.manifold import Manifold

from ..geometry.manifolds import is_finite
from ..geometry.matrices import Array, adjoint, congruence
from ..inputs import in_field, read_array, symmetric_part
from ..problems.objective import StructuredProblem
from .cost import Evaluation, MeanCost
from .stacks.request import Function, Request
from .stacks.threads import own_cores


def manifold_of(size: int, is_complex: bool) -> Manifold:
    return (HermitianPositiveDefinite if is_complex else SymmetricPositiveDefinite)(size)


class MeanProblem(StructuredProblem):
    """A Pymanopt problem that evaluates each point once."""

    #: Our optimizers run inside this, so that their own algebra wakes no BLAS threads.
    _during_run = staticmethod(own_cores)

    def __init__(self, mean: MeanCost) -> None:
        self._mean = mean
        self._convexity = mean.convexity
        self._enclosure = mean.enclosure
        self._unit_cost = mean.unit_cost
        self._recent: tuple[Evaluation, ...] = ()
        manifold = manifold_of(mean.stack.size, mean.stack.is_complex)
        decorate = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            decorate(lambda point: float(self._at(point).cost)),
            riemannian_gradient=decorate(lambda point: _riemannian(self._at(point))),
            riemannian_hessian=decorate(lambda point, vector: self._hessian(point, vector)),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._mean,)

    @property
    def euclidean_gradient(self) -> Callable[[Array], Array]:
        def gradient(point: Array) -> Array:
            at = self._at(point)
            return congruence(adjoint(at.inverse), at.gradient)

        return gradient

    @property
    def _hessian_products(self) -> int:
        """How many Hessian products the calling thread has taken."""
        return self._mean.products

    def _hessian(self, point: Array, tangent_vector: Array) -> Array:
        at, vector = (
            self._at(point),
            in_field(np.asarray(tangent_vector), self.manifold, "tangent_vector"),
        )
        return self._mean.hessian(at, vector) if at.cost < np.inf else at.gradient.copy()

    def _residual(self, point: Array) -> float:
        return float(self._mean.size(self._at(point)))

    def _at(self, point: Array) -> Evaluation:
        recent = self._recent  # read once: another thread may replace it
        for known in recent:
            if np.array_equal(known.point, point):
                return known
        stack = self._mean.stack
        point = in_field(read_array(point, "point"), self.manifold, "point")
        if point.shape != (shape := (stack.size, stack.size)):
            raise ValueError(
                f"point has shape {point.shape}. Give it the shape of one of the matrices, {shape}."
            )
        if is_finite(point):
            whole = symmetric_part(point, self.manifold, "point")  # a factor reads one triangle
            with suppress(np.linalg.LinAlgError):
                if math.isfinite((at := self._mean.evaluate(whole)).cost):
                    self._recent = (at := at._replace(point=point), *recent[:1])
                    return at
        # Other optimizers' searches can overshoot. They back off from an infinite cost.
        nan = np.full_like(point, np.nan)
        request = Request(Function.LOGARITHM, nan, 0)
        return Evaluation(point, nan, nan, request, np.array(np.inf), nan, nan)


def _riemannian(at: Evaluation) -> Array:
    return congruence(at.factor, at.gradient)
