import autograd.numpy as anp
import numpy as np
import pytest
from helpers import by_autograd, positive, solve, spectral
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    Elliptope,
    Euclidean,
    Product,
    Sphere,
    Stiefel,
    SymmetricPositiveDefinite,
)

from pymanopt_fw import BallOracle, IntervalOracle, ProductOracle

PLANE = SymmetricPositiveDefinite(2)


def gaussian_fit(data):
    def cost(mean, covariance):
        errors = (data - mean).T
        fit = anp.sum(errors * anp.linalg.solve(covariance, errors)) / len(data)
        return fit + anp.linalg.slogdet(covariance)[1]

    return by_autograd(Product([Euclidean(3), SymmetricPositiveDefinite(3)]), cost)


@pytest.mark.parametrize("unit", [1e-13, 1, 1e6])
@pytest.mark.parametrize("mean", [0, 3, 1e3])
def test_a_free_mean_and_a_bounded_covariance(unit, mean, rng):
    data = rng.standard_normal((100, 3)) @ np.linalg.cholesky(4 * positive(rng, 3, 100)).T
    data += mean - data.mean(axis=0)
    oracle = ProductOracle([None, IntervalOracle(0.3 * unit**2, 2 * unit**2)])
    result = solve(gaussian_fit(unit * data), oracle)
    covariance = spectral(lambda v: np.clip(v, 0.3, 2), np.cov(data.T, bias=True))
    assert result.converged and result.gap_bound is None
    assert_allclose(result.point[0] / unit, mean, atol=1e-6, rtol=1e-8)
    assert_allclose(result.point[1] / unit**2, covariance, atol=1e-6)


@pytest.mark.parametrize(("corrective", "start"), [(False, 0), (True, 0), (True, 1e-20)])
def test_a_free_factor_that_barely_affects_the_cost_is_still_solved_for(corrective, start):
    problem = by_autograd(
        Product([Euclidean(1), PLANE]), lambda v, x: anp.trace(x) + 1e-10 * (v[0] - 5) ** 2
    )
    oracle = ProductOracle([None, IntervalOracle(1, 2)])
    result = solve(problem, oracle, [[start], np.eye(2)], corrective=corrective)
    assert result.converged
    assert result.point[0] == pytest.approx([5], rel=1e-3)


def test_plain_steps_move_a_free_factor_from_a_tiny_start():
    problem = by_autograd(
        Product([Euclidean(1), PLANE]), lambda v, x: anp.trace(x) + (v[0] - 5) ** 2
    )
    oracle = ProductOracle([None, IntervalOracle(1, 2)])
    result = solve(problem, oracle, [[1e-40], np.eye(2)], corrective=False)
    assert result.converged and result.point[0] == pytest.approx(5)


def test_a_free_vector_far_from_the_origin():
    target = np.array([1.7e9 + 3, 4])
    problem = by_autograd(
        Product([Euclidean(2), PLANE]),
        lambda v, x: anp.trace(x) + anp.sum(anp.sqrt(1 + (v - target) ** 2)),
    )
    result = solve(problem, ProductOracle([None, IntervalOracle(1, 2)]), [[1.7e9, 0], np.eye(2)])
    assert result.converged
    assert_allclose(result.point[0] - target, 0, atol=1e-5)


def test_a_free_factor_that_has_no_exponential():
    problem = by_autograd(
        Product([Elliptope(3, 2), PLANE]), lambda y, x: anp.trace(x) + anp.sum(y[:, 0])
    )
    result = solve(problem, ProductOracle([None, IntervalOracle(1, 2)]), corrective=False)
    assert result.cost == pytest.approx(-1, abs=1e-6)


def test_bounds_add_up(rng):
    oracles = [IntervalOracle(1, 2), BallOracle(np.eye(2), 1)]
    point, gradient = [1.5 * np.eye(2)] * 2, [positive(rng, 2), -positive(rng, 2)]
    parts = [o(PLANE, x, g).gap_bound for o, x, g in zip(oracles, point, gradient, strict=True)]
    vertex = ProductOracle(oracles)(Product([PLANE, PLANE]), point, gradient)
    assert vertex.gap_bound == pytest.approx(sum(parts))


def test_a_ball_an_interval_and_a_free_curved_factor():
    target = np.diag([5, 0.2])
    problem = by_autograd(
        Product([Sphere(3), PLANE, Stiefel(3, 2)]),
        lambda v, x, q: -v[1] + anp.sum((x - target) ** 2) - q[0, 0] - 2 * q[1, 1],
    )
    result = solve(problem, ProductOracle([BallOracle([1, 0, 0], 0.5), IntervalOracle(1, 2), None]))
    assert result.converged and result.gap_bound is None
    expected = [np.cos(0.5), np.sin(0.5), 0], np.diag([2, 1]), np.eye(3, 2)
    for part, right in zip(result.point, expected, strict=True):
        assert_allclose(part, right, atol=1e-7)


@pytest.mark.parametrize("geometry", ["geodesic", "euclidean"])
def test_a_plain_function_as_a_factor_makes_the_run_plain(geometry):
    problem = by_autograd(Product([Euclidean(2), PLANE]), lambda v, x: v[0] - v[1] + anp.trace(x))
    oracle = ProductOracle([lambda m, v, g: -np.sign(g), IntervalOracle(1, 2)])
    result = solve(problem, oracle, geometry=geometry, log_verbosity=1)
    assert result.converged and result.cost == pytest.approx(0, abs=1e-8)
    assert set(result.log["iterations"]["step_kind"][1:]) == {"frank-wolfe"}


def test_misuse_is_refused():
    problem = gaussian_fit(np.eye(3))
    with pytest.raises(ValueError, match="one oracle for each factor"):
        solve(problem, ProductOracle([IntervalOracle(1, 2)]))
    with pytest.raises(ValueError, match="in factor 1, it is above the upper bound"):
        solve(problem, ProductOracle([None, IntervalOracle(1, 2)]), [np.zeros(3), 3 * np.eye(3)])
    with pytest.raises(TypeError, match=r"oracles\[0\]"):
        ProductOracle([3])
