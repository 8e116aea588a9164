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
    norm,
    outer,
)
from ...geometry.positive import PositiveFrame

#: No step multiplies or divides the point by more. This keeps loose bounds out of the arithmetic.
_REACH = 100.0
#: Thinner directions are stretched to this width, or the projection would not converge.
_THIN = 1e-3

#: The most rounds of ascent in one projection.
_MOST_ROUNDS = 500
#: An upper side that is only the reach deserves no more than these.
_FEW_ROUNDS = 1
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
        self._rounds = _FEW_ROUNDS if interval.upper is None else _MOST_ROUNDS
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
        given share of the step. Returns the multiplier too, to start the next call.
        """
        upper, scale = diagonal_matrix(self.widths), outer(np.sqrt(self.widths))
        # The last clip moves a thin direction's error into the wide ones.
        amplification = self.widths[..., -1:, None] / scale
        noise = 16 * EPS * (norm(target) + norm(self.widths))
        ahead, age = multiplier, 0
        for _ in range(self._rounds):
            point = clip_eigenvalues(target - ahead, 0)
            raised = clip_eigenvalues(ahead + point - upper, 0)
            ascent, momentum, multiplier = raised - ahead, raised - multiplier, raised
            if norm(ascent * amplification) <= inexactness * norm(point - self.position) + noise:
                break
            age = age + 1 if inner(ascent, momentum) > 0 else 0
            ahead = multiplier + age / (age + 3) * momentum
        return scale * clip_eigenvalues(point / scale, 0, 1), multiplier


def _room_below(interval: Interval, frame: PositiveFrame, into: Array) -> Array:
    """Only the room that is left gets clipped, so a bound that is active stays just as it is."""
    floor = np.zeros_like(frame.point)
    if interval.lower is not None:
        floor = gram(frame.inverse @ interval.lower_factor)
    clearance = _CLEARANCE * floor.shape[-1]
    if clearance * frame.resolution / EPS > 1e-2:
        floor = floor + clearance * compose(diagonal(frame.point), frame.inverse)
    values, vectors = eigh(floor)
    return compose(1 - np.clip(values, 1 / _REACH, 1), into @ vectors)


def _room_above(
    interval: Interval, frame: PositiveFrame, into: Array, least: Array, largest: Array
) -> Array:
    if interval.upper is None:
        return diagonal_matrix(_REACH * largest * np.ones(into.shape[:-1]))
    values, vectors = gram_eigh(adjoint(interval.upper_inverse @ frame.factor))
    room = np.maximum(1 / np.maximum(values, least / largest / _REACH) - 1, 0)
    room, vectors = gram_eigh(into @ vectors * np.sqrt(room)[..., None, :])
    return compose(np.minimum(room, _REACH * largest), vectors)
