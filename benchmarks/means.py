"""Time both means beside pyRiemann and POT, each at its defaults, and check every answer."""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common
import numpy as np
from ot.gaussian import bures_barycenter_fixpoint
from pyriemann.geometry.mean import mean_riemann, mean_wasserstein
from scipy.stats import gmean

from pymanopt_fw import karcher_mean, wasserstein_barycenter

#: POT's default of 1000 iterations is cut to about this many seconds.
POT_SECONDS = 5.0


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


def table(
    stacks: dict,
    ours: Callable,
    theirs: Callable,
    residual: Callable,
    rounds: int,
    with_pot: bool = False,
) -> list[float]:
    columns = ["Stack", "ms", "eighs", "Residual", "pyRiemann ms", "eighs", "Residual", "Speed-up"]
    columns += ["POT ms", "Residual"] if with_pot else []
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    ratios = []
    for name, matrices in stacks.items():
        functions = {"unit": np.linalg.eigh, "ours": ours, "theirs": theirs}
        timed = common.race({k: partial(f, matrices) for k, f in functions.items()}, rounds)
        cells = [f"{name} {matrices.shape}"]
        for seconds, answer in timed["ours"], timed["theirs"]:
            cells += [f"{1000 * seconds:.1f}", f"{seconds / timed['unit'][0]:.1f}"]
            cells += [checked(residual, matrices, answer)]
        if residual(matrices, timed["ours"][1]) > 1e-8:
            cells[3] += " MISSED"
        ratios.append(timed["theirs"][0] / timed["ours"][0])
        cells += [f"{ratios[-1]:.1f}x"] + ([pot_column(matrices)] if with_pot else [])
        print("| " + " | ".join(cells) + " |", flush=True)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="more stacks, as (m, n, n) .npy files")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="one small stack, once")
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    stacks = {path.stem: np.load(path) for path in options.paths}
    stacks["uniform"] = common.uniform_family(10, 4 if options.quick else 40, rng)
    if not options.quick:
        stacks["deficient"] = common.deficient_family(10, 40, rng)
        stacks["covariances"] = common.sample_covariances(200, 64, rng)
    rounds = 1 if options.quick else options.rounds
    warnings.filterwarnings("ignore", module="pyriemann|ot")  # the residuals say it better
    common.describe_machine()

    barycenters = wasserstein_barycenter, mean_wasserstein, common.wasserstein_residual
    for title, contest, with_pot in (
        ("Karcher mean", (karcher_mean, mean_riemann, common.karcher_residual), False),
        ("Wasserstein barycenter", barycenters, True),
    ):
        print(f"{title}\n")
        ratios = table(stacks, *contest, rounds, with_pot)
        print(f"\nSpeed-up: geometric mean {gmean(ratios):.1f}x, least {min(ratios):.1f}x\n")

    name, matrices = next(iter(stacks.items()))
    print("Wasserstein barycenter in small units, as of EEG in V²\n")
    table({f"{name} x 1e-12": 1e-12 * matrices}, *barycenters, rounds, with_pot=True)


if __name__ == "__main__":
    main()
