"""No origin, unit, constant or idle limit may change a verdict."""

import sys
from collections import Counter
from pathlib import Path

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from helpers import by_autograd, by_hand, solve
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Positive, Product
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD
from sklearn.datasets import load_breast_cancer, load_wine

from pymanopt_fw import (
    BoxOracle,
    ConditionOracle,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
)

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import invariance


@pytest.mark.parametrize(
    ("truth", "start", "units"),
    [
        ((100, 0.5, 0.8), (150, 0, 1.5), (1, 1, 1)),
        ((100, 0.5, 0.8), (150, 0, 1.5), (1e-6, 1e4, 1e-2)),
        ((3e4, -1, 0.5), (1e4, 0, 1.2), (1, 1, 1)),
    ],
)
def test_a_peak_is_fitted_and_no_step_lands_on_the_plateau(truth, start, units):
    times, units = np.linspace(-4, 5, 40), np.array(units)

    def peak(x):
        return x[0] * anp.exp(-((times - x[1]) ** 2) / (2 * x[2] ** 2))

    problem = by_autograd(Euclidean(3), lambda x: 1 + anp.sum((peak(x / units) - peak(truth)) ** 2))
    result = solve(problem, BoxOracle(units * [0, -np.inf, 0.1], None), units * start)
    assert result.converged and result.cost == pytest.approx(1)


@pytest.mark.parametrize("shift", [0, 1e7, -3e8])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_far_from_the_origin(shift, sign):
    problem = by_autograd(Euclidean(1), lambda x: anp.sum(sign * (x - shift) + (x - shift) ** 2))
    result = solve(problem, BoxOracle(*[shift, None][::sign]))
    assert result.converged and result.cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("shift", "scale"), [(1e7, 1), (1e5, 1e-9), (3, 1e6)])
def test_a_floor_far_from_the_origin(shift, scale):
    weights, target = scale * np.array([[1, 2], [2, 4]]), (shift - 1) * np.eye(2)
    problem = by_autograd(SPD(2), lambda x: anp.sum(weights * (x - target) ** 2))
    result = solve(problem, SpectrahedronOracle(shift, trace=(None, 3 * shift)))
    assert result.converged and result.cost / scale == pytest.approx(5, rel=1e-6)


@pytest.mark.parametrize("is_derived", [True, False])
@pytest.mark.parametrize(("shift", "mixing"), [(1e5, [[1, 1], [1, -2]]), (3e6, [[2, 1], [1, 3]])])
def test_a_cost_that_is_linear_far_away(shift, mixing, is_derived):
    def cost(x):
        return anp.sum(anp.sqrt(1 + (np.array(mixing) @ (x - shift)) ** 2))

    def gradient(x):
        errors = mixing @ (x - shift)
        return (errors / np.hypot(1, errors)) @ mixing

    problem = (
        by_autograd(Euclidean(2), cost) if is_derived else by_hand(Euclidean(2), cost, gradient)
    )
    result = solve(problem, BoxOracle(0))
    assert result.converged and result.cost == pytest.approx(2) and result.iterations < 150


@pytest.mark.parametrize("unit", [1, 1e-13])
def test_a_copy_may_vanish_beside_one_that_does_not(unit):
    targets = np.array([np.diag([1, 9]), -np.eye(2)])
    problem = by_autograd(SPD(2, k=2), lambda x: anp.sum((x / unit - targets) ** 2))
    result = solve(problem, ConditionOracle(4))
    assert result.converged and result.cost == pytest.approx(59 / 17)


@pytest.mark.parametrize(("load", "floor"), [(load_wine, 1.0), (load_breast_cancer, 1e-4)])
def test_a_cost_that_is_tiny_beside_its_scale(load, floor):
    sample = np.cov(load().data.T)
    best = np.sum(np.maximum(floor - np.linalg.eigvalsh(sample), 0) ** 2)
    problem = by_autograd(SPD(len(sample)), lambda x: anp.sum((x - sample) ** 2))
    result = solve(problem, IntervalOracle(floor))
    assert result.converged and result.cost == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("start", [0, 1e-20, 1e9])
def test_a_bound_on_an_open_box_holds_from_any_start(start):
    problem = by_autograd(Euclidean(2), lambda x: anp.sum((x - np.array([1e5, 3])) ** 2))
    early = solve(problem, BoxOracle(0), np.full(2, start), max_iterations=0)
    assert early.cost <= early.gap_bound
    assert_allclose(solve(problem, BoxOracle(0), np.full(2, start)).point, [1e5, 3])


AWKWARD = {
    "a maximum": (lambda x: -(x[0] ** 2) - 2 * x[1] ** 2, [0, 0], (-1, 1), -3),
    "a saddle in a corner": (lambda x: x[0] - x[1] ** 2, [1, 0], (0, 1), -1),
    "a quartic": (lambda x: anp.sum((x - 1) ** 4), [3, -1], (-np.inf, np.inf), 0),
    "terms that cancel": (lambda x: x @ x - 2 * x[0] + 1, [5, 3], (-np.inf, np.inf), 0),
    "a wall": (lambda x: anp.sum(anp.exp(x) - x), [40, -30], (-np.inf, np.inf), 2),
    "an unused entry": (lambda x: (x[0] - 1) ** 2 + 0 * x[1], [0, 0], (-np.inf, np.inf), 0),
}


@pytest.mark.parametrize("is_derived", [True, False])
@pytest.mark.parametrize(
    ("shift", "units", "constant"), [(0, 1, 0), ([1e6, -3e4], 1, 0), (0, [1e-5, 1e4], 1e6)]
)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_costs_in_a_box(name, shift, units, constant, is_derived):
    function, start, limits, best = AWKWARD[name]

    def cost(x):
        return function(x / np.array(units) - np.array(shift)) + constant

    plane, (start, *limits) = (
        Euclidean(2),
        (np.add(x, shift) * np.array(units) for x in (start, *limits)),
    )
    problem = by_autograd(plane, cost) if is_derived else by_hand(plane, cost, autograd.grad(cost))
    result = solve(problem, BoxOracle(*limits), start)
    assert result.converged and result.cost - constant == pytest.approx(best, abs=1e-7)
    assert solve(problem, BoxOracle(*limits), result.point).converged


@pytest.mark.parametrize("manifold", [Positive(2, 2), SPD(2)], ids=str)
def test_a_free_positive_factor_that_starts_all_but_vanished(manifold):
    start = np.diag([1, 1e-18]) + isinstance(manifold, Positive) * np.eye(2)[::-1]
    problem = by_autograd(
        Product([manifold, Euclidean(1)]), lambda x, v: anp.sum((anp.diag(x) - 2) ** 2) + v @ v
    )
    result = solve(problem, ProductOracle([None, None]), [start, np.ones(1)])
    assert result.converged and result.cost < 1e-12


def test_the_result_is_in_the_users_units():
    units = np.array([1e-5, 1e4])
    problem = by_autograd(Euclidean(2), lambda x: anp.sum((x / units - 3) ** 4))
    result = solve(problem, BoxOracle(0), units, max_iterations=1)
    gradient = problem.euclidean_gradient(result.point)
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient))
    assert result.step_size == pytest.approx(np.linalg.norm(result.point - units))


@pytest.mark.parametrize("form", invariance.FORMS)
def test_every_set_in_every_form(form):
    runs = {name: invariance.on_a_set(name, 0, invariance.FORMS[form]) for name in invariance.SETS}
    counts = Counter(run.verdict for run in runs.values())
    assert counts["false"] == 0 and counts["failed"] <= 1, runs


@pytest.mark.parametrize("form", invariance.FORMS)
def test_nonlinear_programs_in_every_form(form):
    runs = {
        (name, row): invariance.on_a_program(name, program, solver, 0, invariance.FORMS[form])
        for name, program in invariance.generated_programs(2)
        for row, solver in invariance.solvers_for(program).items()
        if row != "SLSQP"
    }
    assert Counter(run.verdict for run in runs.values()) == {"solved": 5}, runs
