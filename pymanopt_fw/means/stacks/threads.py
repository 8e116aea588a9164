"""Spreading pieces of work over the cores that BLAS is allowed to use.

LAPACK gains little from threads on small matrices, so we run one matrix a core instead. Threads on
top of BLAS's own would fight them, so BLAS may be held to one thread meanwhile. That setting is
process-wide. So one caller at a time leads: it alone starts helpers, and it alone changes the
setting and puts it back. Callers that overlap with it work on their own threads and touch nothing.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ...geometry.matrices import Array

#: A thread is worth waking for matrices with about this many entries in all: some 0.4 ms of work.
_LEAST_SHARE = 4000

T = TypeVar("T")
R = TypeVar("R")


class _Abandoned(BaseException):
    """Ends work that nobody waits for. Like Ctrl-C, it must pass any ``except Exception``."""


class Job:
    """Work on other threads, which stops at its next piece once the caller leaves this block.

    Ctrl-C reaches only the main thread, and a thread cannot be stopped from outside. This is a
    plain flag and not an ``Event``, since Dask may pickle it.
    """

    is_over = False

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.is_over = True

    def run(self, function: Callable[..., R], *arguments: Any) -> R:
        token = _job.set(self)
        try:
            return function(*arguments)
        finally:
            _job.reset(token)


#: The job that this thread is working for.
_job: ContextVar[Job | None] = ContextVar("job", default=None)


class _Lead:
    """Who leads now, and what it has started or changed."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.thread: int | None = None
        self.cores = 1
        self.pool: ThreadPoolExecutor | None = None
        self.job = Job()
        self.held: list[tuple[Any, int]] = []

    def hold_blas(self) -> None:
        for library in _threaded_blas():
            if (count := library.num_threads) > 1:
                library.set_num_threads(1)
                if library.num_threads == 1:  # not if another thread has control of it
                    self.held.append((library, count))

    def start_helper(self) -> None:
        _job.set(self.job)
        for library, _ in self.held:
            if library.num_threads > 1:  # OpenMP keeps a limit for each thread
                library.set_num_threads(1)

    def release_blas(self) -> None:
        while self.held:
            library, count = self.held.pop()
            if library.num_threads == 1:  # else someone has set it since, and meant to
                library.set_num_threads(count)


_lead = _Lead()


def _after_fork() -> None:
    """The child has none of the threads, and nobody to undo their limit."""
    global _lead
    if _lead.held:
        with _control():
            _lead.release_blas()
    _lead = _Lead()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _threaded_blas() -> list[Any]:
    """A serial BLAS, such as the one that SCS loads, says nothing of the user's wishes."""
    return [
        library
        for library in _controller().select(user_api="blas").lib_controllers
        if getattr(library, "threading_layer", None) not in ("disabled", "sequential")
    ]


def _control() -> Any:
    """A block that limits nothing.

    From threadpoolctl 3.8, a thread that sets a limit shuts others out until it leaves a block.
    """
    return _controller().select(user_api=[]).limit()


def _allowed_cores() -> int:
    """Taking BLAS's count honours OMP_NUM_THREADS, threadpoolctl and joblib's workers."""
    if libraries := _threaded_blas():
        return min(library.num_threads for library in libraries)
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(asked)) if asked.isdigit() else os.cpu_count() or 1


@contextmanager
def own_cores(hold_blas: bool = True) -> Iterator[None]:
    """Lead for the block, unless someone does already. It may be nested."""
    lead = _lead
    if not lead.lock.acquire(blocking=False):
        yield
        return
    try:
        lead.thread, lead.cores, lead.job = threading.get_ident(), _allowed_cores(), Job()
        with ExitStack() as undo:
            if hold_blas and lead.cores > 1:
                undo.enter_context(_control())
                undo.callback(lead.release_blas)
                lead.hold_blas()
            try:
                with lead.job:
                    yield
            finally:
                if lead.pool:
                    lead.pool.shutdown(cancel_futures=True)
    finally:
        lead.thread = lead.pool = None
        lead.lock.release()


def core_count() -> int:
    """How many threads this caller may use now."""
    return _lead.cores if _lead.thread == threading.get_ident() else 1


def ordered_map(function: Callable[[T], R], items: Sequence[T], most: int) -> Iterator[R]:
    """Map on up to ``most`` threads, inside ``own_cores``. Few results wait at any time."""
    lead, cores = _lead, core_count()
    workers = min(most, len(items), cores)
    if workers == 1:
        yield from map(function, _while_wanted(items))
        return
    pool = lead.pool = lead.pool or ThreadPoolExecutor(cores - 1, initializer=lead.start_helper)
    # The caller works too, on the first item of each round.
    for first in _while_wanted(range(0, len(items), workers)):
        others = [pool.submit(function, item) for item in items[first + 1 : first + workers]]
        lead.cores = 1  # the helpers are taken, so a map inside this one must do without
        try:
            own = function(items[first])
        finally:
            lead.cores = cores
        yield own
        while others:
            yield others.pop(0).result()


def _while_wanted(items: Sequence[T]) -> Iterator[T]:
    for item in items:
        if (job := _job.get()) and job.is_over:
            raise _Abandoned
        yield item


def spread_eigh(matrices: Array) -> tuple[Array, Array]:
    """``eigh`` of a small stack on several threads, inside ``own_cores``.

    The rest of the work on such a stack is too brief to share: threads would spend it passing the
    interpreter's lock back and forth.
    """
    n = matrices.shape[-1]
    parts = min(len(matrices), core_count(), matrices.size // n**2 * (n + 1) ** 2 // _LEAST_SHARE)
    if parts < 2:
        return np.linalg.eigh(matrices)
    results = ordered_map(np.linalg.eigh, np.array_split(matrices, parts), parts)
    values, vectors = zip(*results, strict=True)
    return np.concatenate(values), np.concatenate(vectors)
