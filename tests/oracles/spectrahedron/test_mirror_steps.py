"""Costs that one mirror step solves, on any rows. Each is held to its optimality conditions."""

import autograd.numpy as anp
import cvxpy
import numpy as np
import pytest
from helpers import by_autograd, gaussian, manifold_of, nearest, positive, solve, symmetric
from numpy.testing import assert_allclose
from pymanopt.manifolds import SymmetricPositiveDefinite

from pymanopt_fw import ConditionOracle, SpectrahedronOracle


def volume(manifold):
    return by_autograd(manifold, lambda x: -anp.real(anp.linalg.slogdet(x)[1]))


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("span", [0, 6])
def test_the_least_ellipsoid_takes_a_few_steps_in_any_units(rng, complex_, span):
    points = gaussian(rng, (150, 6), complex_) * 10 ** np.linspace(-span, span / 2, 6)
    outers = points[:, :, None] * points[:, None].conj()
    oracle = SpectrahedronOracle(linear=(outers, None, np.ones(150)))
    result = solve(volume(manifold_of(outers[0])), oracle)
    assert result.converged and result.iterations <= 4

    # John's conditions: the inverse is a mixture of the outer products of the points that touch.
    reach = np.einsum("pij,ji->p", outers, result.point).real
    weights = result.active["linear"].multiplier
    assert reach.max() < 1 + 1e-10 and weights.min() >= 0 and weights @ (1 - reach) < 1e-8
    root = np.linalg.cholesky(result.point)
    assert_allclose(root.conj().T @ np.tensordot(weights, outers, 1) @ root, np.eye(6), atol=1e-7)


@pytest.mark.parametrize("k", [1, 3])
def test_a_repair_within_two_sided_limits_matches_clarabel(rng, k):
    n, targets = 7, symmetric(2 * gaussian(rng, (k, 7, 7)))
    rows = symmetric(gaussian(rng, (30, n, n)))
    middle = np.trace(rows, axis1=1, axis2=2)
    oracle = SpectrahedronOracle(diagonal=1, linear=(rows, middle - 1, middle + 2))
    result = solve(nearest(targets if k > 1 else targets[0]), oracle)
    assert result.converged and result.iterations <= 4
    for target, point in zip(targets, result.point.reshape(k, n, n), strict=True):
        x = cvxpy.Variable((n, n), PSD=True)
        values = rows.reshape(30, -1) @ cvxpy.vec(x, "C") - middle
        limits = [cvxpy.diag(x) == 1, values >= -1, values <= 2]
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), limits).solve("CLARABEL")
        assert_allclose(point, x.value, atol=2e-4)


def test_a_banded_precision_reproduces_the_sample_within_its_band(rng):
    n, sample = 30, positive(rng, 30, 1e3)
    is_free = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) < 4
    problem = by_autograd(
        SymmetricPositiveDefinite(n), lambda x: anp.sum(sample * x) - anp.linalg.slogdet(x)[1]
    )
    result = solve(problem, SpectrahedronOracle(entries=np.where(is_free, np.nan, 0)))
    assert result.converged and result.iterations <= 4
    assert not result.point[~is_free].any()
    misfit = (np.linalg.inv(result.point) - sample)[is_free]
    assert np.abs(misfit).max() < 1e-8 * sample.max()


@pytest.mark.parametrize("unit", [1e-26, 1, 1e6])
@pytest.mark.parametrize(
    ("trace", "given", "expected"),
    [
        ((5, 1e6), [2, 1, 1], [7 / 3, 4 / 3, 4 / 3]),
        ((0, 1e9), [2, -1, 0.01], [2, 0, 0.01]),
        ((1, 1), [2, -1, 0.01], [1, 0, 0]),
        ((3, 3), [0, 0, 0], [1, 1, 1]),
    ],
)
def test_a_projection_does_not_depend_on_how_loose_the_set_is(unit, trace, given, expected):
    oracle = SpectrahedronOracle(trace=tuple(unit * np.array(trace, float)))
    point = oracle.project(SymmetricPositiveDefinite(3), unit * np.diag(given))
    assert_allclose(point / unit, np.diag(expected), atol=1e-9)
    assert np.linalg.eigvalsh(point).min() > 0


@pytest.mark.parametrize("unit", [1e-170, 1, 1e160])
def test_the_nearest_matrix_of_a_limited_condition_number(unit):
    point = ConditionOracle(10).project(SymmetricPositiveDefinite(2), unit * np.diag([100.0, 1]))
    assert_allclose(point / unit, 1001 / 101 * np.diag([10, 1]), atol=1e-12)
