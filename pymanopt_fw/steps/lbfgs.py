"""L-BFGS on a plain array, with limits on its entries.

SciPy's L-BFGS-B searches on the cost alone, whose rounding stops it at half of the digits that a
gap bound needs. This one turns to the slopes there. At limits it is Bertsekas's two-metric method.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ..geometry.matrices import Array
from ..inputs.clock import seconds_left
from .line_search import shortened

#: The cost and the gradient. Where either is not finite, the cost is infinite.
Function = Callable[[Array], tuple[float, Array]]

_MEMORY = 8
#: A change of the cost below this share of it may be rounding.
_NOISY = 1e-10
#: Wolfe's conditions: the share of the promised gain that is needed, and of the slope that is left.
_GAIN, _SLOPE = 1e-4, 0.9
#: The most points that one search tries, and the factor by which it lengthens a step.
_TRIALS, _LONGER = 12, 4.0


def lbfgs(
    function: Function,
    x: Array,
    first: tuple[float, Array],
    limits: tuple[Array, Array] | None,
    steps: int,
    enough: float,
) -> Array:
    """The point after so many steps, or once the gradient's squared norm is ``enough``.

    The Hessian should be about the identity. ``first`` is the function's value at x.
    """
    (cost, gradient), model, free = first, _Model(len(x)), None
    for _ in range(steps):
        if limits:
            free = ~(((x <= limits[0]) & (gradient > 0)) | ((x >= limits[1]) & (gradient < 0)))
        slopes = gradient if free is None else gradient * free
        if slopes @ slopes <= enough or seconds_left() <= 0:
            break
        if not (found := _search(function, x, cost, gradient, -model.solve(slopes, free), limits)):
            break
        model.learn(found[0] - x, found[2] - gradient)
        x, cost, gradient = found
    return x


def _search(
    function: Function,
    x: Array,
    cost: float,
    gradient: Array,
    direction: Array,
    limits: tuple[Array, Array] | None,
) -> tuple[Array, float, Array] | None:
    t, best = 1.0, None
    for _ in range(_TRIALS):
        end = np.clip(x + t * direction, *limits) if limits else x + t * direction
        (end_cost, end_gradient), step = function(end), end - x
        slope, end_slope, change = (
            float(gradient @ step),
            float(end_gradient @ step),
            end_cost - cost,
        )
        if abs(change) <= _NOISY * abs(cost):
            change = (slope + end_slope) / 2
        if change < _GAIN * slope < 0:
            best = end, end_cost, end_gradient
            if t < 1 or end_slope > _SLOPE * slope:
                break
            t *= _LONGER
        elif best:
            break
        else:
            t = shortened(t, slope / t, change) if slope < 0 else t / _LONGER
    return best


class _Model:
    """The last secants, in a ring. The two loops of the recursion are triangular solves."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, _MEMORY, size))
        self._products, self._order = np.zeros((_MEMORY, _MEMORY)), list[int]()

    def learn(self, step: Array, change: Array) -> None:
        if step @ change > 0:
            place = self._order.pop(0) if len(self._order) == _MEMORY else len(self._order)
            self._order.append(place)
            self._steps[place], self._changes[place] = step, change
            self._products[:, place] = self._steps @ change

    def solve(self, vector: Array, free: Array | None) -> Array:
        """The inverse Hessian times a vector, on the entries that are free."""
        steps, changes, products = self._steps, self._changes, self._products
        if free is not None:
            changes = changes * free
            products = steps @ changes.T
        if not (order := [i for i in self._order if products[i, i] > 0]):
            return vector
        triangle, last = products[order][:, order], changes[order[-1]]
        first, second = np.zeros((2, _MEMORY))
        first[order] = dtrtrs(triangle, (steps @ vector)[order])[0]
        vector = (vector - first @ changes) * (triangle[-1, -1] / (last @ last))
        rest = triangle.diagonal() * first[order] - (changes @ vector)[order]
        second[order] = dtrtrs(triangle, rest, trans=1)[0]
        vector += second @ steps
        return vector if free is None else vector * free
