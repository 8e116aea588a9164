"""CvxpyOracle, against direct conic solves, scikit-learn and our own sets."""

import subprocess
import sys
from functools import partial

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    by_autograd,
    by_hand,
    campaign,
    gaussian,
    onto_simplex,
    positive,
    solve,
    symmetric,
)
from pymanopt.manifolds import (
    Euclidean,
    HermitianPositiveDefinite,
    Positive,
    Product,
    Sphere,
    Symmetric,
    SymmetricPositiveDefinite,
)
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_diabetes, load_wine

import pymanopt_fw as fw
from pymanopt_fw import CvxpyOracle, Status
from pymanopt_fw.oracles.conic import solvers

SPD = SymmetricPositiveDefinite
N = 5
EYE = np.eye(N)


def squares(manifold, target, weights=1.0):
    def cost(x):
        return anp.sum(weights * anp.real((x - target) * anp.conj(x - target)))

    return by_autograd(manifold, cost)


def precision(sample):
    return by_autograd(SPD(len(sample)), lambda x: anp.sum(sample * x) - anp.linalg.slogdet(x)[1])


def direct(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL)
    return problem.value


def stated(name, rng):
    """Constraints and a penalty on a matrix."""
    stable = np.linalg.qr(gaussian(rng, (N, N)))[0] * np.linspace(0.5, 0.95, N)
    ceilings = [2 * positive(rng, N) for _ in range(3)]
    t, part = cp.Variable(), cp.Variable((N, N), symmetric=True)
    return {
        "conditioned": (lambda x: [cp.diag(x) == 1, x >> t * EYE, x << 5 * t * EYE], None),
        "three ceilings": (lambda x: [x << each for each in ceilings], None),
        "lyapunov": (lambda x: [stable.T @ x @ stable << x], None),
        "signs": (lambda x: [cp.upper_tri(x) <= 0], None),
        "lasso": (lambda x: [], lambda x: 0.1 * cp.norm1(x)),
        "balls": (lambda x: [cp.norm(x - EYE, "fro") <= 1, cp.norm1(x) <= 6], None),
        "volume": (lambda x: [cp.log_det(x) >= 0, cp.trace(x) <= 6], None),
        "ridge": (lambda x: [cp.lambda_max(x) <= 2], lambda x: cp.sum_squares(x - EYE) + 3),
        "sparse and low rank": (
            lambda x: [part >> 0],
            lambda x: 0.1 * cp.norm1(x + part) + 0.05 * cp.trace(part),
        ),
    }[name]


NAMES = "conditioned,three ceilings,lyapunov,signs,lasso,balls,volume,ridge,sparse and low rank"


def case(name, cost, seed):
    rng = np.random.default_rng(seed)
    constraints, penalty = stated(name, rng)
    x = cp.Variable((N, N), symmetric=True)
    if cost == "squares":
        target, weights = symmetric(gaussian(rng, (N, N))), symmetric(rng.uniform(1, 9, (N, N)))
        problem = squares(SPD(N), target, weights)
        objective = cp.sum(cp.multiply(weights, cp.square(x - target)))
    else:
        sample = 2 * positive(rng, N, 30)
        problem, objective = precision(sample), cp.trace(sample @ x) - cp.log_det(x)
    best = direct(objective + (penalty(x) if penalty else 0), [x >> 0, *constraints(x)])
    return problem, CvxpyOracle(constraints, penalty=penalty), best


def fail(*arguments, **options):
    raise solvers.SolveError


@pytest.fixture
def solves(monkeypatch):
    calls, real = [], solvers._by_clarabel
    monkeypatch.setattr(solvers, "_by_clarabel", lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


class TestAgainstDirectSolves:
    @pytest.mark.campaign
    @pytest.mark.parametrize("seed", campaign(1, 10))
    @pytest.mark.parametrize("cost", ["squares", "likelihood"])
    @pytest.mark.parametrize("name", NAMES.split(","))
    def test_matrices(self, name, cost, seed, solves):
        problem, oracle, best = case(name, cost, seed)
        result = solve(problem, oracle)
        assert result.converged and result.cost == pytest.approx(best, rel=1e-6)
        assert result.gap_bound < 1e-5 * abs(best) and len(solves) < 50
        assert oracle.violation(problem.manifold, result.point) is None

    @pytest.mark.parametrize("corrective", [True, False])
    @pytest.mark.parametrize("name", ["conditioned", "three ceilings", "balls", "ridge"])
    def test_the_bound_holds_at_every_iterate(self, name, corrective):
        (problem, oracle, best), seen = case(name, "likelihood", 1), []
        solve(problem, oracle, corrective=corrective, max_iterations=8, callback=seen.append)
        assert seen[-1].cost < seen[0].cost
        for state in seen:
            assert -1e-7 <= state.cost - best <= state.gap_bound + 1e-7
            assert oracle.violation(problem.manifold, state.point) is None

    @pytest.mark.parametrize("manifold", [Euclidean(6), Positive(6, 1)])
    def test_weights_on_a_simplex(self, manifold):
        returns, w = np.random.default_rng(0).lognormal(0, 0.5, (20, 6)), cp.Variable(6)
        best = direct(-cp.sum(cp.log(returns @ w)), [w >= 0, cp.sum(w) == 1])
        problem = by_autograd(manifold, lambda w: -anp.sum(anp.log(returns @ w)))
        result = solve(problem, CvxpyOracle(lambda w: [w >= 0, cp.sum(w) == 1]))
        assert result.converged and result.cost == pytest.approx(best, rel=1e-6)

    @pytest.mark.parametrize("manifold", [SPD(3, k=4), Symmetric(3, k=4)])
    def test_copies_share_a_budget(self, manifold):
        def budget(xs):
            return [sum(map(cp.trace, xs)) <= 2, xs[0] << xs[1]]

        target = symmetric(gaussian(np.random.default_rng(0), (4, 3, 3))) + np.eye(3)
        xs = [cp.Variable((3, 3), PSD=isinstance(manifold, SPD)) for _ in target]
        ties = [x == x.T for x in xs]
        best = direct(
            sum(cp.sum_squares(x - t) for x, t in zip(xs, target, strict=True)), budget(xs) + ties
        )
        result = solve(squares(manifold, target), CvxpyOracle(budget))
        assert result.converged and result.cost == pytest.approx(best, rel=1e-6)

    def test_factors_share_a_budget(self):
        def budget(x, v, p):
            return [cp.trace(x) + cp.norm1(v) + cp.sum(p) <= 3, v[0] == x[0, 1]]

        sample, aim = positive(np.random.default_rng(0), 3), np.array([1.0, -4.0])
        x, v, p = cp.Variable((3, 3), PSD=True), cp.Variable(2), cp.Variable((1, 2))
        rest = cp.sum_squares(v - aim) - cp.sum(cp.log(p))
        best = direct(cp.trace(sample @ x) - cp.log_det(x) + rest, budget(x, v, p))

        def cost(x, v, p):
            rest = anp.sum((v - aim) ** 2) - anp.sum(anp.log(p))
            return anp.sum(sample * x) - anp.linalg.slogdet(x)[1] + rest

        manifold = Product([SPD(3), Euclidean(2), Positive(1, 2)])
        result = solve(by_autograd(manifold, cost), CvxpyOracle(budget))
        assert result.status is Status.CONVERGED and result.cost == pytest.approx(best, rel=1e-6)
        assert result.gap_bound < 1e-6

    def test_a_hermitian_matrix(self):
        rng, x = np.random.default_rng(0), cp.Variable((3, 3), hermitian=True)
        target, ceiling = symmetric(gaussian(rng, (3, 3), True)), positive(rng, 3, complex_=True)

        def constraints(x, more=0):
            return [x << ceiling + more, x[0, 1] == 0.01 + 0.02j]

        problem = squares(HermitianPositiveDefinite(3), target)
        result = solve(problem, CvxpyOracle(constraints))
        best = direct(cp.sum_squares(x - target), [*constraints(x), x >> 0])
        assert result.converged and result.cost == pytest.approx(best, rel=1e-6)
        change = 1e-4 * symmetric(gaussian(rng, (3, 3), True))
        rate = np.vdot(result.active["constraints[0]"].multiplier, change).real
        costs = [
            solve(problem, CvxpyOracle(partial(constraints, more=s * change))).cost for s in (-1, 1)
        ]
        assert rate == pytest.approx((costs[0] - costs[1]) / 2, rel=1e-2)

    @pytest.mark.parametrize("solver", ["SCS", "clarabel"])
    def test_another_solver(self, solver):
        for name in "conditioned", "volume", "balls":
            problem, oracle, best = case(name, "squares", 0)
            oracle = CvxpyOracle(oracle._constraints, solver=solver)
            assert solve(problem, oracle).cost == pytest.approx(best, rel=1e-6)

    def test_a_failed_subproblem_is_tried_another_way(self, monkeypatch):
        problem, oracle, best = case("three ceilings", "likelihood", 0)
        monkeypatch.setattr(solvers, "_by_clarabel", fail)
        result = solve(problem, oracle)
        assert result.converged and result.cost == pytest.approx(best, rel=1e-6)

    def test_no_solver_means_no_verdict(self, monkeypatch):
        problem, oracle, _ = case("three ceilings", "likelihood", 0)
        start = oracle.initial_point(problem.manifold)
        for name in "_by_clarabel", "_by_cvxpy":
            monkeypatch.setattr(solvers, name, fail)
        result = solve(problem, oracle, start)
        assert not result.converged and result.gap_bound == np.inf


class TestPenalty:
    @pytest.mark.parametrize("is_raw", [False, True])
    def test_the_graphical_lasso(self, is_raw, solves):
        data = load_wine().data
        sample = np.cov(data.T) if is_raw else np.corrcoef(data.T)
        off = 1 - np.eye(13)
        theirs = graphical_lasso(sample, 0.2, tol=1e-11, enet_tol=1e-13, max_iter=2000)[1]
        oracle = CvxpyOracle(penalty=lambda x: 0.2 * cp.norm1(cp.multiply(off, x)))
        result = solve(problem := precision(sample), oracle)
        sizes = np.sqrt(np.outer(np.diag(theirs), np.diag(theirs)))
        assert result.status is Status.CONVERGED and result.iterations < 25
        assert len(solves) <= result.iterations + 4  # about one a step, in any version of Clarabel
        assert np.abs((result.point - theirs) / sizes).max() < 1e-5
        assert np.array_equal(np.abs(result.point / sizes) < 1e-5, theirs == 0)
        total = problem.cost(result.point) + 0.2 * np.abs(off * result.point).sum()
        assert result.cost == pytest.approx(total, rel=1e-12)

    @pytest.mark.parametrize("unit", [1e-13, 1.0, 1e6])
    @pytest.mark.parametrize("weight", [0.5, 10.0])
    def test_soft_thresholding(self, unit, weight):
        target = unit * np.array([3.0, -0.2, 0.1, -2.0])
        oracle = CvxpyOracle(penalty=lambda v: 2 * unit * weight * cp.norm1(v))
        result = solve(squares(Euclidean(4), target), oracle)
        expected = np.sign(target) * np.maximum(np.abs(target) - unit * weight, 0)
        assert result.converged and np.abs(result.point - expected).max() < 1e-7 * unit

    @pytest.mark.parametrize("start", [None, np.full(3, 1e-20)])
    def test_on_an_auxiliary_variable(self, start):
        t = cp.Variable(3)
        oracle = CvxpyOracle(lambda v: [v <= t, -v <= t], penalty=lambda v: cp.sum(t))
        result = solve(squares(Euclidean(3), np.array([3.0, -2, 1])), oracle, start)
        assert result.converged and result.cost == pytest.approx(5.25)

    @pytest.mark.parametrize("unit", [1e-6, 700, 1e3, 5e3, 1e6])
    def test_a_lasso_in_raw_units(self, unit):
        features, response = load_diabetes(return_X_y=True, scaled=False)
        w = cp.Variable(10)
        best = direct(cp.sum_squares(features @ w - response) / 884 + 5 * cp.norm1(w), [])
        problem = by_autograd(
            Euclidean(10), lambda w: anp.mean((features @ w - unit * response) ** 2) / 2
        )
        result = solve(problem, CvxpyOracle(penalty=lambda w: 5 * unit * cp.norm1(w)))
        assert result.converged and result.cost / unit**2 == pytest.approx(best, rel=1e-6)

    @pytest.mark.parametrize("unit", [1.0, 1e3, 1e6])
    def test_a_ridge(self, unit):
        problem = squares(Euclidean(3), unit * np.array([3.0, -2, 1]))
        result = solve(problem, CvxpyOracle(penalty=cp.sum_squares))
        assert result.status is Status.CONVERGED and result.cost == pytest.approx(7 * unit**2)

    def test_a_written_gradient_is_checked_without_the_penalty(self):
        target, oracle = np.array([3.0, 0.1]), CvxpyOracle(penalty=cp.norm1)
        problem = by_hand(
            Euclidean(2), lambda v: np.sum((v - target) ** 2), lambda v: 2 * (v - target)
        )
        result = solve(problem, oracle)
        assert result.converged and np.allclose(result.point, [2.5, 0], atol=1e-7)

    def test_a_subclass_cannot_lose_it(self):
        class Mine(CvxpyOracle):
            def violation(self, manifold, point):
                return None

        with pytest.raises(TypeError, match="penalty"):
            solve(squares(Euclidean(2), 1.0), Mine(penalty=cp.norm1))


class TestAgainstOurSets:
    @pytest.mark.parametrize("unit", [1e-26, 1.0, 1e6])
    def test_an_interval_in_raw_units(self, unit):
        data = load_wine().data[:, 5:] * unit**0.5
        sample, prior = np.cov(data[:59].T), np.cov(data.T)

        def cost(x):  # not convex along chords
            return anp.trace(anp.linalg.solve(x, sample)) + anp.linalg.slogdet(x)[1]

        problem = by_autograd(SPD(8), cost)
        ours = solve(problem, fw.IntervalOracle(prior / 2, 0.8 * prior))
        result = solve(problem, CvxpyOracle(lambda x: [x >> prior / 2, x << 0.8 * prior]))
        assert result.converged and result.cost == pytest.approx(ours.cost, abs=1e-6)
        sizes = np.sqrt(np.outer(np.diag(prior), np.diag(prior)))
        for index, name in enumerate(["lower", "upper"]):
            found, expected = result.active[f"constraints[{index}]"], ours.active[name]
            assert found.number == expected.number
            error = np.abs((found.multiplier - expected.multiplier) * sizes).max()
            assert error < 1e-3 * np.abs(expected.multiplier * sizes).max()

    def test_a_singular_correlation_matrix(self, solves):
        problem = squares(SPD(6), symmetric(gaussian(np.random.default_rng(0), (6, 6))))
        ours = solve(problem, fw.SpectrahedronOracle(diagonal=1))
        result = solve(problem, CvxpyOracle(lambda x: cp.diag(x) == 1))
        assert result.converged and result.status is ours.status is Status.SINGULAR
        assert str(result).splitlines()[0] == str(ours).splitlines()[0] and len(solves) <= 5
        assert np.allclose(result.point, ours.point, atol=1e-5)
        found, expected = result.active["constraints[0]"], ours.active["diagonal"]
        assert found.number == 6 and np.allclose(found.multiplier, expected.multiplier, atol=1e-4)

    def test_a_box_in_raw_units(self):
        features, response = load_diabetes(return_X_y=True, scaled=False)
        problem = by_autograd(Euclidean(10), lambda w: anp.sum((features @ w - response) ** 2))
        high = np.append(np.full(9, np.inf), 0.01)
        result = solve(problem, CvxpyOracle(lambda w: [w >= 0, w <= high]))
        assert result.converged
        assert result.cost == pytest.approx(solve(problem, fw.BoxOracle(0, high)).cost, rel=1e-8)

    @pytest.mark.parametrize("limit", [1e12, 1e30])
    def test_a_loose_box(self, limit):
        problem = squares(Euclidean(3), np.array([3.0, -2, 1]))
        result = solve(problem, CvxpyOracle(lambda v: [v >= 0, v <= limit]))
        assert result.converged and result.cost == pytest.approx(4) and result.gap_bound < 1e-6

    def test_a_floor_under_raw_covariances(self):
        sample = np.cov(load_wine().data.T)
        result = solve(squares(SPD(13), sample), CvxpyOracle(lambda x: [x >> np.eye(13)]))
        best = np.sum(np.maximum(1 - np.linalg.eigvalsh(sample), 0) ** 2)
        assert result.converged and result.cost == pytest.approx(best, rel=1e-6)

    def test_a_cone_in_mixed_units(self):
        rng, units = np.random.default_rng(0), 10.0 ** np.array([-5, -2, 0, 1, 4])
        stable, sample = 0.9 * np.linalg.qr(gaussian(rng, (N, N)))[0], positive(rng, N)
        costs = []
        for d in np.ones(N), units:
            a = stable * d / d[:, None]
            oracle = CvxpyOracle(lambda x, a=a: [a.T @ x @ a << x])
            result = solve(precision(sample / np.outer(d, d)), oracle)
            assert result.converged
            costs.append(result.cost + 2 * np.log(d).sum())
        assert costs[0] == pytest.approx(costs[1], abs=1e-6)

    @pytest.mark.parametrize(
        "other",
        [
            None,
            fw.BoxOracle(-0.1, 0.3),
            fw.BallOracle(np.zeros(3), 0.3),
            CvxpyOracle(lambda v: [v <= 0]),
        ],
    )
    def test_one_factor_of_a_product(self, other, solves):
        rng = np.random.default_rng(0)
        target, mixing = symmetric(gaussian(rng, (3, 3))), gaussian(rng, (3, 3))

        def cost(v, x):
            return anp.sum((x + anp.diag(mixing @ v) - target) ** 2) + 0.1 * anp.sum((v - 1) ** 2)

        problem = by_autograd(Product([Euclidean(3), SPD(3)]), cost)
        twin = fw.BoxOracle(None, 0) if isinstance(other, CvxpyOracle) else other
        ours = solve(problem, fw.ProductOracle([twin, fw.IntervalOracle(0.2, 1)]))
        between = CvxpyOracle(lambda x: [x >> 0.2 * np.eye(3), x << np.eye(3)])
        result = solve(problem, fw.ProductOracle([other, between]))
        assert result.converged and result.cost == pytest.approx(ours.cost, rel=1e-7)
        assert "factor 1 constraints[0]" in result.active and len(solves) < 100

    @pytest.mark.parametrize("seed", range(3))
    def test_beside_a_users_set_that_has_only_a_projection(self, seed):
        class Simplex:
            def __call__(self, manifold, point, gradient):
                end = np.eye(5)[gradient.argmin()]
                return fw.Vertex(end, end - point, gradient @ (point - end))

            def initial_point(self, manifold):
                return np.full(5, 0.2)

            def project(self, manifold, point):
                return onto_simplex(point)

        rng = np.random.default_rng(seed)
        a, b, values = gaussian(rng, (12, 5)), gaussian(rng, (12, 3)), 3 * gaussian(rng, 12)
        manifold = Product([Euclidean(5), Euclidean(3)])
        problem = by_autograd(manifold, lambda x, y: anp.sum((a @ x + b @ y - values) ** 2))
        oracles = [Simplex(), CvxpyOracle(lambda y: [cp.norm1(y) <= 1])]
        result = solve(problem, fw.ProductOracle(oracles))
        x, y = cp.Variable(5, nonneg=True), cp.Variable(3)
        cost = cp.Minimize(cp.sum_squares(a @ x + b @ y - values))
        least = cp.Problem(cost, [cp.sum(x) == 1, cp.norm1(y) <= 1]).solve("CLARABEL")
        assert result.converged and result.cost == pytest.approx(least, rel=1e-6)

    @pytest.mark.parametrize("seed", range(6))
    def test_a_wavy_cost_takes_the_same_steps_far_from_the_origin(self, seed):
        def way(center):
            problem = by_autograd(Euclidean(2), lambda x: anp.sum(anp.sin(x - center)))
            oracle = CvxpyOracle(lambda x: [x >= center - 50, x <= center + 50])
            result = solve(problem, oracle, center + np.random.default_rng(seed).uniform(-3, 3, 2))
            assert result.converged and result.cost == pytest.approx(-2)
            return result.point - center

        assert np.allclose(way(1e6), way(0.0), atol=1e-3)

    def test_a_penalty_beside_a_curved_factor(self):
        target, axis = np.array([3.0, -0.2, 1.0]), np.array([0.0, 0.6, 0.8])
        manifold = Product([Sphere(3), Euclidean(3)])
        problem = by_autograd(manifold, lambda u, v: anp.sum((v - target) ** 2) - u @ axis)
        result = solve(problem, fw.ProductOracle([None, CvxpyOracle(penalty=cp.norm1)]))
        assert result.converged and result.cost == pytest.approx(3 + 0.54 - 1)
        assert np.allclose(result.point, [axis, [2.5, 0, 0.5]], atol=1e-6)

    @pytest.mark.parametrize("name", ["conditioned", "three ceilings", "lyapunov", "ridge"])
    def test_check_oracle(self, name):
        constraints, penalty = stated(name, np.random.default_rng(0))
        report = fw.check_oracle(CvxpyOracle(constraints, penalty=penalty), SPD(N), samples=2)
        assert report, str(report)

    def test_projection(self):
        matrix = symmetric(gaussian(np.random.default_rng(0), (N, N)))
        found = CvxpyOracle(lambda x: [x >> 0.1 * EYE]).project(SPD(N), matrix)
        values, vectors = np.linalg.eigh(matrix)
        assert np.allclose(found, vectors * np.maximum(values, 0.1) @ vectors.T, atol=1e-5)

    @pytest.mark.parametrize("cost", [lambda x: -anp.trace(x), lambda x: -anp.linalg.slogdet(x)[1]])
    def test_a_cost_that_falls_without_end(self, cost):
        oracle = CvxpyOracle(lambda x: [x[0, 0] == 1, x[0, 1] >= 0.5])
        result = solve(by_autograd(SPD(3), cost), oracle)
        assert result.status is Status.UNBOUNDED and result.iterations < 100


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda x: [x >> 0, cp.norm1(x) >= 1], r"constraints\[1\] is not convex"),
        (lambda x: [x[0, 0] == cp.Variable(integer=True)], r"constraints\[0\] is not convex"),
        (
            lambda x: [cp.diag(x) == 1, x[0, 1] <= 0, cp.trace(x) <= 2],
            r"constraints\[0\] and constraints\[2\] leave no point at all",
        ),
        (lambda x: [cp.diag(x) == 1, x[0, 1] == 2], r"\[0\] and constraints\[1\] .* is empty"),
        (lambda x: [cp.trace(x) == 1, cp.abs(cp.sum(x)) <= 0], r"^constraints\[1\] leaves no pos"),
        (lambda x: [cp.abs(x[0, 0]) <= 0], r"^constraints\[0\] leaves no positive definite"),
        (lambda x: [x >> 0, cp.Variable(3) == 1], r"constraints\[1\] has a stray variable"),
        (lambda x: [x[0, 0] <= cp.Parameter()], r"constraints\[0\] has a parameter"),
        (lambda x: [x >> 0, [x >> 0]], r"constraints\[1\] is a list"),
        (lambda x: cp.trace(x), "must return a list"),
        (lambda x: [x[0, 0] == np.nan], "NaN"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(squares(SPD(3), np.eye(3)), CvxpyOracle(constraints))


def test_bad_arguments():
    problem = squares(SPD(3), np.eye(3))
    for call, message in (
        (lambda: CvxpyOracle([cp.Variable() >= 0]), "constraints must be a function"),
        (lambda: CvxpyOracle(solver="none"), "solver must be one of"),
        (lambda: solve(problem, CvxpyOracle(penalty=cp.log_det)), "penalty is not convex"),
        (lambda: solve(problem, CvxpyOracle(penalty=cp.abs)), "one real CVXPY expression"),
        (
            lambda: solve(problem, CvxpyOracle(lambda x: [x <= 1]), 2 * np.eye(3)),
            r"constraints\[0\]",
        ),
        (lambda: CvxpyOracle().initial_point(Sphere(3)), "CvxpyOracle serves"),
        (lambda: CvxpyOracle().initial_point(SPD(200)), "20,100 unknowns"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_parameters_are_read_at_each_run():
    limit = cp.Parameter(value=1.0)
    oracle, problem = CvxpyOracle(lambda v: [v <= limit]), squares(Euclidean(2), 5.0)
    for limit.value in 1.0, 2.0:
        assert np.allclose(solve(problem, oracle).point, limit.value)


def test_cvxpy_is_optional():
    script = "import sys; sys.modules['cvxpy'] = None; import pymanopt_fw as fw; fw.CvxpyOracle()"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "CvxpyOracle needs CVXPY. Install it" in error


def test_plain_steps_on_an_open_set_converge_by_their_gap():
    problem, oracle = squares(Euclidean(2), np.array([3.0, 1])), CvxpyOracle(lambda v: [v >= 0])
    result = solve(problem, oracle, corrective=False, min_gap=1.0, max_iterations=300)
    assert result.converged and result.cost <= result.gap_bound <= 1
