"""Where a matrix touches its bounds, and how hard it presses."""

from collections.abc import Callable, Iterator

import numpy as np

from ...geometry.interval import Interval
from ...geometry.matrices import (
    Array,
    adjoint,
    clip_eigenvalues,
    compose,
    congruence,
    diagonal,
    eigh,
    gram,
    trace,
)
from ...geometry.positive import PositiveFrame
from ..set import FAR, SHRINK, Active, Ray

#: A bound is active within this share of the point, or within what rounding blurs.
_TOUCHING = 1e-6
#: Only a point with eigenvalues this far apart, or this far from 1, may be on its way out.
_EXTREME = 1e6


def touching(frame: PositiveFrame) -> float:
    return min(max(_TOUCHING, 100 * frame.resolution), 0.1)


class Contact:
    """The whitened gradient at a stationary point, as the lower bound's push less the upper's."""

    def __init__(self, interval: Interval, frame: PositiveFrame, gradient: Array) -> None:
        self._frame, n = frame, gradient.shape[-1]
        self._touches, normals = [], []
        for root in (
            None if interval.lower is None else frame.inverse @ interval.lower_factor,
            None if interval.upper is None else adjoint(interval.upper_inverse @ frame.factor),
        ):
            values, vectors = (
                (0 * diagonal(gradient), 0 * gradient) if root is None else eigh(gram(root))
            )
            self._touches.append(values > 1 - touching(frame))
            normals.append(vectors * self._touches[-1][..., None, :])
        self._pushes = normals
        if not any(touches.any() for touches in self._touches):
            return
        readers = np.concatenate(normals, axis=-1)
        both = all(touches.any() for touches in self._touches)  # else the normals are orthonormal
        shares = congruence(np.linalg.pinv(readers, 1e-10) if both else adjoint(readers), gradient)
        blocks = shares[..., :n, :n], -shares[..., n:, n:]
        self._pushes = [
            congruence(normal, clip_eigenvalues(block, 0)) if normal.any() else 0 * gradient
            for normal, block in zip(normals, blocks, strict=True)
        ]

    def active(self) -> Active:
        sides = zip(("lower", "upper"), self._touches, self._pushes, strict=True)
        return {
            name: (touches, self._frame.to_euclidean(push) if touches.any() else push)
            for name, touches, push in sides
        }

    def unpressed(self) -> Callable[[Array], Array]:
        """The projection on the moves that leave alone each direction that is pressed on."""
        if not (push := self._pushes[0] + self._pushes[1]).any():
            return lambda vector: vector
        values, vectors = eigh(push)
        projector = compose(1.0 * (np.abs(values) <= _TOUCHING * np.abs(values).max()), vectors)
        return lambda vector: congruence(projector, vector)


def matrix_rays(frame: PositiveFrame, down: bool, up: bool) -> Iterator[Ray]:
    """The least eigenvalue shrunk and the largest stretched, where those sides are open."""
    variances = diagonal(frame.point)
    for outward, root in (True, adjoint(frame.factor)), (False, frame.inverse):
        if not (up if outward else down):
            continue
        # In whitened coordinates, these are the eigenvectors of X⁻¹ or X.
        values, vectors = eigh(gram(root))
        other = np.maximum(1 / variances.min(axis=-1) if outward else trace(frame.point), 1)
        extreme = values[..., -1] * other > _EXTREME
        for copy in np.argwhere(np.atleast_1d(extreme))[:8]:
            chosen = np.zeros(values.shape)
            chosen.reshape(-1, values.shape[-1])[copy, -1] = FAR if outward else SHRINK
            yield Ray(outward, compose(chosen, vectors))
