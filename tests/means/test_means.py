import warnings

import cvxpy
import mpmath
import numpy as np
import pytest
from helpers import (
    adjoint,
    distance,
    gaussian,
    positive,
    seeds,
    solve,
    stack,
    symmetric,
    turned,
    within,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymanopt_fw import (
    IntervalOracle,
    Status,
    karcher_mean,
    karcher_problem,
    wasserstein_barycenter,
)
from pymanopt_fw.means.karcher import KarcherCost
from pymanopt_fw.means.stacks.stack import Stack
from pymanopt_fw.means.wasserstein import WassersteinCost

both = pytest.mark.parametrize("mean", [karcher_mean, wasserstein_barycenter])
twice = pytest.mark.usefixtures("kernel")


def exact_residual(mean, matrices, point):
    """The scale-free residual, in 200 digits."""

    def spectral(function, a):
        values, vectors = mpmath.eigsy((a + a.T) / 2)
        return vectors * mpmath.diag([function(value) for value in values]) * vectors.T

    with mpmath.workdps(200):
        root = spectral(mpmath.sqrt, mpmath.matrix(point.tolist()))
        inverse, total = root**-1, mpmath.zeros(len(point))
        for matrix in map(mpmath.matrix, symmetric(matrices).tolist()):
            if mean is karcher_mean:
                total += spectral(mpmath.log, inverse * matrix * inverse)
            else:
                total += inverse * spectral(mpmath.sqrt, root * matrix * root) * inverse
                total -= mpmath.eye(len(point))
        return float(mpmath.mnorm(total, "f")) / len(matrices)


@both
@twice
def test_one_matrix_and_copies_of_one(mean, rng):
    matrix = positive(rng, 4, 1e4)
    assert_allclose(mean([matrix]), matrix, atol=1e-14)
    assert_allclose(mean([np.diag([2, 3])] * 3), np.diag([2, 3]), atol=1e-14)


@pytest.mark.parametrize(
    ("mean", "diagonals", "weights", "expected"),
    [
        (karcher_mean, [[2], [8]], None, [4]),
        (wasserstein_barycenter, [[1], [9]], None, [4]),
        (karcher_mean, [[1, 2], [1, 8]], None, [1, 4]),
        (karcher_mean, [[1, 1], [16, 16]], [3, 1], [2, 2]),
        (wasserstein_barycenter, [[1, 1], [16, 16]], [3, 1], [3.0625, 3.0625]),
        (wasserstein_barycenter, [[1, 0.0009], [1.21, 0.0025]], None, [1.1025, 0.0016]),
        (karcher_mean, [[1e-40], [1], [1e70]], None, [1e10]),
    ],
)
@twice
def test_closed_forms(mean, diagonals, weights, expected):
    matrices = [np.diag(diagonal) for diagonal in diagonals]
    assert distance(mean(matrices, sample_weight=weights), np.diag(expected)) < 1e-8


def test_a_matrix_and_its_conjugate():
    matrix = np.array([[2, 1j], [-1j, 2]])
    assert_allclose(karcher_mean([matrix, matrix.conj()]), np.sqrt(3) * np.eye(2), atol=1e-12)
    expected = (1 + np.sqrt(3)) ** 2 / 4 * np.eye(2)
    assert_allclose(wasserstein_barycenter([matrix, matrix.conj()]), expected, atol=1e-8)


@both
@pytest.mark.parametrize("scale", [1e-12, 1e-26, 1e12, 1e-90, 1e90])
@twice
def test_the_answer_scales_with_the_data(mean, scale):
    matrices = np.array([turned([9, 0.1], degrees) for degrees in (0, 40, 100)])
    assert distance(mean(scale * matrices) / scale, mean(matrices)) < 1e-10
    assert distance(mean(scale * matrices, upper=scale) / scale, mean(matrices, upper=1)) < 1e-7


@both
@twice
def test_condition_1e8_converges_and_is_exactly_symmetric(mean):
    matrices = np.array([turned([1e4, 1e-4], degrees) for degrees in (0, 40, 100)])
    result = mean(matrices, full_output=True)
    assert result.converged and np.array_equal(result.point, result.point.T)
    assert exact_residual(mean, matrices, result.point) < 1e-8


@both
@pytest.mark.parametrize("n", [4, 26])
def test_channels_in_very_different_units(mean, n, rng):
    units = np.where(np.arange(n) % 2, 1e-12, 1e-5)
    matrices = stack(rng, 3, n, 100) * np.outer(units, units)
    assert exact_residual(mean, matrices, mean(matrices)) < 1e-8


@both
@twice
@pytest.mark.parametrize("power", [3, 9, 18])
def test_channels_each_in_its_own_unit(mean, power, rng):
    units = 10.0 ** (power * np.array([0.1, -1, 1, -0.4]))
    matrices = stack(rng, 5, 4, 100) * np.outer(units, units)
    assert exact_residual(mean, matrices, mean(matrices)) < 1e-8


@both
@twice
def test_tol_0_goes_as_far_as_rounding_allows(mean, rng):
    matrices = stack(rng, 4, 4, 100)
    for point in mean(matrices, tol=0), mean(matrices, tol=0, full_output=True).point:
        assert exact_residual(mean, matrices, point) < 1e-12
    assert distance(mean(matrices, tol=0, upper=0.2), mean(matrices, upper=0.2)) < 1e-6


@both
@pytest.mark.parametrize("options", [{}, {"tol": 0}, {"full_output": True}, {"upper": 0.01}])
def test_maxiter_ends_the_run_with_a_warning(mean, options, rng):
    with pytest.warns(RuntimeWarning, match="did not converge.*maxiter=1. Raise maxiter"):
        mean(stack(rng, 4, 5, 1e5), maxiter=1, **options)


@both
@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
@twice
def test_the_tolerance_is_on_the_true_residual(mean, tol, rng):
    matrices = stack(rng, 4, 5, 1e3)
    assert exact_residual(mean, matrices, mean(matrices, tol=tol)) <= tol


@pytest.mark.parametrize("kind", [KarcherCost, WassersteinCost])
@pytest.mark.parametrize("condition", [2, 1e2, 1e5])
@pytest.mark.parametrize("complex_", [False, True])
def test_the_bound_that_spares_the_last_pass_holds(kind, condition, complex_, rng):
    matrices = stack(rng, 3, 4, condition, complex_)
    cost = kind(Stack.read(matrices, None), 1e-13)
    at = cost.evaluate(symmetric(matrices.mean(axis=0)))
    for _ in range(2):
        at = cost.evaluate(cost.newton(at, np.array(True))[0])
    hessian = cost.system(cost.stack, at)[0]
    for length in np.repeat([1e-3, 1e-4, 1e-5], 4):
        step = length * symmetric(gaussian(rng, (4, 4), complex_))
        bound = np.linalg.norm(at.residual - hessian(step)) + cost.remainder(at, step)
        true = np.linalg.norm(cost.evaluate(cost.advance(at, step)).residual)
        assert true <= bound * (1 + 1e-6)
        assert bound - true <= 2 * cost.remainder(at, step) + 1e-6 * true


@both
@twice
def test_rounding_ends_the_run_promptly_with_a_warning(mean, rng):
    mixing = np.linalg.cholesky(positive(rng, 5, 1e12))
    for matrices, tol in (
        (symmetric(mixing @ stack(rng, 4, 5) @ mixing.T), 1e-8),
        (stack(rng, 4, 5), 1e-20),
    ):
        with pytest.warns(RuntimeWarning, match="did not converge.*residual"):
            result = mean(matrices, tol=tol, full_output=True)
        assert result.status is Status.STALLED and result.iterations < 60


@both
def test_it_is_silent_unless_asked_and_takes_newton_steps(mean, rng, capsys):
    matrices = stack(rng, 20, 8, 100)
    assert mean(matrices, full_output=True).gradient_evaluations <= 5
    assert not capsys.readouterr().out
    mean(matrices, verbosity=2)
    assert "Residual" in capsys.readouterr().out
    for options in {"verbosity": 1}, {"verbosity": 2}:
        assert np.array_equal(mean(matrices, **options), mean(matrices))
    assert np.array_equal(mean(matrices, full_output=True).point, mean(matrices))
    result = mean(matrices, upper=0.1, full_output=True)
    assert np.array_equal(result.point, mean(matrices, upper=0.1)) and result.active
    assert result.iterations < result.gradient_evaluations < result.hessian_evaluations
    assert mean(matrices, upper=0.1, maxiter=result.iterations, full_output=True).converged


@both
@pytest.mark.parametrize("init", [1e-20, 1, 1e20])
@twice
def test_any_start_will_do_without_bounds(mean, init, rng):
    matrices = stack(rng, 4, 3, 100)
    assert distance(mean(matrices, init=init * positive(rng, 3)), mean(matrices)) < 1e-7


@pytest.mark.parametrize("sides", [["lower"], ["upper"], ["lower", "upper"]])
class TestBounds:
    @pytest.fixture
    def case(self, sides, rng):
        lower = 0.35 * positive(rng, 3, 2)
        given = {"lower": lower, "upper": lower + 0.05 * positive(rng, 3)}
        bounds = {side: given[side] for side in sides}
        return (
            stack(rng, 4, 3, 20),
            bounds,
            {"lower": 1e-4 * np.eye(3), "upper": 99 * np.eye(3)} | bounds,
        )

    def test_karcher_matches_a_plain_run_of_the_problem(self, case):
        matrices, bounds, closed = case
        result = karcher_mean(matrices, full_output=True, **bounds)
        plain = solve(
            karcher_problem(matrices),
            IntervalOracle(**closed),
            corrective=False,
            max_iterations=300,
        )
        assert within(result.point, **closed) and result.gap_bound <= 1e-8 * result.cost
        assert distance(result.point, karcher_mean(matrices)) > 1e-2
        assert plain.cost - plain.gap_bound <= result.cost <= plain.cost + 1e-8

    def test_the_barycenter_matches_a_conic_solver(self, case):
        matrices, bounds, closed = case
        point = cvxpy.Variable((3, 3), symmetric=True)
        constraints, cost = [point >> closed["lower"], point << closed["upper"]], 0
        for matrix in matrices:
            coupling = cvxpy.Variable((3, 3))
            constraints.append(cvxpy.bmat([[point, coupling], [coupling.T, matrix]]) >> 0)
            cost += cvxpy.trace(point + matrix - 2 * coupling) / len(matrices)
        optimum = cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(solver="SCS", eps=1e-10)
        result = wasserstein_barycenter(matrices, full_output=True, **bounds)
        assert result.cost == pytest.approx(optimum, abs=1e-8)
        assert_allclose(result.point, point.value, atol=1e-5)


@both
def test_bounds_far_from_the_data(mean, rng):
    matrices = stack(rng, 4, 3)
    assert distance(mean(matrices, lower=1e-30, upper=1e30), mean(matrices)) < 1e-7
    assert_allclose(mean(matrices, lower=1e6), 1e6 * np.eye(3), atol=1e-3)
    assert_allclose(mean(matrices, upper=1e-6), 1e-6 * np.eye(3), atol=1e-15)
    assert_allclose(mean(matrices, lower=2, upper=2), 2 * np.eye(3), atol=1e-15)
    assert distance(mean(matrices[:1], lower=1e-3), matrices[0]) < 1e-8


@st.composite
def stacks(draw):
    """A generator, a stack, its weights, and the error that rounding the stack can cause."""
    rng = np.random.default_rng(draw(seeds))
    count, n, condition = (
        draw(st.sampled_from([2, 3, 5, 17])),
        draw(st.integers(1, 6)),
        10.0 ** draw(st.integers(0, 10)),
    )
    matrices = stack(rng, count, n, condition, draw(st.booleans()))
    matrices *= np.exp(rng.standard_normal((count, 1, 1)))
    return rng, matrices, rng.random(count) + 0.1, 1e-7 + 1e-14 * condition


def quietly(mean, matrices, weights):
    """Past a condition number of 1e8, rounding may keep the residual above the default."""
    with warnings.catch_warnings():
        if np.linalg.cond(matrices).max() > 2e8:
            warnings.filterwarnings("ignore", "The mean did not converge")
        return mean(matrices, sample_weight=weights)


@both
@given(case=stacks(), power=st.integers(-26, 12))
def test_scaling_permutation_and_rotation(mean, case, power):
    rng, matrices, weights, slack = case
    order = rng.permutation(len(matrices))
    turn = np.linalg.qr(gaussian(rng, matrices.shape[1:], np.iscomplexobj(matrices)))[0]
    changed = 10.0**power * symmetric(turn @ matrices[order] @ adjoint(turn))
    expected = 10.0**power * turn @ quietly(mean, matrices, weights) @ adjoint(turn)
    assert distance(quietly(mean, changed, 3 * weights[order]), expected) < slack


@given(stacks())
def test_congruence_and_inversion_of_the_karcher_mean(case):
    rng, matrices, weights, slack = case
    n, mean = matrices.shape[1], quietly(karcher_mean, matrices, weights)
    mixing = 10 ** rng.uniform(-12, 3, (n, 1)) * positive(rng, n, 3, np.iscomplexobj(matrices))
    mixed = quietly(karcher_mean, symmetric(mixing @ matrices @ adjoint(mixing)), weights)
    assert distance(mixed, mixing @ mean @ adjoint(mixing)) < slack
    roots = np.linalg.inv(np.linalg.cholesky(matrices))
    inverted = quietly(karcher_mean, symmetric(adjoint(roots) @ roots), weights)
    root = np.linalg.inv(np.linalg.cholesky(mean))
    assert distance(inverted, adjoint(root) @ root) < slack
