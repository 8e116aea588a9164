"""Large stacks: in memory, memory-mapped and in Dask."""

import subprocess
import sys
import tracemalloc

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import distance, gaussian, spectral

from pymanopt_fw import karcher_mean, wasserstein_barycenter

MEANS = [karcher_mean, wasserstein_barycenter]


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
def test_all_three_kinds_of_stack_agree(mean, complex_, rng, tmp_path):
    matrices, weights = covariances(rng, 300, 20, complex_), rng.random(300)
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
    answer, used = peak(mean, np.asarray(source))
    assert used < 24e6 and distance(answer, mean(few)) < 1e-8


def test_a_bad_matrix_is_named_by_its_index_in_the_whole_stack(rng, tmp_path):
    matrices = covariances(rng, 400, 20)
    matrices[377, 0, 0] = np.nan
    for source in matrices, mapped(matrices, tmp_path), dask.array.from_array(matrices, 50):
        with pytest.raises(ValueError, match=r"matrices\[377\]"):
            karcher_mean(source)


def test_a_cluster_does_the_work(rng):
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
        answer = karcher_mean(dask.array.from_array(matrices, chunks=(10, 6, 6)))
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 10 and distance(answer, karcher_mean(matrices)) < 1e-8


def test_dask_is_imported_only_for_a_dask_array():
    code = "import sys, pymanopt_fw as p; p.karcher_mean([[[1]]]); print('dask' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
