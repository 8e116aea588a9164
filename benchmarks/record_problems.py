"""What record.py solves: each set and each optimizer, at a small size and at a real one."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import autograd.numpy as anp
import common
import conic
import constraints
import cvxpy as cp
import invariance
import invariance_problems as posed
import known_optimum
import lagrangian
import likelihood
import numpy as np
import pymanopt
from application_problems import APPLICATIONS
from large_problems import PROBLEMS
from pymanopt import manifolds
from scipy.spatial.transform import Rotation

import pymanopt_fw as fw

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

Solve = Callable[[], Any]


def run(manifold: Any, cost: Callable, oracle: Any = None, start: Any = None, **limits: Any) -> Any:
    """By ``FrankWolfe``, or with smooth limits by ``AugmentedLagrangian``."""
    function = pymanopt.function.autograd(manifold)
    limits = {kind: function(each) for kind, each in limits.items()}
    kind = partial(fw.AugmentedLagrangian, **limits) if limits else fw.FrankWolfe
    problem = pymanopt.Problem(manifold, function(cost))
    return kind(oracle=oracle, verbosity=0).run(problem, initial_point=start)


def case(make: Callable, seed: int, **sizes: int) -> Any:
    made = make(seed, **sizes)
    return fw.FrankWolfe(made.oracle, verbosity=0).run(made.problem)


def known(seed: int, condition: float, geometry: str | None) -> Any:
    return known_optimum.solve(known_optimum.generate(seed, condition), geometry)[0]


def small(name: str, seed: int, form: posed.Form) -> Any:
    each = posed.SETS[name](np.random.default_rng([seed, zlib.crc32(name.encode())]), form)
    oracle = each.options["scaled_oracle"](1.0) if each.options else each.oracle
    return run(each.manifold, lambda *x: each.cost(*each.original(*x)), oracle)


def mean(call: Callable, n: int, lower: float | None, seed: int) -> Any:
    stack = common.eeg_like(40, n, np.random.default_rng(seed))
    if call in (fw.karcher_problem, fw.wasserstein_problem):
        return fw.FrankWolfe(fw.IntervalOracle(lower, 1e3), verbosity=0).run(call(stack))
    return call(stack, lower=lower, full_output=True)


def real_sizes(rng: np.random.Generator) -> dict[str, Solve]:
    """The sets that the other benchmarks pose only on a few unknowns."""
    n, k = 200, 300
    rows, covariance = rng.normal(size=(2 * n, n)), common.conditioned(n, 1e3, rng)
    values, sample = rows @ rng.normal(size=n), common.conditioned(30, 1e3, rng)
    priors, gains = Rotation.random(k, rng).as_matrix(), rng.uniform(0.01, 0.1, n)
    truth = priors @ Rotation.from_rotvec(rng.normal(0, 0.1, (k, 3))).as_matrix()
    i, j = np.arange(3 * k) % k, np.append(np.arange(k) - 1, rng.integers(k, size=2 * k))
    turns = truth[i].mT @ truth[j] + rng.normal(0, 0.05, (3 * k, 3, 3))
    space, group = manifolds.Euclidean(n), manifolds.SpecialOrthogonalGroup(3, k=k)
    matrices = manifolds.SymmetricPositiveDefinite(30)
    pair = manifolds.Product([manifolds.Euclidean(20), manifolds.Sphere(5)])

    def robust(x: Any) -> Any:
        return anp.sum(anp.sqrt(1 + (rows[:, : len(x)] @ x - values) ** 2))

    def graph(r: Any) -> Any:
        return anp.sum((anp.swapaxes(r[i], 1, 2) @ r[j] - turns) ** 2)

    def gaussian(x: Any) -> Any:
        return anp.sum(sample * x) - anp.linalg.slogdet(x)[1]

    def coupled(x: Any, u: Any) -> Any:
        return robust(anp.concatenate([x, 5 * u]))

    def near(r: Any) -> Any:
        return 2.98 - anp.sum(priors * r, axis=(1, 2))

    def risk(x: Any) -> Any:
        return x @ covariance @ x - gains @ x

    simplex = {"equalities": lambda x: anp.sum(x) - 1}
    lasso = fw.CvxpyOracle(penalty=lambda x: 10 * cp.norm1(x))
    budget = fw.CvxpyOracle(lambda x: [cp.sum(x) == 1, x >= 0])
    return {
        "sets/box": partial(run, space, robust, fw.BoxOracle(-1, 1)),
        "sets/flat ball": partial(run, space, robust, fw.BallOracle(np.zeros(n), 5)),
        "sets/matrix ball": partial(run, matrices, gaussian, fw.BallOracle(np.eye(30), 10)),
        "sets/condition": partial(run, matrices, gaussian, fw.ConditionOracle(30)),
        "sets/orthant": partial(run, manifolds.Sphere(n), risk, fw.NonNegativeOracle()),
        "sets/rotations": partial(run, group, graph, fw.RotationOracle(), priors),
        "sets/rotation ball": partial(run, group, graph, fw.BallOracle(priors, 2)),
        "cvxpy/lasso": partial(run, manifolds.Euclidean(60), robust, lasso),
        "cvxpy/simplex": partial(run, space, risk, budget),
        "cvxpy/beside a sphere": partial(run, pair, coupled, fw.ProductOracle([lasso, None])),
        "lagrangian/simplex": partial(run, space, risk, **simplex, inequalities=lambda x: -x),
        "lagrangian/simplex in a box": partial(run, space, risk, fw.BoxOracle(0), **simplex),
        "lagrangian/pose graph": partial(run, group, graph, None, priors, inequalities=near),
    }


def problems(seed: int) -> Iterator[tuple[str, Solve]]:
    """A name begins with its group."""
    rng = np.random.default_rng(seed)
    for name, make in APPLICATIONS.items():
        yield f"applications/{name}", partial(case, make, seed)
    for name, make in PROBLEMS.items():
        yield f"large/{name}", partial(case, make, seed, **SMALLER.get(name, {}))
    for make in constraints.nearest_correlation, constraints.fixed_trace, constraints.zero_pattern:
        for n in 30, 100:
            yield f"constraints/{make.__name__}, {n}", partial(constraints.ours, make(n))
    for n, condition in (10, 1), (10, 1000), (30, 30), (60, 30):
        data = likelihood.generate(n, condition, seed)
        yield f"likelihood/{n}, {condition}", partial(likelihood.ours, *data)
    means = fw.karcher_mean, fw.wasserstein_barycenter, fw.karcher_problem, fw.wasserstein_problem
    for call in means:
        for n, lower in (8, None), (8, 1.0), (32, 3.0):
            yield f"means/{call.__name__}, {n}, {lower}", partial(mean, call, n, lower, seed)
    for condition in known_optimum.CONDITIONS:
        for index in range(16 * seed, 16 * seed + 16, 3):
            geometry = "euclidean" if index % 16 >= 8 else None
            yield f"known/{index}, {condition:.0e}", partial(known, index, condition, geometry)
    for name in posed.SETS:
        for form in "as given", "all":
            group = "cvxpy" if "CVXPY" in name else "sets"
            yield f"{group}/{name}, {form}", partial(small, name, seed, invariance.FORMS[form])
    yield from real_sizes(rng).items()
    for n, kind in (8, "squares"), (8, "likelihood"), (16, "squares"):
        manifold, cost = manifolds.SymmetricPositiveDefinite(n), conic.costs(n, rng)[kind][0]
        for name, (stated, penalty) in conic.sets(n, rng).items():
            oracle = fw.CvxpyOracle(stated, penalty=penalty)
            yield f"cvxpy/{name}, {kind}, {n}", partial(run, manifold, cost, oracle)
    for name, program in posed.generated_programs(4):
        yield f"lagrangian/{name}", partial(invariance.lagrangian, program, None)
    for n in 6, 20:
        for name, problem, _, limits in lagrangian.problems(n):
            optimizer = fw.AugmentedLagrangian(**limits, verbosity=0)
            yield f"lagrangian/{name}, {n}", partial(optimizer.run, problem)
