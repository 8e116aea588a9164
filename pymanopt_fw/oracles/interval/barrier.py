"""The inside of an interval, for Newton steps."""

import numpy as np

from ...geometry.frame import Curve, Frame
from ...geometry.interval import Interval
from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    clip_eigenvalues,
    compose,
    congruence,
    diagonal,
    diagonal_matrix,
    eigh,
    gram,
    gram_eigh,
    stacked,
    trace,
)
from ...geometry.positive import PositiveFrame
from ..barrier import Barrier
from ..slacks import MatrixSlacks, Stride
from .starts import scatter

#: An upper bound this many times the point no longer holds the barrier's push.
_WIDE_OPEN = 1e6
#: The push is resisted only once the point has grown by this factor, since the cost may want that.
_GROWN = 100.0


def toward_middle(interval: Interval, frame: PositiveFrame) -> Array:
    """The chord to a point halfway across, with the far side at twice the point or nearer."""
    below, identity = frame.coordinates(frame.point - interval.floor), np.eye(frame.point.shape[-1])
    above = identity
    if interval.upper is not None:
        room, axes = _room_above(interval, frame)
        above = compose(np.minimum(room, 1), axes)
    widths, axes = eigh(below + above)
    root = axes * np.sqrt(np.maximum(widths, 0))[..., None, :]
    return congruence(root, identity / 2 + scatter(below, generic=True)) - below


def interval_slacks(interval: Interval, frame: PositiveFrame) -> MatrixSlacks:
    """The slacks at a point. Each gets a few roundings of the point more, so as not to be zero."""
    basis, inverse, slacks = frame.factor, frame.inverse, []
    if interval.upper is not None:
        room, axes = _room_above(interval, frame)
        basis, inverse, slacks = basis @ axes, adjoint(axes) @ inverse, [diagonal_matrix(room)]
    slacks.insert(0, clip_eigenvalues(congruence(inverse, frame.point - interval.floor), 0))
    margin = compose(8 * EPS * basis.shape[-1] * diagonal(frame.point), inverse)
    factors = [stacked(np.linalg.cholesky(slack + margin)) for slack in slacks]
    return MatrixSlacks(stacked(basis), factors)


class IntervalBarrier(Barrier):
    """-log det(X - L) - log det(U - X)."""

    def __init__(self, interval: Interval, frame: PositiveFrame) -> None:
        self._interval, self._slacks = interval, interval_slacks(interval, frame)
        self._packing, self.order = self._slacks.packing, self._slacks.order
        self._first_size = trace(stacked(frame.point))
        self._has_grown = np.zeros(self._first_size.shape, bool)
        self._settle(frame)

    def lift(self, move: Array) -> Array:
        whitened = congruence(self._whitened, self._packing.unpack(move))
        return whitened.reshape(self.frame.point.shape)

    def pull(self, gradient: Array) -> Array:
        return self._packing.pack(congruence(adjoint(self._whitened), stacked(gradient)))

    def ratios(self, move: Array) -> Array:
        return self._slacks.ratios([move, -move]).ravel()

    def bend(self, move: Array, weight: float) -> Array:
        lower, *upper = self._slacks.bends([move, -move], weight)
        return lower - sum(upper)

    def curve(self, move: Array) -> Curve:
        # Built up from the lower bound, so that rounding at a larger point does not linger.
        interval, shape = self._interval, self.frame.point.shape
        return lambda t: interval.clip(interval.floor + self._slacks.first(t * move).reshape(shape))

    def weigh(self, weight: float) -> None:
        self._slacks.weigh(weight)
        self._settle(self.frame)

    def advance(self, frame: Frame, move: Array, stride: Stride) -> Array:
        turn = self._slacks.advance([move, -move], stride)
        self.is_dual_feasible = self._slacks.is_dual_feasible
        self._settle(frame)
        return self._packing.congruence(turn)

    def _settle(self, frame: Frame) -> None:
        assert isinstance(frame, PositiveFrame)
        self.frame, basis = frame, self._slacks.basis
        self._whitened = stacked(frame.inverse) @ basis
        below, *above = self._slacks.slopes
        self.slope, self.curvature = below - sum(above), np.sum(self._slacks.curvatures, axis=0)
        size, upper = trace(stacked(frame.point)), self._interval.upper
        is_open = upper is None or trace(stacked(upper)) > _WIDE_OPEN * size
        self._has_grown |= size > _GROWN * self._first_size  # for good, or the steps could circle
        damping = ((is_open & self._has_grown) * basis.shape[-1] / size)[:, None]
        self.drift = damping * self._packing.pack(gram(adjoint(basis)))


def _room_above(interval: Interval, frame: PositiveFrame) -> tuple[Array, Array]:
    """Eigenvalues and vectors of U′ - I. By way of the inverse, the small ones stay exact."""
    values, axes = gram_eigh(adjoint(interval.upper_inverse @ frame.factor))
    return np.maximum(1 / np.maximum(values, 1e-200) - 1, 0), axes
