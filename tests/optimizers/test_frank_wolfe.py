import dataclasses

import numpy as np
import pymanopt
import pytest
from helpers import bounded_likelihood, by_hand, likelihood, nearest, positive, solve, turned
from numpy.testing import assert_allclose
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers import SteepestDescent
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from pymanopt_fw import (
    Adaptive,
    Diminishing,
    FrankWolfe,
    IntervalOracle,
    LineSearch,
    Status,
    Vertex,
)

TARGET, ANSWER, ORACLE = np.diag([5, 0.2]), np.diag([2.0, 1.0]), IntervalOracle(1, 2)
PLAIN = {"corrective": False}
PAPER = {"corrective": False, "step_size": Diminishing()}
VARIANTS = [{}, PLAIN, PAPER, {"geometry": "euclidean"}, PLAIN | {"step_size": LineSearch()}]


@pytest.fixture
def hard(rng):
    sample, lower, upper = bounded_likelihood(rng, 6)
    return likelihood(sample), IntervalOracle(lower, upper)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_nearest_matrix_at_any_scale(scale, options):
    result = solve(nearest(TARGET, scale), ORACLE, **options)
    assert result.converged and result.status is Status.CONVERGED
    assert_allclose(result.point, ANSWER, atol=1e-8)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e12), (1, -5)])
@pytest.mark.parametrize("diagonal", [[5, 0.2], [1.7, 1.2], [3, 1.5]])
def test_eight_digits_whatever_is_done_to_the_cost(scale, offset, diagonal):
    start = turned([1.1, 1.9], 80)
    result = solve(nearest(turned(diagonal, 30), scale, offset), ORACLE, start)
    assert result.converged
    assert_allclose(result.point, turned(np.clip(diagonal, 1, 2), 30), atol=5e-8)


@pytest.mark.parametrize("options", VARIANTS)
def test_an_optimal_start_returns_at_once(options):
    inside = turned([1.2, 1.7], 30)
    for target, start in (TARGET, [[2, 0], [0, 1]]), (inside, inside), (inside + 1e-15, inside):
        result = solve(nearest(target), ORACLE, start, **options)
        assert result.converged and result.iterations == 0
        assert_allclose(result.point, start, atol=1e-15)


@pytest.mark.parametrize("weight", [1e4, 1e8])
@pytest.mark.parametrize("answer", [[2, 3], [3, 3]])
def test_unequal_weights(weight, answer):
    problem = nearest(np.diag(answer).astype(float), np.array([[1, 1], [1, weight]]))
    result = solve(problem, IntervalOracle(1, 4))
    assert result.converged and result.iterations < 60
    assert_allclose(result.point, np.diag(answer), atol=1e-6)


def test_an_infeasible_start_says_which_bound_and_by_how_much():
    with pytest.raises(ValueError, match="initial_point.*above the upper bound by 1 "):
        solve(nearest(TARGET), ORACLE, 3 * np.eye(2))
    with pytest.raises(ValueError, match="initial_point.*below the lower bound by 0.25 "):
        solve(nearest(TARGET), ORACLE, np.diag([0.75, 2]))


@pytest.mark.parametrize("options", VARIANTS)
def test_a_capped_run_describes_the_point_that_it_returns(hard, options):
    problem, oracle = hard
    result = solve(problem, oracle, max_iterations=2, **options)
    assert result.cost_evaluations == problem.calls["cost"]
    assert result.gradient_evaluations == problem.calls["gradient"]
    manifold, point = problem.manifold, result.point
    gradient = problem.riemannian_gradient(point)
    vertex = (oracle.linear_vertex if "geometry" in options else oracle)(manifold, point, gradient)
    assert result.status is Status.MAX_ITERATIONS and not result.converged
    assert result.iterations == 2 and result.cost == problem.cost(point)
    assert result.gradient_norm == pytest.approx(manifold.norm(point, gradient))
    assert result.gap == pytest.approx(-manifold.inner_product(point, gradient, vertex.direction))
    chord = oracle.linear_vertex(manifold, point, gradient)
    assert result.gap_bound == pytest.approx(max(vertex.gap_bound, chord.gap_bound))


@pytest.mark.parametrize("geometry", ["geodesic", "euclidean"])
@pytest.mark.parametrize("is_given", [False, True])
def test_the_papers_call_counts(hard, geometry, is_given):
    start = hard[1].initial_point(hard[0].manifold) if is_given else None
    result = solve(*hard, start, max_iterations=30, geometry=geometry, **PAPER)
    assert result.iterations == 30 and hard[0].calls == {"gradient": 31, "cost": 1}


@pytest.mark.parametrize(
    ("option", "status"),
    [
        ({"max_time": 0}, Status.MAX_TIME),
        ({"max_cost_evaluations": 3}, Status.MAX_COST_EVALUATIONS),
        ({"min_step_size": 0.1}, Status.STALLED),
        ({"min_gradient_norm": 1e9}, Status.CONVERGED),
    ],
)
def test_pymanopts_options(hard, option, status):
    result = solve(*hard, **option)
    assert result.status is status and result.gap_bound > 1e-6


def test_a_tolerance_below_rounding_returns_promptly(rng):
    problem, oracle = likelihood(positive(rng, 5, 1e4)), IntervalOracle(0.1, 1e5)
    # Along chords, this upper bound would multiply the gradient's rounding by 1e5.
    result = solve(problem, oracle, min_gap=1e-30, geometry="geodesic")
    assert result.status is Status.STALLED and result.iterations < 100 and result.gap_bound < 1e-9


def walled(target, wall, value, where):
    """A nearest-matrix problem whose cost or gradient is ``value`` past x[0, 0] = wall."""
    return by_hand(
        SymmetricPositiveDefinite(2),
        lambda x: value if where == "cost" and x[0, 0] > wall else np.sum((x - target) ** 2),
        lambda x: 2 * (x - target) + (value if where == "gradient" and x[0, 0] > wall else 0),
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", ["cost", "gradient"])
@pytest.mark.parametrize("options", [{}, PLAIN, PAPER, PLAIN | {"step_size": LineSearch()}])
class TestNonFiniteValues:
    def test_steps_back(self, value, where, options):
        target = np.diag([1.6, 1.2])
        result = solve(walled(target, 1.7, value, where), ORACLE, max_iterations=200, **options)
        assert result.converged or options is PAPER
        assert_allclose(result.point, target, atol=0.02 if options is PAPER else 1e-7)

    def test_returns_the_last_good_point(self, value, where, options):
        result = solve(walled(TARGET, 1.7, value, where), ORACLE, **options)
        assert result.status is Status.NON_FINITE and np.isfinite([result.cost, result.gap]).all()
        assert 1.69 < result.point[0, 0] <= 1.7

    def test_at_the_start(self, value, where, options):
        result = solve(walled(TARGET, 0, value, where), ORACLE, **options)
        assert result.status is Status.NON_FINITE and result.iterations == 0


@pytest.mark.parametrize("options", [PLAIN, PAPER, PLAIN | {"min_gap": 1e-3}])
@pytest.mark.parametrize("bound", [None, 0.0])
def test_a_negative_gap_is_never_convergence(options, bound):
    def uphill(manifold, point, gradient):
        return Vertex(manifold.exp(point, gradient / 100), gap_bound=bound)

    result = solve(nearest(TARGET), uphill, np.eye(2), max_iterations=1, **options)
    assert result.gap < 0 and not result.converged


@pytest.mark.parametrize("options", [{}, PLAIN])
def test_a_factorisation_that_fails_at_a_trial_point_counts_as_nan(options):
    def cost(x):
        np.linalg.cholesky(1.7 * np.eye(2) - x)
        return np.sum((x - np.diag([1.6, 1.2])) ** 2)

    problem = by_hand(SymmetricPositiveDefinite(2), cost, lambda x: 2 * (x - np.diag([1.6, 1.2])))
    assert_allclose(solve(problem, ORACLE, **options).point, np.diag([1.6, 1.2]), atol=1e-7)
    with pytest.raises(np.linalg.LinAlgError):
        solve(problem, ORACLE, ANSWER, **options)


def test_a_vertex_of_nan_is_reported():
    result = solve(nearest(TARGET), lambda m, x, g: x * np.nan, np.eye(2))
    assert result.status is Status.NON_FINITE


def test_callbacks_see_each_iterate_and_can_stop_the_run(hard):
    seen = []

    def callback(state):
        seen.append(state)
        if state.iteration == 3:
            raise StopIteration

    result = solve(*hard, callback=callback)
    assert result.status is Status.CALLBACK and [state.iteration for state in seen] == [0, 1, 2, 3]
    assert (seen[-1].cost, seen[-1].gap_bound) == (result.cost, result.gap_bound)
    with pytest.raises(ValueError, match="read-only"):
        seen[0].point[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        seen[0].cost = 1


def test_the_log_and_the_printing_follow_pymanopts(hard, capsys):
    problem, oracle = hard
    optimizer = FrankWolfe(oracle=oracle, log_verbosity=1)
    result = optimizer.run(problem)
    printed = capsys.readouterr().out.splitlines()
    theirs = SteepestDescent(max_iterations=1, log_verbosity=1).run(
        problem, initial_point=np.eye(6)
    )
    assert isinstance(optimizer, Optimizer) and isinstance(result, OptimizerResult)
    assert result.log.keys() == theirs.log.keys()
    assert result.log["iterations"].keys() > theirs.log["iterations"].keys()
    assert result.log["iterations"]["iteration"] == list(range(result.iterations + 1))
    assert result.log["iterations"]["step_kind"][:2] == ["start", "projected"]
    assert printed[0] == "Optimizing..." and printed[-2].startswith("Terminated - converged")
    assert len(printed) == result.iterations + 6
    capsys.readouterr()
    assert solve(problem, oracle).log["iterations"] is None and not capsys.readouterr().out


def test_runs_share_no_state_and_change_no_array(hard):
    problem, oracle = hard
    start = oracle.initial_point(problem.manifold)
    start.flags.writeable = False
    optimizer = FrankWolfe(oracle, step_size=Adaptive(), verbosity=0)
    first, second = (optimizer.run(problem, initial_point=start) for _ in range(2))
    assert np.array_equal(first.point, second.point) and first.iterations == second.iterations
    assert optimizer.run(problem, initial_point=first.point).iterations == 0


def test_a_riemannian_gradient_that_the_user_gave_is_the_one_used():
    manifold = SymmetricPositiveDefinite(2)
    decorate = pymanopt.function.numpy(manifold)
    cost = decorate(lambda x: np.sum((x - TARGET) ** 2))
    gradient = decorate(lambda x: 2 * x @ (x - TARGET) @ x)
    result = solve(pymanopt.Problem(manifold, cost, riemannian_gradient=gradient), ORACLE)
    assert_allclose(result.point, ANSWER, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"oracle": IntervalOracle}, TypeError, "oracle must be callable"),
        ({"step_size": 0.1}, TypeError, "step_size must be a rule"),
        ({"step_size": Diminishing}, TypeError, "step_size must be a rule"),
        ({"step_size": lambda s: 2, "corrective": False}, ValueError, "step_size returned 2"),
        ({"geometry": "flat"}, ValueError, "geometry must be"),
        ({"min_gap": -1}, ValueError, "min_gap must be"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"maxiter": 3}, TypeError, "maxiter"),
    ],
)
def test_bad_settings(options, error, message):
    with pytest.raises(error, match=message):
        solve(nearest(TARGET), **{"oracle": ORACLE} | options)
