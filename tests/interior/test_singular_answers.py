"""Singular answers are ordinary: they converge, have the right rank, and can start another run."""

import autograd.numpy as anp
import helpers
import numpy as np
import pytest
from pymanopt.manifolds import SymmetricPositiveDefinite

from pymanopt_fw import SpectrahedronOracle, Status


def solve(n, cost, oracle, start=None, **options):
    problem = helpers.by_autograd(SymmetricPositiveDefinite(n), cost)
    return helpers.solve(problem, oracle, start, **options)


def symmetric(n, seed):
    entries = np.random.default_rng(seed).normal(size=(n, n))
    return entries + entries.T


@pytest.mark.parametrize("slope", [np.diag(np.arange(1.0, 6)), symmetric(12, 0)])
def test_the_least_eigenvector_has_rank_one(slope):
    result = solve(len(slope), lambda x: anp.sum(slope * x), SpectrahedronOracle(trace=1))
    assert result.converged
    assert result.cost == pytest.approx(np.linalg.eigvalsh(slope)[0], rel=1e-7)
    assert f"rank 1 of {len(slope)}" in str(result)


@pytest.mark.parametrize("min_gap", [None, 1e-9])
def test_the_nearest_density_matrix_keeps_the_large_eigenvalues(min_gap):
    axes = np.linalg.qr(symmetric(8, 1)).Q
    target = axes * [0.6, 0.5, 0.4, 0.1, 0, -0.1, -0.2, -0.3] @ axes.T
    oracle = SpectrahedronOracle(trace=1)
    result = solve(8, lambda x: anp.sum((x - target) ** 2), oracle, min_gap=min_gap)
    assert "rank 3 of 8" in str(result)


@pytest.mark.parametrize("n", [3, 4, 6])
def test_an_exact_fit_converges_and_can_start_another_run(n):
    def cost(x):
        return anp.sum((x - 1 / n) ** 2)

    first = solve(n, cost, oracle := SpectrahedronOracle(trace=1))
    for result in first, solve(n, cost, oracle, first.point):
        assert result.converged
        np.testing.assert_allclose(result.point, 1 / n, rtol=1e-5)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_zero_matrix_is_an_answer(n):
    oracle = SpectrahedronOracle(trace=(None, 3))
    result = solve(n, lambda x: anp.sum((x + np.eye(n)) ** 2), oracle)
    assert result.converged
    assert result.cost == pytest.approx(n, rel=1e-8)


def test_a_cost_with_no_least_value_does_not_converge():
    result = solve(3, lambda x: 100 + anp.linalg.slogdet(x)[1], SpectrahedronOracle(trace=1))
    assert (result.status, result.converged) == (Status.SINGULAR, False)


@pytest.mark.parametrize("seed", range(4))
def test_a_projection_can_start_a_run(seed):
    n, target, unit = 8, symmetric(8, seed), np.eye(8)
    ties = [
        np.outer(unit[i], unit[j]) - np.outer(unit[i + 1], unit[j - 1])
        for i in range(n)
        for j in range(i + 2, n)
    ]
    oracle = SpectrahedronOracle(trace=1, linear=(ties, np.zeros(len(ties))))
    start = oracle.project(SymmetricPositiveDefinite(n), target)
    result = solve(n, lambda x: anp.sum((x - target) ** 2), oracle, start)
    assert result.cost == pytest.approx(np.sum((start - target) ** 2), rel=1e-7)


def test_a_set_of_one_number_is_solved():
    result = solve(1, lambda x: anp.sum((x + 4) ** 2), SpectrahedronOracle(trace=2))
    assert result.converged
    assert (result.cost, result.gap_bound) == (pytest.approx(36), 0)


def test_the_units_of_the_channels_hardly_lengthen_a_run_with_zeros():
    rng, target = np.random.default_rng(0), symmetric(16, 0)
    np.fill_diagonal(target, 4)
    zeros = np.where((symmetric(16, 1) > 0) & ~np.eye(16, dtype=bool), 0, np.nan)
    units = 10 ** rng.uniform(-2, 2, 16)
    plain, mixed = (
        solve(16, lambda x, s=s: anp.sum((x / s - target) ** 2), SpectrahedronOracle(entries=zeros))
        for s in (1.0, np.outer(units, units))
    )
    assert mixed.converged
    assert mixed.cost == pytest.approx(plain.cost, rel=1e-7)
    assert mixed.iterations < 30


@pytest.mark.parametrize(("n", "rank"), [(4, 1), (8, 2)])
def test_a_linear_cost_whose_least_value_is_zero(n, rank):
    across = np.linalg.qr(symmetric(n, 0)).Q[:, rank:]
    arguments = n, lambda x: anp.sum(across @ across.T * x), SpectrahedronOracle(trace=1)
    first = solve(*arguments)
    for result in first, solve(*arguments, first.point):
        assert result.converged and result.cost < 1e-8
