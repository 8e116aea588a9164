"""Spreading chunks of work over the cores that BLAS is allowed to use.

LAPACK gains little from threads on small matrices, so we run one matrix a core instead. Threads on
top of BLAS's own would fight them, so BLAS is held to one thread meanwhile. That setting is
process-wide: the first caller in changes it, and the last one out puts it back.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..geometry.matrices import Array

#: A thread is worth waking for matrices with about this many entries in all: some 0.4 ms of work.
_LEAST_SHARE = 4000

T = TypeVar("T")
R = TypeVar("R")


class _Shared:
    """Who is using the cores now."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.teams: dict[int, _Team] = {}
        self.cores = 1
        self.limiter: Any = None

    def after_fork(self) -> None:
        # The child has none of the threads, and nobody to undo their limit.
        if self.teams:
            self.limiter.restore_original_limits()
        self.lock, self.teams = threading.Lock(), {}


class _Team:
    """One caller's helper threads, started when first needed."""

    def __init__(self) -> None:
        self.pool: ThreadPoolExecutor | None = None


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.after_fork)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def own_cores() -> Iterator[None]:
    """Hold BLAS to one thread, and keep helper threads for the block. It may be nested."""
    caller = threading.get_ident()
    if caller in _shared.teams:
        yield
        return
    team = _Team()
    with _shared.lock:
        if not _shared.teams:
            # Taking BLAS's count honours OMP_NUM_THREADS, threadpoolctl and joblib's workers.
            counts = [library.num_threads for library in _blas().lib_controllers]
            _shared.cores = min(counts, default=1)
            _shared.limiter = _blas().limit(limits=1)
        _shared.teams[caller] = team
    try:
        yield
    finally:
        if team.pool:
            team.pool.shutdown(cancel_futures=True)
        with _shared.lock:
            _shared.teams.pop(caller, None)
            if not _shared.teams:
                _shared.limiter.restore_original_limits()


def core_count() -> int:
    """This caller's share of the cores, inside ``own_cores``."""
    return max(1, _shared.cores // max(1, len(_shared.teams)))


def ordered_map(function: Callable[[T], R], items: Sequence[T], most: int) -> Iterator[R]:
    """Map on up to ``most`` threads, inside ``own_cores``. Few results wait at any time."""
    workers = min(most, len(items), core_count())
    if workers == 1:
        yield from map(function, items)
        return
    team = _shared.teams[threading.get_ident()]
    team.pool = team.pool or ThreadPoolExecutor(_shared.cores - 1)
    # The caller works too, on the first item of each round.
    for first in range(0, len(items), workers):
        others: deque[Future[R]] = deque(
            team.pool.submit(function, item) for item in items[first + 1 : first + workers]
        )
        yield function(items[first])
        while others:
            yield others.popleft().result()


def spread_eigh(matrices: Array) -> tuple[Array, Array]:
    """``eigh`` of a small stack on several threads, inside ``own_cores``.

    The rest of the work on such a stack is too brief to share: threads would spend it passing the
    interpreter's lock back and forth.
    """
    count, n, _ = matrices.shape
    parts = min(count, core_count(), count * (n + 1) ** 2 // _LEAST_SHARE)
    if parts < 2:
        return np.linalg.eigh(matrices)
    results = ordered_map(np.linalg.eigh, np.array_split(matrices, parts), parts)
    values, vectors = zip(*results, strict=True)
    return np.concatenate(values), np.concatenate(vectors)
