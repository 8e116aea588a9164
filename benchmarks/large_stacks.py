"""Time and working memory of the Karcher mean as a stack grows: in memory, mapped, and in Dask."""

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
from pyriemann.geometry.mean import mean_riemann

from pymanopt_fw import karcher_mean


def peak_megabytes(function: Callable) -> float:
    """The most memory allocated at once during a call. The input is not counted."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="pyriemann")
    common.describe_machine()
    print("| Matrices | Stack MB | Held as | Seconds | Working MB | Residual | Speed-up |")
    print("|---" * 7 + "|")
    for count in options.counts:
        matrices = common.sample_covariances(count, options.size, np.random.default_rng(0))
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "stack.npy", matrices)
            blocks = dask.array.from_array(matrices, chunks=(100, -1, -1))
            calls = {
                "array, by pyRiemann": partial(mean_riemann, matrices),
                "array": partial(karcher_mean, matrices),
                "memory map": partial(karcher_mean, np.load(path, mmap_mode="r")),
                "Dask array": partial(karcher_mean, blocks),
            }
            timed = common.race(calls, options.rounds)
            for name, (seconds, mean) in timed.items():
                print(
                    f"| {count} | {matrices.nbytes / 1e6:.0f} | {name} | {seconds:.2f} | "
                    f"{peak_megabytes(calls[name]):.0f} | "
                    f"{common.karcher_residual(matrices, mean):.0e} | "
                    f"{timed['array, by pyRiemann'][0] / seconds:.1f}x |",
                    flush=True,
                )
            del calls


if __name__ == "__main__":
    main()
