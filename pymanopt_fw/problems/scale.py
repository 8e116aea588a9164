"""How large a gain is: from the cost's derivatives, with a floor that rounding sets.

A curved manifold has a unit of its own, and a flat one gets lengths from ``lengths``. A large move
is one of that unit. With g the cost's slope over such a move, and h its curvature:

    variations  g + h, for each factor
    size        |cost| + g + h: how large the cost's terms are
    yardstick   |cost|, kept between 1e-4 g² / (g + h) and g + h: what the 1e-8 is a share of
    noise       the change in the cost that rounding alone can make
    blur        the change in each factor's gap that rounding alone can make
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.frame import FlatFrame, Frame, Point, Vector, fixed_rng
from ..geometry.matrices import EPS, Array, diagonal, inner
from ..geometry.positive import PositiveFrame
from ..geometry.scaling import ruiz
from .iterates import Iterate

#: A cost that is near zero because its terms cancel counts as at least this share of them.
NEAR_ZERO = 1e-4
#: Rounding excuses no more than this share of the cost's variation. Past that, as at a matrix that
#: is all but singular, there is no verdict.
_MOST_NOISE = 1e-3


class _Errors(NamedTuple):
    """What one rounding does to the cost, to each factor's gap, and to Newton's predicted gain."""

    cost: float
    gaps: Array
    gain: float


class Scale:
    """How much the cost varies near an iterate, factor by factor, and what rounding does to it.

    It takes a few derivative calls however many factors there are, and serves like iterates too.

    Args:
        ways: The move along which each factor's gap is a slope; ``None`` for any of one unit. A
            flat factor without lengths has no unit, so it needs one.
        start: Where the run began.
        extents: For each factor, what gives the share of a unit that its set spans.
    """

    def __init__(
        self,
        iterate: Iterate,
        ways: Sequence[Vector | None],
        start: Point,
        extents: Sequence[Callable[[Frame], float] | None],
    ) -> None:
        self._iterate, self._ways, self._start, self._extents = iterate, ways, start, extents
        self._curvatures = curvatures(iterate, ways)
        self._errors: _Errors | None = None

    def suits(self, iterate: Iterate) -> bool:
        own = self._iterate
        if iterate is own:
            return True
        for a, b in zip(own.frame.factors, iterate.frame.factors, strict=True):
            has_same_lengths = getattr(a, "_lengths", None) is getattr(b, "_lengths", None)
            if not (has_same_lengths and (a.has_units or 0.1 * a.unit <= b.unit <= 10 * a.unit)):
                return False
            # A matrix's curvature, in its own metric, grows with it.
            if isinstance(a, PositiveFrame) and not (
                0.1 <= (diagonal(b.point) / diagonal(a.point)).max() <= 10
            ):
                return False
        return 0.1 * own.size <= iterate.size <= 10 * own.size

    def variations(self, iterate: Iterate) -> Array:
        """What a large move of each factor changes the cost by."""
        return np.add(*self._terms(iterate))

    def yardstick(self, iterate: Iterate) -> float:
        """What a relative tolerance is a share of: |cost|, kept between two limits.

        The upper one, the change over a large move, removes a constant. The lower one, a share of
        what the cost could gain with no constraint, serves where its terms cancel.
        """
        slopes, bends = self._terms(iterate)
        # g² / (g + h) is the gain of Newton's step where h is large, and of one unit's where not.
        pressure = (slopes * (slopes / np.maximum(slopes + bends, 1e-300))).sum()
        rows = zip(iterate.frame.factors, self._ways, strict=True)
        is_known = not any(type(factor) is FlatFrame and way is None for factor, way in rows)
        most = (slopes + bends).sum() if is_known else np.inf
        return float(min(max(abs(iterate.cost), NEAR_ZERO * pressure), most))

    def size(self, iterate: Iterate) -> float:
        """How large the cost's terms are."""
        return iterate.size + float(self._curvatures.sum())

    def is_near_zero(self, iterate: Iterate) -> bool:
        """Whether the gradient's rounding error can matter beside the cost."""
        share = max(NEAR_ZERO**2, iterate.frame.rounding_error / NEAR_ZERO)
        return abs(iterate.cost) <= share * self._curvatures.sum()

    def noise(self, iterate: Iterate, roundings: float) -> float:
        """The gain that is lost in so many roundings of the point and of the cost."""
        noise = roundings * iterate.noise
        if self.is_near_zero(iterate):
            errors = self._measured_errors()
            noise += roundings * errors.cost + roundings**2 * errors.gain
        return min(noise, _MOST_NOISE * self.size(iterate)) + roundings * EPS * abs(iterate.cost)

    def blur(self, iterate: Iterate, roundings: float) -> Array:
        """What so many roundings of the point add to each factor's gap."""
        if not roundings:
            return 0 * self._curvatures
        pairs = zip(iterate.frame.factors, iterate.frame.split(iterate.gradient), strict=True)
        errors = self._measured_errors().gaps + [factor.noise(slope) for factor, slope in pairs]
        return np.minimum(roundings * errors, _MOST_NOISE * self.size(iterate))

    def _terms(self, iterate: Iterate) -> tuple[Array, Array]:
        frame = iterate.frame
        pairs = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        slopes = [0.0 if type(f) is FlatFrame else f.sensitivity(slope) for f, slope in pairs]
        rows = zip(self._extents, frame.factors, strict=True)
        shares = np.array([e(f) if e and type(f) is not FlatFrame else 1.0 for e, f in rows])
        return shares * slopes, self._curvatures * shares**2

    def _measured_errors(self) -> _Errors:
        if self._errors is None:
            iterate, frame, cost = self._iterate, self._iterate.frame, 0.0
            image = iterate.hessian(move := iterate.rounding(self._start))
            # A user's functions may be noisier than that, as finite differences are.
            other = Iterate.trial(iterate.objective, frame.line(move)(1.0), frame)
            if other and other.is_sound():
                change = frame.pull_back(other.frame, other.gradient) - iterate.gradient
                image = max(image, change, key=frame.norm)
                slope = frame.inner(iterate.gradient, frame.difference(other.point))
                cost = abs(other.smooth_cost - iterate.smooth_cost - slope)
            gaps = np.array(list(map(_along, frame.factors, frame.split(image), self._ways)))
            gains = gaps * (gaps / np.where(self._curvatures > 0, self._curvatures, np.inf))
            self._errors = _Errors(cost, gaps, max(abs(frame.inner(move, image)), gains.sum()))
        return self._errors


def curvatures(iterate: Iterate, ways: Sequence[Vector | None]) -> Array:
    """About the cost's second derivative over a large move of each factor."""
    frame, rng, hessian = iterate.frame, fixed_rng("curvatures"), iterate.hessian

    def product(shares: Array) -> Array:
        moves = [_large_move(f, way, rng) for f, way in zip(frame.factors, ways, strict=True)]
        vector = frame.join([s * move for s, move in zip(shares.tolist(), moves, strict=True)])
        return np.array(list(map(_along, frame.factors, frame.split(hessian(vector)), moves)))

    def row_sizes(scales: Array) -> Array:
        # Signs alone would cancel exactly in a row such as (1, -1).
        probes = rng.choice([-1.0, 1.0], (2, len(ways))) * rng.uniform(0.5, 1.5, (2, len(ways)))
        return scales * np.sqrt(np.mean([product(scales * each) ** 2 for each in probes], axis=0))

    if len(ways) == 1:
        return product(np.ones(1))
    scales, is_curved = ruiz(row_sizes, np.ones(len(ways)), rounds=10, near=10.0)
    return is_curved / scales**2


def _large_move(frame: Frame, way: Vector | None, rng: np.random.Generator) -> Vector:
    if way is not None and frame.has_units:
        return way
    vector = frame.random_vector(rng)
    return vector * (frame.trial_length / (frame.norm(vector) or 1.0))


def _along(frame: Frame, gradient: Vector, way: Vector | None) -> float:
    """The most that such a gradient changes the cost over a move like this."""
    if way is not None and type(frame) is FlatFrame:  # each entry may have its own units
        return inner(np.abs(gradient), np.abs(way))
    return frame.norm(gradient) * (frame.unit if way is None else frame.norm(way))
