"""CvxpyOracle's verdicts: true in any origin and units, and for whatever CVXPY can state."""

import time

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest
import scs
from helpers import by_autograd, by_hand, solve
from pymanopt.manifolds import Euclidean, Product, Symmetric, SymmetricPositiveDefinite
from sklearn.datasets import load_iris

from pymanopt_fw import CvxpyOracle, Status

SPD = SymmetricPositiveDefinite
AIM = np.array([1.0, -1, 3, -3])
#: The origin and unit of each entry. A problem is stated for y, and posed for (y + origin) unit.
FORMS = {
    "plain": (np.zeros(4), np.ones(4)),
    "moved": (np.array([1e5, -3e4, 2e3, 1e5]), np.array([1e-4, 1e3, 1, 1e5])),
}
in_each_form = pytest.mark.parametrize("form", FORMS)


def posed(form, size, cost, constraints=None, penalty=None, start=None, **options):
    origin, unit = (each[:size] for each in FORMS[form])

    def stated(function):
        return function and (lambda x: function(cp.multiply(x, 1 / unit) - origin))

    problem = by_autograd(Euclidean(size), lambda x: cost(x / unit - origin))
    oracle = CvxpyOracle(stated(constraints), penalty=stated(penalty))
    start = None if start is None else (start + origin) * unit
    return solve(problem, oracle, start, **options)


def squares(y):
    return anp.sum((y - AIM) ** 2)


def direct(constraints, penalty=lambda y: 0):
    y = cp.Variable(4)
    objective = cp.Minimize(cp.sum_squares(y - AIM) + penalty(y))
    return cp.Problem(objective, constraints(y)).solve(cp.CLARABEL), y.value


def assert_solved(result, best, accuracy=1e-7):
    assert result.converged and result.cost == pytest.approx(best, rel=accuracy)
    assert result.gap_bound >= result.cost - best - accuracy * abs(best) / 10


class TestOriginAndUnits:
    @pytest.mark.parametrize("budget", [1.0, 1e6, 1e10])
    def test_a_portfolio_in_money(self, budget):
        returns, risks = np.array([0.03, 0.06, 0.1]), np.diag([0.01, 0.04, 0.09])

        def constraints(x):
            return [x >= 0, cp.sum(x) == budget, cp.quad_form(x, risks) <= (0.12 * budget) ** 2]

        result = solve(by_autograd(Euclidean(3), lambda x: -returns @ x), CvxpyOracle(constraints))
        assert_solved(result, -0.0617609025 * budget)
        assert result.point @ risks @ result.point <= (0.12 * budget) ** 2 * (1 + 1e-8)

    @pytest.mark.parametrize(("m", "c", "k"), [(1e-3, 0.01, 1e5), (1, 0.2, 1), (2e3, 1e3, 1e6)])
    def test_the_peak_gain_of_a_spring(self, m, c, k):
        a, b, out = np.array([[0, 1], [-k / m, -c / m]]), np.array([[0], [1 / m]]), np.eye(1, 2)

        def bounded_real(p, g):
            g, zero = cp.reshape(g, (1, 1), order="C"), np.zeros((1, 1))
            blocks = [[a.T @ p + p @ a, p @ b, out.T], [b.T @ p, -g, zero], [out, zero, -g]]
            return [cp.bmat(blocks) << 0]

        problem = by_autograd(Product([SPD(2), Euclidean(1)]), lambda p, g: g[0] + 0 * p[0, 0])
        ratio = c / (2 * (k * m) ** 0.5)
        best = 1 / (2 * k * ratio * (1 - ratio**2) ** 0.5)
        assert_solved(solve(problem, CvxpyOracle(bounded_real)), best, 1e-6)

    @in_each_form
    @pytest.mark.parametrize("sign", [1, -1])
    def test_an_idle_limit(self, form, sign):
        prices = sign * np.array([2.0, 1, 3])
        result = posed(form, 3, lambda y: prices @ y, lambda y: [y >= 0, sum(y) == 1, y <= 1e10])
        assert_solved(result, prices.min())

    @in_each_form
    def test_a_set_of_one_point(self, form):
        weights = np.arange(1.0, 5)
        result = posed(
            form, 4, lambda y: weights @ y**2, lambda y: [y >= 0, y <= 0.25, sum(y) == 1]
        )
        assert_solved(result, 0.625)

    @in_each_form
    def test_differences_of_a_written_gradient(self, form):
        origin, unit = FORMS[form]
        problem = by_hand(
            Euclidean(4),
            lambda x: np.sum(np.cosh(x / unit - origin - AIM)),
            lambda x: np.sinh(x / unit - origin - AIM) / unit,
        )
        oracle = CvxpyOracle(lambda x: [x >= origin * unit])
        result = solve(problem, oracle, (origin + 2) * unit)
        assert result.cost == pytest.approx(2 + np.cosh(1) + np.cosh(3), rel=1e-8)

    def test_an_ill_conditioned_fit(self):
        times = np.linspace(0, 1, 50)
        powers, values = np.vander(times, 10), np.sin(9 * times)
        problem = by_autograd(Euclidean(10), lambda x: anp.sum((powers @ x - values) ** 2))
        result = solve(problem, CvxpyOracle(lambda x: [x[-1] <= 1]))
        assert_solved(result, np.linalg.lstsq(powers, values, rcond=None)[1][0])

    def test_entries_that_are_tiny_by_accident(self):
        times, x = np.linspace(0, 1, 60), cp.Variable(15)
        bumps = np.exp(-300 * (times[:, None] - np.linspace(0, 1, 15)) ** 2)

        def worst(x):
            return cp.norm_inf(bumps @ x - np.sin(7 * times))

        result = solve(by_autograd(Euclidean(15), lambda x: 0 * x[0]), CvxpyOracle(penalty=worst))
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
        assert_solved(result, cp.Problem(cp.Minimize(worst(x))).solve(cp.CLARABEL, **tight), 1e-6)

    @in_each_form
    def test_a_cost_that_is_linear_far_away(self, form):
        def cost(y):
            return anp.sqrt(1 + (y[0] + y[1]) ** 2) + anp.sqrt(1 + (y[0] - 2 * y[1]) ** 2)

        result = posed(form, 2, cost, lambda y: [y >= -1e5], start=np.array([-1e5, 3e4]))
        assert_solved(result, 2.0)

    @in_each_form
    @pytest.mark.parametrize("constant", [0.0, 1.0, 1e6])
    def test_a_constant_in_the_cost(self, form, constant):
        result = posed(
            form, 2, lambda y: y @ [0.6, 0.8] + 1 + constant, lambda y: [cp.norm(y) <= 1]
        )
        assert result.converged and abs(result.cost - constant) < 1e-8

    @pytest.mark.parametrize("unit", [1.0, 1e4])
    def test_a_set_with_no_inside_is_never_solved_falsely(self, unit):
        target = unit * np.array([[1, 1, 0.2], [1, 1, 0.6], [0.2, 0.6, 1]])
        problem = by_autograd(Symmetric(3), lambda x: anp.sum((x - target) ** 2) / unit**2)
        oracle = CvxpyOracle(lambda x: [x >> 0, cp.diag(x) == unit, x[0, 1] == unit])
        result = solve(problem, oracle, max_iterations=10)
        assert not result.converged or result.cost == pytest.approx(0.16, rel=1e-6)


class TestGraphicalLasso:
    @staticmethod
    def run(sample, weight):
        n = len(sample)
        problem = by_autograd(SPD(n), lambda x: anp.sum(sample * x) - anp.linalg.slogdet(x)[1])
        off = weight * (1 - np.eye(n))
        return solve(problem, CvxpyOracle(penalty=lambda x: cp.norm1(cp.multiply(off, x))))

    @pytest.mark.parametrize(("weight", "unit"), [(1e5, 1.0), (1e9, 1e-3)])
    def test_a_heavy_weight(self, weight, unit):
        result = self.run(unit * np.corrcoef(load_iris().data.T), weight)
        assert_solved(result, 4 + 4 * np.log(unit))
        assert np.allclose(unit * result.point, np.eye(4), atol=1e-6)

    @pytest.mark.parametrize("live", [np.diag([1.0, 2]), 1e4 * np.array([[1, 0.7], [0.7, 2]])])
    def test_a_dead_channel(self, live):
        result = self.run(np.pad(live, (0, 1)), 0.1)
        assert result.status is Status.UNBOUNDED and result.iterations < 100
        assert "entry [2, 2] grows" in result.stopping_criterion


class TestMeaning:
    @in_each_form
    @pytest.mark.parametrize(
        ("constraints", "penalty"),
        [
            (lambda y: [], lambda y: cp.sum(cp.power(y, 3))),
            (lambda y: [cp.power(y, 3) <= 8], None),
            (lambda y: [], lambda y: -cp.sum(cp.log(y))),
            (lambda y: [], lambda y: cp.sum(cp.power(y, 1.5))),
            (lambda y: [cp.inv_pos(y[1]) <= 1], None),
            (lambda y: [cp.ExpCone(y[:2], np.ones(2), y[2:])], None),
            (lambda y: [cp.PowCone3D(y[0], 1, y[2], 0.3), cp.PowCone3D(y[1], 1, y[3], 0.6)], None),
            (lambda y: [cp.PowConeND(y[:3], y[3], np.array([0.2, 0.3, 0.5]))], None),
            (lambda y: [cp.SOC(y[0], y[1:])], None),
            (lambda y: [cp.log_sum_exp(y) <= 1], None),
        ],
    )
    @pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # the direct one, to 1e-8
    def test_as_in_a_direct_solve(self, form, constraints, penalty):
        best, _ = direct(constraints, penalty or (lambda y: 0))
        assert_solved(posed(form, 4, squares, constraints, penalty), best, 1e-6)

    @pytest.mark.parametrize(
        ("constraints", "penalty", "message"),
        [
            (lambda y: [cp.inv_pos(y[1]) <= 1], None, r"domain of constraints\[0\]"),
            (None, lambda y: cp.sum(cp.power(y, 3)), "domain of penalty"),
            (lambda y: [y <= 5, cp.ExpCone(y[2], 1, y[0])], None, r"constraints\[1\]"),
            (lambda y: [cp.PowCone3D(y[0], 1, y[2], 0.3)], None, r"constraints\[0\]"),
            (lambda y: [cp.FiniteSet(y[0], [0, 1, 5])], None, "not convex"),
            (lambda y: [y <= 5, cp.FiniteSet(y[:2], [-1, 1])], None, r"\[1\] is not convex"),
        ],
    )
    def test_what_is_refused(self, constraints, penalty, message):
        with pytest.raises(ValueError, match=message):
            posed("plain", 4, squares, constraints, penalty, start=AIM)


class TestStarts:
    @in_each_form
    def test_one_that_is_just_outside_is_repaired(self, form):
        def constraints(y):
            return [cp.norm(y) <= 1, sum(y) == 0.5]

        best, start = direct(constraints)
        assert_solved(posed(form, 4, squares, constraints, start=start * (1 + 3e-8)), best)

    @pytest.mark.parametrize(
        "oracle",
        [
            CvxpyOracle(lambda y: [y >= 0, sum(y) == 1]),
            CvxpyOracle(lambda y: [cp.sum_squares(y) <= 1], penalty=cp.norm1),
            CvxpyOracle(penalty=lambda y: 10 * cp.norm(y)),
        ],
    )
    def test_at_the_answer(self, oracle):
        first = solve(problem := by_autograd(Euclidean(4), squares), oracle)
        again = solve(problem, oracle, first.point)
        assert first.converged and again.converged and again.iterations <= 2

    @in_each_form
    @pytest.mark.parametrize(
        ("cost", "constraints", "best"),
        [
            (lambda y: -(y[0] ** 2) - 2 * y[1] ** 2, lambda y: [cp.norm(y) <= 1], -2),
            (lambda y: y[0] * y[1], lambda y: [cp.abs(y) <= 1], -1),
            (lambda y: y[1] - y[0] ** 2, lambda y: [y >= 0, y <= 1], -1),
        ],
    )
    def test_at_a_maximum_or_a_saddle(self, form, cost, constraints, best):
        result = posed(form, 2, cost, constraints, start=np.zeros(2))
        assert result.converged and result.cost == pytest.approx(best, rel=1e-7)


class TestLimits:
    @pytest.mark.parametrize("start", [None, np.full(4, 0.25)])
    def test_ctrl_c_inside_scs(self, monkeypatch, start):
        def interrupted(*arguments, real=scs.solve, **options):
            found = real(*arguments, **options)
            found["info"]["status_val"] = scs.SIGINT
            return found

        monkeypatch.setattr(scs, "solve", interrupted)
        oracle = CvxpyOracle(lambda y: [y >= 0, sum(y) == 1], solver="SCS")
        with pytest.raises(KeyboardInterrupt):
            solve(by_autograd(Euclidean(4), squares), oracle, start)

    @pytest.mark.parametrize(("solver", "start"), [(None, None), ("SCS", np.eye(40) / 2)])
    def test_max_time_holds_inside_a_solve(self, solver, start):
        n, rng = 40, np.random.default_rng(0)
        prices = rng.standard_normal((n, n)) * np.geomspace(1, 1e3, n)
        turn = np.linalg.qr(rng.standard_normal((n, n)))[0] * 0.99
        problem = by_autograd(SPD(n), lambda x: anp.sum(prices * x))
        oracle = CvxpyOracle(lambda x: [cp.trace(x) <= n, turn.T @ x @ turn << x], solver=solver)
        began = time.process_time()
        result = solve(problem, oracle, start, max_time=0.3)
        assert result.status is Status.MAX_TIME and time.process_time() - began < 3

    def test_a_far_limit_is_not_taken_for_none(self):
        problem = by_autograd(Euclidean(2), lambda y: -y[0] - y[1])
        result = solve(problem, CvxpyOracle(lambda y: [y >= 0, y[0] <= 1, y[1] <= 1e15]))
        assert_solved(result, -1e15)
        assert solve(problem, CvxpyOracle(lambda y: [y[0] <= 1])).status is Status.UNBOUNDED


def test_a_line_through_timestamps_in_milliseconds():
    hours = np.linspace(0, 1, 40)
    times, y = 1.7e12 + 3.6e6 * hours, 3 + 2 * hours + 0.1 * np.sin(100 * hours)
    best = np.sum((np.polyval(np.polyfit(hours, y, 1), hours) - y) ** 2)
    problem = by_autograd(Euclidean(2), lambda x: anp.sum((x[0] + x[1] * times - y) ** 2))
    result = solve(problem, CvxpyOracle(lambda x: [x[1] >= 0]))
    assert result.converged and result.cost == pytest.approx(best, rel=1e-6)


def test_a_steep_slope_that_turns_far_away_is_not_unbounded():
    a, b = np.array([1.0, 2]), np.array([3.0, 1])
    problem = by_autograd(Euclidean(2), lambda x: anp.sum(a / x + b * x))
    result = solve(problem, CvxpyOracle(lambda x: [x >= 1e-12]))
    assert result.converged and result.cost == pytest.approx(2 * np.sqrt(a * b).sum(), rel=1e-8)


def test_a_cost_that_overflows_at_the_solvers_start():
    problem = by_autograd(Euclidean(2), lambda x: anp.sum(anp.exp(2e3 * x) - 4e3 * x))
    result = solve(problem, CvxpyOracle(lambda x: [x >= 0]))
    assert result.converged and result.point == pytest.approx(np.log(2) / 2e3, rel=1e-6)
