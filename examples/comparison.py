"""What the comparisons share: tracing a solver, a table, and plots with fixed colours."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pymanopt import Problem
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.optimizer import OptimizerResult
from threadpoolctl import threadpool_limits

from pymanopt_fw import LBFGS, BarzilaiBorwein, Diminishing, FrankWolfe, LinearOracle

COLOURS = {
    "FrankWolfe": "black",
    "plain RFW": "tab:red",
    "plain RFW, adaptive": "tab:pink",
    "plain RFW, sign formula": "darkgoldenrod",
    "plain EFW": "tab:orange",
    "SteepestDescent": "tab:gray",
    "ConjugateGradient": "tab:green",
    "LBFGS": "tab:blue",
    "BarzilaiBorwein": "tab:cyan",
    "TrustRegions": "tab:purple",
    "AugmentedLagrangian": "tab:purple",
    "Richardson": "tab:brown",
    "Zhang's MM": "tab:olive",
}
#: Errors are drawn no lower than this, where they are mostly rounding.
FLOOR = 1e-13


class Trace(NamedTuple):
    iterations: list[int]
    seconds: list[float]
    results: list[Any]
    errors: list[float]


class CountedConjugateGradient(ConjugateGradient):
    """Pymanopt's, with an iteration for each step, as every other solver here counts.

    Pymanopt's counts an iteration and tests for the end before it steps, so it is one step short.
    """

    def __init__(self, *, max_iterations: int, **options: Any) -> None:
        super().__init__(max_iterations=max_iterations + 1, **options)

    def run(self, problem: Problem, **options: Any) -> OptimizerResult:
        result = super().run(problem, **options)
        return replace(result, iterations=result.iterations - 1)


def solvers(oracle: LinearOracle, *names: str) -> dict:
    """Makers of the named optimizers, with tolerances so tight that each shows all it can do."""
    ours = partial(FrankWolfe, oracle, min_gap=1e-12)
    plain = partial(ours, corrective=False)
    makers = {
        "FrankWolfe": ours,
        "plain RFW": partial(plain, step_size=Diminishing()),
        "plain RFW, adaptive": plain,
        "plain EFW": partial(plain, step_size=Diminishing(), geometry="euclidean"),
    }
    tight = {"min_gradient_norm": 1e-11, "min_step_size": 1e-13}
    for kind in SteepestDescent, LBFGS, BarzilaiBorwein, TrustRegions:
        makers[kind.__name__] = partial(kind, **tight)
    makers["ConjugateGradient"] = partial(CountedConjugateGradient, **tight)
    return {name: makers[name] for name in names}


@threadpool_limits.wrap(limits=1)  # idle BLAS threads would make these short times erratic
def trace(
    make: Callable,
    problem: Callable,
    start: np.ndarray,
    error: Callable,
    iterations: int,
    repeats: int = 3,
) -> Trace:
    """Run a solver afresh for ever more iterations, and time each run on one thread.

    The runs are silent and ``error(point)`` is taken afterwards, so that only solving is timed.
    ``problem()`` makes the problem anew, so that no run finds another's work in a cache.
    """
    found = Trace([0], [0.0], [None], [error(start)])
    for budget in np.unique(np.geomspace(1, iterations, 14).round().astype(int)).tolist():
        seconds = []
        for _ in range(repeats):
            optimizer, fresh = make(max_iterations=budget, verbosity=0), problem()
            began = time.perf_counter()
            with np.errstate(all="ignore"):  # Pymanopt divides 0 by 0 once it has converged
                result = optimizer.run(fresh, initial_point=start)
            seconds.append(time.perf_counter() - began)
        if result.iterations <= found.iterations[-1]:
            break
        row = result.iterations, min(seconds), result, error(result.point)
        for column, value in zip(found, row, strict=True):
            column.append(value)
    return found


def print_table(traces: dict[str, Trace], label: str) -> None:
    print(f"{'solver':26}{'iterations':>11}{'ms':>9}  {label}")
    for name, (iterations, seconds, _, errors) in traces.items():
        print(f"{name:26}{iterations[-1]:11}{1000 * seconds[-1]:9.1f}  {errors[-1]:.1e}")


def new_figure(title: str, rows: int = 1, columns: int = 2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4 * columns + 2.2, 3.3 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, **options)


def draw(axes: Axes, traces: dict[str, Trace], measure: str, against: str, **style: Any) -> None:
    """Plot errors against ``"iterations"`` or ``"time"``."""
    for name, (iterations, seconds, _, errors) in traces.items():
        x = iterations if against == "iterations" else 1000 * np.array(seconds)
        look = {"label": name, "color": COLOURS[name], "marker": "."} | style
        axes.loglog(x[1:], np.maximum(errors[1:], FLOOR), **look)
    axes.set(xlabel="iterations" if against == "iterations" else "time (ms)", ylabel=measure)
    axes.grid(True, alpha=0.3)


def save(figure: Figure, path: Path) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    lines = {label: line for label, line in lines.items() if not label.startswith("_")}
    figure.legend(lines.values(), lines.keys(), loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def report(title: str, traces: dict[str, Trace], label: str, path: Path) -> None:
    """Print the table, and save the errors against iterations and against time."""
    print_table(traces, label)
    figure, (left, right) = new_figure(title, sharey=True)
    draw(left, traces, label, "iterations")
    draw(right, traces, "", "time")
    save(figure, path)


def parser(description: str) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="use a small problem")
    arguments.add_argument("--output", type=Path, default="output", help="the folder for plots")
    return arguments


def covariances(count: int, n: int, seed: int = 0) -> np.ndarray:
    """Sample covariances of 2n observations each, from Gaussians that share a mixing matrix."""
    rng = np.random.default_rng(seed)
    sources = np.exp(rng.standard_normal((count, n, 1))) * rng.standard_normal((count, n, 2 * n))
    trials = (np.eye(n) + rng.standard_normal((n, n)) / (2 * n**0.5)) @ sources
    return trials @ trials.mT / (2 * n)
