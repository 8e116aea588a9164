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
    gram_eigh,
    inner,
    norm,
    outer,
    svd,
)
from ...geometry.positive import PositiveFrame
from ...geometry.secants import SpectralLength
from ..projected import ProjectedSteps, ending_at
from .bounds import Interval
from .vertices import WhitenedInterval

#: A step dX has the length ‖X^(p-1)/2 dX X^(p-1)/2‖. Power 0 is the manifold's metric, which suits
#: likelihoods; 1 is Frobenius's, for least squares; 1/2 suits the Wasserstein distance.
_POWERS = (0.0, 0.5, 1.0)
#: No step multiplies or divides the point by more. This keeps loose bounds out of the arithmetic.
_REACH = 100.0
#: Thinner directions are stretched to this width, or the projection would not converge.
_THIN = 1e-3
#: A projection ends once its error is about this share of the step, or after so many rounds.
_INEXACTNESS = 0.2
_MAX_ROUNDS = 500


class IntervalSteps(ProjectedSteps):
    """Steps in whichever of three metrics has fitted the run's secants best."""

    def __init__(self, interval: Interval) -> None:
        self._interval = interval
        self._lengths = [SpectralLength() for _ in _POWERS]
        self._misfits = np.zeros(len(_POWERS))
        self._choice = 0
        self._linear = False
        self._inexactness = _INEXACTNESS
        self._uphill: Array | None = None
        self._last: tuple[PositiveFrame, Array] | None = None
        self._reference = 0.0
        # The upper bound's multiplier at the last step, and the map into its coordinates.
        self._multiplier: tuple[Array, Array] | None = None

    @property
    def rescaled(self) -> bool:
        return self._choice > 0

    def observe(self, frame: Frame, gradient: Vector) -> None:
        assert isinstance(frame, PositiveFrame)
        _, singular, self._axes = svd(frame.factor)
        self._reference = self._reference or float(singular.max())
        self._scales = singular / self._reference
        if self._uphill is not None:
            # If that step was refused, the projection's error cost more than the step could gain.
            factor = 1.5 if frame.point is self._uphill else 0.01
            self._inexactness = min(max(factor * self._inexactness, 1e-4), _INEXACTNESS)
        self._uphill = None
        if self._last is not None:
            origin, previous = self._last
            change = gradient - congruence(adjoint(origin.inverse @ frame.factor), previous)
            step = -frame.difference(origin.point)
            self._fit(congruence(self._axes, step), congruence(self._axes, change))
            self._linear = norm(change) < 1e-8 * norm(gradient) * min(norm(step), 1)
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
        if self._linear:  # the step would be endless, and its projection the linear vertex
            vertex = WhitenedInterval(self._interval, frame).linear_point(gradient)
            return frame.difference(vertex), ending_at(
                vertex, frame.chord(frame.difference(vertex))
            )
        outward, inward, widths, position = self._box(frame)
        slope = congruence(adjoint(outward), gradient)
        size = norm(widths)
        first = min(widths.size**0.5, size) / 2
        length = self._lengths[self._choice].at(norm(slope), first, 1e4 * size)
        if not length:
            return 0 * gradient, lambda t: frame.point

        multiplier = np.zeros_like(slope)
        if self._multiplier is not None:
            previous, earlier = self._multiplier
            multiplier = length * congruence(adjoint(earlier @ frame.factor @ outward), previous)
        end, multiplier = project_on_box(
            position - length * slope, widths, multiplier, position, self._inexactness
        )
        self._multiplier = multiplier / length, inward @ frame.inverse

        direction = congruence(outward, end - position)
        chord = frame.chord(direction)
        point = self._interval.clip(chord(1.0))
        self._uphill = point if inner(gradient, direction) >= 0 else None
        return direction, ending_at(point, chord)

    def _box(self, frame: PositiveFrame) -> tuple[Array, Array, Array, Array]:
        """Coordinates in which the metric is Frobenius's and the set is 0 ⪯ W ⪯ diag(widths).

        Returns the map from them to whitened vectors, the map back, the widths, and the present
        point's W. Flat directions get coordinates that move nothing.
        """
        scales = self._scales[..., None] ** _POWERS[self._choice]
        into, out_of = scales * self._axes, adjoint(self._axes / scales)
        lower = frame.inverse @ self._interval.lower_factor
        values, vectors = np.linalg.eigh(lower @ adjoint(lower))
        below = compose(1 - np.maximum(values, 1 / _REACH), into @ vectors)
        values, vectors = gram_eigh(adjoint(self._interval.upper_inverse @ frame.factor @ out_of))
        largest = scales[..., 0, :] ** 2
        above = compose(1 / np.maximum(values, 1 / (_REACH * largest)), vectors)
        above -= diagonal_matrix(scales[..., 0] ** 2)

        widths, vectors = np.linalg.eigh(below + above)
        wide = self._interval.wide & (widths > 64 * EPS * largest)
        widths = np.where(wide, widths, np.maximum(widths[..., -1:], EPS * largest))
        stretched = np.maximum(widths, _THIN * np.minimum(widths[..., -1:], largest))
        stretch = np.sqrt(stretched / widths)[..., None, :]
        vectors = vectors * wide[..., None, :]
        inward = adjoint(vectors * stretch)
        return out_of @ (vectors / stretch), inward @ into, stretched, congruence(inward, below)


def project_on_box(
    target: Array, widths: Array, multiplier: Array, start: Array, inexactness: float
) -> tuple[Array, Array]:
    """Nearly the nearest W to ``target`` with 0 ⪯ W ⪯ diag(widths), and exactly feasible.

    Accelerated ascent on the upper bound's multiplier, with restarts, until the error is the given
    share of the step from ``start``. Returns the multiplier too, to start the next call.
    """
    upper = diagonal_matrix(widths)
    scale = outer(np.sqrt(widths))
    # The last clip moves a thin direction's error into the wide ones.
    amplification = widths[..., -1:, None] / scale
    noise = 16 * EPS * (norm(target) + norm(widths))
    ahead, age = multiplier, 0
    for _ in range(_MAX_ROUNDS):
        point = clip_eigenvalues(target - ahead, 0)
        raised = clip_eigenvalues(ahead + point - upper, 0)
        ascent, momentum = raised - ahead, raised - multiplier
        multiplier = raised
        if norm(ascent * amplification) <= inexactness * norm(point - start) + noise:
            break
        age = age + 1 if inner(ascent, momentum) > 0 else 0
        ahead = multiplier + age / (age + 3) * momentum
    return scale * clip_eigenvalues(point / scale, 0, 1), multiplier
