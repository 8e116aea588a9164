"""Cutting an array of shape (..., m, n, n) into blocks of means, so that memory stays bounded."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...geometry.matrices import Array
from ...inputs import read_stack
from .stack import Stack, Terms, bytes_in_double, delayed_blocks
from .threads import Job, ordered_map, own_cores

#: A block of this many bytes makes up for the calls of NumPy, and its temporaries stay in cache.
_BLOCK_BYTES = 2**20
#: Each thread holds about a dozen blocks' worth of temporaries.
_THREADS = 8
#: In Dask, a mean with a stack past this size is itself spread over tasks.
_TASK_BYTES = 2**26

Index = tuple[int, ...]


class Misses(NamedTuple):
    """How many means missed their tolerance, and what became of the first few."""

    total: int = 0
    first: tuple[tuple[Index, str], ...] = ()

    def joined(self, other: "Misses") -> "Misses":
        return Misses(self.total + other.total, tuple(sorted(self.first + other.first)[:5]))


class Block(NamedTuple):
    """Some means of a batch: (b, m, n, n) matrices, (b, m) weights, and (b, axes) indices."""

    matrices: Any
    weights: Array
    indices: Array

    def place(self, row: int) -> Index:
        return tuple(self.indices[row].tolist())

    def stack(self, rows: Any, terms: Terms, whole: Stack | None = None) -> Stack:
        """A batch of some of the means, or one alone. They keep their ranges in the ``whole``."""
        indices = self.indices[rows]
        return Stack(
            self.matrices[rows],
            self.weights[rows],
            lambda index: (*indices[index[:-1]].tolist(), index[-1]),
            terms,
            whole.range.of_means(rows) if whole and whole.range else None,
        )


#: Gives an answer for each mean of a block, along the first axis.
Solver = Callable[[Block], tuple[Array, Misses]]


def solve_batch(solve: Solver, source: Any, weights: Array, threaded: bool) -> tuple[Array, Misses]:
    """Gather the answers for a non-empty batch. ``weights`` are checked, of shape (..., m)."""
    if isinstance(source, np.ndarray) or bytes_in_double(source, axes=3) > _TASK_BYTES:
        return _over_blocks(solve, threaded, source, weights, (0,) * (source.ndim - 3))
    import dask

    axes = source.ndim - 3
    if source.numblocks[axes:] != (1, 1, 1):
        source = source.rechunk(("auto",) * axes + (-1, -1, -1))
    edges = [itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in source.chunks[:axes]]
    job, regions, tasks = Job(), [], []
    task = dask.delayed(functools.partial(job.run, _over_blocks, solve, False))
    for spans, block in zip(itertools.product(*edges), delayed_blocks(source), strict=True):
        if all(stop > start for start, stop in spans):
            regions.append(region := tuple(slice(*span) for span in spans))
            own = weights if weights.ndim == 1 else weights[region]
            tasks.append(task(block, own, tuple(start for start, _ in spans)))
    with own_cores(), job:  # Dask's threads are the parallelism
        return _gather(source.shape[:axes], zip(regions, dask.compute(*tasks), strict=True))


def _over_blocks(
    solve: Solver, threaded: bool, source: Any, weights: Array, origin: Index
) -> tuple[Array, Misses]:
    source = read_stack(source)  # a block from Dask may be masked, or sparse
    shape, total = source.shape[:-3], math.prod(source.shape[:-3])
    lazy = not isinstance(source, np.ndarray)
    rows = 1 if lazy else max(1, _BLOCK_BYTES // bytes_in_double(source, axes=3))
    weights = np.broadcast_to(weights, source.shape[:-2])

    def piece(start: int) -> tuple[Any, tuple[Array, Misses]]:
        # By index, as a reshape could copy the whole of a strided view.
        where = np.unravel_index(np.arange(start, min(start + rows, total)), shape)
        indices = np.stack(where, axis=1)
        matrices = source[where] if rows > 1 else source[tuple(indices[0].tolist())][None]
        block = Block(matrices, weights[where].astype(float), indices + origin)
        return where, solve(block)

    with own_cores():
        threads = _THREADS if threaded and rows > 1 else 1  # a large stack spreads its own chunks
        return _gather(shape, ordered_map(piece, range(0, total, rows), threads))


def _gather(
    shape: Index, parts: Iterable[tuple[Any, tuple[Array, Misses]]]
) -> tuple[Array, Misses]:
    out, misses = np.empty(0), Misses()
    for where, (answers, more) in parts:
        if not out.size:
            each = () if answers.dtype == object else answers.shape[-2:]
            out = np.empty(shape + each, answers.dtype)
        out[where], misses = answers, misses.joined(more)
    return out, misses
