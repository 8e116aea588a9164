"""The unknowns of Newton's equations: every factor's coordinates, as one vector."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..geometry.frame import Vector
from ..geometry.manifolds import joint_curve
from ..geometry.matrices import Array
from ..oracles.barrier import Barrier
from ..oracles.region import Region
from ..oracles.slacks import Stride
from ..problems.iterates import Iterate, Move
from .hessian import join, split

#: A factor with no barrier is held to steps of about this many units, however flat the cost is.
_TRUST = 3.0


class Unknowns:
    """The product of the factors' barriers. See ``Barrier`` for the names."""

    def __init__(self, iterate: Iterate, barriers: Sequence[Barrier]) -> None:
        self.iterate, self._barriers = iterate, barriers
        self.shapes = [barrier.slope.shape for barrier in barriers]
        self.order = sum(barrier.order for barrier in barriers)

    @classmethod
    def at(cls, region: Region, iterate: Iterate) -> "Unknowns | None":
        """``None`` if some set has no barrier."""
        pairs = list(zip(region.parts or [region], iterate.frame.factors, strict=False))
        barriers = [barrier for part, frame in pairs if (barrier := part.barrier(frame))]
        return cls(iterate, barriers) if len(barriers) == len(pairs) else None

    @property
    def drift(self) -> Array:
        return join([barrier.drift for barrier in self._barriers])

    @property
    def rows(self) -> list[Array]:
        pairs = zip(self._barriers, self.shapes, strict=True)
        return [np.zeros((k, 0, d)) if b.rows is None else b.rows for b, (k, d) in pairs]

    @property
    def is_dual_feasible(self) -> bool:
        return all(barrier.is_dual_feasible for barrier in self._barriers)

    def curvature(self, factor: float = 1.0) -> Array:
        """The barriers' times a factor; where there is none, Levenberg's damping."""
        iterate, parts = self.iterate, []
        for barrier, slope in zip(
            self._barriers, iterate.frame.split(iterate.gradient), strict=True
        ):
            reach = _TRUST * barrier.frame.stride
            # The second term keeps rounding from driving the point along a symmetry of the cost.
            damping = (barrier.frame.norm(slope) + 1e-12 * iterate.size / reach) / reach
            parts.append(factor * barrier.curvature + (0.0 if barrier.order else damping))
        return join(parts)

    def gradient(self, weight: float) -> Array:
        """Of the cost plus the weighted barriers."""
        slopes = join([barrier.slope for barrier in self._barriers]) + self.drift
        return self.pull(self.iterate.gradient) + weight * slopes

    def hessian(self, vector: Array) -> Array:
        """The cost's alone, times a vector."""
        return self.pull(self.iterate.hessian(self._lift(vector)))

    def pull(self, gradient: Vector) -> Array:
        pairs = zip(self._barriers, self.iterate.frame.split(gradient), strict=True)
        return join([barrier.pull(part) for barrier, part in pairs])

    def ratios(self, vector: Array) -> Array:
        return join([barrier.ratios(part) for barrier, part in self._each(vector)])

    def bend(self, vector: Array, weight: float) -> Array:
        return join([barrier.bend(part, weight) for barrier, part in self._each(vector)])

    def move(self, vector: Array) -> Move:
        frame, curves = self.iterate.frame, [b.curve(part) for b, part in self._each(vector)]
        curve = curves[0] if frame.factors[0] is frame else joint_curve(curves)
        return Move("newton", self.iterate, self._lift(vector), curve)

    def weigh(self, factor: float) -> None:
        for barrier in self._barriers:
            barrier.weigh(factor)

    def learn(self, multipliers: Array) -> None:
        shapes = [rows.shape[:2] for rows in self.rows]
        for barrier, part in zip(self._barriers, split(multipliers, shapes), strict=True):
            barrier.learn(part)

    def advance(self, end: Iterate, vector: Array, stride: Stride) -> list[Array | None]:
        self.iterate = end
        pairs = zip(self._each(vector), end.frame.factors, strict=True)
        return [barrier.advance(frame, part, stride) for (barrier, part), frame in pairs]

    def _lift(self, vector: Array) -> Vector:
        return self.iterate.frame.join([barrier.lift(part) for barrier, part in self._each(vector)])

    def _each(self, vector: Array) -> Iterator[tuple[Barrier, Array]]:
        return zip(self._barriers, split(vector, self.shapes), strict=True)
