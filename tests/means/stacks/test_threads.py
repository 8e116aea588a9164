"""Means use the cores that BLAS may, and leave BLAS and threadpoolctl as they were."""

import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy  # noqa: F401  (it loads a serial BLAS, which must not count)
import dask.array
import joblib
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from pymanopt_fw import karcher_mean
from pymanopt_fw.means import task
from pymanopt_fw.means.stacks import batch, stack, threads

BLAS = [
    library
    for library in ThreadpoolController().select(user_api="blas").lib_controllers
    if "numpy" in library.filepath
]
pytestmark = pytest.mark.skipif(not BLAS, reason="NumPy's BLAS has no controller")


def blas_threads():
    return BLAS[0].num_threads


def elsewhere(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture
def matrices(rng):
    trials = rng.standard_normal((64, 40, 120))
    return trials @ trials.mT


@pytest.fixture
def three_cores():
    """Set from a thread that then ends, so that no thread has control of the limit."""
    with ThreadPoolExecutor(1) as pool:
        limiter = pool.submit(threadpool_limits, 3).result()
    yield
    after = blas_threads()
    elsewhere(limiter.restore_original_limits)
    assert after == 3


@pytest.fixture
def helped(monkeypatch):
    """The BLAS limit that each piece of a helper's work ran under."""
    seen = []

    class Pool(ThreadPoolExecutor):
        def submit(self, function, item):
            return super().submit(lambda: (seen.append(blas_threads()), function(item))[1])

    monkeypatch.setattr(threads, "ThreadPoolExecutor", Pool)
    return seen


@pytest.mark.parametrize("shape", [(64,), (16, 4)])
def test_helpers_work_up_to_the_limit_and_do_not_change_the_answer(
    matrices, shape, helped, kernel, monkeypatch
):
    monkeypatch.setattr(batch, "_BLOCK_BYTES", 2**18)
    matrices = matrices.reshape(*shape, 40, 40)
    with threadpool_limits(1):
        expected = karcher_mean(matrices)
    assert not helped
    with threadpool_limits(3):
        assert np.array_equal(karcher_mean(matrices), expected)
        assert blas_threads() == 3
    assert set(helped) == {1}


@pytest.mark.parametrize("leader_ends_first", [False, True])
def test_overlapping_calls(three_cores, leader_ends_first):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        calls = [(pool, threads.own_cores()) for pool in (first, second)]
        for pool, block in calls:
            pool.submit(block.__enter__).result()
        assert [pool.submit(threads.core_count).result() for pool, _ in calls] == [3, 1]
        for pool, block in calls if leader_ends_first else calls[::-1]:
            pool.submit(block.__exit__, None, None, None).result()
        with threadpool_limits(2):  # while both threads still live
            assert blas_threads() == 2


def test_a_limit_that_ends_during_a_call_stays_ended(three_cores):
    block = threads.own_cores()
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(2):
            pool.submit(block.__enter__).result()
        pool.submit(block.__exit__, None, None, None).result()


def test_nothing_is_left_behind(three_cores, matrices, helped, monkeypatch):
    monkeypatch.setattr(stack, "_READ_ONCE_BYTES", 0)

    def limited():
        with threadpool_limits(2):
            return blas_threads()

    before = set(threading.enumerate())
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(karcher_mean, [matrices] * 3))
    with pytest.raises(ValueError, match=r"matrices\[63\]"):
        karcher_mean([*matrices[:-1], -matrices[-1]])
    assert helped and set(threading.enumerate()) <= before
    karcher_mean(dask.array.from_array(matrices, chunks=(16, -1, -1)))
    assert blas_threads() == 3 and elsewhere(limited) == 2


def test_joblib_workers_share_the_cores_between_them():
    def cores():
        with threads.own_cores():
            return threads.core_count()

    counts = joblib.Parallel(n_jobs=2)(joblib.delayed(cores)() for _ in range(2))
    assert sum(counts) <= max(2, joblib.cpu_count())


@pytest.mark.parametrize("work", ["batch", "Dask batch", "Dask stack"])
def test_an_interrupt_stops_the_other_threads(work, rng, monkeypatch):
    trials = rng.standard_normal((40, 9, 3, 5))
    source = trials @ trials.mT
    monkeypatch.setattr(batch, "_BLOCK_BYTES", source.nbytes // 2)
    monkeypatch.setattr(stack, "_READ_ONCE_BYTES", 0)
    monkeypatch.setattr(stack, "_CHUNK_BYTES", 1)
    if work != "batch":
        source = source if work == "Dask batch" else source.reshape(-1, 3, 3)
        source = dask.array.from_array(source, (len(source) // 2, *source.shape[1:]))
    module, name = (stack, "_survey") if work == "Dask stack" else (task, "solve_mean")
    original, leave = getattr(module, name), threads.Job.__exit__
    both_at_work, left, begun, first = threading.Barrier(2), threading.Event(), [], {}

    def piece(*arguments, **options):
        begun.append(thread := threading.current_thread())
        if thread not in first:
            first[thread] = place = both_at_work.wait(60)
            if thread is threading.main_thread() or (work != "batch" and place == 0):
                raise KeyboardInterrupt
            assert left.wait(60)
        return original(*arguments, **options)

    monkeypatch.setattr(module, name, piece)
    monkeypatch.setattr(threads.Job, "__exit__", lambda job, *_: leave(job) or left.set())
    with (
        ThreadPoolExecutor(2) as pool,
        dask.config.set(pool=pool),
        threadpool_limits(2),
        pytest.raises(KeyboardInterrupt),
    ):
        karcher_mean(source, lower=50, upper=np.diag([60.0, 70, 80]))
    assert len(begun) == 2  # each thread had 20 or more to do
