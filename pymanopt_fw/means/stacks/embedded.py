"""Hermitian matrices on the real kernel, with each entry a + ib as the block [[a, -b], [b, a]].

That map respects products, adjoints and triangles, so every pass commutes with it. It doubles each
eigenvalue's multiplicity, and so each trace.
"""

from typing import Any

import numpy as np

from ...geometry.matrices import Array
from ...inputs import asymmetry_limit
from . import compiled
from .compiled import CompiledChunk
from .request import Request, Survey

_ROOT = 2**0.5


class EmbeddedChunk:
    """An ``ArrayChunk`` of complex matrices."""

    def __init__(self, build: str, weights: Array, n: int) -> None:
        self.weights, self.real = weights, CompiledChunk(build, weights, 2 * n)
        # The kernel knows its last decomposition by the identity of the request.
        self._last: tuple[Request, Request] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        kind, (factors, weights) = self.real.__reduce__()
        return kind, (_even_rows(np.ascontiguousarray(factors)), weights)

    def factor(self, matrices: Array) -> None:
        self.real.factor(embed(matrices))

    def survey(self, matrices: Array) -> Survey | None:
        # The kernel tests an entry's two parts apart. In any doubt, NumPy has the last word.
        if not (real := self.real.survey(embed(matrices), asymmetry_limit(matrices) / _ROOT)):
            return None
        return Survey(
            extract(real.arithmetic),
            extract(real.precision),
            extract(real.shape) * _ROOT,
            real.root_trace / _ROOT,
            real.log_determinant / 2,
            real.largest_precision / 2,
        )

    def evened(self, first: Array, second: Array) -> tuple[Array, Array]:
        first, second = self.real.evened(embed(first), embed(second))
        return 2 * extract(first), 2 * extract(second)

    def decompose(self, request: Request) -> tuple[Array, Array]:
        total, squares = self.real.decompose(self._embedded(request))
        return extract(total), squares / 2

    def curvature(self, request: Request, vector: Array, rough: bool) -> tuple[Array]:
        return (extract(self.real.curvature(self._embedded(request), embed(vector), rough)[0]),)

    def _embedded(self, request: Request) -> Request:
        last = self._last  # read once: another thread may replace it
        if last is None or last[0] is not request:
            last = self._last = request, request._replace(transform=embed(request.transform))
        return last[1]


def factorize(build: str, points: Array) -> tuple[Array, Array]:
    """Cholesky's factor and its inverse."""
    factor, inverse = compiled.factorize(build, embed(points), False)
    return _even_rows(factor), _even_rows(inverse)


def embed(matrices: Array) -> Array:
    n = matrices.shape[-1]
    blocks = np.empty((*matrices.shape[:-2], 2 * n, 2 * n))
    blocks[..., ::2, ::2] = blocks[..., 1::2, 1::2] = matrices.real
    blocks[..., 1::2, ::2] = matrices.imag
    blocks[..., ::2, 1::2] = -matrices.imag
    return blocks


def extract(blocks: Array) -> Array:
    """The nearest complex matrices. Of symmetric blocks, they are exactly Hermitian."""
    rows = np.ascontiguousarray(blocks).view(complex)
    return 0.5 * (rows[..., ::2, :] - 1j * rows[..., 1::2, :]).conj()


def _even_rows(blocks: Array) -> Array:
    return blocks.view(complex)[..., ::2, :].conj()
