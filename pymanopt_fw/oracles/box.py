"""Limits on each entry."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean, Positive
from pymanopt.manifolds.manifold import Manifold
from scipy.optimize import Bounds

from ..geometry.frame import EntriesFrame, FlatFrame, fixed_rng
from ..geometry.manifolds import is_a, point_shape
from ..geometry.matrices import EPS, Array
from ..inputs import brief, check_pairing, listed, read_array
from ..interior.vectors import BoxBlock
from .adapter import ProjectingOracle, shown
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

BoxFrame = FlatFrame | EntriesFrame

#: An entry touches a limit within this share of its length.
_TOUCHING = 1e-7
#: Within this share, a limit that the gradient presses on leaves no room for a step.
_HELD = 1e-3
#: An entry this far from 1, or in a flat space this large, may be on its way out.
_EXTREME = 1e6


def _with_scipy_forms(init: Callable[..., None]) -> Callable[..., None]:
    """Unpack a lone argument. ``init`` cannot: it sees no difference from ``(lower, None)``."""

    @functools.wraps(init)
    def unpacking(self: Any, *limits: Any, **named: Any) -> None:
        init(self, *(_unpack(*limits) if len(limits) == 1 and not named else limits), **named)

    return unpacking


def _unpack(value: Any) -> tuple[Any, Any]:
    if isinstance(value := listed(value), Bounds):
        return value.lb, value.ub
    if isinstance(value, list | tuple) and value:
        if all(isinstance(item, tuple) and len(item) == 2 for item in value):
            return [low for low, _ in value], [high for _, high in value]
        if isinstance(value, tuple) and len(value) == 2:
            raise ValueError(
                "lower is a lone tuple of two, which could be two lower limits or (low, high). "
                "Write BoxOracle(low, high), or BoxOracle(lower=...)."
            )
    return value, None


class BoxOracle(ProjectingOracle):
    """The arrays with ``lower <= x <= upper`` in every entry.

    Serves ``Euclidean`` and ``Positive``, with a rigorous gap bound. ``project`` clips the entries.

    SciPy's forms may be given as the only argument, without a keyword: a ``Bounds``, or a list of
    ``(low, high)`` tuples. Any other lone list or array is ``lower``.

    Args:
        lower: A number, or an array that broadcasts to the point's shape. ``None`` or minus
            infinity is no limit, for one entry or for all; so is 0 on ``Positive``.
        upper: Likewise. Where it equals ``lower``, the entry is fixed.
    """

    @_with_scipy_forms
    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        lower, upper = listed(lower), listed(upper)
        check_pairing(None, lower=lower, upper=upper)
        self._lower, self._upper = _read(lower, "lower", -np.inf), _read(upper, "upper", np.inf)
        try:
            crossed = np.argwhere(np.atleast_1d(self._lower > self._upper))
        except ValueError:
            raise ValueError(
                f"lower has shape {self._lower.shape}, but upper has shape {self._upper.shape}. "
                "Make the sizes agree."
            ) from None
        if len(crossed):
            raise ValueError(
                f"lower exceeds upper at entry {crossed[0].tolist()}, so the box is empty. "
                "Make lower at most upper in every entry."
            )

    def __repr__(self) -> str:
        return f"BoxOracle({shown(self._lower)}, {shown(self._upper)})"

    def _likeness(self) -> Hashable:
        return True

    def _stacked(self, oracles: Sequence[Self], manifold: Manifold) -> Self:
        shape = point_shape(manifold) or ()
        lower = [_fit(each._lower, "lower", shape) for each in oracles]
        return type(self)(lower, [_fit(each._upper, "upper", shape) for each in oracles])

    def _set(self, manifold: Manifold) -> Set:
        shape = point_shape(manifold)
        if shape is None or not is_a(manifold, Euclidean, Positive):
            raise ValueError(
                f"BoxOracle needs a Euclidean or Positive manifold, but the manifold is: "
                f"{brief(manifold)}. For limits on a matrix's entries, use CvxpyOracle."
            )
        lower, upper = _fit(self._lower, "lower", shape), _fit(self._upper, "upper", shape)
        if is_a(manifold, Euclidean):
            return _Box(manifold, lower, upper, positive=False)
        if upper.min() <= 0:
            raise ValueError(
                f"upper has the entry {upper.min():g}, but the manifold's entries are positive. "
                "Make upper positive."
            )
        return _Box(manifold, np.maximum(lower, 0), upper, positive=True)


def _read(value: ArrayLike | None, name: str, open_side: float) -> Array:
    if isinstance(value, Bounds):
        raise ValueError(
            f"{name} is a Bounds, which holds both limits. Pass it alone: BoxOracle(bounds)."
        )
    array = read_array(value, name, missing=open_side)
    if array.dtype.kind == "c" or np.isnan(array).any() or (array == -open_side).any():
        raise ValueError(
            f"{name} holds NaN, {-open_side} or a complex number. Give real limits, with "
            f"None or {open_side} for an entry that has none."
        )
    return array.astype(float)


def _fit(limit: Array, name: str, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(limit, shape)
    except ValueError:
        pairs = " Pass (low, high) pairs alone, as a list of tuples." * (limit.shape[1:] == (2,))
        raise ValueError(
            f"{name} has shape {limit.shape}, but the manifold's points have shape {shape}. "
            f"Give a number, or an array that broadcasts to that.{pairs}"
        ) from None


class _Box(Set[BoxFrame]):
    def __init__(self, manifold: Manifold, lower: Array, upper: Array, positive: bool) -> None:
        super().__init__(manifold)
        self._lower, self._upper = self.limits = lower, upper
        self._positive = positive
        self._open = lower == (0 if positive else -np.inf), upper == np.inf
        self.geometries = (GEODESIC, EUCLIDEAN) if positive else (EUCLIDEAN, GEODESIC)
        self.projection = Projection(self._clip, is_strict=True)
        self.cones = Cones(lambda frame: BoxBlock(frame, lower, upper), self._inward)
        self.boundary = Boundary(self._active, self._face)
        self.starts = Starts(self._levels, self.start)
        self.shortcuts = Shortcuts(self._bound)
        self.rays = self._rays if np.any(self._open) else None
        if positive:
            self.extent = lambda frame: float(frame.coordinates(frame.point - lower).max())

    def vertex(self, frame: BoxFrame, gradient: Array, geometry: str) -> Answer:
        end = self._corner(frame, gradient, geometry)
        if not self._positive:
            end = _within(frame, end, FAR * FAR)  # all that a step could use
        way = frame.log(end) if geometry == GEODESIC else frame.difference(end)
        return Answer.of(frame, gradient, end, way)

    def _bound(self, frame: BoxFrame, gradient: Array, sense: str) -> float:
        end = self._corner(frame, gradient, sense)
        if sense == GEODESIC:
            return abs(frame.inner(gradient, frame.log(end)))
        if self._positive:
            end = np.where(self._open[0] & (gradient > 0), 0, end)
        if sense == NEAR:
            end = _within(frame, end, 1.0)
        return abs(frame.inner(gradient, frame.difference(end)))

    def _levels(self) -> tuple[float, float] | None:
        with np.errstate(divide="ignore"):
            low, high = np.log([self._lower.min(), self._upper.max()]) if self._positive else (0, 0)
        if self._positive:
            wide = high - low > math.log(LOOSE)
            return (max(low, -OPEN_RANGE), min(high, OPEN_RANGE)) if wide else None
        width = (self._upper - self._lower).max()
        least = np.abs(self._clip(np.zeros(1))).min()  # a box about zero suits any scale
        return (-OPEN_RANGE, min(math.log(width), OPEN_RANGE)) if width > LOOSE * least else None

    def start(self, level: float | None = None) -> Array:
        """As near to zero, or on ``Positive`` to exp(level), as a margin from the limits allows."""
        lower, upper = self._lower, self._upper
        shift = fixed_rng("scatter").uniform(-0.4, 0.4, lower.shape)
        with np.errstate(divide="ignore"):
            lower, upper = (np.log(lower), np.log(upper)) if self._positive else (lower, upper)
        scale = 1.0 if self._positive or level is None else math.exp(level)
        margin = (upper - lower) / 2
        margin = np.where(np.isinf(margin) | (level is not None), np.minimum(margin, scale), margin)
        middle = np.clip((level or 0.0) * self._positive, lower + margin, upper - margin)
        point = middle + shift * np.minimum(margin, scale if self._positive else np.inf)
        return self._clip(np.exp(point) if self._positive else point)

    def violation(self, point: Array) -> str | None:
        excess = np.maximum(self._lower - point, point - self._upper)
        if not excess.max() > 0:
            return None
        index = np.unravel_index(excess.argmax(), excess.shape)
        side = "above the upper" if point[index] > self._upper[index] else "below the lower"
        return f"its entry {list(map(int, index))} is {side} limit by {excess.max():.3g}"

    def _clip(self, point: Array) -> Array:
        return np.clip(point, self._lower, self._upper)

    def _face(self, frame: BoxFrame, gradient: Array) -> Face:
        low, high = self._touches(frame, _HELD)
        free = ~((low & (gradient > 0)) | (high & (gradient < 0)) | (low & high))
        return Face(lambda vector: free * vector)

    def _inward(self, frame: BoxFrame) -> Array:
        ends = (_within(frame, side, 1.0) for side in (self._lower, self._upper))
        return frame.difference(sum(ends) / 2)

    def _rays(self, frame: BoxFrame, gradient: Array) -> Iterator[Ray]:
        point = frame.point
        large = (self._open[1] & (point > _EXTREME)) | (self._open[0] & (point < -_EXTREME))
        small = self._open[0] & self._positive & (point < 1 / _EXTREME)
        for outward, chosen in (True, large), (False, small):
            if chosen.any():
                sizes = np.where(chosen, np.abs(point), np.nan)
                extreme = sizes == (np.nanmax if outward else np.nanmin)(sizes)
                yield Ray(
                    outward, frame.coordinates(extreme * point * (FAR if outward else SHRINK))
                )

    def _active(self, frame: BoxFrame, gradient: Array) -> Active:
        slopes = frame.coordinates(gradient)  # the Euclidean gradient
        sides = zip(("lower", "upper"), self._touches(frame), (slopes, -slopes), strict=True)
        return {name: (touches, touches * np.maximum(push, 0)) for name, touches, push in sides}

    def _corner(self, frame: BoxFrame, gradient: Array, sense: str) -> Array:
        point = frame.point
        reach = FAR * (point.max() if self._positive else frame.lengths)
        low, high = point - reach, point + reach
        if self._positive:
            low, high = point / FAR, point * FAR if sense == GEODESIC else high
        low = np.where(self._open[0], low, self._lower)
        high = np.where(self._open[1], high, self._upper)
        return np.where(gradient > 0, low, np.where(gradient < 0, high, point))

    def _touches(self, frame: BoxFrame, share: float = _TOUCHING) -> tuple[Array, Array]:
        point, lengths = frame.point, np.minimum(frame.lengths, self._upper - self._lower)
        slack = share * lengths + 16 * EPS * np.abs(point)
        return point - self._lower <= slack, self._upper - point <= slack


def _within(frame: BoxFrame, point: Array, count: float) -> Array:
    """The nearest point that is at most so many of the frame's lengths away."""
    return np.clip(point, frame.point - count * frame.lengths, frame.point + count * frame.lengths)
