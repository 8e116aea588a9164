"""Projected gradient steps within an interval."""

import numpy as np

from ...geometry.frame import Curve, Frame, Vector
from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    clip_eigenvalues,
    compose,
    congruence,
    diagonal_matrix,
    inner,
    norm,
    outer,
)
from ...geometry.positive import PositiveFrame
from ..projected import SpectralLength, ending_at
from .bounds import Interval

#: A step dX has the length ‖X^(p-1)/2 dX X^(p-1)/2‖. Power 0 is the manifold's metric, which suits
#: likelihoods; 1 is Frobenius's, for least squares; 1/2 suits the Wasserstein distance.
_POWERS = (0.0, 0.5, 1.0)
#: No step multiplies or divides the point by more. This keeps loose bounds out of the arithmetic.
_REACH = 100.0
#: Thinner directions are stretched to this width, or the projection would not converge.
_THIN = 1e-4
_MAX_ROUNDS = 200
_ETA = 3e-3


class IntervalSteps:
    """Steps in whichever of three metrics has fitted the run's secants best."""

    def __init__(self, interval: Interval) -> None:
        self._interval = interval
        self._lengths = [SpectralLength() for _ in _POWERS]
        self._misfits = np.zeros(len(_POWERS))
        self._choice = 0
        self._last: tuple[PositiveFrame, Array] | None = None
        self._reference = 0.0
        # The upper bound's multiplier at the last step, and the map into its coordinates.
        self._multiplier: tuple[Array, Array] | None = None

    @property
    def rescaled(self) -> bool:
        return self._choice > 0

    def observe(self, frame: Frame, gradient: Vector) -> None:
        assert isinstance(frame, PositiveFrame)
        _, singular, self._axes = np.linalg.svd(frame.factor)
        self._reference = self._reference or float(singular.max())
        self._scales = singular / self._reference
        if self._last is not None:
            origin, previous = self._last
            change = gradient - congruence(adjoint(origin.inverse @ frame.factor), previous)
            step = -frame.difference(origin.point)
            self._fit(congruence(self._axes, step), congruence(self._axes, change))
        self._last = frame, gradient

    def _fit(self, step: Array, change: Array) -> None:
        sy = inner(step, change)
        spread = (self._scales.max(axis=-1) / self._scales.min(axis=-1)).max()
        usable = [spread**power < 1e5 for power in _POWERS]
        for i, power in enumerate(_POWERS):
            weights = outer(self._scales**power)
            ss, yy = norm(step * weights) ** 2, norm(change / weights) ** 2
            self._lengths[i].update(ss, sy, yy)
            if sy > 0 and ss > 0 and yy > 0:
                # Minus the log of the squared cosine: zero if the Hessian is this metric.
                self._misfits[i] = 0.7 * self._misfits[i] + np.log((ss / sy) * (yy / sy))
        scores = np.where(usable, self._misfits, np.inf)
        scores[0] = 0.8 * scores[0] - 1e-3
        self._choice = int(scores.argmin())

    def propose(self) -> tuple[Vector, Curve]:
        assert self._last is not None
        frame, gradient = self._last
        below, above = self._room(frame)
        outward, inward, widths = self._box(below + above)
        position, slope = congruence(inward, below), congruence(adjoint(outward), gradient)
        size = norm(widths)
        first = min(1.0, size) * frame.point.shape[-1] ** 0.25
        length = self._lengths[self._choice].at(norm(slope), first, 1e4 * size)
        if not length:
            return 0 * gradient, lambda t: frame.point

        multiplier = np.zeros_like(slope)
        if self._multiplier is not None:
            previous, earlier = self._multiplier
            multiplier = length * congruence(adjoint(earlier @ frame.factor @ outward), previous)
        end, multiplier = project_on_box(position - length * slope, widths, multiplier, position)
        self._multiplier = multiplier / length, inward @ frame.inverse

        direction = congruence(outward, end - position)
        chord = frame.chord(direction)
        return direction, ending_at(self._interval.clip(chord(1.0)), chord)

    def _room(self, frame: PositiveFrame) -> tuple[Array, Array]:
        """How far the whitened point may move down, and up."""
        lower = frame.inverse @ self._interval.lower_factor
        values, vectors = np.linalg.eigh(lower @ adjoint(lower))
        below = compose(1 - np.maximum(values, 1 / _REACH), vectors)
        upper = self._interval.upper_inverse @ frame.factor
        values, vectors = np.linalg.eigh(adjoint(upper) @ upper)
        return below, compose(1 / np.maximum(values, 1 / _REACH) - 1, vectors)

    def _box(self, room: Array) -> tuple[Array, Array, Array]:
        """Coordinates in which the metric is Frobenius's and the set is 0 ⪯ W ⪯ diag(widths).

        Returns the map from them to whitened vectors, the map back, and the widths. Flat
        directions get coordinates that move nothing.
        """
        widths, vectors = np.linalg.eigh(room)
        wide = self._interval.wide & (widths > 64 * EPS)
        widths = np.where(wide, widths, np.maximum(widths[..., -1:], EPS))
        vectors = vectors * wide[..., None, :]
        roots = np.sqrt(widths)[..., None, :]
        outward, inward = vectors * roots, vectors / roots
        scales = np.sqrt(np.maximum(widths, _THIN * np.minimum(widths[..., -1:], 1)))
        if power := _POWERS[self._choice]:
            metric = (
                self._scales[..., None] ** power * (self._axes @ vectors) * scales[..., None, :]
            )
            idle = diagonal_matrix(~wide * np.abs(metric).max(initial=EPS))
            _, scales, turn = np.linalg.svd(np.concatenate([metric, idle], axis=-2), False)
            outward, inward = outward @ adjoint(turn), inward @ adjoint(turn)
        return outward / scales[..., None, :], adjoint(inward * scales[..., None, :]), scales**2


def project_on_box(
    target: Array, widths: Array, multiplier: Array, start: Array
) -> tuple[Array, Array]:
    """Nearly the nearest W to ``target`` with 0 ⪯ W ⪯ diag(widths), and exactly feasible.

    Accelerated ascent on the upper bound's multiplier, with restarts, until the error is a small
    share of the step from ``start``. Returns the multiplier too, to start the next call.
    """
    upper = diagonal_matrix(widths)
    noise = 16 * EPS * (norm(target) + norm(widths))
    ahead, age = multiplier, 0
    for _ in range(_MAX_ROUNDS):
        point = clip_eigenvalues(target - ahead, 0)
        raised = clip_eigenvalues(ahead + point - upper, 0)
        ascent, momentum = raised - ahead, raised - multiplier
        multiplier = raised
        if norm(ascent) <= _ETA * norm(point - start) + noise:
            break
        age = age + 1 if inner(ascent, momentum) > 0 else 0
        ahead = multiplier + age / (age + 3) * momentum
    scale = outer(np.sqrt(widths))
    return scale * clip_eigenvalues(point / scale, 0, 1), multiplier
