"""Time problems with linear constraints, beside CVXPY and statsmodels at equal accuracy.

Each contender tightens its own tolerance until its relative error and its infeasibility are both at
most 1e-6, and only that last run is timed. The optimum comes from the Lagrangian dual, which owes
nothing to any of them. Each runs in a process of its own, which is cut off at a time limit.
"""

import argparse
import json
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from pathlib import Path

import autograd.numpy as anp
import common
import numpy as np
import pymanopt
import scipy.optimize
from pymanopt.manifolds import SymmetricPositiveDefinite

import pymanopt_fw

ACCURACY = 1e-6
#: Seconds for the whole table. Contenders that it leaves no time for are skipped.
BUDGET = 270
#: Clarabel factors a dense matrix of order n²/2 for a cone of order n: gigabytes beyond this.
LARGEST_CONE = 100


@dataclass(frozen=True)
class Case:
    """Minimise ‖X - data‖², or else tr(data X) - log det X. The rest are the oracle's arguments."""

    nearest: bool
    data: np.ndarray
    lower: float
    upper: float | None = None
    trace: float | None = None
    diagonal: float | None = None
    entries: np.ndarray | None = None

    def cost(self, x: np.ndarray) -> float:
        if self.nearest:
            return anp.sum((x - self.data) ** 2)
        return anp.sum(self.data * x) - anp.linalg.slogdet(x)[1]

    def fixed(self) -> np.ndarray:
        """Every fixed entry, with NaN elsewhere."""
        values = np.full_like(self.data, np.nan) if self.entries is None else self.entries.copy()
        if self.diagonal is not None:
            np.fill_diagonal(values, self.diagonal)
        return values

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """One for each entry, and one for the trace. Those that are free give zero."""
        excess = 0 if self.trace is None else np.trace(x) - self.trace
        return np.append(np.nan_to_num(x - self.fixed()), excess / len(x))

    def infeasibility(self, x: np.ndarray) -> float:
        values = np.linalg.eigvalsh(x)
        outside = values - np.clip(values, self.lower, self.upper)
        return float(np.abs(np.append(self.residuals(x), outside)).max())

    def optimum(self) -> float:
        """The dual's maximum. With multipliers on the equalities, X is found by clipping."""
        n = len(self.data)
        used = np.append(~np.isnan(self.fixed()), self.trace is not None)

        def negated_dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
            spread = np.zeros(n * n + 1)
            spread[used] = multipliers
            shift = spread[:-1].reshape(n, n)
            shift = (shift + shift.T) / 2 + spread[-1] * np.eye(n) / n
            if self.nearest:
                values, vectors = np.linalg.eigh(self.data - shift / 2)
            else:
                values, vectors = np.linalg.eigh(self.data + shift)
                values = 1 / np.maximum(values, 1 / self.upper)
            x = (vectors * np.clip(values, self.lower, self.upper)) @ vectors.T
            residuals = self.residuals(x)[used]
            return -self.cost(x) - multipliers @ residuals, -residuals

        options = {"ftol": 0, "gtol": 1e-11, "maxcor": 30}
        return -scipy.optimize.minimize(
            negated_dual, np.zeros(used.sum()), jac=True, method="L-BFGS-B", options=options
        ).fun


def correlations(n: int, rng: np.random.Generator) -> np.ndarray:
    """Of 2n draws from a model with a few strong factors."""
    draws = rng.standard_normal((2 * n, 3)) @ rng.standard_normal((3, n))
    return np.corrcoef((draws + rng.standard_normal((2 * n, n))).T)


def nearest_correlation(n: int) -> Case:
    rng = np.random.default_rng(0)
    noise = np.triu(rng.uniform(-0.3, 0.3, (n, n)), 1)
    return Case(True, np.clip(correlations(n, rng) + noise + noise.T, -1, 1), 1e-3, diagonal=1)


def fixed_trace(n: int) -> Case:
    return Case(False, correlations(n, np.random.default_rng(0)), 0.3, 3, trace=2 * n)


def zero_pattern(n: int) -> Case:
    rng = np.random.default_rng(0)
    zeros = np.triu(rng.random((n, n)) < 0.7, 1)
    return Case(False, correlations(n, rng), 0.3, 3, entries=np.where(zeros | zeros.T, 0, np.nan))


def ours(case: Case, min_gap: float | None = None) -> pymanopt_fw.FrankWolfeResult:
    manifold = SymmetricPositiveDefinite(len(case.data))

    @pymanopt.function.autograd(manifold)
    def cost(x: np.ndarray) -> float:
        return case.cost(x)

    oracle = pymanopt_fw.SpectrahedronOracle(
        case.lower, case.upper, trace=case.trace, diagonal=case.diagonal, entries=case.entries
    )
    optimizer = pymanopt_fw.FrankWolfe(oracle, min_gap=min_gap, verbosity=0)
    return optimizer.run(pymanopt.Problem(manifold, cost))


def conic(case: Case, **settings: object) -> np.ndarray:
    import cvxpy

    x, identity = cvxpy.Variable(case.data.shape, symmetric=True), np.eye(len(case.data))
    constraints, fixed = [x >> case.lower * identity], case.fixed()
    if case.upper is not None:
        constraints.append(x << case.upper * identity)
    if case.trace is not None:
        constraints.append(cvxpy.trace(x) == case.trace)
    if (where := np.triu(~np.isnan(fixed))).any():
        constraints.append(x[where] == fixed[where])
    if case.nearest:
        cost = cvxpy.sum_squares(x - case.data)
    else:
        cost = cvxpy.sum(cvxpy.multiply(case.data, x)) - cvxpy.log_det(x)
    cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(**settings)
    return x.value


def alternating(case: Case, iterations: int) -> np.ndarray:
    from statsmodels.stats.correlation_tools import corr_nearest

    return corr_nearest(case.data, case.lower, n_fact=(iterations + 0.5) / len(case.data))


#: Each is a function of a case and a setting, and its settings from loose to tight.
CONTENDERS = {
    "FrankWolfe": (lambda case, gap: ours(case, gap).point, [1e-4, 1e-5, 1e-6, 1e-7, 1e-8]),
    "Clarabel": (
        lambda case, tol: conic(
            case, solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol
        ),
        [1e-7, 1e-8, 1e-10],
    ),
    "SCS": (lambda case, eps: conic(case, solver="SCS", eps=eps), [10.0**-k for k in range(4, 10)]),
    "corr_nearest": (alternating, [round(10 * 1.4**k) for k in range(24)]),
}


def work() -> None:
    """Read a job, and print a line for each run, so that being cut off loses only the last."""
    name, fields, optimum, limit = pickle.load(sys.stdin.buffer)
    case, (function, settings) = Case(**fields), CONTENDERS[name]
    warnings.simplefilter("ignore")  # the table shows how inaccurate each was
    function(nearest_correlation(3), settings[0])  # imports are not timed
    signal.alarm(limit)
    for setting in settings:
        began = time.perf_counter()
        x = function(case, setting)
        run = {"setting": setting, "seconds": time.perf_counter() - began}
        run |= {"error": case.cost(x) / optimum - 1, "infeasibility": case.infeasibility(x)}
        run["accurate"] = bool(max(abs(run["error"]), run["infeasibility"]) <= ACCURACY)
        print(json.dumps(run), flush=True)
        if run["accurate"]:
            break
    if name == "FrankWolfe":  # tracing slows a run, so this one is not timed
        signal.alarm(limit)
        tracemalloc.start()
        function(case, setting)
        print(json.dumps(run | {"megabytes": tracemalloc.get_traced_memory()[1] / 1e6}))


def measure(name: str, case: Case, optimum: float, limit: int) -> tuple[dict, str]:
    """A contender's last finished run, if any, and a remark if it fell short."""
    if name == "Clarabel" and len(case.data) * (1 if case.nearest else 2) > LARGEST_CONE:
        return {}, "skipped: too large"
    if limit < 1:
        return {}, "skipped: out of time"
    job = pickle.dumps((name, vars(case), optimum, limit))
    process = subprocess.run([sys.executable, __file__, "--work"], input=job, capture_output=True)
    runs = [json.loads(line) for line in process.stdout.splitlines() if line.startswith(b"{")]
    run = runs[-1] if runs else {}
    if process.returncode == -signal.SIGALRM:
        return run, "" if run.get("accurate") else f"cut off at {limit} s"
    if process.returncode:
        reason = process.stderr.decode().strip().rpartition("\n")[2]
        return run, f"failed: {reason or process.returncode}"
    return run, "" if run["accurate"] else "short of the accuracy"


def compare(quick: bool, limit: int) -> None:
    sizes = {nearest_correlation: [30, 100, 300], fixed_trace: [30, 60], zero_pattern: [30, 60]}
    columns = {
        "setting": ("Tolerance or iterations", "g"),
        "seconds": ("Seconds", ".3f"),
        "error": ("Error", "+.0e"),
        "infeasibility": ("Infeasibility", ".0e"),
        "megabytes": ("Peak MB", ".1f"),
    }
    titles = " | ".join(title for title, _ in columns.values())
    print(f"| Problem | n | Contender | {titles} | Time over ours | Remark |\n" + "|---" * 10 + "|")
    deadline = time.perf_counter() + BUDGET
    for kind in sizes:
        for n in [8] if quick else sizes[kind]:
            case, times = kind(n), {}
            optimum = case.optimum()
            for name in CONTENDERS:
                if name == "corr_nearest" and not case.nearest:
                    continue
                left = int(deadline - time.perf_counter()) // 2  # ours may use its limit twice
                run, remark = measure(name, case, optimum, min(limit, left))
                if run.get("accurate"):
                    times[name] = run["seconds"]
                both = {name, "FrankWolfe"} <= times.keys()
                cells = [kind.__name__.replace("_", " "), n, name]
                cells += [format(run[k], f) if k in run else "-" for k, (_, f) in columns.items()]
                cells += [f"{times[name] / times['FrankWolfe']:.1f}x" if both else "-", remark]
                print("|", " | ".join(map(str, cells)), "|", flush=True)


def read_cases(path: Path) -> dict[str, Case]:
    cases = {}
    with np.load(path) as arrays:
        for name, array in arrays.items():
            if name.endswith("_fixed"):
                continue
            cases[name] = Case(True, array, 1e-3, diagonal=1)
            if (mask := arrays.get(f"{name}_fixed")) is not None:
                entries = np.where(mask, array, np.nan)
                cases[f"{name}, with its mask"] = Case(
                    True, array, 1e-3, diagonal=1, entries=entries
                )
    return cases


def repair(path: Path) -> None:
    print("| Matrix | n | Status | Our optimum | The dual's | Infeasibility | Seconds |")
    print("|---" * 7 + "|")
    for name, case in read_cases(path).items():
        result = ours(case)
        print(
            f"| {name} | {len(case.data)} | {result.status.name.lower()} | {result.cost:.9g} | "
            f"{case.optimum():.9g} | {case.infeasibility(result.point):.0e} | {result.time:.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "files",
        type=Path,
        nargs="*",
        help="repair the invalid correlation matrices in these .npz files instead; "
        "an array NAME_fixed marks the entries of NAME that must not move",
    )
    parser.add_argument("--quick", action="store_true", help="one small problem of each kind")
    parser.add_argument("--limit", type=int, default=25, help="seconds for a contender on a case")
    parser.add_argument("--work", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work()
    common.describe_machine()
    for path in options.files:
        repair(path)
    if not options.files:
        compare(options.quick, options.limit)


if __name__ == "__main__":
    main()
