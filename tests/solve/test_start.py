"""The default start, on costs that are rounding or undefined at some scales."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from helpers import by_autograd, by_hand, campaign, solve
from pymanopt.manifolds import Euclidean, Product
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD

from pymanopt_fw import BoxOracle, IntervalOracle, ProductOracle, SpectrahedronOracle, Status
from pymanopt_fw.inputs import clock

DESIGN = np.stack([np.ones(6), np.arange(6.0)], axis=1)


def groups(seed):
    """Twenty straight lines with random intercepts and slopes, in noise."""
    rng = np.random.default_rng(seed)
    lines = [2500, 100] + rng.normal(0, [250, 60], (20, 2))
    return lines @ DESIGN.T + rng.normal(0, 250, (20, 6))


def deviance(data, beta, d, s):
    v, errors = DESIGN @ d @ DESIGN.T + s[0] * np.eye(6), (data - DESIGN @ beta).T
    return anp.sum(errors * anp.linalg.solve(v, errors)) + len(data) * anp.linalg.slogdet(v)[1]


def restricted(data, d, s):
    weighted = anp.linalg.solve(DESIGN @ d @ DESIGN.T + s[0] * np.eye(6), DESIGN)
    information = DESIGN.T @ weighted
    beta = anp.linalg.solve(information, weighted.T @ data.mean(axis=0))
    return deviance(data, beta, d, s) + anp.linalg.slogdet(len(data) * information)[1]


def by_scipy(data, reml, floor=1e-6):
    """The least cost over a Cholesky factor, found in units that suit the data."""
    unit = data.std()

    def cost(v):
        root = unit * np.array([[v[0], 0], [v[1], v[2]]])
        parts = root @ root.T + floor * np.eye(2), [(unit * v[3]) ** 2]
        return restricted(data, *parts) if reml else deviance(data, unit * v[4:], *parts)

    start = [0.5, 0, 0.1, 0.5, *([] if reml else [data.mean() / unit, 0])]
    return scipy.optimize.minimize(cost, start, method="BFGS", jac="3-point").fun


def fit(data, reml, floor, **options):
    manifolds = [SPD(2), Euclidean(1)] if reml else [Euclidean(2), SPD(2), Euclidean(1)]
    oracles = [None, IntervalOracle(floor), BoxOracle(floor, None)][-len(manifolds) :]
    cost = restricted if reml else deviance
    problem = by_autograd(Product(manifolds), lambda *point: cost(data, *point))
    return solve(problem, ProductOracle(oracles), **options)


@pytest.mark.parametrize("seed", range(8))
def test_a_linear_mixed_model(seed):
    result = fit(groups(seed), False, 1e-6)
    assert result.converged and result.cost == pytest.approx(
        by_scipy(groups(seed), False), abs=1e-5
    )


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("power", [-6, -4, -1, 1, 4, 6])
def test_variance_components_at_any_scale(power, reml):
    data = groups(20 + 2 * power + reml) * 10.0**power / 250
    result = fit(data, reml, floor := min(1e-6, 1e-6 * data.var()))
    assert result.converged and result.cost == pytest.approx(by_scipy(data, reml, floor), abs=1e-5)


@pytest.mark.campaign
@pytest.mark.parametrize("seed", [12, 24, 25, *(26 + seed for seed in campaign(0, 52))])
def test_no_step_falls_into_rounding(seed):
    data, reml = groups(100 + seed) * 10.0 ** (seed % 13 - 6) / (1, 250)[seed % 4 < 2], seed % 2
    result = fit(data, reml, floor := min(1e-6, 1e-6 * data.var()))
    assert result.converged and result.cost == pytest.approx(by_scipy(data, reml, floor), abs=1e-5)


PRICES = np.array([1.0, 5, 20, -3])


@pytest.mark.parametrize("log", [np.log, np.vectorize(math.log)], ids=["warns", "raises"])
def test_a_cost_that_is_undefined_on_the_boundary(log):
    problem = by_hand(Euclidean(4), lambda x: x @ (log(x) + PRICES), lambda x: log(x) + 1 + PRICES)
    result = solve(problem, BoxOracle(0, 1))
    assert result.converged and result.cost == pytest.approx(-3.137814036, abs=1e-8)


def test_a_cost_that_is_nan_at_the_start_asks_for_another():
    problem = by_autograd(Euclidean(2), lambda x: anp.sum(x - anp.log(x - 1.9)))
    result = solve(problem, BoxOracle(1, 2))
    assert result.status is Status.NON_FINITE and "initial_point" in str(result)
    assert solve(problem, BoxOracle(1, 2), np.full(2, 1.95)).converged


def test_any_exception_at_an_extreme_scale_is_kept_from_the_user():
    def cost(x):
        if not 1e-9 < np.trace(x) < 1e9:
            raise RuntimeError("out of range")
        return np.sum((x - 1e3 * np.eye(2)) ** 2)

    result = solve(by_hand(SPD(2), cost, lambda x: 2 * (x - 1e3 * np.eye(2))), IntervalOracle())
    assert result.converged and result.point == pytest.approx(1e3 * np.eye(2), abs=1e-4)


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(clock, "_GRACE", -1.0)
    return {"max_time": -1}


def test_time_that_runs_out_before_a_feasible_point_is_found(hurried):
    rows = [[[1, 0], [0, 0]], [[0, 0.5], [0.5, 0]]]
    oracle = SpectrahedronOracle(linear=(rows, [None, 3], [1e-5, None]))
    result = solve(problem := by_autograd(SPD(2), lambda x: anp.trace(x)), oracle, **hurried)
    assert result.status is Status.MAX_TIME and np.isnan(result.point).all()
    assert result.gap_bound is None and "No feasible point" in str(result)
    assert solve(problem, oracle).cost == pytest.approx(9e5)


def test_the_search_for_a_scale_gives_way_to_max_time(hurried):
    problem = by_hand(SPD(2), np.trace, lambda x: np.eye(2))
    result = solve(problem, IntervalOracle(1e-9, 1e9), **hurried)
    assert result.status is Status.MAX_TIME and problem.calls["cost"] <= 8 + 16
    assert np.linalg.eigvalsh(result.point)[0] > 1e-9
