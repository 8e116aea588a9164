"""Run FrankWolfe at its defaults on users' problems, beside CVXPY and SciPy's L-BFGS-B.

An error is the cost above a reference, as a share of it. The reference is the least cost reached at
a feasible point by any contender. If the problem is not convex, it is instead the cost that SciPy
reaches from our answer, so a peer's error is negative where it found a better minimum. Solved means
converged, feasible, and with an error of at most 1e-6.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import autograd
import autograd.numpy as np
import common
import scipy.linalg
import scipy.optimize
from application_problems import APPLICATIONS, Application, Array, Factor
from autograd.extend import defvjp, primitive
from autograd.misc import flatten
from pymanopt import Problem
from pymanopt.manifolds import SpecialOrthogonalGroup

from pymanopt_fw import BallOracle, FrankWolfe, IntervalOracle, RotationOracle

TOLERANCE = 1e-6
QUICK = ["point process, wine raw", "optimal design, diabetes standardised"]
QUICK += ["synchronisation, 8 in a ball"]
#: Seconds after which a peer's answer is taken as it stands.
PEER_TIME = 10
#: The slope of sin² is zero on a bound, as any slope is at a saddle, so SciPy starts this far off.
NUDGE = 1e-3


def transpose(x: Array) -> Array:
    return np.swapaxes(x, -1, -2)


def spectral(function: Callable, x: Array) -> Array:
    values, vectors = np.linalg.eigh(x)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


@primitive
def sine_squared(s: Array) -> Array:
    return spectral(lambda values: np.sin(values) ** 2, s)


def sine_squared_pullback(_: Array, s: Array) -> Callable:
    """By divided differences, in a form that holds at ties, where autograd's ``eigh`` fails."""
    values, vectors = np.linalg.eigh(s)
    a, b = values[..., :, None], values[..., None, :]
    slopes = np.sin(a + b) * np.sinc((a - b) / np.pi)
    return lambda g: vectors @ (slopes * (vectors.mT @ g @ vectors)) @ vectors.mT


defvjp(sine_squared, sine_squared_pullback)


def exponential(x: Array) -> Array:
    """A series and squaring, since autograd has no ``expm``. For norms up to about 10."""
    result = identity = np.eye(x.shape[-1])
    for order in range(10, 0, -1):
        result = identity + x @ result / (64 * order)
    for _ in range(6):
        result = result @ result
    return result


def bounds(factor: Factor) -> list[Array]:
    identity = np.eye(factor.manifold.random_point().shape[-1])
    return [bound * identity if np.ndim(bound) == 0 else bound for bound in factor.arguments]


def chart(factor: Factor, point: Array) -> tuple[Callable, Array]:
    """A map from free coordinates onto the set, and those of ``point`` once it is moved inside."""
    if factor.oracle is IntervalOracle and len(factor.arguments) == 1:
        (lower,) = bounds(factor)
        root = spectral(lambda values: np.sqrt(np.maximum(values, 0)), point - lower)
        return lambda s: lower + s @ transpose(s), root
    if factor.oracle is IntervalOracle:
        lower, upper = bounds(factor)
        root = np.linalg.cholesky(upper - lower)
        share = np.linalg.solve(root, np.linalg.solve(root, point - lower).mT)
        angles = spectral(lambda values: np.arcsin(np.sqrt(np.clip(values, 0, 1))), share)
        return lambda s: lower + root @ sine_squared((s + transpose(s)) / 2) @ root.T, angles
    if factor.oracle is RotationOracle:
        return lambda s: point @ exponential(s - transpose(s)), np.zeros_like(point)
    if factor.oracle is BallOracle:
        center, radius = factor.arguments
        if isinstance(factor.manifold, SpecialOrthogonalGroup):
            left, right, sign = center, np.eye(center.shape[-1]), -1
            logarithm = np.real([scipy.linalg.logm(turn) for turn in center.mT @ point])
        else:
            left = np.linalg.cholesky(center)
            right, sign = left.T, 1
            logarithm = spectral(np.log, np.linalg.solve(left, np.linalg.solve(left, point).T))

        def within_ball(s: Array) -> Array:
            s = (s + sign * transpose(s)) / 2
            return left @ exponential(radius * np.sinc(np.sqrt(np.sum(s**2)) / np.pi) * s) @ right

        length = np.linalg.norm(logarithm)
        return within_ball, logarithm * np.arcsin(min(length / radius, 1)) / (length or 1)
    return lambda s: s, point


def charts(application: Application, point: Any) -> tuple[Callable, Array]:
    """The cost as a function of one free vector, and the vector of ``point``."""
    single = len(application.factors) == 1
    maps, starts = zip(*map(chart, application.factors, [point] if single else point), strict=True)
    start, unflatten = flatten(list(starts))

    def cost(vector: Array) -> float:
        parts = [to_set(part) for to_set, part in zip(maps, unflatten(vector), strict=True)]
        return application.problem.cost(parts[0] if single else parts)

    return cost, start


def feasible_cost(application: Application, point: Any) -> float:
    """The cost after moving into the set, so that nobody gains by breaking a bound."""
    cost, vector = charts(application, point)
    return float(cost(vector))


def middle(factor: Factor, rng: np.random.Generator) -> Array:
    shape = factor.manifold.random_point().shape
    if factor.oracle is IntervalOracle:
        lower, *upper = bounds(factor)
        return np.zeros(shape) + (lower + upper[0]) / 2 if upper else lower + np.eye(len(lower))
    if factor.oracle is BallOracle:
        return factor.arguments[0]
    if factor.oracle is RotationOracle:
        return np.zeros(shape) + np.eye(shape[-1])
    return rng.standard_normal(shape)


def with_scipy(application: Application, point: Any = None) -> tuple[float, float]:
    """The cost and seconds of L-BFGS-B on L + R sin²(S) Rᵀ, or its like for the other sets."""
    began, rng = time.perf_counter(), np.random.default_rng(0)
    if point is None:
        parts = [middle(factor, rng) for factor in application.factors]
        point = parts[0] if len(parts) == 1 else parts
    cost, start = charts(application, point)

    def watch_clock(_: Array) -> None:
        if time.perf_counter() - began > PEER_TIME:
            raise StopIteration

    result = scipy.optimize.minimize(
        autograd.value_and_grad(cost),
        start + NUDGE * rng.standard_normal(start.shape),
        jac=True,
        method="L-BFGS-B",
        callback=watch_clock,
        options={"ftol": 1e-14, "gtol": 1e-10, "maxcor": 30},
    )
    return float(result.fun), time.perf_counter() - began


def with_cvxpy(application: Application) -> tuple[float, float]:
    """The cost, infinite on failure, and seconds. SCS takes the sizes at which Clarabel is slow."""
    import cvxpy

    began, (factor,) = time.perf_counter(), application.factors
    lower, upper = bounds(factor)
    shape = factor.manifold.random_point().shape
    copies = [cvxpy.Variable(lower.shape, symmetric=True) for _ in np.ndindex(shape[:-2])]
    problem = cvxpy.Problem(
        cvxpy.Minimize(application.statement(cvxpy, *copies)),
        [x >> lower for x in copies] + [x << upper for x in copies],
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # the table shows how inaccurate it was
            if len(lower) <= 20:
                problem.solve(solver="CLARABEL", time_limit=PEER_TIME)
            else:
                problem.solve(solver="SCS", eps=1e-8, time_limit_secs=PEER_TIME)
    except cvxpy.SolverError:
        pass
    seconds = time.perf_counter() - began
    if copies[0].value is None:
        return np.inf, seconds
    return feasible_cost(application, np.reshape([x.value for x in copies], shape)), seconds


def ours(application: Application) -> tuple[Any, float]:
    """The result, or ``None`` if LAPACK fails, and the seconds."""
    began, result = time.perf_counter(), None
    with contextlib.suppress(np.linalg.LinAlgError):
        result = FrankWolfe(application.oracle, verbosity=0).run(application.problem)
    return result, time.perf_counter() - began


def users_share(application: Application) -> float:
    """The share of one more run that is spent in the problem's cost and its derivatives."""
    from pymanopt_fw.problems import tape  # it traces autograd's costs, and plays them back

    spent = []

    def timed(function: Callable) -> Callable:
        def call(*arguments: Any) -> Any:
            began, count = time.perf_counter(), len(spent)
            try:
                return function(*arguments)
            finally:  # it holds the times of the calls within it
                spent[count:] = [time.perf_counter() - began]

        return call

    def timed_property(name: str) -> property:
        own = getattr(Problem, name)
        return property(lambda problem: timed(own.fget(problem)))

    def recorded(*arguments: Any, own: Callable = tape._recorded) -> tuple:
        values, pullback = own(*arguments)
        return values, timed(pullback)

    names = "cost", "euclidean_gradient", "euclidean_hessian"
    with (
        mock.patch.multiple(Problem, **{name: timed_property(name) for name in names}),
        mock.patch.object(tape, "_recorded", timed(recorded)),
    ):
        seconds = ours(application)[1]
    return sum(spent) / seconds


def start_baseline(path: Path) -> subprocess.Popen:
    """This script on another checkout. It ends when its input does."""
    command = [sys.executable, __file__, *sys.argv[1:], "--serve"]
    environment = os.environ | {"PYTHONPATH": str(path.resolve())}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True)


def serve(applications: dict[str, Application]) -> None:
    """Answer each name with its seconds, which are infinite if the run does not converge."""
    for line in sys.stdin:
        result, seconds = ours(applications[line.strip()])
        print(seconds if result and result.converged else np.inf, flush=True)


def race(
    name: str, application: Application, baseline: subprocess.Popen | None, rounds: int
) -> tuple[Any, float, float]:
    """Our result, our least time and the baseline's. They take turns, so drift hits both alike."""
    times, others = [], []
    while len(times) < rounds and sum(times) < 2:
        if baseline and np.inf not in others:
            print(name, file=baseline.stdin, flush=True)
            others.append(float(baseline.stdout.readline()))
        result, seconds = ours(application)
        times.append(seconds)
    return result, min(times), min(others, default=np.inf)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="SUBSTRING", help="run the problems so named")
    add("--seed", type=int, default=0, help="other instances of the same kinds")
    add("--no-peers", action="store_true", help="errors then need --references")
    add("--quick", action="store_true", help="a few small problems")
    add("--rounds", type=int, default=3, help="our time is the least of this many runs")
    add("--baseline", type=Path, metavar="PATH", help="another checkout to compare times with")
    add("--references", type=Path, metavar="JSON", help="the best costs known: read, then updated")
    add("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.names = [n for n in (QUICK if options.quick else APPLICATIONS) if options.only in n]
    if not options.names:
        parser.error(f"no problem has {options.only!r} in its name")
    if options.baseline and not (options.baseline / "pymanopt_fw").is_dir():
        parser.error(f"{options.baseline} holds no pymanopt_fw")
    return options


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    options = parse()
    applications = {name: APPLICATIONS[name](options.seed) for name in options.names}
    if options.serve:
        return serve(applications)
    baseline = start_baseline(options.baseline) if options.baseline else None
    saved = options.references and options.references.exists()
    known = json.loads(options.references.read_text()) if saved else {}
    common.describe_machine()
    header = ["Problem", "Convex", "Status", "Iterations", "Gradients", "Products", "ms", "Error"]
    header += ["In the user's functions"]
    header += [] if options.no_peers else ["CVXPY error", "ms", "SciPy error", "ms"]
    header += ["Time over baseline's"] if options.baseline else []
    print_row(*header)
    print("|---" * len(header) + "|")
    solved, unjudged, work, ratios, shares, wins = 0, 0, {}, {}, [], []
    for name, application in applications.items():
        result, seconds, baseline_seconds = race(name, application, baseline, options.rounds)
        if result is None:
            print_row(name, "", "LinAlgError", *[""] * (len(header) - 3))
            continue
        products = getattr(result, "hessian_evaluations", 0)
        work[name] = result.gradient_evaluations + products
        key, cost = f"{name}/{options.seed}", feasible_cost(application, result.point)
        feasible = abs(cost - result.cost) <= TOLERANCE * abs(cost)
        best, peers, polished = known.get(key, np.inf), [], np.inf
        if not options.no_peers:
            conic = with_cvxpy(application) if application.statement else None
            peers = [conic, with_scipy(application)]
            polished, _ = with_scipy(application, result.point)
            best = min(best, cost, polished, *(peer[0] for peer in peers if peer))
        if best < np.inf:
            known[key] = min(best, cost)
        reference = best
        if not application.convex and peers:
            reference = min(cost, polished)
        elif not application.convex and cost - best > TOLERANCE * abs(cost):
            reference = np.inf  # it may be another local minimum
        error = (cost - reference) / abs(reference) if reference < np.inf else None
        if result.converged and feasible:
            solved += error is not None and error <= TOLERANCE
            unjudged += error is None
        cells = [name, "yes" if application.convex else "no"]
        cells += [result.status.name.lower() if feasible else "INFEASIBLE", result.iterations]
        cells += [result.gradient_evaluations, products, f"{1000 * seconds:.0f}"]
        cells += ["-" if error is None else f"{error:.0e}"]
        shares.append(users_share(application))
        cells += [f"{shares[-1]:.0%}"]
        if peers and peers[0] and peers[0][0] - reference <= TOLERANCE * abs(reference):
            wins.append(seconds <= peers[0][1])
        for peer in peers:
            if peer is None:
                cells += ["-", "-"]
            else:
                cells += [f"{(peer[0] - reference) / abs(reference):.0e}", f"{1000 * peer[1]:.0f}"]
        if baseline_seconds < np.inf:
            ratios[name] = seconds / baseline_seconds
        if options.baseline:
            cells += [f"{ratios[name]:.2f}" if name in ratios else "it does not converge"]
        print_row(*cells)
    if baseline:
        baseline.communicate()
    print(f"\nSolved {solved} of {len(applications)}.")
    print(f"In the user's functions: median {np.median(shares):.0%}.")
    if wins:
        print(f"No slower than CVXPY on {sum(wins)} of the {len(wins)} that it solves accurately.")
    if unjudged:
        print(f"Another {unjudged} converged, but only the peers can judge them.")
    for title, values in ("Gradients and products", work), ("Time over baseline's", ratios):
        if values:
            median, worst = np.median(list(values.values())), max(values, key=values.get)
            print(f"{title}: median {median:.4g}, largest {values[worst]:.4g} ({worst}).")
    if options.references:
        options.references.write_text(json.dumps(known, indent=1))


if __name__ == "__main__":
    main()
