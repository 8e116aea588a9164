"""Time both means beside pyRiemann and POT, each at its defaults, and check every answer.

All of the stacks are generated. Every time includes the checks of the input.
"""

import argparse
import contextlib
import io
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common
import numpy as np
from ot.gaussian import bures_barycenter_fixpoint
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann, mean_wasserstein
from scipy.linalg import null_space
from scipy.stats import gmean

from pymanopt_fw import (
    FrankWolfe,
    IntervalOracle,
    karcher_mean,
    karcher_problem,
    kernel_name,
    wasserstein_barycenter,
    wasserstein_problem,
)

#: POT's default of 1000 iterations is cut to about this many seconds.
POT_SECONDS = 5.0
#: pyRiemann loops over a batch, so it is timed on this many means, and the time is scaled up.
PYRIEMANN_MEANS = 500
#: Our default tolerance, which is pyRiemann's too.
TOLERANCE = 1e-8


def pot(matrices: np.ndarray, iterations: int) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        return bures_barycenter_fixpoint(matrices, num_iter=iterations)


def pot_column(matrices: np.ndarray) -> str:
    began = time.perf_counter()
    pot(matrices, 1)
    cap = int(np.clip(POT_SECONDS / (time.perf_counter() - began), 2, 1000))
    seconds, answer = common.race({"POT": partial(pot, matrices, cap)}, 1)["POT"]
    note = f" (at most {cap} iterations)" if cap < 1000 else ""
    return f"{1000 * seconds:.1f}{note} | {checked(common.wasserstein_residual, matrices, answer)}"


def checked(residual: Callable, matrices: np.ndarray, answer: np.ndarray) -> str:
    try:
        return f"{residual(matrices, answer):.0e}"
    except np.linalg.LinAlgError:
        return "not positive definite"


def on_numpy(mean: Callable, matrices: np.ndarray) -> np.ndarray:
    chosen, os.environ["PYMANOPT_FW_KERNEL"] = os.environ.get("PYMANOPT_FW_KERNEL", ""), "numpy"
    try:
        return mean(matrices)
    finally:
        os.environ["PYMANOPT_FW_KERNEL"] = chosen


def table(
    stacks: dict,
    ours: Callable,
    theirs: Callable,
    residual: Callable,
    rounds: int,
    with_pot: bool = False,
) -> np.ndarray:
    """Print a row for each stack. Returns the speed-ups, by default and on NumPy alone."""
    columns = ["Stack", "pyRiemann ms", "Residual", "ms", "Residual", "Speed-up"]
    columns += ["NumPy path ms", "Residual", "Speed-up"] + ["POT ms", "Residual"] * with_pot
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    ratios = []
    for name, matrices in stacks.items():
        part = matrices[:PYRIEMANN_MEANS] if matrices.ndim > 3 else matrices
        calls = {
            "theirs": partial(theirs, part),
            "ours": partial(ours, matrices),
            "numpy": partial(on_numpy, ours, matrices),
        }
        timed = common.race(calls, rounds)
        baseline, answer = timed.pop("theirs")
        baseline *= len(matrices) / len(part)
        cells = [f"{name} {matrices.shape}", f"{1000 * baseline:.2f}"]
        cells += [checked(residual, part, answer)]
        for seconds, answer in timed.values():
            error = residual(matrices, answer)
            cells += [f"{1000 * seconds:.2f}", f"{error:.0e}" + " MISSED" * (error > TOLERANCE)]
            cells += [f"{baseline / seconds:.1f}x"]
        ratios.append([baseline / seconds for seconds, _ in timed.values()])
        cells += [pot_column(matrices)] if with_pot else []
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
    return np.array(ratios).T


def on_a_range(stacks: dict, rounds: int) -> None:
    """After an average reference, beside the mean of the same stack reduced beforehand."""
    print("| Stack | Mean | Reduced ms | rank=auto, over that | In float32 |\n" + "|---" * 5 + "|")
    for name, matrices in stacks.items():
        basis = null_space(np.ones((1, matrices.shape[-1])))
        reduced = basis.T @ matrices @ basis
        singular = basis @ reduced @ basis.T
        for mean in karcher_mean, wasserstein_barycenter:
            calls = [partial(mean, singular.astype(t), rank="auto") for t in (float, np.float32)]
            timed = common.race(dict(enumerate([partial(mean, reduced), *calls])), rounds)
            first, *rest = (seconds for seconds, _ in timed.values())
            ratios = " | ".join(f"{seconds / first:.2f}x" for seconds in rest)
            print(f"| {name} {matrices.shape} | {mean.__name__} | {1000 * first:.2f} | {ratios} |")


def bounded(count: int, rounds: int) -> None:
    """Means of nine tensors within bounds, beside the free batch and some runs of FrankWolfe."""
    matrices, bounds = common.tensors((count, 9), np.random.default_rng(0)), (7e-4, 1e-3)
    titles = "Mean", "Bounds bind", "Free ms", "Bounded ms", "Ratio", "Distance to FrankWolfe's"
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    optimizer = FrankWolfe(IntervalOracle(*bounds), verbosity=0)
    for mean, problem in (
        (karcher_mean, karcher_problem),
        (wasserstein_barycenter, wasserstein_problem),
    ):
        within = partial(mean, matrices, lower=bounds[0], upper=bounds[1])
        timed = common.race({"free": partial(mean, matrices), "within": within}, rounds)
        (free, unbounded), (seconds, points) = timed.values()
        share = np.mean((points != unbounded).any(axis=(1, 2)))
        pairs = zip(matrices[:100], points, strict=False)
        worst = max(distance_riemann(optimizer.run(problem(each)).point, x) for each, x in pairs)
        times = f"{1000 * free:.0f} | {1000 * seconds:.0f} | {seconds / free:.1f}x"
        print(f"| {mean.__name__} | {share:.0%} | {times} | {worst:.0e} |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="more stacks, as (m, n, n) .npy files")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--no-pot", action="store_true", help="leave out POT, which is slow")
    parser.add_argument("--quick", action="store_true", help="one small stack and batch, once")
    parser.add_argument("--rank", action="store_true", help="only the cost of rank=auto")
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    stacks = {"uniform": common.uniform_family(10, 4 if options.quick else 40, rng)}
    if not options.quick:
        stacks["deficient"] = common.deficient_family(10, 40, rng)
        stacks["covariances"] = common.sample_covariances(200, 64, rng)
        stacks["EEG-like"] = common.eeg_like(128, 16, rng)
        stacks["EEG-like, nearly singular"] = common.eeg_like(128, 17, rng, flat=True)
        stacks["tensors"] = common.tensors((968,), rng)
    others = {"many means": common.tensors((10 if options.quick else 10_000, 9), rng)}
    if not options.quick:
        others["one small mean"] = common.tensors((8,), rng)
    for n in [3] if options.quick else [3, 8, 16]:
        count = 10 if options.quick else 500
        others[f"Hermitian, n = {n}"] = common.cospectra((count,), n, rng, mild=False)
        others[f"Hermitian, few and mild, n = {n}"] = common.cospectra((count // 5,), n, rng, True)
    if not options.quick:
        others["many Hermitian means"] = common.cospectra((10_000, 9), 3, rng, mild=False)
    others |= {path.stem: np.load(path) for path in options.paths}
    rounds = 1 if options.quick else options.rounds
    warnings.filterwarnings("ignore", module="pyriemann|ot")  # the residuals say it better
    common.describe_machine()
    print(f"Kernel: {kernel_name()}\n")

    if options.rank:
        names = "covariances", "EEG-like", "uniform", *(path.stem for path in options.paths)
        return on_a_range({k: v for k, v in (stacks | others).items() if k in names}, rounds)
    barycenters = wasserstein_barycenter, mean_wasserstein, common.wasserstein_residual
    for title, contest, with_pot in (
        ("Karcher mean", (karcher_mean, mean_riemann, common.karcher_residual), False),
        ("Wasserstein barycenter", barycenters, not options.no_pot),
    ):
        print(f"{title}\n")
        both = table(stacks, *contest, rounds, with_pot)
        for path, ratios in zip(("Speed-up", "On NumPy"), both, strict=True):
            print(f"{path}: geometric mean {gmean(ratios):.1f}x, least {min(ratios):.1f}x\n")
        table(others, *contest, rounds)

    bounded(5 if options.quick else 10_000, rounds)
    if not options.quick:
        print("Wasserstein barycenter in small units, as of EEG in V²\n")
        small = {"EEG-like x 1e-12": 1e-12 * stacks["EEG-like"]}
        table(small, *barycenters, rounds, not options.no_pot)


if __name__ == "__main__":
    main()
