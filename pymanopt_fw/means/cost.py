"""What the costs of the two means share. A point has shape (n, n), or (b, n, n) in a batch."""

import threading
from collections.abc import Callable
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from ..geometry.matrices import Array
from .stacks.request import Request
from .stacks.stack import Stack

#: Below this residual a true Newton step gains digits. A sampled one that does not is to blame.
_NEAR = 1e-2
#: Conjugate gradients end here at the latest. What they have by then is still a step downhill.
_MOST_PRODUCTS = 100


class Evaluation(NamedTuple):
    """All that one pass over the stack tells of a point X = FF*."""

    point: Array
    factor: Array
    inverse: Array
    #: The matrices that were decomposed.
    request: Request
    cost: Array
    #: The scale-free matrix that is zero at the mean.
    residual: Array
    #: The gradient, whitened by F.
    gradient: Array


class MeanCost:
    """A mean's cost on one stack, with its derivatives and its Newton step.

    Args:
        tolerance: The residual that is wanted. Newton steps aim no lower.
    """

    #: Along which paths the cost is convex: ``"geodesic"`` or ``"euclidean"``.
    convexity: str
    #: Whether one positive definite input is enough.
    takes_singular = False

    def __init__(self, stack: Stack, tolerance: float = 1e-10) -> None:
        self.stack = stack
        self.tolerance = tolerance
        self._accuracy = min(max(tolerance / 20, 1e-14), 1e-9)
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.stack, self.tolerance)

    @property
    def products(self) -> int:
        """How many Hessian products the calling thread has taken."""
        return getattr(self._local, "products", 0)

    def guess(self) -> Array:
        """A good start."""
        raise NotImplementedError

    def evaluate(self, point: Array) -> Evaluation:
        """Gives NaN, or raises ``LinAlgError``, if the point is not positive definite."""
        raise NotImplementedError

    def hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        raise NotImplementedError

    def newton(self, at: Evaluation, wanted: Array | bool = True) -> Array:
        """Newton's step for the means that are ``wanted``, and zero for the rest."""
        raise NotImplementedError

    def advance(self, at: Evaluation, step: Array) -> Array:
        """The point to which a step from ``newton`` leads."""
        raise NotImplementedError

    def enclosure(self) -> tuple[Array, Array]:
        """Bounds between which the mean is known to lie."""
        raise NotImplementedError

    def unit_cost(self, point: Array) -> float:
        """The squared length, in the cost's own metric, of a move that about doubles a point."""
        raise NotImplementedError

    def _curvature(self, stack: Stack, at: Evaluation, vector: Array, rough: bool = False) -> Array:
        self._local.products = self.products + 1
        return stack.reduce(methodcaller("curvature", at.request, vector, rough))[0]

    def _stack_for_steps(self, size: Array) -> Stack:
        """A product on a streamed stack costs a whole pass, so its sample serves while it can."""
        if self.stack.sample is None:
            return self.stack
        last, self._local.size = getattr(self._local, "size", np.inf), size
        return self.stack if last / 2 < size < min(2 * last, _NEAR) else self.stack.sample

    def _solve(
        self, operator: Callable[[Array], Array], target: Array, share: Array, weight: Any = None
    ) -> Array:
        """Conjugate gradients for each mean, in the inner product with these entrywise weights.

        Stops once the residual is ``share`` of the target or well within the tolerance. Unlike
        SciPy's, it stops at negative curvature too.
        """
        plain = inners(target, target)
        goal = np.maximum(share**2 * plain, 0.09 * np.minimum(self.tolerance**2, plain))
        solution, residual, direction = np.zeros_like(target), target, target
        square = plain if weight is None else inners(target, weight * target)
        going = plain > goal
        with np.errstate(divide="ignore", invalid="ignore"):  # in means that have finished
            for count in range(_MOST_PRODUCTS if going.any() else 0):
                image = operator(direction)
                curvature = inners(direction, image if weight is None else weight * image)
                going = going & (curvature > 0)
                length = np.where(going, square / curvature, float(count == 0))[..., None, None]
                solution = solution + length * direction
                residual = residual - length * image
                plain, previous = inners(residual, residual), square
                if not (going := going & (plain > goal)).any():
                    break
                square = plain if weight is None else inners(residual, weight * residual)
                turned = residual + (square / previous)[..., None, None] * direction
                direction = np.where(going[..., None, None], turned, 0)
        return solution


def inners(a: Array, b: Array) -> Array:
    """The Frobenius product of each pair of matrices."""
    flat = (*a.shape[:-2], -1)
    return np.vecdot(a.reshape(flat), b.reshape(flat)).real


def norms(a: Array) -> Array:
    return np.sqrt(inners(a, a))


def select(which: Array | bool, a: Array, b: Array | float) -> Array:
    """For each mean, its matrix from ``a`` or from ``b``."""
    return np.where(np.asarray(which)[..., None, None], a, b)
