import cvxpy
import numpy as np
import pytest
from helpers import (
    bounded_likelihood,
    by_hand,
    gaussian,
    likelihood,
    manifold_of,
    nearest,
    positive,
    solve,
    spectral,
    symmetric,
    turned,
    within,
)
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    SpecialHermitianPositiveDefinite,
    Sphere,
    SymmetricPositiveDefinite,
)

from pymanopt_fw import Diminishing, IntervalOracle, Status

PLANE = SymmetricPositiveDefinite(2)
SLOPE = np.diag([-1.0, 4.0])
LOWER, UPPER = np.array([[0.8, -0.3], [-0.3, 0.4]]), np.array([[2.0, 2.0], [2.0, 10.0]])


def value(slope, point):
    return np.sum(slope * spectral(np.log, point))


def conic_optimum(cost, lower, upper):
    point = cvxpy.Variable(lower.shape, hermitian=True) if np.iscomplexobj(lower) else None
    point = cvxpy.Variable(lower.shape, symmetric=True) if point is None else point
    problem = cvxpy.Problem(cvxpy.Minimize(cost(point)), [point >> lower, point << upper])
    return problem.solve(solver="SCS", eps=1e-10)


def likelihood_optimum(sample, lower, upper):
    real = cvxpy.real if np.iscomplexobj(sample) else lambda x: x
    return conic_optimum(lambda x: real(cvxpy.trace(sample @ x)) - cvxpy.log_det(x), lower, upper)


def test_vertices_and_bound_where_nothing_commutes():
    def vertex(**options):
        return IntervalOracle(LOWER, UPPER, **options)(PLANE, np.eye(2), SLOPE)

    root = spectral(np.sqrt, UPPER - LOWER)
    corners = [LOWER + root @ turned([1, 0], a) @ root for a in np.linspace(0, 180, 3601)]
    brute_force = min(value(SLOPE, corner) for corner in corners)
    linear = IntervalOracle(LOWER, UPPER).linear_vertex(PLANE, np.eye(2), SLOPE)

    assert brute_force == pytest.approx(-4.6374, abs=1e-4)
    assert value(SLOPE, vertex(method="sign").point) == pytest.approx(-1.8446, abs=1e-4)
    assert value(SLOPE, linear.point) == pytest.approx(-4.3353, abs=1e-4)
    assert value(SLOPE, vertex().point) == pytest.approx(-4.3353, abs=1e-4)
    assert value(SLOPE, vertex(accuracy=1e-6).point) == pytest.approx(brute_force, abs=1e-4)
    assert vertex().gap_bound == vertex(method="sign").gap_bound == pytest.approx(4.7166, abs=1e-4)

    factor = np.linalg.cholesky(UPPER - LOWER)  # the paper's formula with another root climbs
    uphill = LOWER + factor @ np.diag([1, 0]) @ factor.T
    assert value(SLOPE, uphill) == pytest.approx(5.1836, abs=1e-4)


def test_the_chord_search_descends_where_the_linear_vertex_climbs():
    oracle, slope = IntervalOracle(0.001, [[2, 1], [1, 2]]), np.diag([-1, 0.001])
    linear = oracle.linear_vertex(PLANE, np.eye(2), slope)
    assert value(slope, linear.point) == pytest.approx(0.6427, abs=1e-4)
    assert value(slope, oracle(PLANE, np.eye(2), slope).point) == pytest.approx(-0.3359, abs=1e-4)


def test_the_linear_vertex_is_exact(rng):
    _, lower, upper = bounded_likelihood(rng, 5)
    point, slope = (lower + upper) / 2, symmetric(gaussian(rng, (5, 5)))
    vertex = IntervalOracle(lower, upper).linear_vertex(
        manifold_of(point), point, point @ slope @ point
    )
    least = conic_optimum(lambda x: cvxpy.trace(slope @ x), lower, upper)
    assert np.sum(slope * vertex.point) == pytest.approx(least, abs=1e-7)
    assert vertex.gap_bound == pytest.approx(np.sum(slope * point) - least, abs=1e-7)


@pytest.mark.parametrize(
    ("n", "condition", "complex_"),
    [
        (2, 1e3, False),
        (5, 1e3, False),
        (4, 30, True),
        (10, 1, False),
        (20, 1e3, False),
        (60, 30, False),
    ],
)
def test_likelihood_matches_a_conic_solver(n, condition, complex_, rng):
    sample, lower, upper = bounded_likelihood(rng, n, condition, complex_)
    optimum = likelihood_optimum(sample, lower, upper)
    result = solve(likelihood(sample), IntervalOracle(lower, upper), min_gap=1e-7, log_verbosity=1)
    log = result.log["iterations"]
    assert result.converged and result.gap_bound <= 1e-7 and result.gradient_evaluations <= 40
    assert result.cost == pytest.approx(optimum, abs=2e-7)
    assert all(within(point, lower, upper) for point in log["point"])
    assert all(np.array(log["cost"]) - optimum <= np.array(log["gap_bound"]) + 1e-8)


@pytest.mark.parametrize("n", [2, 10, 30, 60])
@pytest.mark.parametrize("condition", [1, 1e3])
def test_likelihood_takes_few_gradients(n, condition, rng):
    sample, lower, upper = bounded_likelihood(rng, n, condition)
    result = solve(likelihood(sample), IntervalOracle(lower, upper), min_gap=1e-7)
    assert result.converged and result.gradient_evaluations <= 40


@pytest.mark.parametrize("geometry", ["geodesic", "euclidean"])
@pytest.mark.parametrize("step_size", [None, Diminishing()])
def test_the_bound_holds_along_plain_runs(geometry, step_size, rng):
    sample, lower, upper = bounded_likelihood(rng, 4)
    options = {"geometry": geometry, "step_size": step_size, "max_iterations": 100}
    result = solve(
        likelihood(sample),
        IntervalOracle(lower, upper),
        corrective=False,
        log_verbosity=1,
        **options,
    )
    log, optimum = result.log["iterations"], likelihood_optimum(sample, lower, upper)
    assert set(log["step_kind"]) == {"start", "frank-wolfe"}
    assert all(within(point, lower, upper) for point in log["point"])
    assert all(np.array(log["cost"]) - optimum <= np.array(log["gap_bound"]) + 1e-8)
    assert result.cost - optimum < 1e-2


def test_the_sign_formula_stalls_and_says_so(rng):
    sample, lower, upper = bounded_likelihood(rng, 10)
    result = solve(
        likelihood(sample), IntervalOracle(lower, upper, method="sign"), corrective=False
    )
    assert result.status is Status.STALLED and "vertex" in result.stopping_criterion
    assert 1e-3 < result.cost - likelihood_optimum(sample, lower, upper) <= result.gap_bound


@pytest.mark.parametrize("seed", range(4))
def test_equal_bounds_give_their_point_at_once(seed):
    bound = positive(np.random.default_rng(seed), 3)
    result = solve(nearest(np.eye(3)), IntervalOracle(bound, bound))
    assert result.converged and result.iterations == 0
    assert np.array_equal(result.point, bound)


def test_a_flat_interval_gives_the_optimum_on_its_face(rng):
    sample, lower, _ = bounded_likelihood(rng, 6)
    root = gaussian(rng, (6, 2))
    share = cvxpy.Variable((2, 2), symmetric=True)
    point = lower + root @ share @ root.T
    cost = cvxpy.Minimize(cvxpy.trace(sample @ point) - cvxpy.log_det(point))
    optimum = cvxpy.Problem(cost, [share >> 0, share << np.eye(2)]).solve(solver="SCS", eps=1e-10)
    result = solve(likelihood(sample), IntervalOracle(lower, lower + root @ root.T))
    assert result.converged and result.cost == pytest.approx(optimum, abs=1e-7)
    assert within(result.point, lower, lower + root @ root.T)


@pytest.mark.parametrize("condition", [1e6, 1e10, 1e14])
def test_nearly_flat_intervals_converge(condition, rng):
    sample, lower, upper = bounded_likelihood(rng, 8, condition)
    result = solve(likelihood(sample), IntervalOracle(lower, upper))
    assert result.converged and result.gradient_evaluations <= 40


@pytest.mark.parametrize(("lower", "upper"), [(0.01, 0.5), (1e-10, 1e10), (1e-3, 1e30)])
@pytest.mark.parametrize("complex_", [False, True])
def test_between_numbers_the_nearest_matrix_has_clipped_eigenvalues(lower, upper, complex_, rng):
    target = positive(rng, 6, 1e4, complex_)
    result = solve(nearest(target), IntervalOracle(lower, upper))
    assert result.converged
    assert_allclose(result.point, spectral(lambda v: np.clip(v, lower, upper), target), atol=1e-9)


def test_copies_may_share_bounds_or_have_their_own(rng):
    samples, lowers, uppers = map(
        np.array, zip(*(bounded_likelihood(rng, 3) for _ in range(3)), strict=True)
    )
    uppers[1] = lowers[1] + np.diag([1, 0, 0])
    together = solve(likelihood(samples), IntervalOracle(lowers, uppers))
    shared = solve(likelihood(samples), IntervalOracle(lowers[0], 2))
    assert together.converged and shared.converged
    for i, sample in enumerate(samples):
        alone = solve(likelihood(sample), IntervalOracle(lowers[i], uppers[i]))
        assert_allclose(together.point[i], alone.point, atol=1e-7)
        alone = solve(likelihood(sample), IntervalOracle(lowers[0], 2))
        assert_allclose(shared.point[i], alone.point, atol=1e-7)


def test_channels_in_very_different_units(rng):
    sample, lower, upper = bounded_likelihood(rng, 4)
    units = np.outer(*[[1e-12, 1e-5, 1e-12, 1e3]] * 2)
    plain = solve(likelihood(sample), IntervalOracle(lower, upper))
    scaled = solve(likelihood(sample / units), IntervalOracle(lower * units, upper * units))
    assert scaled.converged
    assert_allclose(scaled.point / units, plain.point, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((2, 1), {}, "lower is not below upper"),
        ((np.diag([1, 3]), 2), {}, "lower is not below upper.* by 1 "),
        ((-1, 1), {}, "lower must be positive definite"),
        ((1, np.nan), {}, "upper must be positive definite and finite"),
        (([[1, 2], [2, 1]], 9), {}, "lower is not positive definite"),
        ((1, [[3, 1], [0, 3]]), {}, "upper is not symmetric"),
        ((np.eye(2), np.eye(3)), {}, "lower has shape .* upper has shape"),
        (([1, 1], 2), {}, r"np.diag\(lower\)"),
        (("one", 2), {}, "lower must hold numbers"),
        ((1, 2), {"method": "exact"}, "method must be"),
        ((1, 2), {"accuracy": 0}, "accuracy must be"),
        ((1, 2), {"accuracy": 0.1, "method": "sign"}, "accuracy refines"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        IntervalOracle(*arguments, **options)


@pytest.mark.parametrize(
    ("lower", "manifold", "message"),
    [
        (np.eye(3), PLANE, r"lower has shape \(3, 3\)"),
        (np.array([[1, 0.1j], [-0.1j, 1]]), PLANE, "lower is complex"),
        (1, Sphere(2), "needs a SymmetricPositiveDefinite"),
        (1, SpecialHermitianPositiveDefinite(2), "needs a SymmetricPositiveDefinite"),
    ],
)
@pytest.mark.parametrize("start", [False, True])
def test_a_manifold_that_does_not_fit_is_refused_before_any_call(lower, manifold, message, start):
    problem = by_hand(manifold, np.sum, np.ones_like)
    point = np.eye(2)[0] if isinstance(manifold, Sphere) else np.eye(2)
    with pytest.raises(ValueError, match=message):
        solve(problem, IntervalOracle(lower, 2), point if start else None)
    assert not problem.calls


@pytest.mark.parametrize("seed", range(4))
def test_least_squares_under_a_bound_that_is_loose_in_some_directions_only(seed):
    rng = np.random.default_rng(seed)
    lower, wide, target = (
        positive(rng, 5),
        gaussian(rng, (5, 2)),
        4 * symmetric(gaussian(rng, (5, 5))),
    )
    upper = lower + np.eye(5) + 100 * wide @ wide.T
    result = solve(nearest(target), IntervalOracle(lower, upper))
    optimum = conic_optimum(lambda x: cvxpy.sum_squares(x - target), lower, upper)
    assert result.converged and result.cost == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("lower", [1e-6, 1e-10, 1e-12])
@pytest.mark.parametrize("seed", range(3))
def test_weighted_least_squares_above_a_tiny_bound(lower, seed):
    rng = np.random.default_rng(seed)
    weights = symmetric(rng.uniform(1, 10, (4, 4)))
    for target in 3 * positive(rng, 4), symmetric(gaussian(rng, (4, 4))):
        result = solve(nearest(target, weights), IntervalOracle(lower, 10))

        def cost(x, target=target):
            return cvxpy.sum_squares(cvxpy.multiply(weights**0.5, x - target))

        optimum = conic_optimum(cost, lower * np.eye(4), 10 * np.eye(4))
        assert result.converged and result.cost == pytest.approx(optimum, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"min_gap": 1e-4}, {"corrective": False}])
def test_a_tiny_eigenvalue_does_not_hide_a_distant_optimum(options):
    start = np.diag([10, 1e-10])  # the geodesic gap here is 5e-9, and the error is 1
    result = solve(nearest(np.diag([20.0, 1])), IntervalOracle(1e-10, 10), start, **options)
    assert result.cost == pytest.approx(100, abs=1e-3)


def test_a_stiff_cost_with_active_bounds_takes_tens_of_gradients(rng):
    weights, lower = symmetric(100 ** rng.random((8, 8))), 0.2 * positive(rng, 8)
    oracle = IntervalOracle(lower, lower + 5 * positive(rng, 8))
    result = solve(nearest(10 * positive(rng, 8, 1e3), weights), oracle)
    assert result.converged and result.gradient_evaluations <= 70
