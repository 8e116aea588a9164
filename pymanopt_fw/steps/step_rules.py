"""Rules for how far to go towards the vertex.

A rule is any callable that takes a ``Segment`` and returns a step from 0 to 1. It holds only
settings; what it learns during a run goes in ``segment.memory``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from scipy.optimize import minimize_scalar

from ..inputs import read_number
from ..problems.iterates import Move

#: No step that is a smaller share of its segment can be told from none.
SHORTEST = 1e-18


@dataclass(frozen=True)
class Segment:
    """The path from the present point, at 0, to the oracle's vertex, at 1.

    Attributes:
        iteration: The number of steps taken so far.
        gap: Minus the slope of the cost at 0. An inexact oracle can make it negative.
        length: The norm of the direction.
        memory: A dictionary that lasts for one run, for the rule's own use.
    """

    iteration: int
    gap: float
    length: float
    memory: dict[str, Any]
    _move: Move = field(repr=False)

    @property
    def max_step(self) -> float:
        """The longest feasible step, which reaches the vertex."""
        return 1.0

    @property
    def cost(self) -> float:
        """The cost at 0, evaluated when first asked for."""
        return self._move.origin.cost

    def change(self, step: float) -> float:
        """The cost at ``step`` less the cost at 0; ``inf`` where it is not finite.

        It stays accurate for short steps, at the price of a gradient.
        """
        return self._move.change(step)


StepRule = Callable[[Segment], float]


@dataclass(frozen=True)
class Adaptive:
    """``min(gap / (ℓ length²), 1)``, with the curvature ℓ learnt by backtracking. The default."""

    def __call__(self, segment: Segment) -> float:
        gap, squared = segment.gap, segment.length**2
        if not (gap > 0 and squared > 0):
            return 0.0
        curvature = 0.9 * segment.memory.get("curvature", 0.0)
        step = min(gap / (curvature * squared), 1.0) if curvature else 1.0
        while step > SHORTEST and step * gap > 0:
            # The quadratic model whose minimum is at this step promises half the linear decrease.
            excess = segment.change(step) / (step * gap) + 1
            if excess <= 0.5:
                # A full step, or a stale ℓ, says only that the curvature is less than was thought.
                slack = 0.5 if excess < 0.1 else 1.0
                segment.memory["curvature"] = slack * gap / (step * squared)
                return step
            step /= min(max(2 * excess, 2), 10) if math.isfinite(excess) else 2
        return 0.0


@dataclass(frozen=True)
class Diminishing:
    """``2 / (k + 2)`` from k = 0, as in the paper. It never evaluates the cost."""

    def __call__(self, segment: Segment) -> float:
        return 2 / (segment.iteration + 2)


@dataclass(frozen=True)
class ShortStep:
    """``min(gap / M, 1)``.

    Args:
        curvature: M, a bound on the cost's second derivative along any segment in the set. The
            gradient's Lipschitz constant times the squared diameter will do.
    """

    curvature: float

    def __post_init__(self) -> None:
        read_number(self.curvature, "curvature")

    def __call__(self, segment: Segment) -> float:
        return min(max(segment.gap, 0.0) / self.curvature, 1.0)


@dataclass(frozen=True)
class PolyakStep:
    """``min(r √(μ (f - f*)) / (√2 M), 1)``, the step of the paper's linear rate.

    Args:
        curvature: M, as for ``ShortStep``.
        strong_convexity: μ, the cost's modulus of geodesic strong convexity.
        radius: r, the radius of a ball about the optimum that lies in the set.
        optimal_cost: f*.
    """

    curvature: float
    strong_convexity: float
    radius: float
    optimal_cost: float

    def __post_init__(self) -> None:
        for name in ("curvature", "strong_convexity", "radius"):
            read_number(getattr(self, name), name)
        read_number(self.optimal_cost, "optimal_cost", least=-math.inf)

    def __call__(self, segment: Segment) -> float:
        error = max(segment.cost - self.optimal_cost, 0.0)
        return min(self.radius * (self.strong_convexity * error / 2) ** 0.5 / self.curvature, 1.0)


@dataclass(frozen=True)
class LineSearch:
    """A minimiser of the cost on the segment: the least, if the cost is convex along it."""

    def __call__(self, segment: Segment) -> float:
        if not segment.gap > 0:
            return 0.0
        # Bracket first: SciPy's tolerance is absolute, and late steps are very short.
        right = best = 1.0
        least = segment.change(best)
        while best > SHORTEST:
            nearer = segment.change(best / 4)
            if least < 0 and least <= nearer:
                break
            right, best, least = best, best / 4, nearer
        if not least < 0:
            return 0.0
        search = minimize_scalar(
            lambda share: min(segment.change(share * right) / -least, 1.0),
            bounds=(best / 4 / right, 1),
            method="bounded",
            options={"xatol": 1e-7},
        )
        return float(search.x) * right if search.fun < -1 else best
