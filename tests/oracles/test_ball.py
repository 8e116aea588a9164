import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
from helpers import by_autograd, distance, likelihood, positive, solve, spectral, stack
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    Euclidean,
    SpecialOrthogonalGroup,
    Sphere,
    Stiefel,
    SymmetricPositiveDefinite,
)
from pymanopt.optimizers import ConjugateGradient
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group

from pymanopt_fw import BallOracle, karcher_problem, procrustes_problem, wasserstein_problem


def check(result, expected):
    assert result.converged and result.gradient_evaluations <= 30
    assert_allclose(result.point, expected, atol=1e-7)


@pytest.mark.parametrize("degrees", [1, 15, 45, 80])
@pytest.mark.parametrize("spread", [[1, 1, 1], [1, 0.01, 0.01]])
@pytest.mark.parametrize("seed", range(3))
def test_matches_slsqp_on_rotation_vectors(degrees, spread, seed):
    rng = np.random.default_rng(seed)
    prior, angle = Rotation.random(random_state=rng), np.radians(degrees)
    axis = Rotation.random(random_state=rng).apply([1, 0, 0])
    source = rng.standard_normal((20, 3)) * spread
    target = (prior * Rotation.from_rotvec(1.4 * angle * axis)).apply(source)
    problem = procrustes_problem(source, target + 0.01 * rng.standard_normal((20, 3)))
    reference = minimize(
        lambda v: problem.cost((prior * Rotation.from_rotvec(v)).as_matrix()),
        0.9 * angle * axis,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: 1 - v @ v / angle**2},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    result = solve(problem, BallOracle(prior.as_matrix(), np.sqrt(2) * angle))
    assert result.converged and result.cost == pytest.approx(reference.fun, abs=1e-6)
    assert (prior.inv() * Rotation.from_matrix(result.point)).magnitude() <= angle + 1e-12
    assert result.gradient_evaluations <= 30 or spread[1] < 1


@pytest.mark.parametrize("complex_", [False, True])
def test_nearest_positive_definite_matrix(complex_, rng):
    center, target = stack(rng, 2, 5, 100, complex_)
    root = spectral(np.sqrt, center)
    whitened = np.linalg.inv(root) @ target @ np.linalg.inv(root)
    share = 0.7 / distance(center, target)
    result = solve(karcher_problem([target]), BallOracle(center, 0.7))
    check(result, root @ spectral(lambda v: v**share, whitened) @ root)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_nearest_rotation(n, rng):
    center, generator = special_ortho_group.rvs(n, random_state=rng), np.zeros((n, n))
    generator[0, 1], generator[1, 0] = -(0.5**0.5), 0.5**0.5
    target = center @ scipy.linalg.expm(2.5 * generator)
    result = solve(procrustes_problem(np.eye(n), target.T), BallOracle(center, 0.9))
    check(result, center @ scipy.linalg.expm(0.9 * generator))


@pytest.mark.parametrize("radius", [1e-9, 0.4, 1.5])
def test_nearest_point_of_a_sphere(radius):
    target = np.array([np.cos(2), np.sin(2), 0, 0])
    problem = by_autograd(Sphere(4), lambda x: anp.arccos(x @ target) ** 2)
    check(solve(problem, BallOracle([1, 0, 0, 0], radius)), [np.cos(radius), np.sin(radius), 0, 0])


@pytest.mark.parametrize("geometry", ["geodesic", "euclidean"])
def test_nearest_vector(geometry):
    problem = by_autograd(Euclidean(2), lambda x: anp.sum((x - np.array([4, 5])) ** 2))
    check(solve(problem, BallOracle([1, 1], 2.5), geometry=geometry), [2.5, 3])


@pytest.mark.parametrize(("far", "radius"), [(1e7, 2.5), (0, 1e12)])
def test_a_small_ball_far_from_the_origin_and_a_huge_one(far, radius):
    center, weights = np.array([far, 0]), np.array([1, 50])

    def answer(center, radius):
        target = center + [3, 4]
        problem = by_autograd(Euclidean(2), lambda x: anp.sum(weights * (x - target) ** 2))
        return solve(problem, BallOracle(center, radius))

    result = answer(center, radius)
    assert result.converged
    assert_allclose(result.point - center, answer(np.zeros(2), min(radius, 9)).point, atol=1e-7)


@pytest.mark.parametrize("radius", [1e3, 2e5, 1e6, 4e6, 1e9])
def test_an_idle_ball_of_any_radius_ends_as_least_squares_does(radius, rng):
    rows = rng.standard_normal((60, 20))
    values = rows @ rng.standard_normal(20) + 0.1 * rng.standard_normal(60)
    problem = by_autograd(Euclidean(20), lambda x: anp.sum((rows @ x - values) ** 2))
    result = solve(problem, BallOracle(np.zeros(20), radius))
    assert result.converged
    assert_allclose(result.point, np.linalg.lstsq(rows, values)[0], atol=1e-9)


def test_an_inactive_ball_changes_nothing(rng):
    source = rng.standard_normal((10, 3))
    matrix = np.diag([1.0, 2, 3]) + 0.2
    for problem, center, radius in (
        (karcher_problem(stack(rng, 4, 3)), np.eye(3), 5),
        (procrustes_problem(source, source + 0.2 * rng.standard_normal((10, 3))), np.eye(3), 1),
        (by_autograd(Sphere(3), lambda x: x @ matrix @ x), np.eye(3)[0], 1),
    ):
        theirs = ConjugateGradient(verbosity=0).run(problem, initial_point=center)
        ours = solve(problem, BallOracle(center, radius))
        assert ours.converged
        assert_allclose(ours.point, theirs.point, atol=1e-6)


@pytest.mark.parametrize("corrective", [False, True])
def test_the_bound_holds_and_iterates_stay_inside(corrective, rng):
    problem, center = likelihood(positive(rng, 4, 100)), positive(rng, 4)
    optimum = solve(problem, BallOracle(center, 2), min_gap=1e-11).cost
    result = solve(problem, BallOracle(center, 2), corrective=corrective, log_verbosity=1)
    log = result.log["iterations"]
    assert result.converged
    assert all(np.array(log["cost"]) - optimum <= np.array(log["gap_bound"]) + 1e-13)
    assert max(distance(center, point) for point in log["point"]) <= 2 + 1e-11


def test_no_bound_is_claimed_for_a_cost_that_is_not_geodesically_convex(rng):
    result = solve(wasserstein_problem(stack(rng, 3, 3)), BallOracle(np.eye(3), 0.5))
    assert result.converged and result.gap_bound is None


@pytest.mark.parametrize(
    ("manifold", "center", "radius", "message"),
    [
        (Sphere(3), [1, 0, 0], 1.6, "convexity radius here is 1.57"),
        (SpecialOrthogonalGroup(3), np.eye(3), 2.3, "convexity radius here is 2.22"),
        (Sphere(3), [1, 1, 0], 1, "center is off the manifold"),
        (SpecialOrthogonalGroup(2), 2 * np.eye(2), 1, "center is off the manifold"),
        (SymmetricPositiveDefinite(2), -np.eye(2), 1, "center is not positive definite"),
        (SymmetricPositiveDefinite(2), np.eye(3), 1, "center has shape"),
        (Stiefel(3, 2), np.eye(3, 2), 1, "BallOracle serves"),
        (Sphere(3), [1, 0, 0], -1, "radius must be"),
    ],
)
def test_bad_balls(manifold, center, radius, message):
    with pytest.raises(ValueError, match=message):
        solve(by_autograd(manifold, lambda x: anp.sum(x)), BallOracle(center, radius))


def test_misuse_is_refused():
    problem, oracle = likelihood(np.eye(2)), BallOracle(np.eye(2), 1)
    with pytest.raises(ValueError, match="initial_point is not feasible.*outside the ball"):
        solve(problem, oracle, 9 * np.eye(2))
    with pytest.raises(ValueError, match="chords"):
        solve(problem, oracle, geometry="euclidean")
