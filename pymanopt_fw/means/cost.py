"""What the costs of the two means share. A point has shape (n, n), or (b, n, n) in a batch."""

import threading
from collections.abc import Callable
from operator import methodcaller
from typing import Any, NamedTuple, cast

import numpy as np

from ..geometry.matrices import EPS, Array, scaled_condition
from .stacks import chunks
from .stacks.request import Function, Request
from .stacks.stack import Stack

#: Below this residual a true Newton step gains digits. A sampled one that does not is to blame.
_NEAR = 1e-2
#: Conjugate gradients end here at the latest. What they have by then is still a step downhill.
_MOST_PRODUCTS = 100
#: They go no further than to this share of the residual.
_TIGHTEST = 1e-6
#: No step from a squared residual of this many tolerances can be proved to be the last.
_FAR = 100.0


class Evaluation(NamedTuple):
    """All that one pass over the stack tells of a point X = FF*."""

    point: Array
    factor: Array
    inverse: Array
    #: The matrices that were decomposed.
    request: Request
    cost: Array
    #: The scale-free way downhill, which is zero at the free mean.
    residual: Array
    #: The gradient, whitened by F.
    gradient: Array
    #: The part of the residual that bounds hold back.
    push: Array | float = 0.0

    @property
    def rounding(self) -> Array:
        """About how far the point's last bits can move the residual."""
        return EPS * scaled_condition(self.point, self.inverse)


#: The residual's fall for a step, and the entrywise weights in which that is self-adjoint.
System = tuple[Callable[[Array], Array], Array | None]


class MeanCost:
    """A mean's cost on one stack, with its derivatives and its Newton step.

    Args:
        tolerance: The residual that is wanted. Newton steps aim no lower.
    """

    #: Along which paths the cost is convex: ``"geodesic"`` or ``"euclidean"``.
    convexity: str
    function: Function
    #: Whether one positive definite input is enough.
    takes_singular = False
    #: Newton's equation is solved to the first share of the residual's square, and at least to the
    #: second of the residual. Tighter costs products, and looser costs decompositions.
    forcing: tuple[float, float]
    #: A step of 1 changes the logarithm of the point by so much.
    stride: float

    def __init__(self, stack: Stack, tolerance: float = 1e-10) -> None:
        self.stack = stack
        self.tolerance = tolerance
        self.accuracy = min(max(tolerance / 20, 1e-14), 1e-9)
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.stack, self.tolerance)

    @property
    def products(self) -> int:
        """How many Hessian products the calling thread has taken."""
        return getattr(self._local, "products", 0)

    def on(self, stack: Stack) -> "MeanCost":
        return type(self)(stack, self.tolerance)

    def guess(self) -> Array:
        """A good start."""
        raise NotImplementedError

    def evaluate(self, point: Array) -> Evaluation:
        """Gives NaN, or raises ``LinAlgError``, if the point is not positive definite."""
        needs_axes = self.function is Function.SQUARE_ROOT
        return self.at(point, *chunks.factorize(point, needs_axes * self.accuracy))

    def at(self, point: Array, factor: Array, inverse: Array) -> Evaluation:
        raise NotImplementedError

    def hessian(self, at: Evaluation, tangent_vector: Array) -> Array:
        raise NotImplementedError

    def system(self, stack: Stack, at: Evaluation) -> System:
        """Newton's equation, on this stack or on its sample."""
        raise NotImplementedError

    def advance(self, at: Evaluation, *steps: Array) -> Array:
        """The point to which these steps lead, one after the other."""
        raise NotImplementedError

    def remainder(self, at: Evaluation, step: Array) -> Array:
        """A bound on what Newton's equation leaves out of the residual after a step."""
        raise NotImplementedError

    def gap_bound(self, point: Array, cost: Array, residual: Array) -> Array:
        """Within any convex set, from the norm of the residual less the set's push."""
        raise NotImplementedError

    def enclosure(self) -> tuple[Array, Array]:
        """Bounds between which the mean is known to lie."""
        raise NotImplementedError

    def unit_cost(self, point: Array) -> Array | float:
        """The squared length, in the cost's own metric, of a move that about doubles a point."""
        raise NotImplementedError

    def measure(self, trial: Array) -> tuple[Evaluation, Array]:
        return (at := self.evaluate(trial)), self.size(at)

    def size(self, at: Evaluation) -> Array:
        """The residual's norm. Far below the point's own rounding, it passes only by luck."""
        size = norms(at.residual)
        return np.maximum(size, at.rounding / 30) if some(size <= self.tolerance) else size

    def newton(self, at: Evaluation, wanted: Array) -> tuple[Array, Array | float]:
        """The next point of the means that are ``wanted``, and a bound on the residual there."""
        size = norms(target := select(wanted, at.residual, 0))
        hessian, weights = self.system(stack := self.stack_for_steps(size), at)
        step, left = self.solve(hessian, target, size, weights)
        is_bounded = stack is self.stack and some(left <= self.tolerance)
        return self.advance(at, step), left + self.remainder(at, step) if is_bounded else np.inf

    def compiled_steps(self, start: Array, most: int) -> list[Array] | None:
        """The points, residuals and counts of steps that the kernel reaches alone, if it can."""
        chunk = self.stack.compiled
        if not chunk or (self.function is Function.SQUARE_ROOT and chunks.is_graded(start)):
            return None
        *found, products = chunk.newton(self.function, start, self.accuracy, self.tolerance, most)
        self._local.products = self.products + int(products.flat[0])
        return found

    def _curvature(self, stack: Stack, at: Evaluation, vector: Array, rough: bool = False) -> Array:
        self._local.products = self.products + 1
        return stack.reduce(methodcaller("curvature", at.request, vector, rough))[0]

    def stack_for_steps(self, size: Array) -> Stack:
        """A product on a streamed stack costs a whole pass, so its sample serves while it can."""
        if self.stack.sample is None:
            return self.stack
        last, self._local.size = getattr(self._local, "size", np.inf), size
        return self.stack if last / 2 < size < min(2 * last, _NEAR) else self.stack.sample

    def solve(
        self, operator: Callable[[Array], Array], target: Array, size: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        """Conjugate gradients for each mean. Returns the solution and the norm of what is left.

        Unlike SciPy's, it stops at negative curvature too. While another pass is sure to follow,
        the last move repeats the length before it, with no product. What is left is then unknown.
        """
        share = np.minimum(np.maximum(self.forcing[0] * size, _TIGHTEST), self.forcing[1])
        goal = np.maximum(share * size, 0.5 * np.minimum(self.tolerance, size)) ** 2
        solution, residual, direction = 0 * target, target, target
        plain, is_far = inners(target, target), size**2 > _FAR * self.tolerance
        square, going = plain if weights is None else inners(target, weights * target), plain > 0
        for count in range(_MOST_PRODUCTS):
            image = operator(direction)
            curvature = inners(direction, image if weights is None else weights * image)
            going = going & (curvature > 0)
            length = where(going, square / curvature, float(count == 0))
            solution = solution + times(length, direction)
            residual = residual - times(length, image)
            before, previous, plain = plain, square, inners(residual, residual)
            square = plain if weights is None else inners(residual, weights * residual)
            direction = residual + times(where(going, square / previous, 0.0), direction)
            if some(is_last := going & is_far & (plain * plain <= goal * before)):
                solution = solution + times(length * is_last, direction)
            if not some(going := going & ~is_last & (plain > goal)):
                break
        return solution, np.sqrt(where(is_far, np.inf, plain))


def inners(a: Array, b: Array) -> Array:
    """The Frobenius product of each pair of matrices."""
    if a.ndim == 2:  # several times quicker
        return cast(Array, np.vdot(a, b).real)
    flat = (*a.shape[:-2], -1)
    return np.vecdot(a.reshape(flat), b.reshape(flat)).real


def norms(a: Array) -> Array:
    return np.sqrt(inners(a, a))


def column_squares(a: Array) -> Array:
    return np.vecdot(a.mT, a.mT).real


# For a lone mean, NumPy's own forms of these take longer than its sums do.


def some(flags: Array) -> bool:
    return bool(flags.any() if flags.ndim else flags)


def where(flags: Array, a: Any, b: Any) -> Any:
    return np.where(flags, a, b) if flags.ndim else a if flags else b


def times(numbers: Array | float, matrices: Array) -> Array:
    return (numbers if isinstance(numbers, float) else numbers[..., None, None]) * matrices


def select(flags: Array, a: Array, b: Array | float) -> Array:
    """For each mean, its matrix from ``a`` or from ``b``."""
    return where(flags[..., None, None] if flags.ndim else flags, a, b)
