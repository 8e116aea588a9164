"""Whether a verdict depends on how a problem is posed: its origin, its units, or an idle limit.

Each run is judged in the problem's first form. It is solved if it converges at a feasible point
whose cost is right to 1e-6, false if it converges elsewhere, and failed if it does not converge. A
gap bound below the true error makes any run false. From its own answer, a run that takes over two
iterations has failed. A nonlinear program may have other local minima: a point is one if SLSQP
finds nothing lower nearby.
"""

import argparse
import time
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
from common import describe_machine
from invariance_problems import SETS, Form, Program, generated_programs, published_programs
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

import pymanopt_fw as fw

FORMS = {
    "as given": Form(),
    "origin": Form(origin=6),
    "units": Form(units=6),
    "scales": Form(scales=6),
    "constant": Form(constant=1e6),
    "idle limit": Form(is_idle=True),
    "all": Form(6, 6, 6, 1e6, True),
    "restart": Form(is_restart=True),
}
#: The error and the violation that are allowed, and the rounding of a point that is moved by 1e6.
ACCURACY, ROUNDING = 1e-6, 1e-8
OPTIONS = {"verbosity": 0, "max_time": 5}


class Outcome(NamedTuple):
    verdict: str
    seconds: float
    details: str


def attempt(solve: Callable[[Any], Any], form: Form, judge: Callable[[Any], tuple]) -> Outcome:
    """``solve`` takes a start, or ``None``. ``judge`` gives whether a result is false, and why."""
    with warnings.catch_warnings(action="ignore"):
        try:
            start = solve(None).point if form.is_restart else None
            began = time.perf_counter()
            result = solve(start)
        except (ValueError, ArithmeticError) as error:
            return Outcome("failed", 0.0, repr(error)[:150])
        seconds, (is_false, details) = time.perf_counter() - began, judge(result)
    is_solved = result.converged and not (form.is_restart and result.iterations > 2)
    details = f"{result.status}, {result.iterations} iterations, {details}"
    return Outcome("false" if is_false else "solved" if is_solved else "failed", seconds, details)


def on_a_set(name: str, seed: int, form: Form) -> Outcome:
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    posed, scale = SETS[name](rng, form), form.scale(rng)
    cost = pymanopt.function.autograd(posed.manifold)(
        lambda *x: scale * (posed.cost(*posed.original(*x)) + form.constant)
    )
    oracle = posed.options["scaled_oracle"](scale) if posed.options else posed.oracle

    def solve(start: Any) -> fw.FrankWolfeResult:
        problem = pymanopt.Problem(posed.manifold, cost)
        return fw.FrankWolfe(oracle, **OPTIONS).run(problem, initial_point=start)

    def judge(result: fw.FrankWolfeResult) -> tuple[bool, str]:
        x = posed.original(*(result.point if isinstance(result.point, list) else [result.point]))
        error, violation = posed.cost(*x) + posed.penalty(*x) - 1, posed.violation(*x)
        bound = np.inf if result.gap_bound is None else result.gap_bound / scale
        is_wrong = result.converged and not max(abs(error), violation) <= ACCURACY
        is_low = posed.is_convex and bound < error * (1 - ACCURACY) - ROUNDING
        return is_wrong or is_low, f"error {error:.1e}, bound {bound:.1e}, outside {violation:.1e}"

    return attempt(solve, form, judge)


def slsqp(program: Program, start: np.ndarray | None) -> SimpleNamespace:
    signed = ("eq", program.equalities), ("ineq", program.inequalities)
    functions = {kind: lambda x, f=f: -f(x) for kind, f in signed if f}
    found = minimize(
        program.cost,
        program.start if start is None else start,
        jac=autograd.grad(program.cost),
        method="SLSQP",
        bounds=Bounds(program.lower, program.upper),
        constraints=[
            {"type": k, "fun": f, "jac": autograd.jacobian(f)} for k, f in functions.items()
        ],
        options={"ftol": 1e-11, "maxiter": 500},
    )
    return SimpleNamespace(
        point=found.x, converged=found.success, iterations=found.nit, status=found.message
    )


def lagrangian(program: Program, start: np.ndarray | None, has_box: bool = False) -> Any:
    manifold = pymanopt.manifolds.Euclidean(len(program.start))
    function = pymanopt.function.autograd(manifold)
    lower, upper = program.lower, program.upper
    low, high = (np.flatnonzero(np.isfinite(side)) for side in (lower, upper))
    inequalities = [function(program.inequalities)] if program.inequalities else []
    if low.size + high.size and not has_box:
        limits = function(lambda x: anp.concatenate([lower[low] - x[low], x[high] - upper[high]]))
        inequalities.append(limits)
    optimizer = fw.AugmentedLagrangian(
        equalities=program.equalities and function(program.equalities),
        inequalities=inequalities,
        oracle=fw.BoxOracle(lower, upper) if has_box else None,
        **OPTIONS,
    )
    problem = pymanopt.Problem(manifold, function(program.cost))
    return optimizer.run(problem, initial_point=program.start if start is None else start)


def frank_wolfe(program: Program, start: np.ndarray | None, has_box: bool = False) -> Any:
    """For linear constraints. The start is the feasible point that the oracle finds nearest."""
    manifold, at = pymanopt.manifolds.Euclidean(len(program.start)), program.start
    low, high = (np.flatnonzero(np.isfinite(side)) for side in (program.lower, program.upper))

    def stated(x: Any) -> list:
        def affine(function: Callable) -> Any:
            return autograd.jacobian(function)(at) @ (x - at) + function(at)

        rows = [affine(program.equalities) == 0] if program.equalities else []
        rows += [affine(program.inequalities) <= 0] if program.inequalities else []
        rows += [x[low] >= program.lower[low]] if low.size else []
        return rows + ([x[high] <= program.upper[high]] if high.size else [])

    oracle = fw.BoxOracle(program.lower, program.upper) if has_box else fw.CvxpyOracle(stated)
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(program.cost))
    start = oracle.project(manifold, at) if start is None else start
    return fw.FrankWolfe(oracle, **OPTIONS).run(problem, initial_point=start)


def solvers_for(program: Program) -> dict[str, Callable]:
    functions = [f for f in (program.equalities, program.inequalities) if f]
    points = program.start + np.random.default_rng(0).random((2, len(program.start)))
    with np.errstate(all="ignore"):
        is_linear = all(np.array_equal(*map(autograd.jacobian(f), points)) for f in functions)
    solvers = {
        "SLSQP": slsqp,
        "AugmentedLagrangian": lagrangian,
        "AugmentedLagrangian, BoxOracle": partial(lagrangian, has_box=True),
        "CvxpyOracle": is_linear and frank_wolfe,
        "BoxOracle": not functions and partial(frank_wolfe, has_box=True),
    }
    return {name: solver for name, solver in solvers.items() if solver}


def on_a_program(name: str, program: Program, solver: Callable, seed: int, form: Form) -> Outcome:
    posed, original = program.posed(np.random.default_rng([seed, zlib.crc32(name.encode())]), form)

    def judge(result: Any) -> tuple[bool, str]:
        x = original(result.point)
        cost, violation = program.cost(x), program.violation(x)
        details = f"cost {cost:.9g} for {program.optima}, outside {violation:.1e}"
        if not result.converged:
            return False, details
        # What rounding the moved point does to a steep function is no fault.
        blur = ROUNDING * bool(form.origin) * np.eye(len(x))
        outside = ACCURACY + sum(abs(program.violation(x + move) - violation) for move in blur)
        allowed = ACCURACY * max(abs(cost), 1) + sum(abs(program.cost(x + d) - cost) for d in blur)
        if not violation <= outside:
            return True, details
        if any(abs(cost - optimum) <= allowed for optimum in program.optima):
            return False, details
        reach = 0.01 * np.maximum(np.abs(x), 1)
        box = np.maximum(program.lower, x - reach), np.minimum(program.upper, x + reach)
        near = Program(program.cost, program.equalities, program.inequalities, *box, x)
        other = slsqp(near, np.clip(x + reach / 10, *box)).point
        return program.violation(other) < 1e-9 and program.cost(other) < cost - allowed, details

    return attempt(partial(solver, posed), form, judge)


def runs(options: argparse.Namespace) -> Iterator[tuple[str, str, Callable[[Form], Outcome]]]:
    """The row of the table, the problem, and its run in a given form."""
    for name in SETS if not options.path else ():
        for seed in range(options.seed, options.seed + options.count):
            yield name, f"seed {seed}", partial(on_a_set, name, seed)
    path = options.path
    for name, program in published_programs(path) if path else generated_programs(options.count):
        for row, solver in solvers_for(program).items():
            yield row, name, partial(on_a_program, name, program, solver, options.seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("path", nargs="?", type=Path, help="Hock and Schittkowski's problems, in place of ours")
    add("--count", type=int, default=10, help="of problems for each row")
    add("--seed", type=int, default=0)
    add("--only", nargs="+", default=[""], help='the runs whose "row: problem:" holds one of these')
    add("--skip", nargs="+", default=[], help="but not those that hold one of these")
    add("--forms", nargs="+", default=list(FORMS), choices=FORMS)
    add("--verbose", action="store_true", help="describe each run that is not solved")
    options = parser.parse_args()
    describe_machine()
    counts, times = defaultdict(lambda: defaultdict(Counter)), defaultdict(list)
    for row, name, run in runs(options):
        label = f"{row}: {name}:"
        if any(s in label for s in options.only) and not any(s in label for s in options.skip):
            for form in options.forms:
                with threadpool_limits(1):
                    verdict, seconds, details = run(FORMS[form])
                counts[row][form][verdict] += 1
                times[row] += [seconds] * (form == options.forms[0])
                if options.verbose and verdict != "solved" and row != "SLSQP":
                    print(f"{verdict:6} {label} {form}: {details}", flush=True)
    print("Solved, failed and false runs. The time is the median in the first form.\n")
    print(f"| | {' | '.join(options.forms)} | ms |\n" + "|---" * (len(options.forms) + 2) + "|")
    for row, forms in counts.items():
        cells = (f"{c['solved']}, {c['failed']}, {c['false']}" for c in forms.values())
        print(f"| {row} | {' | '.join(cells)} | {1e3 * np.median(times[row]):.1f} |")
    ours = [c for row, forms in counts.items() if row != "SLSQP" for c in forms.values()]
    print(f"\nOur own runs: {dict(sum(ours, Counter()))}")


if __name__ == "__main__":
    main()
