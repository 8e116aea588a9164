"""Record what each benchmark problem ends with and costs, or compare that with an earlier record.

It counts calls and processor time. Use it before and after a change to the solver:

    python benchmarks/record.py --save before.json
    python benchmarks/record.py --against before.json
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from record_problems import Solve, problems
from threadpoolctl import threadpool_limits

#: A cost is worse if it is this share higher, and a count of calls if it is this many times higher.
HIGHER_COST, MORE_CALLS = 1e-6, 1.5


def measure(solve: Solve) -> dict:
    began, result = time.process_time(), solve()
    products = getattr(result, "hessian_evaluations", 0)
    return {
        "status": result.status.name,
        "converged": result.converged,
        "cost": result.cost,
        "gap_bound": getattr(result, "gap_bound", None),
        "calls": result.cost_evaluations + result.gradient_evaluations + products,
        "seconds": time.process_time() - began,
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
    ratios: dict[str, list] = {}
    for name in filter(before.get, after):
        pair = [after[name][key] / before[name][key] for key in ("calls", "seconds")]
        for group in name.split("/")[0], "total":
            ratios.setdefault(group, []).append(pair)
        if change := regression(before[name], after[name]):
            print(f"{name}: {change}")
    print("Calls and time over the record's, as geometric means:")
    for group, pairs in sorted(ratios.items()):
        print("  {:14}{:6.2f}{:6.2f}".format(group, *np.exp(np.log(pairs).mean(axis=0))))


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
