"""Starts, saddles, raw units and stiff costs, at the defaults."""

import sys
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.scipy.special import logsumexp
from helpers import (
    best_rotation,
    by_autograd,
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
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup, Sphere, Stiefel
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD
from scipy.spatial.transform import Rotation

from pymanopt_fw import (
    BallOracle,
    BoxOracle,
    IntervalOracle,
    ProductOracle,
    RotationOracle,
    Status,
    procrustes_problem,
)

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import known_optimum
from application_problems import APPLICATIONS
from large_problems import PROBLEMS


def kinds(result):
    return set(result.log["iterations"]["step_kind"])


def test_a_mixture_finds_its_clusters():
    data = np.add.outer([-5, 0, 5], [-0.2, 0, 0.2]).reshape(-1, 1)

    def cost(means, variances):
        variances = anp.ravel(variances)
        densities = -((data - means) ** 2 / variances + anp.log(2 * np.pi * variances)) / 2
        return np.log(3) - anp.mean(logsumexp(densities, axis=1))

    problem = by_autograd(Product([Euclidean(3), SPD(1, k=3)]), cost)
    result = solve(problem, ProductOracle([None, IntervalOracle(0.1, 100)]))
    assert result.converged and result.cost == pytest.approx(0.9995916)
    assert_allclose(np.sort(result.point[0]), [-5, 0, 5], atol=1e-6)


def test_a_start_at_the_maximum_is_left():
    result = solve(procrustes_problem([[0, 0, 2]], [[0, 0, -2]]), RotationOracle(), np.eye(3))
    assert result.converged and result.cost < 1e-14


def test_a_saddle_beside_an_active_bound_is_left():
    problem = by_autograd(
        SPD(3), lambda x: x[0, 0] + (x[1, 1] - 2) ** 2 + (x[2, 2] - 2) ** 2 - x[1, 2] ** 2
    )
    result = solve(problem, IntervalOracle(1, 3), np.diag([1, 2, 2]))
    assert result.converged and result.cost == pytest.approx(0, abs=1e-7)


def test_loose_bounds_do_not_strand_the_start_on_a_plateau():
    signals = np.exp([-0.1, -1])
    problem = by_autograd(
        SPD(1, k=2), lambda x: anp.sum((anp.exp(-1000 * anp.ravel(x)) - signals) ** 2)
    )
    result = solve(problem, IntervalOracle(3e-4, 10))
    assert result.converged
    assert_allclose(result.point.ravel(), [3e-4, 1e-3], rtol=1e-6)


def test_the_default_start_is_repeatable_and_in_general_position():
    problem = by_autograd(
        Product([Euclidean(2), SPD(3, k=2)]), lambda v, x: 1 + anp.sum(v**2) + anp.sum(x)
    )
    oracle = ProductOracle([None, IntervalOracle(1, 2)])
    first, again = (solve(problem, oracle, max_iterations=0).point for _ in range(2))
    assert np.array_equal(first[1], again[1])
    for vector, matrices in first, oracle.initial_point(problem.manifold):
        assert (
            vector.all() and np.diff(np.sort(np.linalg.eigvalsh(matrices), axis=None)).min() > 1e-5
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # autograd's, at tied eigenvalues
def test_a_cost_written_with_eigenvectors():
    def error(seed):
        target = symmetric(gaussian(np.random.default_rng(seed), (5, 5)))
        answer = spectral(lambda v: np.clip(np.exp(v), 0.5, 2), target)

        def cost(x):
            values, vectors = anp.linalg.eigh(x)
            return anp.sum(((vectors * anp.log(values)) @ vectors.T - target) ** 2)

        result = solve(by_autograd(SPD(5), cost), IntervalOracle(0.5, 2))
        assert result.converged and result.cost == pytest.approx(cost(answer), rel=1e-8)
        return np.abs(result.point - answer).max()

    # Near ties the gradient is noisy, so one run's error in the point is a random draw.
    assert np.median([error(seed) for seed in range(5)]) < 1e-5


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("start", [None, 50.0])
def test_nearest_matrices_between_very_loose_bounds(seed, start):
    rng = np.random.default_rng(seed)
    for target, *bounds in (
        (symmetric(gaussian(rng, (6, 6))), 1e-8, 100),
        (positive(rng, 6, 1e4), 1e-3, 1e30),
    ):
        point = start and (bounds[0] * bounds[1]) ** 0.5 * np.eye(6)
        result = solve(nearest(target), IntervalOracle(*bounds), point)
        assert result.converged
        assert_allclose(
            result.point, spectral(lambda v, b=bounds: np.clip(v, *b), target), atol=1e-7
        )


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("trace penalty, cancer standardised", 0.0974759838),
        ("logistic metric, wine raw", 0.116630733),
        ("weighted fit, wine raw", 34.2257006),
        ("student-t, wine raw", 24.8031911),
    ],
)
def test_raw_units_and_stiff_penalties(name, optimum):
    application = APPLICATIONS[name](0)
    result = solve(application.problem, application.oracle, log_verbosity=1)
    assert result.converged and result.cost == pytest.approx(optimum, rel=1e-7)
    assert result.gradient_evaluations + result.hessian_evaluations < 800
    if application.convex:  # in the ordinary sense, which the run was not told
        log = result.log["iterations"]
        assert all(np.array(log["cost"]) - optimum <= np.array(log["gap_bound"]) + 1e-8 * optimum)


def test_a_valley_along_a_curved_edge():
    """The eigenvalues press on both bounds while their vectors turn. SciPy agrees on the cost."""
    application = APPLICATIONS["point process, wine raw"](1)
    result = solve(application.problem, application.oracle, max_iterations=450)
    assert result.converged and result.cost == pytest.approx(7.86866353, rel=1e-8)


def test_a_singular_answer_beside_a_free_factor():
    """The whole gradient vanishes there, and its noise must not pass for a way out."""
    case = PROBLEMS["free_threshold"](0)
    result = solve(case.problem, case.oracle)
    assert result.converged and result.cost == pytest.approx(0.2833819926, rel=1e-8)


@pytest.mark.parametrize("weights", [[1e12, 1, 1], [1, 1e11, 1]])
@pytest.mark.parametrize("seed", range(20))
def test_a_weight_that_hides_the_others(weights, seed):
    turn = Rotation.random(random_state=seed)
    target = turn.apply(np.diag(np.where(np.array(weights) > 1, 1.1, 1)))
    result = solve(procrustes_problem(np.eye(3), target, sample_weight=weights), RotationOracle())
    error = np.degrees((Rotation.from_matrix(result.point) * turn.inv()).magnitude())
    assert result.converged and error < 0.1


def test_procrustes_on_points_that_are_not_centred(rng):
    source, target = rng.random((2, 100, 50))
    problem = procrustes_problem(source, target)
    result = solve(problem, RotationOracle())
    assert result.converged
    assert result.cost == pytest.approx(problem.cost(best_rotation(source, target)), rel=1e-10)


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e8])
@pytest.mark.parametrize("seed", range(12))
def test_problems_with_a_known_optimum(seed, condition):
    known = known_optimum.generate(seed, condition)
    result, inside = known_optimum.solve(known)
    assert inside and result.converged and result.cost - known.cost <= known.tolerance


def stiff_fit(rng, shape, complex_=False):
    """Weights over eight decades, and a target that is within [1, 4]."""
    weights = 10 ** symmetric(rng.uniform(-4, 4, shape))
    return weights, spectral(lambda v: 2.5 + np.tanh(v), symmetric(gaussian(rng, shape, complex_)))


@pytest.mark.parametrize("hessian", ["euclidean", "riemannian", "autograd", None])
@pytest.mark.parametrize("complex_", [False, True])
def test_newton_steps_use_whichever_hessian_there_is(hessian, complex_, rng):
    weights, target = stiff_fit(rng, (5, 5), complex_)
    manifold, calls = manifold_of(target), []
    numpy = pymanopt.function.numpy(manifold)

    def product(x, v):
        calls.append(x)
        if hessian == "euclidean":
            return 2 * weights * v
        return x @ (2 * weights * v) @ x + symmetric(v @ (2 * weights * (x - target)) @ x)

    def cost(x):
        return anp.sum(weights * anp.real((x - target) * anp.conj(x - target)))

    given = {f"{hessian}_hessian": numpy(product)} if hessian in ("euclidean", "riemannian") else {}
    gradient = numpy(lambda x: 2 * weights * (x - target))
    problem = pymanopt.Problem(manifold, numpy(cost), euclidean_gradient=gradient, **given)
    problem = by_autograd(manifold, cost) if hessian == "autograd" else problem
    result = solve(problem, IntervalOracle(1, 4), log_verbosity=1)
    assert result.converged and "newton" in kinds(result) and result.iterations < 100
    assert_allclose(result.point, target, atol=1e-6)
    assert all(within(x, np.eye(5), 4 * np.eye(5)) for x in result.log["iterations"]["point"])
    assert (
        result.hessian_evaluations > 0
        if hessian == "autograd"
        else result.hessian_evaluations == len(calls)
    )


def test_many_copies_get_a_block_each(rng):
    weights, target = stiff_fit(rng, (800, 3, 3))
    result = solve(nearest(target, weights), IntervalOracle(1, 4), log_verbosity=1)
    assert result.converged and "newton" in kinds(result) and result.gradient_evaluations < 300
    assert_allclose(result.point, target, atol=1e-5)


@pytest.mark.parametrize(
    "manifold", [Sphere(6), Stiefel(4, 2), SpecialOrthogonalGroup(3), SPD(3)], ids=str
)
def test_newton_steps_with_a_free_curved_factor(manifold, rng):
    start = ProductOracle([None]).initial_point(Product([manifold]))[0]
    target = manifold.retraction(
        start, 0.1 * manifold.projection(start, gaussian(rng, start.shape))
    )
    scales, (weights, matrix) = 10 ** rng.uniform(-1, 1, start.shape), stiff_fit(rng, (3, 3))
    problem = by_autograd(
        Product([manifold, SPD(3)]),
        lambda y, x: anp.sum(scales * (y - target) ** 2) + anp.sum(weights * (x - matrix) ** 2),
    )
    result = solve(problem, ProductOracle([None, IntervalOracle(1, 4)]), log_verbosity=1)
    assert result.converged and "newton" in kinds(result)
    assert_allclose(result.point[0], target, atol=1e-6)


@pytest.mark.parametrize("iterations", [0, 1, 3, 10])
@pytest.mark.parametrize("corrective", [True, False])
def test_the_default_bound_holds_for_least_squares(iterations, corrective):
    problem, oracle, start = (
        nearest(np.diag([9.0, 5])),
        IntervalOracle(1e-4, 10),
        np.diag([9, 1e-4]),
    )
    result = solve(problem, oracle, start, max_iterations=iterations, corrective=corrective)
    assert result.cost <= result.gap_bound + 1e-14
    geodesic = solve(problem, oracle, start, max_iterations=0, geometry="geodesic")
    assert geodesic.gap_bound < geodesic.cost / 100


@pytest.mark.parametrize("options", [{}, {"min_gap": 1e-7}, {"min_gap": 1e-3, "corrective": False}])
def test_very_loose_bounds_converge_and_say_what_the_bound_covers(options, rng):
    sample = positive(rng, 3, 5)
    result = solve(likelihood(sample), IntervalOracle(1e-3, 1e30), **options)
    error = result.cost - 3 - np.linalg.slogdet(sample)[1]
    assert result.converged and error - 1e-14 <= result.gap_bound <= options.get("min_gap", 1e-6)


@pytest.mark.parametrize(
    "sides", [(None, None), (0, np.inf), (0.5, None), (None, 3), (turned([0.4, 0.6], 70), np.inf)]
)
@pytest.mark.parametrize("unit", [1e-26, 1, 1e6])
@pytest.mark.parametrize("make", [nearest, lambda target: likelihood(np.linalg.inv(target))])
def test_an_open_side_is_as_a_distant_one(sides, unit, make):
    problem, (lower, upper) = (
        make(unit * turned([0.1, 7], 30)),
        (None if s is None else unit * s for s in sides),
    )
    result = solve(problem, IntervalOracle(lower, upper))
    closed = IntervalOracle(
        lower if np.any(lower) else 1e-3 * unit, min(upper or np.inf, 100 * unit)
    )
    assert result.converged
    assert_allclose(result.point / unit, solve(problem, closed).point / unit, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "sides", "status", "converged"),
    [
        (likelihood(turned([1, 0], 30)), (0.1, None), Status.UNBOUNDED, False),
        (likelihood(np.diag([1.0, 0])), (None, None), Status.UNBOUNDED, False),
        (
            by_hand(SPD(2), lambda x: -np.trace(x), lambda x: -np.eye(2)),
            (1, None),
            Status.UNBOUNDED,
            False,
        ),
        (by_hand(SPD(2), np.trace, lambda x: np.eye(2)), (None, 1), Status.SINGULAR, True),
        (nearest(turned([5, -1], 30)), (None, None), Status.SINGULAR, True),
        (nearest(np.diag([5.0, -1])), (0, 10), Status.SINGULAR, True),
        (
            by_autograd(
                SPD(2),
                lambda x: (
                    anp.linalg.slogdet(x)[1] + anp.trace(anp.linalg.solve(x, turned([1, 0], 30)))
                ),
            ),
            (None, 9),
            Status.SINGULAR,
            False,
        ),
    ],
)
def test_leaving_through_an_open_side_is_reported_promptly(problem, sides, status, converged):
    result = solve(problem, IntervalOracle(*sides))
    assert result.status is status and result.converged == converged and result.iterations < 100
    assert np.linalg.eigvalsh(result.point)[-1] > 0
    assert ("Give the set" in str(result)) != converged


def test_an_unbounded_cost_has_no_finite_gap_bound():
    problem = by_autograd(Euclidean(2), lambda x: (x[0] - x[1]) ** 2 - 1e-3 * (x[0] + x[1]))
    result = solve(problem, BoxOracle(0))
    assert result.status is Status.UNBOUNDED and result.gap_bound == np.inf


@pytest.mark.parametrize("weight", [1e12, 1e15, 1e20])
@pytest.mark.parametrize("kind", ["box", "ball", "projection"])
def test_a_stiff_entrys_rounding_does_not_excuse_the_others(kind, weight):
    class Cube:
        def __call__(self, manifold, point, gradient):
            return BoxOracle(0, 1)(manifold, point, gradient)

        def project(self, manifold, point):
            return np.clip(point, 0, 1)

    target, weights = np.array([0.12, 0.24, 0.08, 0.4]), np.array([weight, 1, 1, 1])
    problem = by_autograd(Euclidean(4), lambda x: 1 + anp.sum(weights * (x - target) ** 2))
    oracle = {"box": BoxOracle(0, 1), "ball": BallOracle(np.zeros(4), 1), "projection": Cube()}
    options = {"corrective": kind == "projection", "max_iterations": 100}
    result = solve(problem, oracle[kind], np.full(4, 0.3), **options)
    assert result.converged == (result.cost < 1 + 1e-6) and result.gap_bound >= result.cost - 1


def test_a_creep_along_a_narrow_curved_valley_is_no_convergence():
    target, weights = np.array([3, 6, 2, 5, 8, 1]) / 139**0.5, np.array([1e15, 1, 1, 1, 1, 1])
    problem = by_autograd(Sphere(6), lambda x: 1 + anp.sum(weights * (x - target) ** 2))
    result = solve(problem, BallOracle(np.full(6, 6**-0.5), 1), max_iterations=100)
    assert result.converged == (result.cost < 1 + 1e-6)
