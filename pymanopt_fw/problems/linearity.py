"""Noticing that a cost is linear, so that its one gradient serves every point."""

from collections.abc import Sequence

import numpy as np

from ..geometry.matrices import EPS, Array, inner

#: A cost that matches its tangent plane is evidence only if rounding is below _OF_CHANGE of the
#: predicted change, and below _OF_TERMS of the cost's terms.
_OF_CHANGE, _OF_TERMS = 1e-9, 1e-11


class Linearity:
    """Each point's cost is held to the tangent plane at the last. Points are lists of factors.

    If a convex cost touches its tangent plane at another point, that plane is tangent there too.
    So the gap bound holds even if the cost is linear only in places.

    Attributes:
        holds: Whether the cost is linear as far as is known; ``None`` until there is evidence.
    """

    def __init__(self) -> None:
        self.holds: bool | None = None
        self._last: tuple[Sequence[Array], float, Sequence[Array]] | None = None

    def record(self, point: Sequence[Array], cost: float, gradient: Sequence[Array]) -> None:
        self._last = point, cost, gradient

    def gradient(self, point: Sequence[Array], cost: float) -> Sequence[Array] | None:
        """The last Euclidean gradient, if it has predicted this cost."""
        if self._last is None or self.holds is False:
            return None
        before, old_cost, gradient = self._last
        change = sum(inner(g, x - y) for g, x, y in zip(gradient, point, before, strict=True))
        terms, old_terms = (
            abs(value) + sum(inner(np.abs(g), np.abs(x)) for g, x in zip(gradient, at, strict=True))
            for value, at in ((cost, point), (old_cost, before))
        )
        rounding = 32 * EPS * (terms + old_terms)
        if not abs(cost - old_cost - change) <= rounding:
            self.holds = False
        elif rounding < _OF_TERMS * terms:
            self.holds = self.holds or rounding < _OF_CHANGE * abs(change) or None
            if self.holds or all(map(np.array_equal, point, before)):
                self.record(point, cost, gradient)
                return gradient
        return None
