"""Linear constraints and boxes, on channels whose units differ by many powers of ten."""

import autograd.numpy as anp
import numpy as np
import pytest
from helpers import (
    by_autograd,
    by_hand,
    gaussian,
    likelihood,
    manifold_of,
    nearest,
    positive,
    solve,
    symmetric,
)
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product
from scipy.optimize import lsq_linear
from sklearn.datasets import load_wine

from pymanopt_fw import BoxOracle, ProductOracle, SpectrahedronOracle, Status

UNITS = np.array([1e-4, 3e2, 1, 2e3, 1e-2])


def in_units(problem, scales):
    return by_hand(
        problem.manifold,
        lambda x: problem.cost(x / scales),
        lambda x: problem.euclidean_gradient(x / scales) / scales,
    )


def values_of(rows, point):
    return np.einsum("pjk,kj->p", rows, point).real


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("floor", [0, 1e-3])
@pytest.mark.parametrize("count", [1, 3, 6])
def test_a_change_of_units_changes_only_the_units_of_the_answer(count, floor, complex_, rng):
    rows = symmetric(gaussian(rng, (count, 5, 5), complex_))
    values, room = values_of(rows, positive(rng, 5, 4, complex_)), np.arange(count) % 3 / 10
    problem, results = likelihood(positive(rng, 5, 30, complex_)), []
    for scales in np.ones((5, 5)), np.outer(UNITS, UNITS):
        lower = floor * np.eye(5) * scales if floor else None
        oracle = SpectrahedronOracle(lower, linear=(rows / scales, values - room, values + room))
        results.append(solve(in_units(problem, scales), oracle))
    plain, graded = results
    assert plain.converged and graded.converged
    assert_allclose(graded.point / scales, plain.point, atol=1e-5)
    assert (np.abs(values_of(rows, graded.point / scales) - values) < room + 1e-11).all()
    rates = [result.active["linear"].multiplier for result in results]
    assert_allclose(*rates, atol=1e-4 * np.abs(rates[0]).max())


def test_a_trace_leaves_the_small_channels_their_digits(rng):
    """The target is feasible, so it is the answer."""
    target, scales = positive(rng, 5), np.outer(UNITS, UNITS)
    oracle = SpectrahedronOracle(1e-3 * np.eye(5) * scales, trace=np.trace(target * scales))
    weights = 10 ** symmetric(rng.uniform(-2, 2, (5, 5)))
    result = solve(in_units(nearest(target, weights), scales), oracle)
    assert result.converged
    assert_allclose(result.point / scales, target, atol=1e-6)


def test_a_set_is_found_in_units_that_no_constraint_states():
    """X₀₀ ≤ 1e-5 and X₀₁ ≥ 3 need X₁₁ > 9e5. The cost wants 1e5 more than that."""
    rows = [[[1, 0], [0, 0]], [[0, 0.5], [0.5, 0]]]
    oracle = SpectrahedronOracle(linear=(rows, [None, 3], [1e-5, None]))
    result = solve(likelihood(np.diag([1, 1e-5])), oracle)
    assert result.converged
    assert_allclose(result.point, [[1e-5, 3], [3, 1e6]], rtol=1e-6)


def test_rows_that_differ_only_in_a_large_channel_both_hold():
    rows = np.array([np.diag([1e7, 1e-7]), np.diag([1e7, -1e-7])])
    result = solve(likelihood(np.diag([1e7, 1e-7])), SpectrahedronOracle(linear=(rows, [5, 1])))
    assert result.converged
    assert_allclose(result.point.diagonal(), [3e-7, 2e7], rtol=1e-10)


def test_a_conflict_in_a_small_channel_is_not_taken_for_rounding():
    rows = [np.diag([1, 0]), np.diag([1, 0]), np.diag([0, 1])]
    oracle = SpectrahedronOracle(linear=(rows, [1e-6, 2e-6, 1e6]))
    with pytest.raises(ValueError, match=r"linear\[0\] and linear\[1\] are at odds"):
        oracle.initial_point(manifold_of(np.eye(2)))


@pytest.mark.parametrize("angle", [1e-1, 1e-3, 1e-6])
def test_nearly_parallel_rows_say_what_their_difference_does(angle, rng):
    rows, problem = symmetric(gaussian(rng, (2, 4, 4))), likelihood(positive(rng, 4))
    inside, points = positive(rng, 4), []
    for pair in rows, np.array([rows[0], rows[0] + angle * rows[1]]):
        result = solve(problem, SpectrahedronOracle(linear=(pair, values_of(pair, inside))))
        assert result.converged
        points.append(result.point)
    assert_allclose(*points, atol=1e-5)


def test_newton_steps_do_not_circle_where_the_largest_channel_has_little_weight(rng):
    target, weights = symmetric(gaussian(rng, (5, 5))), 10 ** symmetric(rng.uniform(-1, 2, (5, 5)))
    weights[3], weights[:, 3] = 1e-4, 1e-4
    problem, entries, costs = nearest(target + np.eye(5), weights), np.full((5, 5), np.nan), []
    entries[0, 4] = 0
    for scales in np.ones((5, 5)), np.outer(UNITS, UNITS):
        oracle = SpectrahedronOracle(1e-5 * np.eye(5) * scales, entries=entries)
        result = solve(in_units(problem, scales), oracle, max_iterations=200)
        assert result.converged
        costs.append(result.cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_an_exact_fit_converges_after_a_constraint_has_let_go():
    oracle = SpectrahedronOracle(trace=(None, 3))
    manifold = manifold_of(np.eye(2))
    flat = by_hand(  # zero wherever the trace is at least 2
        manifold,
        lambda x: min(np.trace(x) - 2, 0) ** 2,
        lambda x: 2 * min(np.trace(x) - 2, 0) * np.eye(2),
    )
    result = solve(flat, oracle, 0.01 * np.eye(2))
    assert result.converged and result.cost < 1e-20 and result.gap_bound < 1e-9


LIMITS = {
    "non-negative": (np.zeros(5), np.full(5, np.inf)),
    "loose": (np.array([-0.5, -np.inf, 0, 0.1, -np.inf]), np.array([np.inf, 1e6, 0.5, 1e6, 1e6])),
}


def regression(rng, limits):
    """A design, its targets, and the bounded least-squares answer."""
    design = gaussian(rng, (30, 5)) @ positive(rng, 5, 100)
    targets = design @ gaussian(rng, 5) + 0.1 * gaussian(rng, 30)
    return design, targets, lsq_linear(design, targets, limits, "bvls", tol=1e-14).x


@pytest.mark.parametrize("start", [None, 0, 1e4])
@pytest.mark.parametrize("units", [UNITS, np.full(5, 1e-13)], ids=["mixed", "tiny"])
@pytest.mark.parametrize("kind", LIMITS)
def test_a_regression_in_raw_units_matches_scipy(kind, units, start, rng):
    (lower, upper), (design, targets, best) = LIMITS[kind], regression(rng, LIMITS[kind])
    problem = by_autograd(Euclidean(5), lambda x: anp.sum((design @ (x / units) - targets) ** 2))
    start = None if start is None else np.clip(start, lower, upper) * units
    result = solve(problem, BoxOracle(lower * units, upper * units), start)
    assert result.converged
    assert_allclose(result.point / units, best, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("start", [0, 1e4])
def test_a_cost_that_looks_kinked_in_a_loose_box(start, seed):
    """From far away this cost is as good as kinked. Its least value is 30, at ``best``."""
    rng, (lower, upper) = np.random.default_rng(seed), LIMITS["loose"]
    design, _, best = regression(rng, (lower, upper))
    problem = by_autograd(
        Euclidean(5), lambda x: anp.sum(anp.sqrt(1 + (design @ (x / UNITS - best)) ** 2))
    )
    oracle, start = BoxOracle(lower * UNITS, upper * UNITS), np.clip(start, lower, upper) * UNITS
    result = solve(problem, oracle, start, log_verbosity=1)
    assert result.cost <= min(result.log["iterations"]["cost"]) * (1 + 1e-9)
    assert result.converged and result.cost == pytest.approx(30)


@pytest.mark.parametrize("ratio", [1e7, 1e9])
def test_an_entry_whose_answer_dwarfs_the_others_is_found(ratio):
    problem = by_autograd(Euclidean(2), lambda x: 1 + (x[0] - 1) ** 2 + (x[1] / ratio - 1) ** 2)
    result = solve(problem, BoxOracle(None, None), np.array([2.0, 1.0]))
    assert result.converged
    assert_allclose(result.point, [1, ratio], rtol=1e-4)


@pytest.mark.parametrize("offset", [0, 1e3])
@pytest.mark.parametrize("start", [None, np.ones(5)])
def test_an_answer_at_the_origin_ends_the_run(start, offset, rng):
    design = gaussian(rng, (30, 5))
    problem = by_autograd(Euclidean(5), lambda x: anp.sum((design @ x) ** 2) + offset)
    result = solve(problem, BoxOracle([0, 0, -1, -1, -np.inf], 1), start, max_iterations=200)
    assert result.converged and np.abs(result.point).max() < 1e-7


def test_a_free_factor_may_start_with_no_slope():
    problem = by_autograd(
        Product([Euclidean(1), Euclidean(1)]), lambda x, v: anp.sum((x - 2) ** 2 + (v - x) ** 2)
    )
    result = solve(problem, ProductOracle([BoxOracle(0, 1), None]), [np.zeros(1), np.zeros(1)])
    assert result.status is Status.CONVERGED
    assert_allclose(result.point, [[1], [1]], rtol=1e-6)


@pytest.mark.parametrize("room", [0, 0.01])
def test_many_portfolio_variances_of_raw_data(room, rng):
    """The sample meets them all, so it is the answer. Projections on so thin a set are hard."""
    sample, weights = np.cov(load_wine().data.T), rng.dirichlet(np.ones(13), 26)
    rows = weights[:, :, None] * weights[:, None, :]
    values, scales = values_of(rows, sample), np.sqrt(np.outer(*[sample.diagonal()] * 2))
    oracle = SpectrahedronOracle(linear=(rows, (1 - room) * values, (1 + room) * values))
    result = solve(likelihood(symmetric(np.linalg.inv(sample))), oracle)
    assert result.converged
    assert_allclose(result.point / scales, sample / scales, atol=1e-5)
