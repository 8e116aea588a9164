"""Time large problems at the defaults, beside SCS, Clarabel, L-BFGS-B and soft-impute.

A peer tightens its tolerance until its relative error and its infeasibility are both at most 1e-6,
and only that last run is timed. Errors are against a peer's tight solve or, if none gets there, our
own cost less its gap bound. Each run is a forked process, which is cut off at a time limit.
"""

import argparse
import math
import multiprocessing
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import common
import cvxpy as cp
import numpy as np
from large_problems import PROBLEMS, Case, repair, rolling, semidefinite_program, tiny

import pymanopt_fw

ACCURACY = 1e-6
#: Clarabel factors a dense matrix of order n²/2 for a cone of order n: gigabytes beyond this.
LARGEST_CONE = 100
#: From this order of matrix, a tight solve takes too long, and our bound is the reference.
LARGEST_REFERENCE = 500
#: From loose to tight. The last gives the reference.
TOLERANCES = {
    "L-BFGS-B": [1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-15],
    "soft-impute": [1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12, 1e-16],
    "SCS": [1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9],
    "Clarabel": [1e-6, 1e-7, 1e-8, 1e-9],
}
#: Maxima as published with SDPLIB 1.2 (B. Borchers, 1999), or else the right verdict.
SDPLIB = {
    "mcp100": 226.1574,
    "mcp250-1": 317.2643,
    "mcp500-1": 598.1485,
    "theta1": 23.0,
    "theta2": 32.87917,
    "control1": 17.78463,
    "control2": 8.3,
    "truss1": -8.999996,
    "truss3": -9.109996,
    "hinf9": 236.25,
    "gpp100": -44.94355,
    "qap5": -436.0,
    "infd1": "empty",
    "infp1": "unbounded",
}
WORK = {"status": "", "steps": "d", "gradients": "d", "products": "d", "seconds": ".2f"}
WORK_TITLES = "Status", "Steps", "Gradients", "Hessian products", "Seconds"


def isolated(function: Callable[[], dict], limit: float) -> dict:
    """What the function returns in a child process, or a status that says why it did not."""

    def work() -> None:
        began = time.perf_counter()
        try:
            sender.send(function())
        except Exception as error:
            status = "refused" if type(error) is ValueError else type(error).__name__
            sender.send({"status": status, "note": str(error), "seconds": since(began)})

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else {"status": "cut off"}
    except EOFError:
        return {"status": "crashed"}
    finally:
        child.kill()
        child.join()


def since(began: float) -> float:
    return time.perf_counter() - began


def judge(case: Case, point: object) -> dict:
    return {"cost": case.value(point), "outside": float(case.outside(point))}


def solve(case: Case, max_time: float) -> dict:
    case, began = replace(case), time.perf_counter()  # a fresh oracle, so that setup is timed
    result = pymanopt_fw.FrankWolfe(case.oracle, max_time=max_time, verbosity=0).run(case.problem)
    return {
        "seconds": since(began),
        "status": result.status.name.lower(),
        "converged": result.converged,
        "steps": result.iterations,
        "gradients": result.gradient_evaluations,
        "products": result.hessian_evaluations,
        "bound": result.gap_bound,
    } | judge(case, result.point)


def ours(case: Case, max_time: float) -> dict:
    return isolated(partial(solve, case, max_time), 1.5 * max_time + 2)


def memory(case: Case, max_time: float) -> dict:
    """Tracing slows a run, so this one is not timed."""

    def traced() -> dict:
        tracemalloc.start()
        solve(case, max_time)
        return {"megabytes": tracemalloc.get_traced_memory()[1] / 1e6}

    return isolated(traced, 1.5 * max_time + 2)


def peer(case: Case, name: str, tolerance: float) -> dict:
    began, finished = time.perf_counter(), True
    with warnings.catch_warnings(action="ignore"):  # accuracy is judged from the point
        if name in ("L-BFGS-B", "soft-impute"):
            point = (case.scipy if name == "L-BFGS-B" else case.impute)(tolerance)
        else:
            cost, constraints, read = case.conic()
            keys = ["eps"] if name == "SCS" else ["tol_gap_abs", "tol_gap_rel", "tol_feas"]
            problem = cp.Problem(cp.Minimize(cost), constraints)
            problem.solve(solver=name.upper(), **dict.fromkeys(keys, tolerance))
            point, finished = read(), problem.status == cp.OPTIMAL
        return {"seconds": since(began), "finished": finished} | judge(case, point)


def peers_of(case: Case) -> list[str]:
    fits = case.scipy, case.impute, case.conic, case.conic and case.cone <= LARGEST_CONE
    return [name for name, fit in zip(TOLERANCES, fits, strict=True) if fit]


def error(run: dict, optimum: float) -> float:
    return (run.get("cost", math.nan) - optimum) / abs(optimum)


def accurate(run: dict, optimum: float) -> bool:
    return abs(error(run, optimum)) <= ACCURACY and run["outside"] <= ACCURACY


def reference(case: Case, run: dict, limit: float) -> tuple[float, str]:
    """The optimum and its source. A peer that a feasible point of ours beats has stopped short."""
    feasible = run.get("outside", 1) <= 1e-9
    for name in peers_of(case) if case.n < LARGEST_REFERENCE or not case.cone else ():
        tight = isolated(partial(peer, case, name, TOLERANCES[name][-1]), limit)
        done = tight.get("finished") and tight["outside"] <= ACCURACY / 10
        if done and not (feasible and error(run, tight["cost"]) < -ACCURACY / 3):
            return tight["cost"], name
    if feasible and run["bound"] is not None and run["bound"] <= ACCURACY * abs(run["cost"]):
        return run["cost"] - run["bound"], "our bound"
    return math.nan, "none"


def race(case: Case, optimum: float, limit: float) -> dict[str, tuple[float, bool]]:
    """Each peer's seconds, and whether it got there. If it was cut off, they are a lower bound."""
    times = {}
    for name in peers_of(case):
        if name == "Clarabel" and times["SCS"][1]:  # only CVXPY's better solver matters
            limit = min(limit, times["SCS"][0] + 0.5)
        times[name] = math.inf, False
        for tolerance in TOLERANCES[name]:
            run = isolated(partial(peer, case, name, tolerance), limit)
            if accurate(run, optimum):
                times[name] = run["seconds"], True
                break
            if run.get("status") == "cut off":
                times[name] = limit, False
                break
    return times


def ratio(times: list[tuple[float, bool]], seconds: float) -> str:
    best, exact = min(times, default=(math.inf, False))
    return f"{'' if exact else '> '}{best / seconds:.2f}x" if best < math.inf else "-"


def line(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    line(*titles)
    print("|---" * len(titles) + "|")


def cells(run: dict, **formats: str) -> list[str]:
    return ["-" if run.get(key) is None else format(run[key], f) for key, f in formats.items()]


def alone(cases: list[tuple[str, Callable[[], Case]]], max_time: float) -> None:
    header("Problem", "n", "Rows", *WORK_TITLES, "Cost", "Gap bound", "Outside", "Note")
    for name, make in cases:
        run = ours(case := make(), max_time)
        shown = cells(run, **WORK, cost=".10g", bound=".0e", outside=".0e", note="")
        line(name, case.n, case.rows, *shown)


def compare(cases: list[tuple[str, Callable[[], Case]]], max_time: float, limit: float) -> None:
    titles = (
        "Peak MB",
        "Error",
        "Outside",
        "Against",
        "Best peer",
        "Its time over ours",
        "L-BFGS-B's",
    )
    header("Problem", "n", "Rows", *WORK_TITLES, *titles, "CVXPY's")
    solved, wins, ratios, boxes = 0, [], [], []
    for name, make in cases:
        run = ours(case := make(), max_time)
        optimum, source = reference(case, run, limit)
        times = {} if source == "none" else race(case, optimum, limit)
        conic = [each for key, each in times.items() if key in ("SCS", "Clarabel")]
        own = [each for key, each in times.items() if key == "L-BFGS-B"]
        good = run.get("converged", False) and accurate(run, optimum)
        best, seconds = min(times, key=times.get, default="-"), run.get("seconds", math.nan)
        solved += good
        if case.cone:
            wins.append(good and seconds < times[best][0])
        elif good:  # in a box we go on until only rounding is left, so ask that of the peer too
            tight = isolated(partial(peer, case, "L-BFGS-B", TOLERANCES["L-BFGS-B"][-1]), 3 * limit)
            boxes.append(f"{name}, {case.n}: {tight.get('seconds', math.nan) / seconds:.2f}x")
        if good and conic:
            ratios.append((min(conic)[0] / seconds, ratio(conic, seconds), name))
        if "cost" in run:
            run = memory(case, max_time) | run | {"error": error(run, optimum)}
        shown = cells(run, **WORK, megabytes=".0f", error="+.0e", outside=".0e")
        shown += [source, best if times and times[best][1] else "none"]
        shown += [
            ratio(each, seconds) if good else "-" for each in (list(times.values()), own, conic)
        ]
        line(name, case.n, case.rows, *shown)
    print(f"\nConverged to {ACCURACY:g} on {solved} of {len(cases)}.")
    print(f"Fastest on {sum(wins)} of {len(wins)} matrix problems.")
    if boxes:
        print("L-BFGS-B's time to rounding, over ours:", "; ".join(boxes))
    if ratios:
        print("Of those solved, CVXPY's time over ours is least on {2}: {1}.".format(*min(ratios)))


def growth(seed: int, quick: bool) -> list[tuple[str, Callable[[], Case]]]:
    series = [
        ("correlation_mild", "n", [30, 100, 300]),
        ("max_cut", "n", [30, 100, 300]),
        ("tomography_likelihood", "n", [16, 32, 64, 128]),
        ("ellipsoid_raw", "rows", [100, 300, 1000]),
        ("sparse_equalities", "rows", [100, 300, 1000]),
    ]
    return [
        (name, partial(tiny, name, seed) if quick else partial(PROBLEMS[name], seed, **{key: size}))
        for name, key, sizes in series
        for size in sizes[: 1 if quick else None]
    ]


def sizes(seed: int) -> list[tuple[str, Callable[[], Case]]]:
    """Conic solvers are left out: at these sizes they take minutes."""
    series = {
        "max_cut": [250, 500, 1000, 2000],
        "correlation_wide": [300, 1000],
        "correlation_mild": [1000, 2000],
        "deblurring": [45, 100],
        "boxed_quadratic": [20_000],
    }
    return [
        (name, lambda name=name, n=n: replace(PROBLEMS[name](seed, n=n), conic=None))
        for name, each in series.items()
        for n in each
    ]


def repairs(seed: int, quick: bool) -> None:
    """A plain repair beside an eigendecomposition, and warm starts beside cold ones."""
    case = repair(seed, 70 if quick else 1000)
    run, matrix = solve(case, math.inf), np.cov(np.random.default_rng(0).random((case.n,) * 2))
    unit = min(timeit.repeat(partial(np.linalg.eigh, matrix), number=1, repeat=3))
    print(f"Repair at n = {case.n}: {run['seconds'] / unit:.0f} eigendecompositions' time.\n")
    header("n", "Cold: gradients", "Seconds", "Warm: gradients", "Seconds", "Warm over cold")
    for n in (20,) if quick else (50, 150, 300):
        last, totals = None, np.zeros((2, 2))
        for day in range(6):
            case = rolling(seed, n, day)
            optimizer = pymanopt_fw.FrankWolfe(case.oracle, verbosity=0)
            cold, warm = (optimizer.run(case.problem, initial_point=x) for x in (None, last))
            assert cold.converged and warm.converged and abs(warm.cost / cold.cost - 1) < 1e-7
            totals += [
                [r.gradient_evaluations * bool(day), r.time * bool(day)] for r in (cold, warm)
            ]
            last = warm.point
        shown = (f"{calls / 5:.0f} | {seconds / 5:.2f}" for calls, seconds in totals)
        line(n, *shown, f"{totals[1, 1] / totals[0, 1]:.2f}")


def sdplib(path: Path, options: argparse.Namespace) -> None:
    header("Problem", "n", "Rows", *WORK_TITLES, "Published", "Error", "Outside", "Note")
    raced = {}
    with np.load(path) as arrays:
        for name, known in SDPLIB.items():
            if options.only not in name or f"{name}_b" not in arrays:
                continue
            case = semidefinite_program(*(arrays[f"{name}_{k}"] for k in ("places", "values", "b")))
            run = ours(case, options.max_time)
            if "cost" in run and not isinstance(known, str):
                run["error"] = error(run, -known)
            shown = cells(run | {"known": known}, **WORK, known="", error="+.0e", outside=".0e")
            line(name, case.n, case.rows, *shown, " ".join(run.get("note", "-").split()))
            if name in ("mcp100", "theta1", "theta2") and not options.no_peers:
                scs = isolated(partial(peer, case, "SCS", 1e-7), options.cut_off)
                good = run.get("converged") and accurate(run, -known)
                raced[name] = run["seconds"] if good else math.nan, scs.get("seconds", math.nan)
    if raced:
        we, they = np.sum(list(raced.values()), axis=0)
        print(f"\nOver {', '.join(raced)}: we take {we:.2f} s, and SCS at eps 1e-7 {they:.2f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="SUBSTRING", help="the problems whose names hold this")
    add("--seed", type=int, default=0)
    add("--no-peers", action="store_true", help="our runs alone, with their costs and gap bounds")
    add("--max-time", type=float, default=30, help="seconds for a run of ours")
    add("--cut-off", type=float, default=20, help="seconds for a run of a peer")
    add("--quick", action="store_true", help="tiny sizes")
    add("--growth", action="store_true", help="our work as n or the number of rows grows")
    add("--sizes", action="store_true", help="up to n = 2,000, beside L-BFGS-B")
    add("--repairs", action="store_true", help="a plain repair at n = 1,000, and warm starts")
    add("--sdplib", type=Path, metavar="PATH", help="an .npz with NAME_places, _values and _b")
    options = parser.parse_args()
    common.describe_machine()
    warm = tiny("max_cut")  # so that no child pays for what is loaded on first use
    solve(warm, 1)
    for name in "L-BFGS-B", "SCS":  # not Clarabel, whose threads may not survive a fork
        peer(warm, name, 1e-4)
    if options.sdplib:
        return sdplib(options.sdplib, options)
    if options.repairs:
        return repairs(options.seed, options.quick)
    cases = [
        (name, partial(partial(tiny, name) if options.quick else make, options.seed))
        for name, make in PROBLEMS.items()
    ]
    cases = growth(options.seed, options.quick) if options.growth else cases
    cases = sizes(options.seed) if options.sizes else cases
    cases = [(name, make) for name, make in cases if options.only in name]
    if options.growth or options.no_peers:
        return alone(cases, options.max_time)
    compare(cases, options.max_time, options.cut_off)


if __name__ == "__main__":
    main()
