import autograd.numpy as anp
import numpy as np
import pytest
from helpers import best_rotation, by_autograd, by_hand, likelihood, positive, stack
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    ComplexCircle,
    Euclidean,
    FixedRankEmbedded,
    Grassmann,
    Product,
    Sphere,
    Stiefel,
    SymmetricPositiveDefinite,
)

from pymanopt_fw import LBFGS, BarzilaiBorwein, karcher_problem, procrustes_problem
from pymanopt_fw.geometry.manifolds import some_point

pytestmark = pytest.mark.parametrize("kind", [LBFGS, BarzilaiBorwein])


def run(kind, problem, start=None, **options):
    start = some_point(problem.manifold) if start is None else start
    return kind(**{"verbosity": 0, "min_gradient_norm": 1e-8} | options).run(
        problem, initial_point=start
    )


@pytest.mark.parametrize("complex_", [False, True])
def test_positive_definite(kind, complex_, rng):
    sample = positive(rng, 5, 1e3, complex_)
    assert_allclose(run(kind, likelihood(sample)).point @ sample, np.eye(5), atol=1e-6)


def test_rotations(kind, rng):
    source, target = rng.standard_normal((2, 20, 5))
    result = run(kind, procrustes_problem(source, target))
    assert_allclose(result.point, best_rotation(source, target), atol=1e-7)


def test_eigenvalue_problems(kind, rng):
    matrix = positive(rng, 8, 30)
    values, order = np.linalg.eigvalsh(matrix), np.array([2.0, 1.0])
    for manifold, cost, optimum in (
        (Sphere(8), lambda x: x @ matrix @ x, values[0]),
        (Stiefel(8, 2), lambda x: anp.sum(x * (matrix @ x) * order), values[:2] @ order),
        (Grassmann(8, 2), lambda x: anp.sum(x * (matrix @ x)), values[:2].sum()),
        (ComplexCircle(8), lambda x: anp.sum(anp.real(x) * values), -values.sum()),
    ):
        result = run(kind, by_autograd(manifold, cost))
        assert result.gradient_norm < 1e-8 and result.cost == pytest.approx(optimum, rel=1e-10)


def test_points_that_are_not_arrays(kind, rng):
    matrix = rng.standard_normal((6, 5))
    problem = by_autograd(
        FixedRankEmbedded(6, 5, 2), lambda u, s, vt: anp.sum(((u * s) @ vt - matrix) ** 2)
    )
    assert run(kind, problem).cost == pytest.approx(np.sum(np.linalg.svd(matrix)[1][2:] ** 2))


def test_a_product(kind, rng):
    data = rng.standard_normal((50, 3)) * [1, 2, 3] + 5

    def cost(mean, precision):
        return (
            anp.sum((data - mean) @ precision * (data - mean)) / 50
            - anp.linalg.slogdet(precision)[1]
        )

    result = run(kind, by_autograd(Product([Euclidean(3), SymmetricPositiveDefinite(3)]), cost))
    assert_allclose(result.point[0], data.mean(axis=0), atol=1e-6)
    assert_allclose(result.point[1] @ np.cov(data.T, bias=True), np.eye(3), atol=1e-6)


def test_the_karcher_mean_takes_few_iterations(kind, rng):
    mixing = 30 * np.linalg.cholesky(positive(rng, 16, 1e3))
    problem = karcher_problem(mixing @ stack(rng, 40, 16, 100) @ mixing.T)
    result = run(kind, problem, min_gradient_norm=1e-6)
    assert result.gradient_norm < 1e-6 and result.iterations <= 25


def test_counts_the_log_and_a_random_start(kind, rng, capsys):
    problem = likelihood(positive(rng, 3))
    result = kind(max_iterations=3, log_verbosity=1).run(problem)
    assert result.iterations == 3 and "max iterations" in capsys.readouterr().out
    assert problem.calls == {
        "cost": result.cost_evaluations,
        "gradient": result.gradient_evaluations,
    }
    assert result.log["iterations"]["cost"][-1] == result.cost == problem.cost(result.point)


def test_one_short_step_in_a_stiff_direction_does_not_end_the_run(kind):
    weights = np.array([1e12, 1])
    problem = by_hand(Euclidean(2), lambda x: weights @ x**2, lambda x: 2 * weights * x)
    assert run(kind, problem, np.array([1e-11, 1])).cost < 1e-12


def test_a_zero_gradient_stops_cleanly(kind):
    result = run(kind, likelihood(np.eye(2)), np.eye(2), min_gradient_norm=0)
    assert result.iterations == 0 and "gradient is zero" in result.stopping_criterion


@pytest.mark.parametrize("wall", [-1, 1])
def test_nan_stops_cleanly_at_the_last_good_point(kind, wall):
    problem = by_hand(
        Euclidean(1), lambda x: np.nan if x[0] > wall else (x[0] - 3) ** 2, lambda x: 2 * (x - 3)
    )
    result = run(kind, problem, np.array([0.3]))
    assert "NaN" in result.stopping_criterion
    assert result.point == pytest.approx([max(wall, 0.3)], abs=1e-6)


def test_a_factor_that_starts_with_no_slope_moves_later(kind):
    problem = by_autograd(
        Product([Euclidean(2), Euclidean(1)]),
        lambda x, v: (x[0] - 2) ** 2 + 5 * (x[1] - 1) ** 2 + (v[0] - x[0]) ** 2,
    )
    start = [np.zeros(2), np.zeros(1)]
    result = kind(verbosity=0, min_gradient_norm=1e-9).run(problem, initial_point=start)
    assert result.point[1] == pytest.approx([2])
    assert result.iterations < 40
