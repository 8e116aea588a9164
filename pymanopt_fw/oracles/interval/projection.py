"""An interval near a point, in coordinates where it can be projected on."""

import numpy as np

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
    inner,
    is_positive_definite,
    norm,
    outer,
    outer_sum,
)
from ...geometry.positive import PositiveFrame

#: No step multiplies or divides the point by more. This keeps loose bounds out of the arithmetic.
_REACH = 100.0
#: Thinner directions are stretched to this width, or the projection would not converge.
_THIN = 1e-3

#: The projection's most Newton steps; the most rounds of ascent in each; and the exact rounds after
#: a step that fails.
_MAX_NEWTON_STEPS, _MAX_ROUNDS, _RETREAT = 30, 50, 10
#: Rounds on the clips' derivatives need no decomposition, so they go on to this share of the
#: allowed error.
_AIM = 0.3
#: Steps keep the least eigenvalue of the correlations above this times n, clear of rounding.
_CLEARANCE = 16 * EPS


class Neighbourhood:
    """Coordinates in which a metric is Frobenius's and the set is 0 ⪯ W ⪯ diag(widths).

    Flat directions get coordinates that move nothing.

    Args:
        axes: With ``scales``, which descend, the metric: a whitened vector V has the length
            ‖E axes V axes* E‖, where E = diag(scales).

    Attributes:
        outward: The congruence that takes a move of W to a whitened vector.
        inward: The one that takes it back.
        position: The frame's point, as a W.
    """

    def __init__(
        self, interval: Interval, frame: PositiveFrame, axes: Array, scales: Array
    ) -> None:
        into, out_of = scales[..., None] * axes, adjoint(axes / scales[..., None])
        largest, least = scales[..., :1] ** 2, scales[..., -1:] ** 2
        below = _room_below(interval, frame, into)
        above = _room_above(interval, frame, into, least, largest)

        widths, vectors = eigh(below + above)
        wide = interval.wide & (widths > 64 * EPS * largest)
        widths = np.where(wide, widths, np.maximum(widths[..., -1:], EPS * largest))
        self.widths = np.maximum(widths, _THIN * np.minimum(widths[..., -1:], largest))
        stretch = np.sqrt(self.widths / widths)[..., None, :]
        vectors = vectors * wide[..., None, :]
        inward = adjoint(vectors * stretch)
        self.outward, self.inward = out_of @ (vectors / stretch), inward @ into
        self.position = congruence(inward, below)

    def project(self, target: Array, multiplier: Array, inexactness: float) -> tuple[Array, Array]:
        """Nearly the nearest W to ``target``, and exactly feasible.

        Accelerated ascent on the upper bound's multiplier, with restarts, until the error is the
        given share of the step. Most rounds use the derivatives of the two clips in their place,
        which makes a Newton step of them, for no decomposition. Returns the multiplier too, to
        start the next call.
        """
        upper, scale = diagonal_matrix(self.widths), outer(np.sqrt(self.widths))
        # The last clip moves a thin direction's error into the wide ones.
        amplification = self.widths[..., -1:, None] / scale
        noise = 16 * EPS * (norm(target) + norm(self.widths))
        below, above, least = _PositivePart(), _PositivePart(), np.inf

        def ascend(
            multiplier: Array, rounds: int, exact: bool, aim: float
        ) -> tuple[Array, Array, float]:
            ahead, age = multiplier, 0
            for _ in range(rounds):
                point = below(target - ahead, exact)
                raised = above(ahead + point - upper, exact)
                ascent, momentum, multiplier = raised - ahead, raised - multiplier, raised
                error = norm(ascent * amplification) / (
                    inexactness * norm(point - self.position) + noise
                )
                if error <= aim:
                    break
                age = age + 1 if inner(ascent, momentum) > 0 else 0
                ahead = multiplier + age / (age + 3) * momentum
            return point, multiplier, error

        best, rounds = multiplier, 1
        for _ in range(_MAX_NEWTON_STEPS):
            point, multiplier, error = ascend(multiplier, rounds, True, 1.0)
            if error <= 1:
                break
            if error > 2 * least and rounds == 1:  # the derivatives misled, so climb without them
                multiplier, rounds = best, _RETREAT
                continue
            best, least, rounds = multiplier, error, 1
            point, multiplier, error = ascend(best, _MAX_ROUNDS, False, _AIM)
            # What the derivatives miss is of second order in the change.
            missed = amplification.max() * norm(multiplier - best) ** 2 / self.widths.min()
            if error + missed / (inexactness * norm(point - self.position) + noise) <= 1:
                break
        return scale * clip_eigenvalues(point / scale, 0, 1), multiplier


class _PositivePart:
    """Drops a matrix's negative eigenvalues, or applies the last exact call's derivative."""

    def __call__(self, matrix: Array, exact: bool) -> Array:
        if exact:
            self._values, self._axes = eigh(matrix)
            self._weights: Array | None = None
            return compose(np.maximum(self._values, 0), self._axes)
        if self._weights is None:
            values, self._back = self._values, np.ascontiguousarray(adjoint(self._axes))
            self._weights = outer_sum(np.maximum(values, 0)) / (outer_sum(np.abs(values)) + 1e-300)
        return self._axes @ (self._weights * (self._back @ matrix @ self._axes)) @ self._back


def _room_below(interval: Interval, frame: PositiveFrame, into: Array) -> Array:
    """Only the room that is left gets clipped, so a bound that is active stays just as it is."""
    floor = np.zeros_like(frame.point)
    if interval.lower is not None:
        floor = gram(frame.inverse @ interval.lower_factor)
    clearance = _CLEARANCE * floor.shape[-1]
    rounding = clearance * frame.resolution / EPS
    if rounding > 1e-2:
        floor = floor + clearance * compose(diagonal(frame.point), frame.inverse)
    identity = np.eye(floor.shape[-1])
    if rounding < 1e-8 and is_positive_definite(floor - identity / _REACH):
        return congruence(into, identity - floor)
    values, vectors = eigh(floor)
    return compose(1 - np.clip(values, 1 / _REACH, 1), into @ vectors)


def _room_above(
    interval: Interval, frame: PositiveFrame, into: Array, least: Array, largest: Array
) -> Array:
    if interval.upper is None:
        return diagonal_matrix(_REACH * largest * np.ones(into.shape[:-1]))
    ceiling = gram(frame.inverse @ interval.upper_factor)
    if (diagonal(ceiling).sum(axis=-1) < _REACH * ceiling.shape[-1]).all():
        return congruence(into, ceiling - np.eye(ceiling.shape[-1]))
    values, vectors = gram_eigh(adjoint(interval.upper_inverse @ frame.factor))
    room = np.maximum(1 / np.maximum(values, least / largest / _REACH) - 1, 0)
    if room.max() <= _REACH:
        return compose(room, into @ vectors)
    room, vectors = gram_eigh(into @ vectors * np.sqrt(room)[..., None, :])
    return compose(np.minimum(room, _REACH * largest), vectors)
