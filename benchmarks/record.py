"""Record what each benchmark problem ends with and costs, or compare that with an earlier record.

Nothing is timed, so a busy machine will do. Use it before and after a change to the solver:

    python benchmarks/record.py --save before.json
    python benchmarks/record.py --against before.json
"""

import argparse
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import common
import constraints
import known_optimum
import likelihood
import numpy as np
from application_problems import APPLICATIONS
from large_problems import PROBLEMS
from threadpoolctl import threadpool_limits

from pymanopt_fw import FrankWolfe, FrankWolfeResult, IntervalOracle, karcher_problem

#: Sizes at which the slowest large problems take under a second.
SMALLER = {
    "correlation_mild": {"n": 60},
    "correlation_wide": {"n": 40},
    "correlation_between": {"n": 40},
    "metric_digits": {"n": 20},
    "tomography_squares": {"n": 24},
    "max_cut": {"n": 80},
    "ellipsoid_raw": {"n": 15, "rows": 300},
    "coupled_copies": {"copies": 50},
    "boxed_quadratic": {"n": 500},
    "sparse_equalities": {"n": 30, "rows": 150},
}
#: A cost is worse if it is this share higher, and a count of calls if it is this many times higher.
HIGHER_COST, MORE_CALLS = 1e-6, 1.5

Solve = Callable[[], FrankWolfeResult]


def solved(make: Callable, *arguments: object, **sizes: int) -> FrankWolfeResult:
    case = make(*arguments, **sizes)
    return FrankWolfe(case.oracle, verbosity=0).run(case.problem)


def known(seed: int, condition: float, geometry: str | None) -> FrankWolfeResult:
    return known_optimum.solve(known_optimum.generate(seed, condition), geometry)[0]


def mean(n: int, lower: float, rng: np.random.Generator) -> FrankWolfeResult:
    problem = karcher_problem(common.eeg_like(20, n, rng))
    return FrankWolfe(IntervalOracle(lower, 1e3), verbosity=0).run(problem)


def problems(seed: int) -> Iterator[tuple[str, Solve]]:
    for name, make in APPLICATIONS.items():
        yield f"applications/{name}", partial(solved, make, seed)
    for name, make in PROBLEMS.items():
        yield f"large/{name}", partial(solved, make, seed, **SMALLER.get(name, {}))
    for make in constraints.nearest_correlation, constraints.fixed_trace, constraints.zero_pattern:
        yield f"constraints/{make.__name__}", partial(constraints.ours, make(30))
    for n, condition in (10, 1), (10, 1000), (30, 30):
        data = likelihood.generate(n, condition, seed)
        yield f"likelihood/{n}, {condition}", partial(likelihood.ours, *data)
    for n, lower in (8, 1e-3), (8, 1.0), (16, 3.0):
        yield f"means/{n}, {lower}", partial(mean, n, lower, np.random.default_rng(seed))
    for condition in known_optimum.CONDITIONS:
        for index in range(16 * seed, 16 * seed + 16):
            geometry = "euclidean" if index % 16 >= 8 else None
            yield f"known/{index}, {condition:.0e}", partial(known, index, condition, geometry)


def measure(solve: Solve) -> dict:
    result = solve()
    return {
        "status": result.status.name,
        "converged": result.converged,
        "cost": result.cost,
        "gap_bound": result.gap_bound,
        "calls": result.cost_evaluations + result.gradient_evaluations + result.hessian_evaluations,
    }


def regression(before: dict, after: dict) -> str | None:
    if (before["status"], before["converged"]) != (after["status"], after["converged"]):
        return f"{before['status']} became {after['status']}, converged={after['converged']}"
    rise = after["cost"] - before["cost"]
    if rise > HIGHER_COST * abs(before["cost"]) + 10 * (before["gap_bound"] or 0):
        return f"the cost rose from {before['cost']:.10g} to {after['cost']:.10g}"
    if after["calls"] > MORE_CALLS * before["calls"]:
        return f"the calls rose from {before['calls']} to {after['calls']}"
    return None


def compare(before: dict[str, dict], after: dict[str, dict]) -> None:
    ratios: dict[str, list[float]] = {}
    for name, run in after.items():
        if name in before:
            ratios.setdefault(name.split("/")[0], []).append(run["calls"] / before[name]["calls"])
            if change := regression(before[name], run):
                print(f"{name}: {change}")
    means = (f"{group} {np.exp(np.log(each).mean()):.2f}" for group, each in ratios.items())
    print("Calls over the record's, as geometric means:", ", ".join(means))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--save", type=Path, metavar="JSON")
    add("--against", type=Path, metavar="JSON")
    add("--only", default="", metavar="SUBSTRING", help="the problems whose names hold this")
    add("--skip", metavar="SUBSTRING", help="but not those whose names hold this")
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    with threadpool_limits(1):  # threads change the rounding, and so the counts
        runs = {
            name: measure(solve)
            for name, solve in problems(options.seed)
            if options.only in name and not (options.skip and options.skip in name)
        }
    print(f"Converged on {sum(run['converged'] for run in runs.values())} of {len(runs)}.")
    if options.against:
        compare(json.loads(options.against.read_text()), runs)
    if options.save:
        options.save.write_text(json.dumps(runs, indent=1))


if __name__ == "__main__":
    main()
