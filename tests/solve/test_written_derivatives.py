"""Derivatives that the user wrote: wrong ones are caught, and right ones are never accused."""

import math
import warnings

import numpy as np
import pymanopt
import pytest
from helpers import by_hand, campaign, gaussian, nearest, positive, solve, symmetric
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD

from pymanopt_fw import (
    LBFGS,
    BallOracle,
    BarzilaiBorwein,
    BoxOracle,
    ConditionOracle,
    CvxpyOracle,
    FrankWolfe,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
    Status,
)

ORACLE = IntervalOracle(0.1, 3)


def weighted_fit(seed, n=5, decades=1.0):
    rng = np.random.default_rng(seed)
    weights = 10 ** symmetric(rng.uniform(-decades, decades, (n, n)))
    target = symmetric(gaussian(rng, (n, n))) * (0.1 if seed % 2 else 1) + np.eye(n)
    return weights, target, lambda x: np.sum(weights * (x - target) ** 2)


def textbook(gradient):
    return 2 * gradient - np.diag(np.diag(gradient))


def draw(seed):
    """A manifold, a set, a cost, its gradient, and wrong gradients; every third in raw units."""
    rng = np.random.default_rng([seed, 1])
    n, kind = int(rng.integers(2, 7)), seed % 8
    units = 10 ** (rng.uniform(-2, 2, n) + rng.uniform(-6, 4)) if seed % 3 == 0 else np.ones(n)
    scales, size = np.outer(units, units), 10 ** rng.uniform(-8, 8)
    weights, target, squares = weighted_fit(seed // 8, n, rng.uniform(0.3, 3))
    sample, ridge = positive(rng, n, 30), rng.uniform(0.05, 0.5)
    if kind == 6:
        design, seen = gaussian(rng, (4 * n, n)), 3 * gaussian(rng, 4 * n)
        manifold, scales, oracle = Euclidean(n), units, BoxOracle(-units, units * 1e3)

        def cost(x):
            return np.sum((design @ x - seen) ** 2) + 10 * ridge * x @ x

        def gradient(x):
            return 2 * design.T @ (design @ x - seen) + 20 * ridge * x

        wrong = [lambda x: gradient(x) - 20 * ridge * x, lambda x: gradient(x)[::-1]]
    elif kind == 7:
        manifold, scales, oracle = SpecialOrthogonalGroup(3), 1.0, BallOracle(np.eye(3), 1)
        weights, target = rng.uniform(0.1, 3, (3, 3)), np.eye(3) + 0.3 * gaussian(rng, (3, 3))

        def cost(x):
            return np.sum(weights * (x - target) ** 2)

        def gradient(x):
            return 2 * weights * (x - target)

        wrong = [lambda x: gradient(x).T, lambda x: 2 * (x - target)]
    else:
        manifold, low, high = SPD(n), 0.1 * np.diag(units**2), 3 * np.diag(units**2)
        oracle = [
            IntervalOracle(low, high),
            SpectrahedronOracle(low, linear=([np.diag(units**-2)], n)),
            IntervalOracle(low) if seed % 3 == 0 else ConditionOracle(8, 0.1),
        ][kind // 2]
        if kind % 2:

            def cost(x):
                return np.sum(sample * x) - np.linalg.slogdet(x)[1] + ridge * np.sum(x * x)

            def gradient(x):
                return sample - np.linalg.inv(x) + 2 * ridge * x

            wrong = [lambda x: gradient(x) - ridge * x]
        else:
            cost, wrong = squares, [lambda x: 2 * (x - target)]

            def gradient(x):
                return 2 * weights * (x - target)

        wrong += [lambda x: textbook(gradient(x))]
    wrong += [lambda x: -gradient(x)]

    def problem(derivative):
        return by_hand(
            manifold,
            lambda x: size * cost(x / scales),
            lambda x: size * derivative(x / scales) / scales,
        )

    return oracle, problem(gradient), problem(wrong[int(rng.integers(len(wrong)))])


@pytest.mark.campaign
@pytest.mark.parametrize("seed", campaign(32, 240))
def test_a_wrong_gradient_never_converges_wrongly_and_a_right_one_is_never_accused(seed):
    oracle, right, wrong = draw(seed)
    best = solve(right, oracle)
    assert best.converged
    with warnings.catch_warnings(action="ignore"):  # within the set, it may be off by a factor
        result = solve(wrong, oracle, max_iterations=40)
    scale = abs(best.cost) + 1e-2 * abs(right.cost(oracle.initial_point(right.manifold)))
    assert not result.converged or result.cost - best.cost < 1e-6 * scale


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("mistake", ["convention", "weights"])
def test_the_gradient_is_blamed(seed, mistake):
    weights, target, cost = weighted_fit(2 * seed)
    gradient = {
        "convention": lambda x: textbook(2 * weights * (x - target)),
        "weights": lambda x: 2 * (x - target),
    }[mistake]
    result = solve(by_hand(SPD(5), cost, gradient), ORACLE)
    assert result.status is Status.STALLED and result.gap_bound is None and not result.active
    assert "gradient disagrees" in str(result) and "symmetric" in result.stopping_criterion


def test_a_wrong_riemannian_gradient_is_blamed_when_a_limit_ends_the_run():
    weights, target, cost = weighted_fit(0)
    numpy = pymanopt.function.numpy(SPD(5))
    forgotten = numpy(lambda x: 2 * weights * (x - target))  # it lacks the metric
    problem = pymanopt.Problem(SPD(5), numpy(cost), riemannian_gradient=forgotten)
    result = solve(problem, ORACLE, max_iterations=2)
    assert result.status is Status.STALLED and result.gap_bound is None


def differences(cost, step, central):
    def gradient(x):
        moves = step * symmetric(np.eye(x.size).reshape(-1, *x.shape))
        slopes = [(cost(x + v) - cost(x - central * v)) / (1 + central) for v in moves]
        return np.reshape(slopes, x.shape) / step

    return gradient


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", ["single", "single cost", "central", "forward"])
def test_a_noisy_gradient_is_not_blamed(seed, noise):
    weights, target, cost = weighted_fit(seed)
    gradient = {
        "central": differences(cost, 1e-6, True),
        "forward": differences(cost, 1e-7, False),
    }.get(noise, lambda x: (2 * weights * (x - target)).astype(np.float32))
    rounded = (lambda x: np.float32(cost(x))) if noise == "single cost" else cost
    result = solve(by_hand(SPD(5), rounded, gradient), ORACLE)
    assert result.converged
    assert_allclose(result.point, solve(nearest(target, weights), ORACLE).point, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("factor", [1e-3, 0.5, 2, 1e3])
def test_a_gradient_that_is_off_by_a_factor_converges_with_a_warning(seed, factor):
    weights, target, cost = weighted_fit(seed)
    problem = by_hand(SPD(5), cost, lambda x: factor * 2 * weights * (x - target))
    with pytest.warns(RuntimeWarning, match=f"gradient is {factor:.3g} times".replace("+", r"\+")):
        result = solve(problem, ORACLE)
    best = solve(nearest(target, weights), ORACLE)
    assert result.converged and result.active.keys() == best.active.keys()
    assert_allclose(result.point, best.point, atol=1e-6)
    for name, constraint in best.active.items():
        assert_allclose(result.active[name].multiplier, constraint.multiplier, atol=1e-3)


def test_each_factor_of_a_product_is_judged_alone():
    weights, target, fit = weighted_fit(0)
    manifold, oracle = Product([Euclidean(2), SPD(5)]), ProductOracle([None, ORACLE])

    def problem(slope):
        return by_hand(
            manifold,
            lambda v, x: 1e-3 * np.sum((v - [1, 2]) ** 2) + fit(x),
            lambda v, x: [1e-3 * slope(v), 2 * weights * (x - target)],
        )

    with pytest.warns(RuntimeWarning, match="gradient is 0.5, 1 times"):
        assert solve(problem(lambda v: v - [1, 2]), oracle).converged
    assert solve(problem(lambda v: 2 * (v - [2, 1])), oracle).status is Status.STALLED


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("hessian", "message"),
    [
        (lambda weights, v: weights * v, "disagrees"),
        (lambda weights, v: 2 * v, "disagrees"),
        (lambda weights, v: -2 * weights * v, "disagrees"),
        (lambda weights, v: weigths * v, "NameError.*weigths"),  # noqa: F821
        (lambda weights, v: v[0], "has shape"),
    ],
)
def test_a_wrong_hessian_costs_only_time(seed, hessian, message):
    weights, target, cost = weighted_fit(seed, decades=4)
    numpy = pymanopt.function.numpy(SPD(5))
    problem = pymanopt.Problem(
        SPD(5),
        numpy(cost),
        euclidean_gradient=numpy(lambda x: 2 * weights * (x - target)),
        euclidean_hessian=numpy(lambda x, v: hessian(weights, v)),
    )
    with pytest.warns(RuntimeWarning, match=f"Hessian.*{message}"):
        result = solve(problem, ORACLE)
    without = solve(nearest(target, weights), ORACLE)
    assert result.converged and result.iterations <= 1.5 * without.iterations
    assert_allclose(result.point, without.point, atol=1e-5)


@pytest.mark.parametrize("limit", ["max_time", "max_iterations", "max_cost_evaluations"])
def test_none_is_no_limit(limit):
    target, options = np.diag([1.0, 2]), {limit: None, "verbosity": 0}
    for optimizer in FrankWolfe(ORACLE, **options), LBFGS(**options), BarzilaiBorwein(**options):
        result = optimizer.run(nearest(target), initial_point=np.eye(2))
        assert_allclose(result.point, target, atol=1e-5)
        assert result.log["stopping_criteria"][limit] == math.inf
    with pytest.raises(TypeError, match=f"{limit} must be a number"):
        FrankWolfe(ORACLE, **{limit: "10"})


@pytest.mark.parametrize("shift", [0, 1e4, 1e6])
@pytest.mark.parametrize(
    "make",
    [BoxOracle, lambda s: BallOracle(s + np.ones(3), 9), lambda s: CvxpyOracle(lambda v: [v >= s])],
)
def test_the_check_does_not_depend_on_the_origin(shift, make):
    target = shift + np.array([3.0, -2, 1])

    def problem(error):
        return by_hand(
            Euclidean(3),
            lambda v: np.hypot(1, v - target).sum(),
            lambda v: (v - target) / np.hypot(1, v - target) + [error, 0, 0],
        )

    assert solve(problem(0), make(shift)).converged
    assert "gradient disagrees" in solve(problem(0.3), make(shift)).stopping_criterion
