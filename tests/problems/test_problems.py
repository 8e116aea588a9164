import numpy as np
import pytest
from helpers import distance, gaussian, solve, spectral, stack, symmetric, turned
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.spatial.transform import Rotation

from pymanopt_fw import (
    IntervalOracle,
    RotationOracle,
    karcher_mean,
    karcher_problem,
    procrustes_problem,
    wasserstein_barycenter,
    wasserstein_problem,
)


def squared_wasserstein(a, b):
    root = spectral(np.sqrt, a)
    return np.trace(a + b - 2 * spectral(np.sqrt, root @ b @ root)).real


def check_derivatives(problem, point, vector):
    manifold, step = problem.manifold, 1e-4
    behind, here, ahead = (problem.cost(manifold.exp(point, t * vector)) for t in (-step, 0, step))
    slope = manifold.inner_product(point, problem.riemannian_gradient(point), vector)
    bend = manifold.inner_product(point, problem.riemannian_hessian(point, vector), vector)
    assert slope == pytest.approx((ahead - behind) / (2 * step), rel=1e-6)
    assert bend == pytest.approx((ahead - 2 * here + behind) / step**2, rel=1e-4)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize(
    ("make", "squared"),
    [
        (karcher_problem, lambda a, b: distance(a, b) ** 2),
        (wasserstein_problem, squared_wasserstein),
    ],
)
def test_costs_and_derivatives(make, squared, complex_, rng):
    point, *matrices = stack(rng, 4, 4, 10, complex_)
    problem = make(matrices, sample_weight=[1, 2, 5])
    costs = [squared(point, matrix) for matrix in matrices]
    assert problem.cost(point) == pytest.approx(np.average(costs, weights=[1, 2, 5]))
    check_derivatives(problem, point, 0.2 * symmetric(gaussian(rng, (4, 4), complex_)))
    euclidean = problem.euclidean_gradient(point)
    assert_allclose(point @ euclidean @ point, problem.riemannian_gradient(point), atol=1e-12)


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions])
@pytest.mark.parametrize(
    ("make", "mean"),
    [(karcher_problem, karcher_mean), (wasserstein_problem, wasserstein_barycenter)],
)
def test_pymanopts_optimizers_find_the_same_means(optimizer, make, mean, rng):
    matrices = stack(rng, 5, 4)
    result = optimizer(verbosity=0).run(make(matrices), initial_point=np.eye(4))
    assert distance(result.point, mean(matrices)) < 1e-4


def test_the_cache_follows_values_and_not_objects(rng):
    matrices, point = stack(rng, 3, 3), np.eye(3)
    expected = karcher_problem(matrices).riemannian_gradient(2 * point)
    problem = karcher_problem(matrices)
    problem.cost(point)
    point *= 2
    matrices[:] = np.nan
    problem.riemannian_gradient(point)[:] = 0
    assert_allclose(problem.riemannian_gradient(point), expected)
    assert problem.cost(-point) == np.inf


@pytest.mark.parametrize("degrees", range(0, 180, 7))
def test_the_wasserstein_distance_of_a_matrix_to_itself(degrees):
    matrix = turned([1000, 0.001], degrees)
    cost = wasserstein_problem([matrix]).cost(matrix)
    assert isinstance(cost, float) and 0 <= cost < 1e-11


@pytest.mark.parametrize("make", [karcher_problem, wasserstein_problem])
@pytest.mark.parametrize("geometry", ["geodesic", "euclidean"])
@pytest.mark.parametrize(("start", "matrix"), [(0.01, 1.0), (1.0, 0.01), (0.5, 0.01), (0.02, 1.0)])
def test_the_bound_holds_for_each_cost_in_either_geometry(make, geometry, start, matrix):
    # Each cost is convex along one kind of path only. The other kind's gap understates these.
    problem, oracle = make([[[matrix]]]), IntervalOracle(0.01, 1)
    result = solve(problem, oracle, [[start]], geometry=geometry, max_iterations=0)
    assert 0 < result.cost <= result.gap_bound


def test_procrustes_matches_scipy(rng):
    source, target, weights = *rng.standard_normal((2, 30, 3)), rng.random(30)
    problem = procrustes_problem(source, target, sample_weight=weights)
    rotation, root = Rotation.align_vectors(target, source, weights)
    result = solve(problem, RotationOracle())
    assert_allclose(result.point, rotation.as_matrix(), atol=1e-8)
    assert result.cost == pytest.approx(root**2 / 2)
    check_derivatives(problem, np.eye(3), problem.manifold.projection(np.eye(3), source[:3]))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (np.ones((3, 4)), "one point a row"),
        (np.full((4, 3), np.nan), "target must be real and finite"),
    ],
)
def test_bad_points(target, message):
    with pytest.raises(ValueError, match=message):
        procrustes_problem(np.ones((4, 3)), target)
