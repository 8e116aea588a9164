"""An autograd cost with its gradient, or many Hessian products, from one trace.

Pymanopt traces the cost anew for each gradient and each product, which is most of the time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from autograd.core import VJPNode, add_outgrads, vspace
from autograd.tracer import isbox, new_box, toposort, trace_stack
from pymanopt import Problem
from pymanopt.autodiff.backends._autograd import AutogradBackend

from ..geometry.matrices import Array

#: Takes arrays to arrays.
Map = Callable[[Sequence[Any]], list[Any]]


class Tape:
    """Points and vectors are lists of the cost's arguments."""

    def __init__(self, cost: Callable[..., Any]) -> None:
        self.forward = partial(_recorded, lambda x: [cost(*x)])

    @classmethod
    def of(cls, problem: Problem) -> "Tape | None":
        """``None`` unless Pymanopt would make the Hessian by autograd, from plain arrays."""
        cost = problem._original_cost
        own = type(problem).euclidean_hessian is not Problem.euclidean_hessian
        if own or problem._euclidean_hessian or np.max(problem.manifold.point_layout) > 1:
            return None
        return cls(cost._function) if isinstance(cost._backend, AutogradBackend) else None

    def gradient(self, backward: Map) -> list[Array]:
        """Given the second answer of ``forward``."""
        return list(map(np.conj, backward([np.ones(())])))

    def hessian(self, point: Sequence[Array]) -> Map:
        pullback = _recorded(lambda x: self.forward(x)[1]([np.ones(())]), point)[1]
        return lambda vector: list(map(np.conj, pullback(vector)))


def traced(
    function: Map, backend: Any, point: list[Array], weights: list[Array]
) -> tuple[list[Array], Map]:
    """The gradient of Σ weights·function(point), and that gradient's pullback.

    The pullback of v is the gradient of v·gradient: a part for each array of both lists.
    """
    count, arguments = len(point), point + weights
    if isinstance(backend, AutogradBackend):
        gradient, pullback = _recorded(
            lambda x: _recorded(function, x[:count])[1](x[count:]), arguments
        )
        return list(map(np.conj, gradient)), lambda parts: list(map(np.conj, pullback(parts)))

    def total(*x: Any) -> Any:
        pairs = zip(x[count:], function(x[:count]), strict=True)
        return sum(((y * value).sum() for y, value in pairs), nothing(x[:count]))

    zeros = [np.zeros_like(each) for each in weights]
    hessian = backend.generate_hessian_operator(total, len(arguments))
    gradient = backend.generate_gradient_operator(total, len(arguments))(*arguments)
    return gradient[:count], lambda parts: hessian(*arguments, *parts, *zeros)


def nothing(point: Sequence[Any]) -> Any:
    """Zero, from every part of a point. Backends balk at a function that ignores one."""
    return 0.0 * sum(abs(part.sum()) for part in point)


def _recorded(function: Map, arrays: Sequence[Any]) -> tuple[list[Any], Map]:
    """autograd's ``make_vjp``, but with no lists in the graph, which is sorted only once."""
    roots = [VJPNode.new_root() for _ in arrays]
    with trace_stack.new_trace() as level:
        outputs = function([new_box(a, level, root) for a, root in zip(arrays, roots, strict=True)])
    ends = {i: each for i, each in enumerate(outputs) if isbox(each) and each._trace == level}
    last = VJPNode.new_root()
    last.parents = [end._node for end in ends.values()]
    last.vjp = lambda seeds: [_shaped(seeds[i], end) for i, end in ends.items()]
    order = [node for node in toposort(last) if node.parents]

    def pullback(seeds: Sequence[Any]) -> list[Any]:
        sums = {last: (seeds, False)}
        for node in order:
            for parent, term in zip(node.parents, node.vjp(sums.pop(node)[0]), strict=True):
                sums[parent] = add_outgrads(sums.get(parent), term)
        pairs = zip(roots, arrays, strict=True)
        return [sums[root][0] if root in sums else vspace(a).zeros() for root, a in pairs]

    return [ends[i]._value if i in ends else each for i, each in enumerate(outputs)], pullback


def _shaped(seed: Any, output: Any) -> Any:
    """A cost may be an array of one number."""
    return seed if getattr(seed, "shape", ()) == output.shape else seed * np.ones(output.shape)
