"""Many Hessian products of an autograd cost at one point, from one trace.

Pymanopt traces the cost and its gradient anew for each product, which is most of the time.
"""

from collections.abc import Callable
from typing import Any

import autograd
import numpy as np
from pymanopt import Problem
from pymanopt.autodiff.backends._autograd import AutogradBackend

from ..geometry.frame import Frame, Vector
from ..geometry.matrices import Array


class Tape:
    def __init__(self, cost: Callable[..., Any]) -> None:
        self._gradient = autograd.grad(lambda parts: cost(*parts))
        self._last: tuple[Frame, Callable[..., Any]] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Tape | None":
        """``None`` unless Pymanopt would make the Hessian by autograd, from plain arrays."""
        cost = problem._original_cost
        own = type(problem).euclidean_hessian is not Problem.euclidean_hessian
        if own or problem._euclidean_hessian or np.max(problem.manifold.point_layout) > 1:
            return None
        return cls(cost._function) if isinstance(cost._backend, AutogradBackend) else None

    def product(self, frame: Frame, embedded: list[Vector]) -> Vector:
        """The Euclidean Hessian times a vector, given as a list of its factors' parts."""
        if self._last is None or self._last[0] is not frame:
            point = [factor.point for factor in frame.factors]
            self._last = frame, autograd.make_vjp(self._gradient)(point)[0]
        return frame.join([np.conj(part) for part in self._last[1](embedded)])


def traced(
    function: Callable[..., Any], backend: Any, point: list[Array], weights: list[Array]
) -> tuple[list[Array], Callable[[list[Array]], list[Array]]]:
    """The gradient in the point of ``function(*point, *weights)``, and that gradient's pullback.

    The pullback of v is the gradient of v·gradient: a part for each array of both lists.
    """
    count = len(point)
    if not isinstance(backend, AutogradBackend):
        arguments, zeros = point + weights, [np.zeros_like(each) for each in weights]
        hessian = backend.generate_hessian_operator(function, len(arguments))
        gradient = backend.generate_gradient_operator(function, len(arguments))(*arguments)
        return gradient[:count], lambda parts: hessian(*arguments, *parts, *zeros)
    # autograd is slow with lists, so a lone array stays out of one.
    inner = autograd.grad(function, 0 if count == 1 else tuple(range(count)))
    pullback, gradient = autograd.make_vjp(lambda arrays: inner(*arrays))(point + weights)
    return list(map(np.conj, [gradient] if count == 1 else gradient)), lambda parts: list(
        map(np.conj, pullback(parts[0] if count == 1 else tuple(parts)))
    )
