"""A weighted stack of matrices, in memory, on disk or in Dask, and the one reduction over it."""

import functools
import math
import mmap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.matrices import Array, gram_sum, hermitian, squared_norms
from ..inputs import (
    check_pairing,
    check_stack_shape,
    in_double,
    read_array,
    read_positive,
    read_stack,
    read_weights,
)
from .threads import ordered_map, own_cores, spread_eigh

#: A chunk of this many bytes stays in cache with its temporaries.
_CHUNK_BYTES = 2**19
#: Holding a stack's factors and eigenvectors takes several times its size. Past this, stream it.
_HELD_BYTES = 2**30
#: Each thread of a streamed pass holds about a dozen chunks' worth of temporaries.
_STREAM_THREADS = 4

Sums = tuple[Any, ...]


class Chunk(NamedTuple):
    """Cholesky factors of some matrices, their weights, and room to cache what is derived."""

    factors: Array
    weights: Array
    cache: dict[str, Any]
    eigh: Callable[[Array], tuple[Array, Array]] = np.linalg.eigh


class Stack:
    """An (m, n, n) stack, checked in one pass that also finds its two classical means.

    Attributes:
        arithmetic: Σ wᵢAᵢ.
        precision: Σ wᵢAᵢ⁻¹.
        floor: A number that is at most the least eigenvalue of any Aᵢ.
    """

    def __init__(self, matrices: ArrayLike, sample_weight: ArrayLike | None) -> None:
        check_pairing(matrices=matrices, sample_weight=sample_weight)
        self._source = read_stack(matrices)
        self._lazy = not isinstance(self._source, np.ndarray)
        check_stack_shape(self._source.shape)
        count, self.size, _ = self._source.shape
        self.count = count
        self.is_complex = self._source.dtype.kind == "c"
        self._weights = read_weights(sample_weight, count)
        # Divided twice, so that no sum overflows, and no array of m weights is made for nothing.
        self._largest = float(self._weights.max())
        self._total = (
            count if sample_weight is None else float(np.sum(self._weights / self._largest))
        )

        matrix_bytes = self.size**2 * (16 if self.is_complex else 8)
        self._rows = max(1, _CHUNK_BYTES // matrix_bytes)
        held = not (self._lazy or _is_mapped(self._source) or count * matrix_bytes > _HELD_BYTES)
        self._threads = count if held else _STREAM_THREADS
        # The split depends on the shape alone, so the answer does not depend on the cores.
        pieces = math.ceil(count / self._rows)
        if pieces > 1:
            pieces = min(count, pieces + pieces % 2)
        self._edges = [count * i // pieces for i in range(pieces + 1)]

        self._held: dict[int, Chunk] | None = {} if held else None
        self.arithmetic, self.precision, trace = self._over_source(_survey, _merge_surveys)
        self.arithmetic, self.precision = hermitian(self.arithmetic), hermitian(self.precision)
        self.floor = 1 / trace
        if self._held is not None:
            if pieces == 1:
                self._held[0] = self._held[0]._replace(eigh=spread_eigh)
            self._source = None  # the caller's array may change; our factors will not

    def reduce(self, function: Callable[[Chunk], Sums]) -> Sums:
        """Sum ``function`` over the chunks."""
        if self._held is None:
            return self._over_source(functools.partial(_factored, function), _add)
        chunks = [self._held[start] for start in self._edges[:-1]]
        with own_cores():
            return functools.reduce(_add, ordered_map(function, chunks, self._threads))

    def _over_source(self, visit: Callable[..., Sums], merge: Callable[[Sums, Sums], Sums]) -> Sums:
        """Merge ``visit(matrices, weights, index of the first, held chunks)`` over the source."""
        if self._lazy:
            return self._over_dask(visit, merge)

        def piece(index: int) -> Sums:
            start, stop = self._edges[index : index + 2]
            return visit(self._source[start:stop], self._share(start, stop), start, self._held)

        with own_cores():
            indices = range(len(self._edges) - 1)
            return functools.reduce(merge, ordered_map(piece, indices, self._threads))

    def _over_dask(self, visit: Callable[..., Sums], merge: Callable[[Sums, Sums], Sums]) -> Sums:
        import dask

        source = self._source.rechunk({1: -1, 2: -1})
        edges = np.cumsum([0, *source.chunks[0]]).tolist()
        blocks = zip(source.to_delayed().ravel(), edges, edges[1:], strict=False)
        task = dask.delayed(functools.partial(_visit_block, visit, merge, self._rows))
        sums = [task(block, self._share(a, b), a) for block, a, b in blocks if b > a]
        fold = dask.delayed(functools.partial(functools.reduce, merge))
        while len(sums) > 1:
            sums = [fold(sums[i : i + 8]) for i in range(0, len(sums), 8)]
        with own_cores():  # Dask's threads are the parallelism
            return sums[0].compute()

    def _share(self, start: int, stop: int) -> Array:
        return self._weights[start:stop] / self._largest / self._total


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)


def _visit_block(
    visit: Callable[..., Sums],
    merge: Callable[[Sums, Sums], Sums],
    rows: int,
    block: Any,
    weights: Array,
    start: int,
) -> Sums:
    block = read_array(block, "matrices")
    pieces = (
        visit(block[i : i + rows], weights[i : i + rows], start + i, None)
        for i in range(0, len(block), rows)
    )
    return functools.reduce(merge, pieces)


def _survey(matrices: Array, weights: Array, start: int, held: dict[int, Chunk] | None) -> Sums:
    checked = read_positive(_used(matrices, weights), lambda index: f"matrices[{start + index}]")
    if held is not None:
        held[start] = Chunk(checked.factors, weights, {"inverses": checked.inverses})
    inverses, n = checked.inverses, matrices.shape[-1]
    arithmetic = (weights @ checked.matrices.reshape(-1, n * n)).reshape(n, n)
    return (
        arithmetic,
        gram_sum(weights, inverses),
        float((squared_norms(inverses) * (weights > 0)).max()),
    )


def _merge_surveys(a: Sums, b: Sums) -> Sums:
    return a[0] + b[0], a[1] + b[1], max(a[2], b[2])


def _factored(
    function: Callable[[Chunk], Sums], matrices: Array, weights: Array, start: int, held: None
) -> Sums:
    return function(
        Chunk(np.linalg.cholesky(hermitian(in_double(_used(matrices, weights)))), weights, {})
    )


def _used(matrices: Array, weights: Array) -> Array:
    """A matrix of weight 0 may hold anything."""
    if weights.all():
        return matrices
    identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
    return np.where(weights[:, None, None] > 0, matrices, identity)


def _add(a: Sums, b: Sums) -> Sums:
    return tuple(x + y for x, y in zip(a, b, strict=True))
