"""A model V ↦ PVP of the Hessian on matrices. It is exact for least squares and for log det."""

from collections.abc import Generator

import numpy as np

from ..geometry.frame import fixed_rng
from ..geometry.matrices import (
    Array,
    adjoint,
    compose,
    congruence,
    eigh,
    gram,
    invert_lower,
    stacked,
    trace,
)
from ..geometry.positive import PositiveFrame
from .block import Fit

#: At first, rounds go on until one changes P's shape by less than this factor. Then one will do.
_CLOSE_ENOUGH, _MOST_ROUNDS = 10.0, 6
#: One round changes no eigenvalue by more than this factor.
_MOST_CHANGE = 100.0
#: Two probes are noisy, so each update of an eigenvalue's logarithm is shrunk by this share of
#: itself,
_SHRINK = 0.6
#: but by no more than this.
_NOISE = 0.5
#: Where the cost is flat, P follows this share of the barrier's curvature well inside.
_FLOOR = 1e-4


class Kronecker:
    """P = RR* for each copy, fitted so that the Hessian looks like the identity in P's metric."""

    def __init__(self, frame: PositiveFrame) -> None:
        self.root, self._inverse = adjoint(stacked(frame.inverse)), adjoint(stacked(frame.factor))
        self._rng, self._rounds = fixed_rng("model"), _MOST_ROUNDS
        self._first = stacked(frame.point)

    def fit(self, frame: PositiveFrame, weight: float) -> Fit:
        inside = invert_lower(np.linalg.cholesky(self._first + stacked(frame.point)))
        rounds, self._rounds = self._rounds, 1
        for _ in range(rounds):
            floor = gram(self._inverse @ adjoint(inside)) * (_FLOOR * weight) ** 0.5
            if (yield from self._improve(frame, floor)) < _CLOSE_ENOUGH:
                break

    def inverse(self) -> Array:
        return gram(adjoint(self._inverse))

    def _improve(self, frame: PositiveFrame, floor: Array) -> Generator[Array, Array, float]:
        """If the Hessian were Q·Q in that metric, ΣY² would be near Q ΣE² Q. So solve for Q.

        Returns:
            How far the model was off: the spread of Q's eigenvalues, for the typical copy.
        """
        whiten = stacked(frame.inverse) @ adjoint(self._inverse)
        probes = images = np.zeros_like(whiten)
        for _ in range(2):
            probe = stacked(frame.random_vector(self._rng))
            vector = congruence(whiten, probe)
            image = stacked((yield vector.reshape(frame.point.shape)))
            image = congruence(adjoint(whiten), image) + floor @ probe @ floor
            probes, images = probes + probe @ probe, images + image @ image
        size = (trace(images) / trace(probes))[:, None, None]
        if not (np.isfinite(size) & (size > 0)).all():
            raise np.linalg.LinAlgError("The Hessian has overflowed.")
        factor = np.linalg.cholesky(probes)
        values, axes = eigh(congruence(adjoint(factor), images / size))
        shape = compose(np.sqrt(np.abs(values)), adjoint(invert_lower(factor)) @ axes)
        values, axes = eigh(shape)
        logs = np.log(np.clip(values, 1 / _MOST_CHANGE, _MOST_CHANGE))
        spread = float(np.exp(np.median(np.ptp(logs, axis=-1))))
        logs -= np.clip(_SHRINK * logs, -_NOISE, _NOISE)
        roots = np.exp(logs / 2)[:, None] * size**0.125
        self.root, self._inverse = self.root @ (axes * roots), adjoint(axes / roots) @ self._inverse
        return spread
