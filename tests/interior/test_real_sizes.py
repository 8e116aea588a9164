"""Singular answers, raw units, many rows and large matrices."""

import itertools
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from helpers import (
    by_autograd,
    by_hand,
    gaussian,
    likelihood,
    manifold_of,
    nearest,
    solve,
    spectral,
    symmetric,
    turned,
)
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Grassmann, SpecialOrthogonalGroup, Sphere
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD
from sklearn.datasets import load_breast_cancer

from pymanopt_fw import BallOracle, BoxOracle, IntervalOracle, SpectrahedronOracle, Status
from pymanopt_fw.geometry.packing import Packing
from pymanopt_fw.interior import slices
from pymanopt_fw.interior.gram import gram_matrix


def outers(vectors):
    return np.einsum("pi,pj->pij", vectors, vectors)


def volume(n):
    return by_autograd(SPD(n), lambda x: -anp.linalg.slogdet(x)[1])


def weighted(rng, n, complex_=False):
    target = symmetric(gaussian(rng, (n, n), complex_)) / 3 + np.eye(n)
    return nearest(target, symmetric(rng.uniform(0.1, 1, (n, n))))


def test_the_nearest_density_matrix_is_a_pure_state():
    target = np.array([[1.3, 0.6 - 0.9j], [0.6 + 0.9j, 0.7]]) / 2
    result = solve(nearest(target), SpectrahedronOracle(trace=1))
    assert result.converged and result.status is Status.SINGULAR
    assert result.cost == pytest.approx((1.26**0.5 - 1) ** 2 / 2, rel=1e-7)
    assert "rank 1 of 2" in str(result) and "lower limit" not in str(result)


@pytest.mark.parametrize("rank", [1, 3, 5])
@pytest.mark.parametrize("oracle", [IntervalOracle(), SpectrahedronOracle(trace=(None, 100))])
def test_the_rank_is_printed_and_the_answer_is_a_start(rank, oracle, rng):
    """The target is the answer, pushed along the normal of the cone."""
    axes, weights = np.linalg.qr(gaussian(rng, (6, 6))).Q, symmetric(rng.uniform(0.1, 1, (6, 6)))
    best, push = axes[:, :rank] @ axes[:, :rank].T, axes[:, rank:] @ axes[:, rank:].T
    problem = nearest(best - push / weights, weights)
    result = solve(problem, oracle)
    assert result.converged and f"rank {rank} of 6" in str(result)
    assert_allclose(result.point, best, atol=1e-6)
    assert solve(problem, oracle, result.point).converged


def test_a_metric_in_raw_units():
    data, labels = load_breast_cancer(return_X_y=True)
    i, j = np.random.default_rng(7).integers(569, size=(2, 6000))
    pairs, signs, spread = (
        data[i] - data[j],
        np.where(labels[i] == labels[j], 1, -1),
        np.cov(data.T),
    )

    def cost(x):
        margins = signs * (anp.sum((pairs @ x) * pairs, axis=1) - 3)
        return anp.mean(anp.logaddexp(0, margins)) + 1e-3 * anp.sum(spread * x)

    result = solve(by_autograd(SPD(30), cost), IntervalOracle())
    assert result.converged and result.cost == pytest.approx(0.2843527, abs=1e-7)


def test_an_empty_set_of_inequalities_names_the_rows():
    rows = outers(np.array([(1, 2, 1), (-2, 1, 3), (-2, 0, -1), (3, -3, 0), (3, 0, -3)]))
    oracle = SpectrahedronOracle(linear=(rows, [None, None, 4, 4, 4], [1, 1, None, None, None]))
    with pytest.raises(ValueError, match=r"empty.*linear\[0\], linear\[1\] and linear\[4\] are"):
        solve(likelihood(np.eye(3)), oracle)


def test_a_likelihood_is_refused_on_a_set_of_singular_matrices():
    oracle = SpectrahedronOracle(diagonal=1, linear=([outers(np.array([[1, -1, 0.0]]))[0]], 0))
    with pytest.raises(ValueError, match="only singular matrices, and the cost is not finite"):
        solve(likelihood(np.eye(3)), oracle)


@pytest.mark.parametrize("widths", [(1e4, 0.1), (1, 1e-6)])
def test_a_very_thin_ellipse(widths):
    axes = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    result = solve(volume(2), SpectrahedronOracle(linear=(outers(axes), None, np.square(widths))))
    # Rounding the entries alone changes the cost by 1e-16 times the condition number.
    error = 1e-15 * (widths[0] / widths[1]) ** 2
    assert result.status is Status.CONVERGED
    assert result.cost == pytest.approx(-2 * np.log(widths).sum(), abs=error)


def test_correlations_of_no_weight_are_filled_in():
    target, weights = np.zeros((4, 4)), np.zeros((4, 4))
    target[:2, 2:], weights[:2, 2:] = [[0.95, -0.84], [0.6, -0.65]], 1
    problem = nearest(target + target.T, weights + weights.T)
    result = solve(problem, SpectrahedronOracle(1e-8, diagonal=1))
    assert result.converged and result.cost < 1e-12 and result.iterations < 50


def test_the_least_ellipsoid_about_raw_data():
    points = np.column_stack([load_breast_cancer().data[:, :10], np.ones(569)])
    result = solve(volume(11), SpectrahedronOracle(linear=(outers(points), None, 1)))
    assert result.status is Status.CONVERGED and result.cost == pytest.approx(0.27328957, abs=1e-6)
    assert result.active["linear"].multiplier.sum() == pytest.approx(11, rel=1e-6)


def test_the_deadline_is_seen_within_a_step(monkeypatch, rng):
    """The clock ticks once for each gradient, which stands in for a product here."""
    problem = weighted(rng, 40)
    clock = type("Clock", (), {"time": staticmethod(lambda: problem.calls["gradient"])})
    monkeypatch.setattr("pymanopt_fw.inputs.clock.time", clock)
    oracle = SpectrahedronOracle(diagonal=1)
    result = solve(problem, oracle, max_time=40)
    assert result.status is Status.MAX_TIME and problem.calls["gradient"] < 50
    assert (
        0
        < result.cost - solve(weighted(np.random.default_rng(0), 40), oracle).cost
        < result.gap_bound
    )


def test_sizes_past_the_limits_are_refused_before_memory_is_taken():
    tracemalloc.start()
    with pytest.raises(ValueError, match="5,000 rows.*past the limits"):
        SpectrahedronOracle(linear=(np.broadcast_to(1.0, (5000, 110, 110)), 1))
    with pytest.raises(ValueError, match="limit of n = 5000"):
        IntervalOracle(1, 2).initial_point(SPD(6000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
    i, j = np.triu_indices(130, 1)
    rows = scipy.sparse.csr_array((np.ones(len(i)), (range(len(i)), i * 130 + j)), (len(i), 130**2))
    with pytest.raises(ValueError, match="8,385 independent rows.*at most 6,000"):
        SpectrahedronOracle(linear=(rows, 0, None)).initial_point(SPD(130))


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("n", [20, 70])
def test_mildly_weighted_correlations_take_few_products(n, complex_, rng):
    result = solve(weighted(rng, n, complex_), SpectrahedronOracle(diagonal=1))
    assert result.converged and result.gradient_evaluations < 300


def test_a_linear_cost_takes_one_gradient(rng):
    """Lovász's number of a cycle of odd length has a formula."""
    n, problem = 9, by_autograd(SPD(9), lambda x: -anp.sum(x))
    edges = np.where(np.roll(np.eye(n), 1, axis=0), 0, np.nan)
    result = solve(problem, SpectrahedronOracle(trace=1, entries=edges))
    assert result.converged and (result.gradient_evaluations, result.hessian_evaluations) == (1, 0)
    assert result.cost == pytest.approx(-n / (1 + 1 / np.cos(np.pi / n)), rel=1e-8)


def test_a_cost_that_is_linear_only_far_out_is_not_taken_for_linear():
    problem = by_autograd(Euclidean(3), lambda x: anp.sum(anp.logaddexp(x - 1, 1 - x)))
    result = solve(problem, BoxOracle(-1e3, 1e3), np.array([900.0, -700, 300]))
    assert result.converged and result.point == pytest.approx(1, abs=1e-6)


def toeplitz_rows(n):
    units = np.eye(n)
    return [
        np.outer(units[i], units[j]) - np.outer(units[i + 1], units[j + 1])
        for i, j in itertools.combinations_with_replacement(range(n - 1), 2)
    ]


@pytest.mark.parametrize("form", ["list", "flat", "mixed"])
def test_sparse_rows_mean_what_dense_ones_do(form, rng):
    rows, problem = toeplitz_rows(5), weighted(rng, 5)
    given = {
        "list": [scipy.sparse.coo_matrix(row) for row in rows],
        "flat": scipy.sparse.csc_array(np.reshape(rows, (-1, 25))),
        "mixed": [rows[0], *map(scipy.sparse.csr_array, rows[1:])],
    }[form]
    results = [solve(problem, SpectrahedronOracle(linear=(each, 0))) for each in (given, rows)]
    assert_allclose(results[0].point, results[1].point, atol=1e-12)
    assert_allclose(results[0].point, scipy.linalg.toeplitz(results[0].point[0]), atol=1e-13)
    lone = SpectrahedronOracle(linear=(scipy.sparse.eye_array(5), 2))
    assert np.trace(solve(problem, lone).point) == pytest.approx(2)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("upper", [None, 2.5])
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("kind", ["few", "tied"])
def test_the_forms_for_large_sets_agree_with_the_exact_one(
    kind, copies, upper, complex_, monkeypatch, rng
):
    n, shape = 14, (14, 14) if copies == 1 else (copies, 14, 14)
    target = symmetric(gaussian(rng, shape, complex_)) + np.eye(n)
    problem = nearest(target, symmetric(rng.uniform(0.3, 1, shape)))
    rows = [*(toeplitz_rows(n) if kind == "tied" else []), symmetric(gaussian(rng, (n, n)))]
    rows += [symmetric(np.eye(n, k=1)), np.eye(n)]
    low, high = np.zeros((2, len(rows)))
    low[-3:], high[-3:] = [-1, 0.5, 5], [1, 0.5, np.inf]
    entries = np.where(np.eye(n, k=5) * (kind == "few"), 0.0, np.nan)
    results = []
    for operations in np.inf, 0:
        monkeypatch.setattr(slices, "_FEW_OPERATIONS", operations)
        monkeypatch.setattr("pymanopt_fw.interior.dense._MOST_UNKNOWNS", 0)
        monkeypatch.setattr("pymanopt_fw.interior.gram._PICK", 150.0 * (upper is None))
        oracle = SpectrahedronOracle(0.05, upper, entries=entries, linear=(rows, low, high))
        results.append(solve(problem, oracle))
    assert results[0].converged and results[1].converged
    assert_allclose(results[0].point, results[1].point, atol=1e-5)
    if kind == "few":  # a Toeplitz matrix's are not unique, and the bounds have tested them
        assert_allclose(*(result.active["linear"].multiplier for result in results), atol=1e-3)


def test_a_vertex_is_exact(rng):
    """On the density matrices, it is the eigenvector of the least slope."""
    slope, oracle = symmetric(gaussian(rng, (5, 5), True)), SpectrahedronOracle(0.01, trace=1)
    point = np.eye(5, dtype=complex) / 5
    vertex = oracle(manifold_of(slope), point, point @ slope @ point)
    assert_allclose(
        vertex.point, spectral(lambda v: 0.01 + 0.95 * (v == v.min()), slope), atol=1e-3
    )
    assert np.vdot(slope, point - vertex.point).real == pytest.approx(vertex.gap_bound, rel=1e-6)


def test_a_projection_under_inequalities_is_the_nearest_point():
    oracle = SpectrahedronOracle(0.5, trace=(None, 3))
    assert_allclose(oracle.project(SPD(2), turned([5, -1], 30)), turned([2.5, 0.5], 30), atol=1e-6)


def test_a_large_box_with_unlike_curvatures(rng):
    weights, target = 10 ** rng.uniform(-4, 4, 3000), rng.uniform(-0.5, 1.5, 3000)
    problem = by_autograd(Euclidean(3000), lambda x: anp.sum(weights * (x - target) ** 2))
    result = solve(problem, BoxOracle(0, 1))
    assert result.converged and result.gradient_evaluations + result.hessian_evaluations < 500
    assert result.cost == pytest.approx(problem.cost(target.clip(0, 1)), rel=1e-9)


@pytest.mark.parametrize(
    ("manifold", "center"),
    [
        (Euclidean(6), np.ones(6)),
        (SPD(3), np.eye(3)),
        (Sphere(6), np.eye(6)[0]),
        (SpecialOrthogonalGroup(4), np.eye(4)),
        (Grassmann(5, 2), np.eye(5, 2)),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_cost_in_a_ball(manifold, center, seed):
    rng, is_subspace = np.random.default_rng(seed), isinstance(manifold, Grassmann)

    def seen(x):
        return x @ x.T if is_subspace else x

    def tangent(v):
        v = manifold.projection(center, v.reshape(center.shape))
        return v * min(1, 0.6 / manifold.norm(center, v))

    weights = 10 ** rng.uniform(-4, 3, seen(center).shape)
    way = tangent(gaussian(rng, center.size))
    target = seen(manifold.exp(center, 1.3 * way))
    problem = by_autograd(manifold, lambda x: anp.sum(weights * (seen(x) - target) ** 2))
    result = solve(problem, BallOracle(center, 0.6), log_verbosity=1)
    log = result.log["iterations"]
    assert result.converged and result.iterations < 400
    assert max(manifold.dist(center, x) for x in log["point"]) < 0.6 + 1e-9
    polished = scipy.optimize.minimize(
        lambda v: problem.cost(manifold.exp(center, tangent(v))),
        manifold.log(center, result.point).ravel(),
    )
    assert result.cost <= polished.fun * (1 + 1e-6)


def test_a_gradient_that_is_given_is_not_asked_twice_for_a_linear_cost(rng):
    slope = symmetric(gaussian(rng, (4, 4)))
    problem = by_hand(SPD(4), lambda x: np.sum(slope * x), lambda x: slope)
    result = solve(problem, IntervalOracle(None, 2))
    assert result.converged and problem.calls["gradient"] == 1
    assert result.cost == pytest.approx(
        2 * np.minimum(np.linalg.eigvalsh(slope), 0).sum(), rel=1e-7
    )


@pytest.mark.parametrize("complex_", [False, True])
def test_the_schur_complement_of_rows_with_few_entries(complex_, rng):
    packing, basis = Packing(20, complex_), gaussian(rng, (20, 20), complex_)
    entries = gaussian(rng, (30, packing.size))
    rows = scipy.sparse.csr_array(entries * (rng.random(entries.shape) < 2 / packing.size))
    turned = basis.conj().T @ packing.unpack(rows.toarray()) @ basis
    terms = [(values, values) for values in rng.uniform(1, 2, (40, 20))]
    weights = sum(np.outer(*term) for term in terms)
    expected = np.einsum("aij,ij,bij->ab", turned.conj(), weights, turned).real
    found = gram_matrix(rows, packing, basis, weights, terms)
    assert_allclose(found, expected, atol=1e-12 * expected.max())
