"""Time and working memory of a mean as a stack grows: in memory, mapped, and in Dask."""

import argparse
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common
import dask.array
import numpy as np
from pyriemann.geometry.mean import mean_riemann, mean_wasserstein

from pymanopt_fw import karcher_mean, wasserstein_barycenter


def peak_megabytes(function: Callable) -> float:
    """The most memory allocated at once during a call. The input is not counted."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def passes(mean: Callable, matrices: np.ndarray) -> int:
    """How many times a mean reads a Dask array."""
    reads = []
    block = dask.array.from_array(matrices, chunks=-1)
    mean(block.map_blocks(lambda part: reads.append(1) or part, meta=matrices[:0]))
    return len(reads)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[500, 2000])
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--wasserstein", action="store_true", help="the barycenter instead")
    options = parser.parse_args()
    ours, theirs, residual = karcher_mean, mean_riemann, common.karcher_residual
    if options.wasserstein:
        ours, theirs = wasserstein_barycenter, mean_wasserstein
        residual = common.wasserstein_residual
    warnings.filterwarnings("ignore", module="pyriemann")
    common.describe_machine()
    columns = "Matrices | Stack MB | Held as | Seconds | Working MB | Residual | Speed-up"
    print(f"| {columns} | Time beside the array's | Passes |\n" + "|---" * 9 + "|")
    for count in options.counts:
        matrices = common.sample_covariances(count, options.size, np.random.default_rng(0))
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "stack.npy", matrices)
            blocks = dask.array.from_array(matrices, chunks=(128, -1, -1))
            calls = {
                "array, by pyRiemann": partial(theirs, matrices),
                "array": partial(ours, matrices),
                "memory map": partial(ours, np.load(path, mmap_mode="r")),
                "Dask array": partial(ours, blocks),
            }
            timed, reads = common.race(calls, options.rounds), passes(ours, matrices)
            for name, (seconds, mean) in timed.items():
                print(
                    f"| {count} | {matrices.nbytes / 1e6:.0f} | {name} | {seconds:.2f} | "
                    f"{peak_megabytes(calls[name]):.0f} | {residual(matrices, mean):.0e} | "
                    f"{timed['array, by pyRiemann'][0] / seconds:.1f}x | "
                    f"{seconds / timed['array'][0]:.2f} | "
                    f"{'' if name.startswith('array') else reads} |",
                    flush=True,
                )
            del calls


if __name__ == "__main__":
    main()
