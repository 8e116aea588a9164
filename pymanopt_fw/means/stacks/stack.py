"""A weighted stack of matrices, in memory, on disk or in Dask, and the one reduction over it."""

import functools
import itertools
import math
import mmap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.frame import fixed_rng
from ...geometry.matrices import Array
from ...inputs import (
    check_pairing,
    check_stack_shape,
    indexed,
    listed,
    read_array,
    read_stack,
    read_weights,
)
from . import chunks
from .chunks import Chunk
from .compiled import CompiledChunk
from .ranges import UNFILLED, Range, range_sum
from .request import Survey
from .threads import Job, ordered_map, own_cores

#: A chunk of this many bytes stays in cache with its temporaries.
_CHUNK_BYTES = 2**19
#: Chunks hold a multiple of this many matrices where they can, which fills the kernel's lanes.
_GROUP = 8
#: Holding a stack's factors and eigenvectors takes several times its size. Past this, stream it.
_HELD_BYTES = 2**30
#: A memory map or a Dask array up to this size is read once and held: streaming would save little.
_READ_ONCE_BYTES = 12 * 2**20
#: Each thread of a streamed pass holds about a dozen chunks' worth of temporaries.
_STREAM_THREADS = 4
#: A streamed stack keeps one matrix in so many as a sample, for Hessians. Their error falls as the
#: root of its count and sets how much each pass gains, but the sample is decomposed too.
_SAMPLE_ONE_IN = 12
#: The sample is at most this size, unless that is fewer matrices than this.
_SAMPLE_BYTES, _LEAST_SAMPLE = 6 * 2**20, 12

Sums = Sequence[Any]
#: Takes some matrices, their weights and the index of the first.
Visit = Callable[[Array, Array, int], Sums]
Reduce = Callable[[Array, Array, int], Array]
Merge = Callable[[Sums, Sums], Sums]
#: From a matrix's index in a stack, its index in the user's array.
Place = Callable[[tuple[int, ...]], tuple[int, ...]]


class Terms(NamedTuple):
    """What a mean makes of singular matrices."""

    #: Whether it takes them as they are, beside one that is positive definite.
    takes_singular: bool = False
    #: The option of that name, and whether the basis of the range must be orthonormal.
    rank: int | str | None = None
    is_rigid: bool = False

    @property
    def remedy(self) -> str:
        if self.rank is None:
            return (
                "If the matrices share a range, as after an average reference or ICA, pass "
                'rank="auto" to the mean'
            )
        if self.rank == "auto":
            return UNFILLED
        return f"It is so in the {self.rank} leading directions: lower rank"


_DEFINITE = Terms()


class Stack:
    """An (m, n, n) stack, or a small (b, m, n, n) batch of them, checked in one pass.

    Args:
        source: From ``read_stack``.
        weights: Checked, of shape (m,) or (b, m), and at any scale.
        known: The range, if it has been found before.

    Attributes:
        survey: What that pass found.
        range: If the mean is taken on a range, that. ``size`` is then its rank.
        sample: If the stack is streamed, a small one in memory that stands in for it.
    """

    def __init__(
        self,
        source: Any,
        weights: Array,
        place: Place = tuple,
        terms: Terms = _DEFINITE,
        known: Range | None = None,
        is_sample: bool = False,
    ) -> None:
        self.count, self.size = source.shape[-3:-1]
        self.is_complex = source.dtype.kind == "c"
        matrix_bytes = bytes_in_double(source, axes=2)
        size, lazy = self.count * matrix_bytes, not isinstance(source, np.ndarray)
        held = size <= (_READ_ONCE_BYTES if lazy or _is_mapped(source) else _HELD_BYTES)
        self._source: Any = read_array(source.compute(), "matrices") if lazy and held else source
        # Divided twice, so that no sum overflows, and no array of m weights is made for nothing.
        self._weights, self._largest = weights, weights.max(axis=-1, keepdims=True)
        equal = weights.strides[-1] == 0
        self._total = self.count if equal else (weights / self._largest).sum(-1, keepdims=True)
        self._threads = self.count if held else _STREAM_THREADS
        self._rows = self.count if source.ndim > 3 else max(1, _CHUNK_BYTES // matrix_bytes)

        self.range: Range | None = None
        self._reduce: Reduce | None = None
        if known:
            self.range = known
        elif terms.rank is not None:
            (total,) = self._over_source(functools.partial(range_sum, terms.rank), _add)
            self.range = Range.of(total, terms.rank, source.dtype, terms.is_rigid)
        if self.range:
            self.size = self.range.basis.shape[-1]
            self._reduce = functools.partial(_reduced, self.range, place, terms)
        survey = functools.partial(_survey, place, None if terms.takes_singular else terms.remedy)

        self._chunks: list[Chunk] = []
        self.sample: Stack | None = None
        if held:
            visit = functools.partial(_survey_and_hold, survey)
            self.survey, self._chunks = self._over_source(visit, _merge_surveys)
            self._source = None  # the caller's array may change; our factors will not
        else:
            wanted = min(self.count // _SAMPLE_ONE_IN, _SAMPLE_BYTES // matrix_bytes)
            picks, shares = self._pick(max(wanted, _LEAST_SAMPLE), equal)
            visit = functools.partial(_survey_and_pick, survey, picks)
            self.survey, picked = self._over_source(visit, _merge_surveys)
            if 2 * len(picks) <= self.count and len(picks) * matrix_bytes <= _HELD_BYTES:
                self.sample = Stack(
                    np.concatenate(picked), shares, terms=Terms(True), is_sample=True
                )
        if not (is_sample or self.survey.largest_precision.all()):
            mean = np.unravel_index(self.survey.largest_precision.argmin(), weights.shape[:-1])
            name = indexed("matrices", place((*mean, 0))[:-1])
            raise ValueError(
                f"None of {name} that has any weight is positive definite: each is singular. "
                f"{terms.remedy.replace('It is', 'Each is')}."
            )

    @classmethod
    def read(
        cls, matrices: ArrayLike, sample_weight: ArrayLike | None, terms: Terms = _DEFINITE
    ) -> Self:
        """From a user's arguments."""
        matrices = listed(matrices)
        check_pairing(matrices=matrices, sample_weight=sample_weight)
        source = read_stack(matrices)
        check_stack_shape(source.shape)
        return cls(source, read_weights(sample_weight, source.shape[0]), terms=terms)

    @property
    def compiled(self) -> CompiledChunk | None:
        """The whole stack, if the kernel holds it in one piece."""
        is_whole = len(self._chunks) == 1 and isinstance(self._chunks[0], CompiledChunk)
        return cast(CompiledChunk, self._chunks[0]) if is_whole else None

    def lifted(self, means: Array) -> Array:
        return self.range.lifted(means) if self.range else means

    def reduce(self, function: Callable[[Chunk], Sums]) -> Sums:
        """Sum ``function`` over the chunks."""
        if not self._chunks:
            return self._over_source(
                functools.partial(_factored, function, bool(np.any(self.survey.singular))), _add
            )
        if len(self._chunks) == 1:
            return function(self._chunks[0])
        with own_cores():
            return functools.reduce(_add, ordered_map(function, self._chunks, self._threads))

    def _over_source(self, visit: Visit, merge: Merge) -> Sums:
        if self._reduce:
            visit = functools.partial(_after, self._reduce, visit)
        if not isinstance(self._source, np.ndarray):
            return self._over_dask(visit, merge)
        if self.count <= self._rows:
            return visit(self._source, self._share(0, self.count), 0)
        edges = _edges(self.count, self._rows)

        def piece(index: int) -> Sums:
            start, stop = edges[index : index + 2]
            return visit(self._source[..., start:stop, :, :], self._share(start, stop), start)

        with own_cores():
            return functools.reduce(merge, ordered_map(piece, range(len(edges) - 1), self._threads))

    def _over_dask(self, visit: Visit, merge: Merge) -> Sums:
        import dask

        source = self._source.rechunk({1: -1, 2: -1})
        edges = np.cumsum([0, *source.chunks[0]]).tolist()
        blocks = zip(delayed_blocks(source), edges, edges[1:], strict=False)
        job = Job()
        task = dask.delayed(functools.partial(job.run, _visit_block, visit, merge, self._rows))
        sums = [task(block, self._share(a, b), a) for block, a, b in blocks if b > a]
        fold = dask.delayed(functools.partial(functools.reduce, merge))
        while len(sums) > 1:
            sums = [fold(sums[i : i + 8]) for i in range(0, len(sums), 8)]
        with own_cores(), job:  # Dask's threads are the parallelism
            return sums[0].compute()

    def _share(self, start: int, stop: int) -> Array:
        return self._weights[..., start:stop] / self._largest / self._total

    def _pick(self, count: int, equal: bool) -> tuple[Array, Array]:
        """Indices drawn one from each equal share of the weight, and how often each came up."""
        # At random within its share, or a stack with a period could show us only one phase.
        marks = (np.arange(count) + fixed_rng("sample").random(count)) / count
        if equal:
            picks = (marks * self.count).astype(int).clip(max=self.count - 1)
        else:
            running = np.cumsum(self._share(0, self.count))
            picks = np.searchsorted(running, marks * running[-1])
        picks, repeats = np.unique(picks, return_counts=True)
        return picks, repeats.astype(float)


def bytes_in_double(array: Any, axes: int) -> int:
    """The size of an item that spans the last ``axes``, once it is in double precision."""
    return math.prod(array.shape[-axes:]) * (16 if array.dtype.kind == "c" else 8)


def delayed_blocks(array: Any) -> list[Any]:
    """The blocks of a Dask array, in C order."""
    if hasattr(array, "to_delayed"):
        return list(array.to_delayed().ravel())
    # In Dask's query-planning mode, an array has only its graph.
    from dask.core import flatten
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(array.name, array.__dask_graph__())
    return [Delayed(key, graph, layer=array.name) for key in flatten(array.__dask_keys__())]


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)


def _edges(count: int, rows: int) -> list[int]:
    """An even split. It depends on the shape alone, so the answer does not depend on the cores."""
    if count <= rows:
        return [0, count]
    unit = _GROUP if rows >= _GROUP else 1
    units, pieces = math.ceil(count / unit), math.ceil(count / rows)
    pieces = min(units, pieces + pieces % 2)
    return [min(count, unit * (units * i // pieces)) for i in range(pieces + 1)]


def _visit_block(
    visit: Visit, merge: Merge, rows: int, block: Any, weights: Array, start: int
) -> Sums:
    block = read_array(block, "matrices")

    def piece(span: tuple[int, int]) -> Sums:
        return visit(block[slice(*span)], weights[slice(*span)], start + span[0])

    spans = list(itertools.pairwise(_edges(len(block), rows)))
    return functools.reduce(merge, ordered_map(piece, spans, 1))


def _labeller(place: Place, weights: Array, start: int) -> Callable[[int], str]:
    def label(flat: int) -> str:
        *mean, item = map(int, np.unravel_index(flat, weights.shape))
        return indexed("matrices", place((*mean, start + item)))

    return label


def _reduced(
    own: Range, place: Place, terms: Terms, matrices: Array, weights: Array, start: int
) -> Array:
    return own.reduced(
        matrices, weights, _labeller(place, weights, start), not terms.takes_singular
    )


def _after(reduce: Reduce, visit: Visit, matrices: Array, weights: Array, start: int) -> Sums:
    return visit(reduce(matrices, weights, start), weights, start)


def _survey(place: Place, remedy: str | None, matrices: Array, weights: Array, start: int) -> Sums:
    return chunks.survey(matrices, weights, _labeller(place, weights, start), remedy)


def _survey_and_hold(survey: Visit, matrices: Array, weights: Array, start: int) -> Sums:
    chunk, sums = survey(matrices, weights, start)
    return sums, [chunk]


def _survey_and_pick(
    survey: Visit, picks: Array, matrices: Array, weights: Array, start: int
) -> Sums:
    first, last = np.searchsorted(picks, [start, start + len(matrices)])
    picked = [matrices[picks[first:last] - start]] if last > first else []
    return survey(matrices, weights, start)[1], picked


def _merge_surveys(a: Sums, b: Sums) -> Sums:
    largest = np.maximum(a[0].largest_precision, b[0].largest_precision)
    return Survey(*_add(a[0], b[0]))._replace(largest_precision=largest), a[1] + b[1]


def _factored(
    function: Callable[[Chunk], Sums],
    has_singular: bool,
    matrices: Array,
    weights: Array,
    start: int,
) -> Sums:
    if has_singular:
        return function(chunks.survey(matrices, weights, str, None)[0])
    return function(chunks.factor(matrices, weights))


def _add(a: Sums, b: Sums) -> Sums:
    return tuple(x + y for x, y in zip(a, b, strict=True))
