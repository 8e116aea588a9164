"""The cost's Hessian at one point. Every step, length and check takes its products here."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from .objective import Objective

#: A user's Hessian is checked over this share of the point, and is wrong if off by this share.
_CHECKED, _WRONG = 1e-5, 0.05


@dataclass(slots=True)
class Hessian:
    """The second derivative along the frame's lines: the problem's, or a difference of gradients.

    A product is zero if the gradient is not finite on either side of the point.
    """

    objective: Objective
    frame: Frame
    #: In the frame's coordinates, and as the problem gave it.
    gradient: Vector
    given: Vector
    #: The gradient at a point nearby, in this frame; ``None`` if it is not finite.
    gradient_at: Callable[[Point], Vector | None]

    def __call__(self, vector: Vector) -> Vector:
        objective = self.objective
        if objective.is_linear:
            return 0 * vector
        product = objective.hessian(self.frame, vector, self.gradient, self.given)
        # A Hessian may be wrong in some directions only, so it is checked at ever longer intervals.
        is_due = objective.has_written_hessian and objective.hessian_evaluations.bit_count() == 1
        if product is not None and is_due and self._disproves(vector, product):
            objective.drop_hessian("disagrees with differences of its gradient")
        elif product is not None:
            return product
        # A length of √ε balances a difference's rounding against its truncation.
        return self._difference(vector, 8 * self.frame.rounding_error**0.5)

    def _disproves(self, vector: Vector, product: Vector) -> bool:
        """Two differences must agree with each other, or it is the gradient that is noisy."""
        near, size = self._difference(vector, _CHECKED), self.frame.norm
        error, length = size(near - product), self.frame.relative_length
        # Without chords, how a gradient is carried back adds to the difference.
        parts = zip(
            self.frame.factors, *map(self.frame.split, (self.gradient, vector)), strict=True
        )
        turning = sum(f.norm(g) * f.norm(v) for f, g, v in parts if not f.has_chords)
        if not (size(near) and error > _WRONG * size(near) + 2 * turning):
            return False
        # Along a soft direction, a difference holds the rounding of the stiff ones.
        other = self.frame.random_vector(fixed_rng("rounding"))
        terms = size(self.gradient) + size(self._difference(other, _CHECKED)) / length(other)
        rounding = 100 * self.frame.rounding_error / _CHECKED * terms * length(vector)
        spread = size(self._difference(vector, 3 * _CHECKED) - near)
        return error > rounding and spread < _WRONG * error

    def _difference(self, vector: Vector, share: float) -> Vector:
        """The gradient's rate of change along a vector, over a move of this share of the point."""
        frame = self.frame
        parts = zip(frame.factors, frame.split(vector), strict=True)
        length = max(factor.norm(part) / (factor.unit or 1.0) for factor, part in parts)
        if 0 < length < math.inf:
            share = min(share, 0.1) / length
            for t in share, -share:
                if (there := self.gradient_at(frame.line(vector)(t))) is not None:
                    return (there - self.gradient) * (1 / t)
        return 0 * vector
