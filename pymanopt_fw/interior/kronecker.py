"""A model V ↦ PVP of the Hessian on matrices. It is exact for least squares and for log det."""

from collections.abc import Generator

import numpy as np

from ..geometry.frame import fixed_rng, gaussian_like
from ..geometry.matrices import (
    Array,
    adjoint,
    compose,
    congruence,
    eigh,
    gram,
    hermitian,
    invert_lower,
    norm,
    outer,
    stacked,
    trace,
)
from .block import Fit

#: At first, rounds go on until one changes P's shape by less than this factor. Later they
#: go on only while each halves the point's size times the gradient's.
_CLOSE_ENOUGH, _MOST_ROUNDS = 10.0, 6
#: One round changes no eigenvalue by more than this factor.
_MOST_CHANGE = 100.0
#: Two probes are noisy, so each update of an eigenvalue's logarithm is shrunk by this share of
#: itself,
_SHRINK = 0.6
#: but by no more than this.
_NOISE = 0.5
#: Fits may raise the product of the point's and the gradient's sizes by this factor, in all.
_MOST_DRIFT = 3.0


class Kronecker:
    """P = RR* for each copy, fitted so that the Hessian looks like the identity in P's metric.

    Attributes:
        whitening: W, the inverse of R*. The Hessian is the identity on V, for the move WVW*.
    """

    def __init__(self, whitening: Array, inverse: Array) -> None:
        self.whitening, self.root = stacked(whitening), adjoint(stacked(inverse))
        self._rng, self._is_new, self._drift = fixed_rng("model"), True, np.ones(1)

    def fit(
        self, factor: Array, gradient: Array, into: Array | None = None, floor: Array | None = None
    ) -> Fit:
        """At the point ``factor factor*``.

        Args:
            into: The congruence that takes a move to the coordinates of the gradient and probes.
            floor: F, if V ↦ F*FVF*F is to be added to the Hessian.
        """
        for _ in range(_MOST_ROUNDS):
            spread, growth = yield from self._improve(factor, gradient, into, floor)
            if not (growth < 0.5 or (self._is_new and spread >= _CLOSE_ENOUGH)):
                break
        self._is_new = False

    def has_drifted_from(self, other: "Kronecker", factor: Array, gradient: Array) -> bool:
        own, others = (
            norm(adjoint(each.root) @ factor) ** 2
            * norm(congruence(adjoint(each.whitening), gradient))
            for each in (self, other)
        )
        return own > _MOST_DRIFT * others

    def inverse(self) -> Array:
        return gram(self.whitening)

    def _improve(
        self, point: Array, gradient: Array, into: Array | None, floor: Array | None
    ) -> Generator[Array, Array, tuple[float, float]]:
        """If the Hessian were Q·Q in that metric, ΣY² would be near Q ΣE² Q. So solve for Q.

        Returns:
            How far the model was off: the spread of Q's eigenvalues, for the typical copy. And
            the factor by which the round changed the point's size times the gradient's.
        """
        whiten = self.whitening if into is None else into @ self.whitening
        floor = None if floor is None else gram(adjoint(floor @ self.whitening))
        probes = images = np.zeros_like(whiten)
        for _ in range(2):
            probe = hermitian(gaussian_like(gradient, self._rng)).reshape(whiten.shape)
            image = yield congruence(whiten, probe).reshape(gradient.shape)
            image = congruence(adjoint(whiten), stacked(image))
            image = image if floor is None else image + floor @ probe @ floor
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
        roots, turned = np.exp(logs / 2), self.root @ axes
        sizes = (np.abs(adjoint(turned) @ stacked(point)) ** 2).sum(axis=-1)
        slopes = np.abs(congruence(adjoint(whiten @ axes), stacked(gradient))) ** 2
        # If the cost sees only a block off the diagonal, no P is best, and each fit would pull the
        # two sides further apart. The point's size times the gradient's then grows, in P's metric.
        before, after = (
            (sizes * r**2).sum(axis=-1) * np.sqrt((slopes / outer(r**2)).sum(axis=(1, 2)))
            for r in (roots**0, roots)
        )
        growth = np.where(before > 0, after / before, 1)
        drift = np.maximum(self._drift * growth, 1)
        is_taken = drift <= _MOST_DRIFT
        self._drift = np.where(is_taken, drift, self._drift)
        roots = np.where(is_taken[:, None], roots, 1)[:, None] * size**0.125
        self.root, self.whitening = turned * roots, self.whitening @ (axes / roots)
        return spread if is_taken.any() else 1.0, float(np.median(growth))
