"""Steps on a factor, and on a large box, against closed forms and independent methods."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import by_autograd, by_hand, gaussian, symmetric
from pymanopt.manifolds import Euclidean, HermitianPositiveDefinite, Product
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD
from sklearn.datasets import load_digits, load_iris

from pymanopt_fw import (
    BoxOracle,
    FrankWolfe,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
    Status,
)
from pymanopt_fw.geometry.matrices import triangular_congruence
from pymanopt_fw.steps import stages
from pymanopt_fw.steps.factor import _lanczos


def solve(problem, oracle, start=None, **options):
    """Returns the kinds of step too."""
    states = []
    optimizer = FrankWolfe(oracle, verbosity=0, callback=states.append, **options)
    return optimizer.run(problem, initial_point=start), states


def kinds(states):
    return {state.step_kind for state in states}


def weighted(rng, manifold, shape, is_complex=False):
    target = symmetric(gaussian(rng, shape, is_complex))
    weights = symmetric(rng.uniform(0.1, 1, shape))
    return by_hand(
        manifold,
        lambda x: np.sum(weights * np.abs(x - target) ** 2),
        lambda x: 2 * weights * (x - target),
    )


def cut(rng, n):
    edges = np.triu(rng.random((n, n)) < 5 / n, 1)
    return 1.0 * (edges | edges.T)


@pytest.mark.parametrize("n", [5, 16, 17, 18, 36, 60])
def test_a_cost_that_sees_only_one_row(n):
    problem = by_autograd(SPD(n), lambda x: anp.sum((x[0, 1:] - 5) ** 2) / 2 + anp.trace(x) / 2)
    result, _ = solve(problem, IntervalOracle(lower=0))
    assert result.converged and result.iterations < 100
    assert result.cost == pytest.approx(5 * (n - 1) ** 0.5 - 0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("load", "count", "known"),
    [
        (load_iris, 8, 0),
        (load_iris, 25, 0),
        (load_iris, 60, 51.843527),
        (load_digits, 10, 319.262511),
    ],
)
def test_completion_matches_soft_impute(load, count, known):
    table = load().data[:count]
    seen, filled = np.random.default_rng(0).random(table.shape) < 0.5, 0 * table
    for _ in range(3000):
        u, values, vt = np.linalg.svd(np.where(seen, table, filled), full_matrices=False)
        filled = (u * (values := np.maximum(values - 1, 0))) @ vt
    least = np.sum(seen * (filled - table) ** 2) / 2 + values.sum()

    def cost(x):
        return anp.sum(seen * (x[:count, count:] - table) ** 2) / 2 + anp.trace(x) / 2

    result, _ = solve(by_autograd(SPD(sum(table.shape)), cost), IntervalOracle(lower=0))
    assert result.converged and result.cost == pytest.approx(known or least, rel=1e-7)
    assert not known or f"rank {np.count_nonzero(values)} of" in result.stopping_criterion


@pytest.mark.parametrize(
    "limits",
    [
        {"diagonal": 1},
        {"lower": 0.1, "diagonal": np.linspace(1, 3, 20)},
        {"trace": 5},
        {"lower": 0.01, "trace": (None, 5)},
        {"trace": (None, 1e3)},
    ],
    ids=lambda limits: " ".join(limits),
)
@pytest.mark.parametrize("kind", ["real", "Hermitian", "copies"])
def test_the_answer_and_multipliers_are_the_interior_method_s(kind, limits, rng, monkeypatch):
    k, is_complex = 1 + (kind == "copies"), kind == "Hermitian"
    manifold = (HermitianPositiveDefinite if is_complex else SPD)(20, k=k)
    problem = weighted(rng, manifold, (2, 20, 20)[2 - k :], is_complex)
    result, states = solve(problem, oracle := SpectrahedronOracle(**limits))
    monkeypatch.setattr(stages, "_FEW_UNKNOWNS", np.inf)
    other, _ = solve(problem, oracle)
    assert result.converged and states[-1].step_kind == "factor"
    assert result.cost == pytest.approx(other.cost, rel=2e-8)
    assert result.gap_bound < 1e-7 * result.cost
    assert result.active.keys() == other.active.keys()
    for name in result.active:
        ours, theirs = (each.active[name].multiplier for each in (result, other))
        np.testing.assert_allclose(ours, theirs, atol=1e-2)
    for state in states:
        assert oracle.violation(manifold, state.point) is None
        assert state.cost - other.cost <= state.gap_bound + 1e-9


def test_a_factor_of_a_product(rng, monkeypatch):
    target, weights = np.cov(rng.normal(size=(20, 30))), symmetric(rng.uniform(0.1, 1, (20, 20)))

    def cost(x, noise):
        return anp.sum(weights * (x + anp.diag(noise) - target) ** 2) + anp.trace(x) / 5

    problem = by_autograd(Product([SPD(20), Euclidean(20)]), cost)
    oracle = ProductOracle([IntervalOracle(), BoxOracle(0.1, 0.5)])
    result, states = solve(problem, oracle)
    monkeypatch.setattr(stages, "_FEW_UNKNOWNS", np.inf)
    assert result.converged and states[-1].step_kind == "factor"
    assert result.cost == pytest.approx(solve(problem, oracle)[0].cost, rel=2e-8)


@pytest.mark.parametrize("unit", [1e-26, 1, "mixed"])
def test_max_cut_has_a_dual_proof_and_calls_the_gradient_once(unit, rng):
    graph = cut(rng, 60)
    units = 10 ** rng.uniform(-4, 4, 60) if unit == "mixed" else np.full(60, unit**0.5)
    slope = graph / np.outer(units, units)
    problem = by_hand(SPD(60), lambda x: np.sum(slope * x), lambda x: slope)
    result, states = solve(problem, SpectrahedronOracle(diagonal=units**2))
    assert result.converged and kinds(states[1:]) == {"factor"} and problem.calls["cost"] < 30
    dual = result.active["diagonal"].multiplier * units**2
    least = -dual.sum() + 60 * np.linalg.eigvalsh(graph + np.diag(dual))[0]
    assert result.cost == pytest.approx(least, rel=1e-7)


def test_a_start_of_too_low_a_rank_gains_columns(rng):
    graph, signs = cut(rng, 60), rng.choice([-1.0, 1.0], 60)
    problem = by_hand(SPD(60), lambda x: np.sum(graph * x), lambda x: graph)
    oracle, start = SpectrahedronOracle(diagonal=1), np.outer(signs, signs) * (1 - 1e-12)
    np.fill_diagonal(start, 1)
    result, _ = solve(problem, oracle, start)
    assert result.converged and result.cost == pytest.approx(solve(problem, oracle)[0].cost, 1e-8)


def test_an_answer_is_a_start_that_needs_no_step(rng):
    problem, oracle = weighted(rng, SPD(30), (30, 30)), SpectrahedronOracle(diagonal=1)
    first, _ = solve(problem, oracle)
    again, _ = solve(problem, oracle, first.point)
    assert again.converged and again.iterations <= 2
    assert again.gradient_evaluations < first.gradient_evaluations / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_weighted_exact_fit_converges(seed):
    rng = np.random.default_rng(seed)
    weights, factor = np.exp(2 * symmetric(rng.normal(size=(20, 20)))), rng.normal(size=(20, 3))
    problem = by_autograd(SPD(20), lambda x: anp.sum(weights * (x - factor @ factor.T) ** 2))
    result, _ = solve(problem, IntervalOracle())
    assert result.converged and result.rank in (3, None)
    np.testing.assert_allclose(result.point, factor @ factor.T, atol=1e-6)


def test_a_copy_that_is_zero_has_rank_zero(rng):
    targets = np.array([symmetric(rng.normal(size=(24, 24))), -np.eye(24)])
    result, _ = solve(
        by_autograd(SPD(24, k=2), lambda x: anp.sum((x - targets) ** 2)), IntervalOracle()
    )
    assert list(result.rank) == [np.sum(np.linalg.eigvalsh(targets[0]) > 0), 0]


def test_a_channel_that_grows_without_end_is_not_called_singular(rng):
    target = symmetric(rng.normal(size=(7, 7)))
    problem = by_autograd(SPD(8), lambda x: anp.sum((x[1:, 1:] - target) ** 2) - 1e-3 * x[0, 0])
    assert solve(problem, IntervalOracle())[0].status is Status.UNBOUNDED


def test_a_loose_min_gap_saves_calls(rng):
    problem, oracle = weighted(rng, SPD(30), (30, 30)), SpectrahedronOracle(diagonal=1)
    tight, loose = solve(problem, oracle)[0], solve(problem, oracle, min_gap=0.1)[0]
    assert loose.converged and loose.cost - tight.cost <= loose.gap_bound <= 0.1
    assert loose.gradient_evaluations < 0.8 * tight.gradient_evaluations


def test_limits_stop_the_stages_at_a_feasible_point_with_a_true_bound(rng):
    problem, oracle = weighted(rng, SPD(30), (30, 30)), SpectrahedronOracle(diagonal=1)
    least = solve(problem, oracle)[0].cost
    result = FrankWolfe(oracle, max_iterations=2, verbosity=0).run(problem)
    assert result.status is Status.MAX_ITERATIONS and 0 < result.cost - least <= result.gap_bound
    assert oracle.violation(problem.manifold, result.point) is None


def test_a_cost_that_falls_without_end_is_reported(rng):
    weights = symmetric(rng.uniform(0.1, 1, (20, 20))) * (1 - np.eye(20))
    problem = by_autograd(SPD(20), lambda x: anp.sum(weights * (x - 1) ** 2) - x[0, 0])
    assert solve(problem, IntervalOracle(0.1))[0].status is Status.UNBOUNDED


@pytest.mark.parametrize("negative", [2, 38])
def test_a_plain_repair_takes_one_step(negative, rng):
    axes = np.linalg.qr(rng.normal(size=(40, 40))).Q
    target = (axes * np.where(np.arange(40) < negative, -0.5, 40 / (41 - negative))) @ axes.T
    problem = by_autograd(SPD(40), lambda x: anp.sum((x - target) ** 2))
    result, _ = solve(problem, SpectrahedronOracle(diagonal=1))
    point, shift = target, np.zeros(40)
    for _ in range(3000):  # ascent on the dual
        values, vectors = np.linalg.eigh(target + np.diag(shift))
        point = (vectors * np.maximum(values, 0)) @ vectors.T
        shift += 1 - np.diag(point)
    assert result.converged and result.iterations == 1
    np.testing.assert_allclose(result.point, point, atol=1e-8)


def test_a_large_box_stays_with_quasi_newton_steps(rng):
    blur = scipy.sparse.diags_array([1.0, 2, 3, 2, 1], offsets=range(-2, 3), shape=(400, 400))
    rows = np.vstack([blur.toarray(), 0.3 * np.eye(400)])
    seen = rows @ rng.uniform(-0.5, 1.5, 400)
    problem = by_hand(
        Euclidean(400),
        lambda x: np.sum((rows @ x - seen) ** 2),
        lambda x: 2 * (rows @ x - seen) @ rows,
    )
    result, states = solve(problem, BoxOracle(0, 1))
    assert result.converged and "newton" not in kinds(states)
    best = scipy.optimize.lsq_linear(rows, seen, (0, 1), tol=1e-14)
    assert result.cost == pytest.approx(2 * best.cost, rel=1e-10)


def test_lanczos_finds_the_least_eigenvalues_outside_the_columns(rng):
    graph = cut(rng, 80)
    values, vectors = np.linalg.eigh(graph)
    np.testing.assert_allclose(_lanczos(graph, vectors[:, :4])[0][0], values[4:7], atol=1e-6)


@pytest.mark.parametrize("is_lower", [True, False])
def test_a_congruence_by_panels(is_lower, rng):
    factor = (np.tril if is_lower else np.triu)(gaussian(rng, (259, 259), True))
    matrix = symmetric(gaussian(rng, (259, 259), True))
    found = triangular_congruence(factor, matrix, is_lower)
    np.testing.assert_allclose(found, factor @ matrix @ factor.conj().T, atol=1e-9)
    assert np.array_equal(found, found.conj().T)
