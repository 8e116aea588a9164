"""A limit on the condition number: the union over τ of the intervals τI ⪯ X ⪯ κτI."""

import math
import pickle
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame
from ..geometry.interval import Interval
from ..geometry.matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    diagonal,
    dots,
    eigh,
    gram,
    gram_eigh,
    hermitian,
    stacked,
    trace,
)
from ..geometry.positive import PositiveFrame
from ..inputs import read_number
from ..interior.block import Block
from ..interior.cones import Limits
from ..interior.matrices import GROWTH, MatrixBlock
from .adapter import ProjectingOracle
from .interval.contact import Contact, touching
from .interval.oracle import IntervalSet, Sides, identity_on
from .interval.starts import scatter
from .interval.vertices import SHIFTS, best_on_chord
from .set import (
    EUCLIDEAN,
    FAR,
    GEODESIC,
    LOOSE,
    NEAR,
    OPEN_RANGE,
    SHRINK,
    Active,
    Answer,
    Boundary,
    Cones,
    Face,
    Projection,
    Ray,
    Set,
    Shortcuts,
    Starts,
)
from .spectral import FROBENIUS, Mirror, MirrorSteps, within_reach


class ConditionOracle(ProjectingOracle):
    """The positive definite matrices whose largest eigenvalue is at most ``limit`` times the least.

    Serves ``SymmetricPositiveDefinite`` and ``HermitianPositiveDefinite``; with ``k`` copies, each
    is limited by itself. The gap bound is rigorous. ``project`` is in the Frobenius norm.

    Args:
        limit: The largest condition number, 1 or more.
        lower: A number that no eigenvalue may be below. ``None`` or 0 is no limit.
        upper: A number that no eigenvalue may be above. ``None`` or infinity is no limit.
    """

    def __init__(
        self, limit: float, lower: float | None = None, upper: float | None = None
    ) -> None:
        self._limit, self._sides = read_number(limit, "limit", least=1), Sides(lower, upper)
        for name, side in ("lower", self._sides.lower), ("upper", self._sides.upper):
            if side is not None and side.ndim:
                raise ValueError(
                    f"{name} has shape {side.shape}, but ConditionOracle limits eigenvalues. "
                    "Give a number. To join it with other limits, use CvxpyOracle."
                )

    def __repr__(self) -> str:
        return f"ConditionOracle({self._limit:g}, {self._sides})"

    def _likeness(self) -> Hashable:
        return self._limit, pickle.dumps((self._sides.lower, self._sides.upper))

    def _set(self, manifold: Manifold) -> Set:
        interval = self._sides.on(manifold, "ConditionOracle")
        lower = 0.0 if self._sides.lower is None else float(self._sides.lower)
        upper = math.inf if self._sides.upper is None else float(self._sides.upper)
        if upper <= self._limit * lower:
            return IntervalSet(manifold, interval)
        return _Conditioned(manifold, self._limit, lower, upper)


class _Conditioned(Set[PositiveFrame]):
    geometries = GEODESIC, EUCLIDEAN

    def __init__(self, manifold: Manifold, limit: float, lower: float, upper: float) -> None:
        super().__init__(manifold)
        self._identity = identity_on(manifold)
        self._limit, self._lower, self._upper = limit, lower, upper
        self._highest = upper / limit  # of τ
        self.projection = Projection(self._project, partial(MirrorSteps, self._mirror_step))
        if limit > 1:  # else the set has no inside
            block = partial(ConditionBlock, limit=limit, lowest=lower, highest=self._highest)
            self.cones = Cones(block, self._inward)
        self.boundary, self.shortcuts = Boundary(self._active, self._face), Shortcuts(self._bound)
        self.starts = Starts(self._levels, partial(self._start, generic=True))
        self.rays = self._rays if lower == 0 or upper == math.inf else None

    def vertex(self, frame: PositiveFrame, gradient: Array, geometry: str) -> Answer:
        floors = self._best_floors(frame, gradient, EUCLIDEAN)[0]
        floors = np.maximum(
            floors, np.linalg.eigvalsh(frame.point)[..., 0] / FAR * (not self._lower)
        )
        slopes, axes = eigh(frame.to_euclidean(gradient))
        end = hermitian(compose(floors[..., None] * np.where(slopes < 0, self._limit, 1), axes))
        if geometry == EUCLIDEAN:
            direction = frame.difference(end)
        else:
            spectrum = gram_eigh(frame.inverse @ np.linalg.cholesky(end))
            values, axes = best_on_chord(gradient, spectrum)
            end = hermitian(compose(values, frame.factor @ axes))
            direction = hermitian(compose(np.log(values), axes))
        return Answer.of(frame, gradient, end, direction).not_uphill(frame)

    def _bound(self, frame: PositiveFrame, gradient: Array, sense: str) -> float:
        shifts = [0.0]
        if sense == NEAR:  # as for an interval, with a multiplier on the whitened trace
            shifts += (max(-np.linalg.eigvalsh(gradient).min(), 0) * SHIFTS).tolist()
        bounds = (
            self._best_floors(frame, gradient + shift * self._identity, sense)[1].sum()
            + shift * trace(self._identity).sum()
            for shift in shifts
        )
        return max(float(min(bounds)), 0.0)

    def _levels(self) -> tuple[float, float] | None:
        low = math.log(self._lower) + 0.3 if self._lower else -OPEN_RANGE
        high = math.log(self._upper) - 0.3 if self._upper < math.inf else OPEN_RANGE
        return (low, high) if high - low > math.log(LOOSE) else None

    def start(self) -> Array:
        return self._start(None, generic=False)

    def _start(self, level: float | None, generic: bool) -> Array:
        if level is None:
            level = 0.0 if self.rays else math.log(self._lower * self._upper) / 2
        return self._inside(np.full(self._identity.shape[:-2], math.exp(level)), generic)

    def violation(self, point: Array) -> str | None:
        values = np.linalg.eigvalsh(point)
        least, largest = values[..., 0], values[..., -1]
        slack = 64 * EPS * point.shape[-1] * largest
        if (least <= 0).any():
            return "it is not positive definite"
        if (largest > self._limit * (least + slack)).any():
            return f"its condition number is {(largest / least).max():.9g}, above the limit"
        if (least + slack < self._lower).any():
            return f"it has the eigenvalue {least.min():.9g}, below the lower bound"
        if (largest - slack > self._upper).any():
            return f"it has the eigenvalue {largest.max():.9g}, above the upper bound"
        return None

    def _project(self, point: Array) -> Array:
        if not self.violation(point):
            return point
        size = np.abs(point).max() + self._lower or 1.0
        low, high = size * np.array([EPS / self._limit, point.shape[-1]])
        return self._nearest(FROBENIUS, point, low, high)[0]

    def _mirror_step(
        self, frame: PositiveFrame, mirror: Mirror, target: Array, length: float
    ) -> tuple[Array, bool]:
        return self._nearest(mirror, target, *within_reach(frame.point))

    def _face(self, frame: PositiveFrame, gradient: Array) -> Face:
        return Face(self._contact(frame, gradient)[0].unpressed())

    def _inward(self, frame: PositiveFrame) -> Array:
        sizes = np.exp(np.linalg.slogdet(frame.point)[1] / frame.point.shape[-1])
        return frame.difference(self._inside(sizes, generic=True))

    def _rays(self, frame: PositiveFrame, gradient: Array) -> Iterator[Ray]:
        sizes = trace(frame.point)[..., None, None]
        if self._upper == math.inf:
            yield Ray(True, FAR * self._identity * (sizes == sizes.max()) * (sizes > FAR * FAR))
        if not self._lower:
            yield Ray(
                False, self._identity * (sizes == sizes.min()) * (sizes < 1 / FAR / FAR) * SHRINK
            )

    def _active(self, frame: PositiveFrame, gradient: Array) -> Active:
        contact, least, touches = self._contact(frame, gradient)
        pushes = contact.active()
        up, down = (trace(pushes[name][1]) for name in ("lower", "upper"))
        # The multiplier of λmax ≤ κ λmin. A bound that is active takes the rest of one push.
        shared = touches["limit"] * np.where(touches["upper"], up / self._limit, down)
        rates = {
            "limit": shared * least,
            "lower": up - self._limit * shared,
            "upper": down - shared,
        }
        return {name: (each, each * np.maximum(rates[name], 0)) for name, each in touches.items()}

    def _best_floors(
        self, frame: PositiveFrame, gradient: Array, sense: str
    ) -> tuple[Array, Array]:
        """For each copy, the τ whose interval has the largest bound, and that bound.

        The bound is linear in τ, or in log τ for geodesics, so only the two ends need a test.
        """
        values, axes = gram_eigh(adjoint(frame.factor))
        least = values.min(axis=-1)
        low = np.full_like(least, self._lower) if self._lower or sense != GEODESIC else least / FAR
        high = np.full_like(least, self._highest) if self._upper < math.inf else least * FAR
        ends = np.stack([low, np.minimum(high, 2 * least) if sense == NEAR else high])
        if sense == GEODESIC:
            weights = diagonal(adjoint(axes) @ gradient @ axes)
            falls = np.minimum(np.linalg.eigvalsh(gradient), 0).sum(axis=-1)
            to_floor = (weights * np.log(values / ends[..., None])).sum(axis=-1)
            bounds = to_floor - math.log(self._limit) * falls
        else:
            slopes = np.linalg.eigvalsh(frame.to_euclidean(gradient))
            rates = (slopes * np.where(slopes < 0, self._limit, 1)).sum(axis=-1)
            bounds = trace(gradient) - ends * rates
        return np.where(bounds[0] > bounds[1], *ends), bounds.max(axis=0)

    def _nearest(
        self, mirror: Mirror, target: Array, low: Array, high: Array
    ) -> tuple[Array, bool]:
        """Clip the eigenvalues to [τ, κτ], at the τ where the pushes at the two ends balance."""
        slopes, axes = eigh(target)
        low, high = (
            np.clip(end, self._lower, self._highest) + 0 * slopes[..., :1] for end in (low, high)
        )
        # The excess of the upward push rises with τ's slope, and is linear between these knots.
        ratio = mirror.slope(np.array(self._limit)) / mirror.slope(np.ones(()))
        ends = mirror.slope(low), mirror.slope(high)
        knots = np.sort(np.concatenate([*ends, slopes, slopes / ratio], axis=-1).clip(*ends))
        up = np.maximum(knots[..., None] - slopes[..., None, :], 0).sum(axis=-1)
        down = np.maximum(slopes[..., None, :] - ratio * knots[..., None], 0).sum(axis=-1)
        excess = up - self._limit * down
        after = (excess <= 0).sum(axis=-1, keepdims=True).clip(1, knots.shape[-1] - 1)
        a, b, at_a, at_b = (
            np.take_along_axis(each, i, -1) for each in (knots, excess) for i in (after - 1, after)
        )
        is_crossing = (at_a < 0) & (at_b > 0)
        rise = np.where(is_crossing, at_b - at_a, np.inf)
        root = a * (at_b / rise) - b * (at_a / rise)
        floor = mirror.invert(np.where(is_crossing, root, np.where(at_b > 0, a, b)), low, high)
        values = mirror.invert(slopes, floor, self._limit * floor)
        is_held = (slopes < mirror.slope(floor)) | (slopes > mirror.slope(self._limit * floor))
        return hermitian(compose(values, axes)), bool(is_held.any())

    def _inside(self, sizes: Array, generic: bool) -> Array:
        """Points well inside, as near to these multiples of the identity as may be."""
        margin = min(self._limit**0.5, 1.3)
        sizes = np.clip(sizes, self._lower * margin, self._upper / margin)[..., None, None]
        return sizes * (self._identity + 3 * (margin - 1) * scatter(self._identity, generic))

    def _contact(
        self, frame: PositiveFrame, gradient: Array
    ) -> tuple[Contact, Array, dict[str, Array]]:
        values, slack = np.linalg.eigvalsh(frame.point), 1 + touching(frame)
        least, largest = values[..., 0], values[..., -1]
        touches = {
            "limit": largest * slack >= self._limit * least,
            "lower": least <= self._lower * slack,
            "upper": largest * slack >= self._upper,
        }
        low = least * np.where(touches["limit"] | touches["lower"], 1, 0.5)
        high = largest * np.where(touches["limit"] | touches["upper"], 1, 2)
        interval = Interval(*(end[..., None, None] * self._identity for end in (low, high)))
        return Contact(interval, frame, gradient), least, touches


class ConditionBlock(MatrixBlock):
    """A change of τ comes with the change of X that suits it best, so the model stays diagonal."""

    def __init__(self, frame: PositiveFrame, limit: float, lowest: float, highest: float) -> None:
        """τ stays between ``lowest`` and ``highest``."""
        values = np.linalg.eigvalsh(stacked(frame.point))
        low, high = np.maximum(values[:, -1:] / limit, lowest), np.minimum(values[:, :1], highest)
        self._limit, self._floor = limit, np.sqrt(low) * np.sqrt(high)
        self._identity = np.eye(values.shape[-1], dtype=frame.point.dtype)
        lower = (self._floor[..., None] * self._identity).reshape(frame.point.shape)
        super().__init__(frame, Interval(lower, limit * lower))
        is_open = (highest > GROWTH * self._floor).any()
        self._reference = stacked(frame.point) if is_open else None
        self._limits = Limits(self._floor, np.array(lowest), np.array(highest), EPS * self._floor)
        Block.__init__(self, frame, (len(values), self.size + 1), [*self.sides, self._limits])

    def lift(self, move: Array) -> Array:
        return super().lift(move[:, :-1] + move[:, -1:] * self._partner)

    def pull(self, gradient: Array) -> Array:
        return self._with_floor(super().pull(gradient))

    def changes(self, move: Array) -> list[Array]:
        return [*self._scaled(self._moves(move)), self._limits.change(move[:, -1:])]

    def gather(self, changes: list[Array]) -> Array:
        slopes = self._slopes(changes)
        floor = sum(map(dots, slopes, self._rates)) + self._limits.gather(changes[-1])
        return np.hstack([slopes[0] - slopes[1], floor])

    def stiffness(self, move: Array) -> Array:
        return Block.stiffness(self, move)

    def settle(self, gradient: Array, weight: float) -> Callable[[], Array]:
        change, limit = super().settle(gradient, weight), self._limit
        below, above, *rest = map(self.packing.products, self.curvatures)
        cost, share = sum(rest), self.packing.pack(gram(np.linalg.inv(self.basis))) / self.diagonal
        self._partner = share * (below + limit * above)
        self._rates = (
            share * ((limit - 1) * above - cost),
            share * ((limit - 1) * below + limit * cost),
        )
        terms = below * self._rates[0] ** 2 + above * self._rates[1] ** 2 + cost * self._partner**2
        floor = terms.sum(axis=1, keepdims=True) + self._limits.curvature
        self.diagonal = np.hstack([self.diagonal, floor])

        def with_floor() -> (
            Array
        ):  # the cost does not see τ, so any old unknowns with that X will do
            own = change()
            columns = np.concatenate([own, own @ self._partner[..., None]], axis=-1)
            return np.pad(columns, [(0, 0), (0, 1), (0, 0)])

        return with_floor

    def drift(self) -> Array:
        return self._with_floor(super().drift())

    def curve(self, move: Array) -> Curve:
        slack, shape = self._slack(self._moves(move)[0]), self.frame.point.shape

        def at(t: float) -> Array:
            floors = (self._floor + t * move[:, -1:])[..., None] * self._identity
            return floors.reshape(shape) + slack(t)

        return at

    def advance(self, frame: Frame, move: Array) -> None:
        super().advance(frame, move)
        self._floor = self._limits.numbers(self._floor + move[:, -1:])

    def _moves(self, move: Array) -> list[Array]:
        """The changes of the two slacks."""
        pairs = zip((1, -1), self._rates, strict=True)
        return [sign * move[:, :-1] + move[:, -1:] * rate for sign, rate in pairs]

    def _with_floor(self, slopes: Array) -> Array:
        return np.hstack([slopes, dots(slopes, self._partner)])
