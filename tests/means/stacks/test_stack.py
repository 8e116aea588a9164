"""Large stacks: in memory, memory-mapped and in Dask."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial

import dask.array
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import distance, gaussian, spectral

from pymanopt_fw import karcher_mean, wasserstein_barycenter
from pymanopt_fw.means.stacks import stack

MEANS = [karcher_mean, wasserstein_barycenter]
#: Two answers that each meet a tolerance may lie a few times that apart, so ask for more.
FINE = 1e-10


@pytest.fixture
def streamed(monkeypatch):
    """Stream even a small memory map or Dask array."""
    monkeypatch.setattr(stack, "_READ_ONCE_BYTES", 0)


def covariances(rng, count, n, complex_=False):
    trials = gaussian(rng, (count, n, 3 * n), complex_)
    return trials @ trials.conj().mT


def mapped(matrices, folder):
    np.save(folder / "stack.npy", matrices)
    return np.load(folder / "stack.npy", mmap_mode="r")


def peak(function, *arguments):
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("complex_", [False, True])
def test_all_three_kinds_of_stack_agree(mean, complex_, rng, tmp_path, streamed):
    matrices, weights = covariances(rng, 300, 20, complex_), rng.random(300)
    mean = partial(mean, tol=FINE)
    expected = mean(matrices, sample_weight=weights)
    for source in mapped(matrices, tmp_path), dask.array.from_array(matrices, chunks=(31, 7, 20)):
        assert distance(mean(source, sample_weight=weights), expected) < 1e-8


@pytest.mark.parametrize(("count", "n"), [(1000, 1), (1000, 2), (20_000, 3), (700, 20)])
def test_large_stacks_solve_the_defining_equations(count, n, rng):
    matrices = covariances(rng, count, n)
    root = spectral(lambda v: v**-0.5, karcher_mean(matrices))
    assert np.linalg.norm(spectral(np.log, root @ matrices @ root).mean(axis=0)) < 1e-8
    root = spectral(np.sqrt, mean := wasserstein_barycenter(matrices))
    assert distance(spectral(np.sqrt, root @ matrices @ root).mean(axis=0), mean) < 1e-8


def test_memory_grows_linearly(rng):
    small, large = (peak(karcher_mean, covariances(rng, count, 16))[1] for count in (300, 3000))
    assert large < 11 * small and large < 5 * 3000 * 16 * 16 * 8


@pytest.mark.parametrize("mean", MEANS)
def test_a_mapped_stack_is_streamed(mean, rng, tmp_path):
    few = covariances(rng, 8, 32).astype(np.float32)
    source = mapped(np.tile(few, (500, 1, 1)), tmp_path)  # 33 MB once in double precision
    mean = partial(mean, tol=FINE)
    answer, used = peak(mean, np.asarray(source))
    assert used < 24e6 and distance(answer, mean(few)) < 1e-8


def test_a_bad_matrix_is_named_by_its_index_in_the_whole_stack(rng, tmp_path, streamed):
    matrices = covariances(rng, 400, 20)
    matrices[377, 0, 0] = np.nan
    for source in matrices, mapped(matrices, tmp_path), dask.array.from_array(matrices, 50):
        with pytest.raises(ValueError, match=r"matrices\[377\]"):
            karcher_mean(source)


def counted(matrices, reads):
    """A Dask array of four blocks, which notes each time that one is made."""

    def read(block):
        reads.append(len(block))
        return block

    blocks = dask.array.from_array(matrices, (len(matrices) // 4, -1, -1))
    return blocks.map_blocks(read, meta=matrices[:0])


@pytest.mark.parametrize("mean", MEANS)
def test_hessian_products_cost_no_pass(mean, rng, monkeypatch, kernel):
    matrices, reads = covariances(rng, 1200, 6), []
    expected = mean(counted(matrices, reads), tol=FINE)
    assert len(reads) == 4  # a small stack is read once
    monkeypatch.setattr(stack, "_READ_ONCE_BYTES", 0)
    reads.clear()
    assert distance(mean(counted(matrices, reads), tol=1e-9), expected) < 1e-8
    assert 3 * 4 <= len(reads) <= 7 * 4


@pytest.mark.parametrize("mean", MEANS)
def test_a_sample_that_misleads_costs_time_and_not_accuracy(mean, rng, tmp_path, streamed):
    # The sample is likely to hold none of the few matrices that rule the cost.
    matrices, weights = covariances(rng, 400, 4), rng.random(400) ** 4
    matrices[::100] *= np.outer(*[[1e4, 1, 1e-2, 1]] * 2)
    weights[7], matrices[7] = 0, np.nan
    answer = mean(mapped(matrices, tmp_path), sample_weight=weights)
    assert distance(answer, mean(matrices, sample_weight=weights)) < 1e-6


def test_wrappers_and_subclasses_of_dask_arrays_stay_lazy(rng, streamed, monkeypatch):
    class Subclass(dask.array.Array):
        pass

    def refuse(*arguments, **options):
        raise AssertionError("the whole stack was loaded")

    matrices = covariances(rng, 8, 3)
    lazy = dask.array.from_array(matrices, (4, 3, 3))
    sources = (
        xr.DataArray(lazy),
        Subclass(lazy.dask, lazy.name, lazy.chunks, lazy.dtype),
        list(lazy),
    )
    for method in "__array__", "compute":
        monkeypatch.setattr(dask.array.Array, method, refuse)
    for source in sources:
        assert distance(karcher_mean(source), karcher_mean(matrices)) < 2e-8


def test_dasks_query_planning_mode():
    code = """
import dask.array as da, numpy as np, pymanopt_fw as fw
assert da.array_expr_enabled()
fw.means.stacks.stack._READ_ONCE_BYTES = 0
matrices = np.tile([np.eye(2), 4 * np.eye(2)], (3, 2, 1, 1))
for source in da.from_array(matrices[0], (3, 1, 2)), da.from_array(matrices, (2, 3, 2, 2)):
    assert np.allclose(fw.karcher_mean(source), 2 * np.eye(2))
fw.means.stacks.batch._TASK_BYTES = 0
assert np.allclose(fw.karcher_mean(source), 2 * np.eye(2))
"""
    planning = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    assert subprocess.run([sys.executable, "-c", code], env=planning, check=False).returncode == 0


def test_a_cluster_does_the_work(rng, streamed):
    matrices = covariances(rng, 40, 6)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options) as cluster,
        Client(cluster) as client,
    ):
        answer = karcher_mean(dask.array.from_array(matrices, chunks=(10, 6, 6)), tol=FINE)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 10 and distance(answer, karcher_mean(matrices, tol=FINE)) < 1e-8


def test_dask_is_imported_only_for_a_dask_array():
    code = "import sys, pymanopt_fw as p; p.karcher_mean([[[1]]]); print('dask' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
