"""Redo the experiments of Weber and Sra (arXiv:1710.10770): print tables and save plots."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import common
import numpy as np
import pymanopt
from pymanopt import Problem
from pymanopt.optimizers import ConjugateGradient, SteepestDescent
from rivals import MajorizationMinimization, Richardson
from scipy.stats import special_ortho_group

from pymanopt_fw import (
    IntervalOracle,
    RotationOracle,
    karcher_mean,
    karcher_problem,
    procrustes_problem,
    wasserstein_barycenter,
    wasserstein_problem,
)

sys.path.append(str(Path(__file__).parents[1] / "examples"))  # for the solvers and their colours
from comparison import draw, new_figure, parser, save, solvers, trace

FAMILIES = {"well-conditioned": common.uniform_family, "ill-conditioned": common.deficient_family}
EXCESS = "relative cost above the optimum"


def karcher_setting(matrices: np.ndarray) -> tuple[dict, dict]:
    """All of the solvers, and the paper's three starts."""
    harmonic = np.linalg.inv(np.linalg.inv(matrices).mean(axis=0))
    harmonic, arithmetic = (harmonic + harmonic.T) / 2, matrices.mean(axis=0)
    oracle = IntervalOracle(harmonic, arithmetic)
    makers = solvers(oracle, "plain RFW", "plain EFW")
    sign = solvers(IntervalOracle(harmonic, arithmetic, method="sign"), "plain RFW")
    makers["plain RFW, sign formula"] = sign["plain RFW"]
    makers |= solvers(oracle, "LBFGS", "BarzilaiBorwein", "SteepestDescent", "ConjugateGradient")
    makers |= {"Richardson": Richardson, "Zhang's MM": MajorizationMinimization}
    starts = {
        "H": harmonic,
        "(H + A) / 2": (harmonic + arithmetic) / 2,
        "A₁, moved into [H, A]": oracle.project(karcher_problem(matrices).manifold, matrices[0]),
    }
    return makers | solvers(oracle, "FrankWolfe"), starts


def excess(problem: Problem, optimum: np.ndarray) -> Callable:
    least = problem.cost(optimum)
    return lambda point: max(problem.cost(point) / least - 1, 0)


class Experiments:
    def __init__(self, quick: bool, output: Path) -> None:
        self.quick, self.output, self.began = quick, output, time.time()
        self.n, self.budget = (4, 3) if quick else (40, 30)

    def stack(
        self, family: str, n: int | None = None, count: int = 10, seed: int = 0
    ) -> np.ndarray:
        return FAMILIES[family](count, n or self.n, np.random.default_rng(seed))

    def traces(
        self,
        label: str,
        makers: dict,
        problem: Callable,
        start: np.ndarray,
        error: Callable,
        budget: int | None = None,
    ) -> dict:
        print(f"[{time.time() - self.began:4.0f} s] {label}", file=sys.stderr, flush=True)
        budget, repeats = budget or self.budget, 1 if self.quick or budget else 2
        return {n: trace(m, problem, start, error, budget, repeats) for n, m in makers.items()}

    def publish(
        self,
        name: str,
        title: str,
        panels: dict,
        measure: str,
        rows: int,
        axes: tuple[str, ...] = ("iterations", "time"),
    ) -> None:
        """Print each solver's last error and time, and plot one panel for each setting."""
        print(f"\n{title}: {measure} (ms)\n")
        print("| Solver | " + " | ".join(panels) + " |\n" + "|---" * (len(panels) + 1) + "|")
        for solver in next(iter(panels.values())):
            found = [traces[solver] for traces in panels.values()]
            cells = [f"{t.errors[-1]:.0e} ({1000 * t.seconds[-1]:.0f})" for t in found]
            print(f"| {solver} | " + " | ".join(cells) + " |")
        for against in axes:
            figure, grid = new_figure(title, rows, len(panels) // rows, squeeze=False)
            for panel, (label, traces) in zip(grid.flat, panels.items(), strict=True):
                draw(panel, traces, measure, against)
                panel.set_title(label, fontsize="medium")
            save(figure, self.output / f"paper_{name}_{against}.png")

    def karcher(self, label: str, matrices: np.ndarray, start: str) -> dict:
        makers, starts = karcher_setting(matrices)
        problem = partial(karcher_problem, matrices)
        error = excess(problem(), karcher_mean(matrices))
        return self.traces(label, makers, problem, starts[start], error)

    def sizes(self) -> None:
        shapes = [(4, 3)] if self.quick else [(10, 10), (40, 10), (80, 30)]
        panels = {
            (label := f"{family}, N = {n}, M = {m}"): self.karcher(
                label, self.stack(family, n, m), "H"
            )
            for family in FAMILIES
            for n, m in shapes
        }
        self.publish("sizes", f"Karcher mean from H, K = {self.budget}", panels, EXCESS, 2)

    def starts(self) -> None:
        panels = {
            (label := f"{family}, from {start}"): self.karcher(label, self.stack(family), start)
            for family in FAMILIES
            for start in karcher_setting(self.stack(family))[1]
        }
        title = f"Karcher mean, N = {self.n}, M = 10, K = {self.budget}. "
        self.publish(
            "starts", title + "A₁ lies outside [H, A], so it is moved in", panels, EXCESS, 2
        )

    def gradient_norms(self) -> None:
        panels = {}
        for family in FAMILIES:
            problem = partial(karcher_problem, matrices := self.stack(family))
            makers, starts = karcher_setting(matrices)
            norm = partial(common.karcher_residual, matrices)
            panels[family] = self.traces(
                f"gradient norms, {family}",
                makers,
                problem,
                starts["H"],
                lambda x, f=norm: 2 * f(x),
                10 * self.budget,
            )
        title = f"Karcher mean from H, N = {self.n}, M = 10, K = {10 * self.budget}"
        self.publish("gradients", title, panels, "gradient norm", 1, ("iterations",))

    def calls(self) -> None:
        """Each solver stops at a gradient norm of 1e-6, or after the budget."""
        trials, totals = 2 if self.quick else 10, {}
        for seed in range(trials):
            matrices = self.stack("well-conditioned", seed=seed)
            makers, starts = karcher_setting(matrices)
            for name, make in makers.items():
                total = totals.setdefault(name, Counter())
                problem = karcher_problem(matrices)
                optimizer = make(max_iterations=self.budget, min_gradient_norm=1e-6, verbosity=0)
                # Pymanopt's optimizers do not report true counts, so theirs are taken outside.
                theirs = isinstance(optimizer, SteepestDescent | ConjugateGradient)
                result = optimizer.run(
                    counted(problem, total) if theirs else problem, initial_point=starts["H"]
                )
                if not theirs:
                    total["gradient"] += result.gradient_evaluations
                    total["cost"] += getattr(result, "cost_evaluations", 0)
                    total["product"] += getattr(result, "hessian_evaluations", 0)
                total["norm"] += 2 * common.karcher_residual(matrices, result.point)
        print(f"\nCalls at N = {self.n}, M = 10, K = {self.budget}, mean of {trials} stacks\n")
        print("| Solver | Gradients | Costs | Hessian products | Gradient norm |")
        print("|---" * 5 + "|")
        for name, total in totals.items():
            calls = [f"{total[key] / trials:.1f}" for key in ("gradient", "cost", "product")]
            print(f"| {name} | {' | '.join(calls)} | {total['norm'] / trials:.0e} |")

    def barycenter(self) -> None:
        panels = {}
        for family in FAMILIES:
            problem = partial(wasserstein_problem, matrices := self.stack(family))
            floor, arithmetic = np.linalg.eigvalsh(matrices).min(), matrices.mean(axis=0)
            oracle = IntervalOracle(floor, arithmetic)
            makers = solvers(oracle, "plain RFW", "plain EFW", "FrankWolfe")
            error = excess(problem(), wasserstein_barycenter(matrices))
            for name, start in {
                "A₁, moved into [αI, A]": oracle.project(problem().manifold, matrices[0]),
                "A": arithmetic,
                "αI": floor * np.eye(self.n),
            }.items():
                label = f"{family}, from {name}"
                panels[label] = self.traces(f"barycenter, {label}", makers, problem, start, error)
        title = f"Wasserstein barycenter, N = {self.n}, M = 10, K = {self.budget}"
        self.publish("barycenter", title, panels, EXCESS, 2, ("iterations",))

    def procrustes(self) -> None:
        panels, rng = {}, np.random.default_rng(0)
        makers = solvers(RotationOracle(), "plain RFW", "plain RFW, adaptive", "FrankWolfe")
        for n in [3] if self.quick else [10, 40]:
            source, target = rng.random((2, 2 * n, n))
            problem = partial(procrustes_problem, source, target)
            left, _, right = np.linalg.svd(target.T @ source)
            left[:, -1] *= np.linalg.det(left @ right)
            error = excess(problem(), left @ right)
            for name, start in {
                "I": np.eye(n),
                "a random rotation": special_ortho_group.rvs(n, random_state=rng),
            }.items():
                label = f"n = {n}, from {name}"
                panels[label] = self.traces(
                    f"Procrustes, {label}", makers, problem, start, error, 10 * self.budget
                )
        title = f"Procrustes problem, 2n uniform points, K = {10 * self.budget}"
        self.publish("procrustes", title, panels, EXCESS, len(panels) // 2, ("iterations",))


def counted(problem: Problem, total: Counter) -> pymanopt.Problem:
    def counting(key: str, function: Callable) -> Callable:
        @pymanopt.function.numpy(problem.manifold)
        def call(point: np.ndarray) -> Any:
            total[key] += 1
            return function(point)

        return call

    gradient = counting("gradient", problem.riemannian_gradient)
    return pymanopt.Problem(
        problem.manifold, counting("cost", problem.cost), riemannian_gradient=gradient
    )


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    common.describe_machine()
    experiments = Experiments(options.quick, options.output)
    for experiment in "sizes", "starts", "gradient_norms", "calls", "barycenter", "procrustes":
        getattr(experiments, experiment)()
