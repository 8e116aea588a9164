"""How large a step and a gain are. Both come from derivatives, and rounding sets their floor.

A move of the origin or a change of units poses the same problem. So the size of a point in a flat
space says how large its rounding error is, and nothing else. A curved manifold has its own unit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..geometry.frame import FlatFrame, Frame, Point, ScaledFrame, Vector, fixed_rng
from ..geometry.manifolds import ProductFrame
from ..geometry.matrices import EPS, Array, inner
from .iterates import Iterate
from .units import equilibrated

#: Where its terms cancel, a cost counts as at least this share of them.
NEAR_ZERO = 1e-4
#: Rounding excuses no more than this share of the cost's variation. Past that, as at a matrix that
#: is all but singular, there is no verdict.
_MOST_NOISE = 1e-3
#: A length is within this factor of the way that its entry has come. Else it would shrink for ever
#: with a cost that falls to zero, and grow without end where one levels off.
_OF_WAY = 1e4
#: And it is at least this share of the entry, so that a move of one length has digits.
_OF_ENTRY = 1e6 * EPS
#: Random probes give lengths only to about this factor, so closer ones are made equal.
_ALIKE = 5.0
#: A round of probes halves the logarithm of the lengths' error. The last changes less than this.
_MOST_ROUNDS, _SETTLED = 10, 10.0


def rescaled(iterate: Iterate, widths: Sequence[Array | None], start: Iterate) -> Iterate:
    """The iterate in a frame where a move of one length in every entry changes the cost by about
    its own size. If its frame is such already, it is returned as it is.

    Args:
        widths: For each factor, the most that its lengths may be; ``None`` leaves it as it is.
        start: Where the run began.
    """
    chosen = {
        index: np.where(width > 0, width, np.inf)
        for index, width in enumerate(widths)
        if width is not None
    }
    if not (chosen and iterate.is_sound()):
        return iterate
    factors, rng = iterate.frame.factors, fixed_rng("lengths")
    if guesses := {i: _guess(factors[i]) for i in chosen if type(factors[i]) is FlatFrame}:
        iterate = _with_lengths(iterate, guesses)
    floors = {}
    for i in chosen:
        first, point = start.frame.factors[i], factors[i].point
        way = np.abs(point - first.point)
        floors[i] = way / _OF_WAY + _OF_ENTRY * np.abs(point)
        if isinstance(first, ScaledFrame):
            chosen[i] = np.minimum(chosen[i], _OF_WAY * (first.lengths + way))
    for _ in range(_MOST_ROUNDS):
        with np.errstate(all="ignore"):
            old, new = _improved_lengths(iterate, chosen, floors, rng)
        if all(np.abs(np.log(new[i] / old[i])).max() < np.log(_SETTLED) for i in chosen):
            return _with_lengths(iterate, new) if guesses else iterate
        iterate = _with_lengths(iterate, new)
    return iterate


def _guess(frame: Frame) -> Array:
    sizes = np.abs(frame.point)
    return np.where(sizes > 0, np.maximum(sizes, 1e-100), sizes.max() or 1.0)


def _with_lengths(iterate: Iterate, lengths: dict[int, Array]) -> Iterate:
    frame = iterate.frame
    factors = [
        ScaledFrame(each.manifold, each.point, lengths[i]) if i in lengths else each
        for i, each in enumerate(frame.factors)
    ]
    is_product = isinstance(frame, ProductFrame)
    return iterate.in_frame(
        ProductFrame(frame.manifold, frame.point, factors) if is_product else factors[0]
    )


def _improved_lengths(
    iterate: Iterate, widths: dict[int, Array], floors: dict[int, Array], rng: np.random.Generator
) -> tuple[dict[int, Array], dict[int, Array]]:
    """The present lengths, and those after one more round of Ruiz's scaling."""
    frame, slopes = iterate.frame, iterate.frame.split(iterate.gradient)
    old = {i: f.lengths for i, f in enumerate(frame.factors) if isinstance(f, ScaledFrame)}

    def probe(index: int, factor: Frame) -> Vector:
        if index not in widths:
            return 0.0 * slopes[index]
        vector = factor.random_vector(rng)
        return np.sign(vector) * (0.7 + np.abs(vector) / 3)  # no entry is small, and none cancel

    probes = [frame.join([probe(*pair) for pair in enumerate(frame.factors)]) for _ in range(2)]
    first, second = (frame.split(iterate.hessian(each)) for each in probes)
    rows = {i: np.hypot(np.abs(first[i]), np.abs(second[i])) / 2**0.5 for i in widths}
    share = abs(iterate.cost) / sum(old[i].size for i in widths)
    least = max((rows[i] * (floors[i] / old[i]) ** 2).max() for i in widths)
    share, new = max(share, least) or iterate.sensitivity or 1.0, {}
    for i, width in widths.items():
        changes = np.maximum(np.sqrt(rows[i] / share), np.abs(slopes[i]) / share)
        logs = np.log(old[i] / np.where((changes > 0) & (changes < np.inf), changes, 1))
        logs -= np.clip(logs - np.median(logs), -np.log(_ALIKE), np.log(_ALIKE))
        lengths = np.maximum(np.minimum(np.exp(logs), width), floors[i])
        new[i] = np.clip(lengths, 1e-100, 1e100)
    return old, new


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
        extents: Sequence[Callable[[Frame], float]],
    ) -> None:
        self._iterate, self._ways, self._start, self._extents = iterate, ways, start, extents
        self._curvatures = curvatures(iterate, ways)
        self._errors: tuple[Array, float] | None = None

    def suits(self, iterate: Iterate) -> bool:
        own = self._iterate
        pairs = zip(own.frame.factors, iterate.frame.factors, strict=True)
        if any(getattr(a, "_lengths", None) is not getattr(b, "_lengths", None) for a, b in pairs):
            return False
        return iterate is own or 0.1 * own.size <= iterate.size <= 10 * own.size

    def variations(self, iterate: Iterate) -> Array:
        """What a large move of each factor changes the cost by."""
        return np.add(*self._terms(iterate))

    def yardstick(self, iterate: Iterate) -> float:
        """The cost, unless it has a large constant in it, or is near zero by cancellation."""
        slopes, bends = self._terms(iterate)
        # What the cost would gain if nothing held the point, as far as Newton's step or a unit.
        pressure = (slopes * (slopes / np.maximum(slopes + bends, 1e-300))).sum()
        rows = zip(iterate.frame.factors, self._ways, strict=True)
        is_known = not any(type(factor) is FlatFrame and way is None for factor, way in rows)
        most = (slopes + bends).sum() if is_known else np.inf
        return float(min(max(abs(iterate.cost), NEAR_ZERO * pressure), most))

    def is_near_zero(self, iterate: Iterate) -> bool:
        """Whether the gradient's rounding error can matter beside the cost."""
        return abs(iterate.cost) <= NEAR_ZERO**2 * self._curvatures.sum()

    def noise(self, iterate: Iterate, roundings: float) -> float:
        """The gain that is lost in so many roundings of the point and of the cost."""
        noise = roundings * iterate.noise
        if self.is_near_zero(iterate):
            noise += roundings**2 * self._gradient_errors()[1]
        return min(noise, self._most_noise(iterate)) + roundings * EPS * abs(iterate.cost)

    def blur(self, iterate: Iterate, roundings: float) -> Array:
        """What so many roundings of the point add to each factor's gap."""
        if not roundings:
            return 0 * self._curvatures
        pairs = zip(iterate.frame.factors, iterate.frame.split(iterate.gradient), strict=True)
        errors = self._gradient_errors()[0] + [factor.noise(slope) for factor, slope in pairs]
        return np.minimum(roundings * errors, self._most_noise(iterate))

    def _terms(self, iterate: Iterate) -> tuple[Array, Array]:
        frame = iterate.frame
        pairs = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        slopes = [0.0 if type(f) is FlatFrame else f.sensitivity(slope) for f, slope in pairs]
        shares = np.array(
            [extent(f) for extent, f in zip(self._extents, frame.factors, strict=True)]
        )
        shares[[type(factor) is FlatFrame for factor in frame.factors]] = 1
        return shares * slopes, self._curvatures * shares**2

    def _most_noise(self, iterate: Iterate) -> float:
        return _MOST_NOISE * (iterate.size + self._curvatures.sum())

    def _gradient_errors(self) -> tuple[Array, float]:
        """What rounding the point does to each gap, and what Newton's step would seem to gain."""
        if self._errors is None:
            iterate, frame = self._iterate, self._iterate.frame
            image = iterate.hessian(move := iterate.rounding(self._start))
            # A user's gradient may be noisier than that, as finite differences are.
            other = Iterate.trial(iterate.objective, frame.line(move)(1.0), frame)
            if other and other.is_sound(with_cost=False):
                change = frame.pull_back(other.frame, other.gradient) - iterate.gradient
                image = max(image, change, key=frame.norm)
            errors = np.array(list(map(_along, frame.factors, frame.split(image), self._ways)))
            gains = errors * (errors / np.where(self._curvatures > 0, self._curvatures, np.inf))
            self._errors = errors, max(abs(frame.inner(move, image)), gains.sum())
        return self._errors


def curvatures(iterate: Iterate, ways: Sequence[Vector | None]) -> Array:
    """About the cost's second derivative over a large move of each factor."""
    frame, rng, ones = iterate.frame, fixed_rng("curvatures"), np.ones(len(ways))

    def product(shares: Array) -> Array:
        pairs = zip(frame.factors, ways, strict=True)
        moves = [_large_move(factor, way, rng) for factor, way in pairs]
        vector = frame.join([s * move for s, move in zip(shares.tolist(), moves, strict=True)])
        return np.array(
            list(map(_along, frame.factors, frame.split(iterate.hessian(vector)), moves))
        )

    return product(ones) if len(ways) == 1 else equilibrated(product, ones)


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
