"""AugmentedLagrangian, against closed forms and SciPy's SLSQP."""

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pymanopt
import pytest
from helpers import by_autograd, gaussian, likelihood, positive, solve, stack, within
from pymanopt import manifolds
from scipy.optimize import brentq, minimize
from scipy.spatial.transform import Rotation

import pymanopt_fw as fw
from pymanopt_fw import AugmentedLagrangian, Status

SPD, SO = manifolds.SymmetricPositiveDefinite, manifolds.SpecialOrthogonalGroup
SCALES = [(1, 1), (1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e-26, 1e6)]
scaled = pytest.mark.parametrize(("a", "b"), SCALES)


def run(manifold, cost, equalities=None, inequalities=None, start=None, **options):
    def decorated(value):
        if isinstance(value, tuple):
            return tuple(map(pymanopt.function.numpy(manifold), value))
        if isinstance(value, pymanopt.Problem):
            return value
        if isinstance(value, list):
            return [decorated(each) for each in value]
        return value and pymanopt.function.autograd(manifold)(value)

    optimizer = AugmentedLagrangian(
        equalities=decorated(equalities),
        inequalities=decorated(inequalities),
        **{"verbosity": 0} | options,
    )
    problem = cost if isinstance(cost, pymanopt.Problem) else by_autograd(manifold, cost)
    return optimizer.run(problem, initial_point=start)


def slsqp(cost, start, **constraints):
    found = minimize(
        cost,
        start,
        method="SLSQP",
        constraints=[{"type": kind, "fun": function} for kind, function in constraints.items()],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return found.fun


def unit(*vector):
    return np.array(vector) / np.linalg.norm(vector)


class TestCones:
    AIM = Rotation.from_rotvec([[0.9, 0.2, 0.3], [0.7, -0.4, 1.0]]).as_matrix()
    STATION, SUN = unit(0, 0, 1), unit(0.1, -0.5, 1)

    def cones(self, rotation, more=0.0):
        axis = rotation[..., 2]
        return anp.array([0.85 - more - axis @ self.STATION, axis @ self.SUN - 0.93])

    @scaled
    @pytest.mark.parametrize("k", [1, 2])
    def test_keep_in_and_keep_out(self, a, b, k):
        aim = self.AIM[:k].squeeze()
        result = run(
            SO(3, k=k), lambda r: a * anp.sum((r - aim) ** 2), None, lambda r: b * self.cones(r)
        )

        def matrices(v):
            return Rotation.from_rotvec(v.reshape(-1, 3)).as_matrix().squeeze()

        start = Rotation.from_matrix(result.point).as_rotvec().ravel() + 0.02
        best = slsqp(
            lambda v: np.sum((matrices(v) - aim) ** 2),
            start,
            ineq=lambda v: -self.cones(matrices(v)).ravel(),
        )
        assert result.converged and result.cost / a == pytest.approx(best, rel=1e-6)
        assert result.violation / b < 1e-8 and result.active["inequalities"].number >= k

    @scaled
    def test_multipliers_are_the_optimums_slopes(self, a, b):
        def optimum(more):
            def cost(r):
                return a * anp.sum((r - self.AIM[0]) ** 2)

            return run(SO(3), cost, None, lambda r: b * self.cones(r, more), self.AIM[0])

        slope = (optimum(-1e-4).cost - optimum(1e-4).cost) / 2e-4 / b
        assert optimum(0).active["inequalities"].multiplier[0] == pytest.approx(slope, rel=1e-4)

    def test_a_start_at_the_centre_of_a_forbidden_cone(self):
        result = run(SO(3), lambda r: 3 - anp.trace(r), None, lambda r: r[2, 2] - 0.9, np.eye(3))
        assert result.converged and result.cost == pytest.approx(0.2, rel=1e-6)

    def test_cones_that_do_not_meet(self):
        cones = [lambda r: r[0, 0] - 2, lambda r: anp.array([0.9 - r[2, 2], 0.9 - r[0, 2]])]
        result = run(SO(3), lambda r: anp.trace(r), None, cones)
        assert result.status is Status.INFEASIBLE and not result.converged
        assert result.iterations < 60 and 0.1 < result.violation < 0.9
        assert "The worst is inequalities[1], at entry" in str(result)


class TestDeterminant:
    @scaled
    @pytest.mark.parametrize("n", [3, 13])
    @pytest.mark.parametrize(
        "determinant", [anp.linalg.det, lambda x: 1 + anp.linalg.slogdet(x)[1]]
    )
    def test_alone(self, a, b, n, determinant, rng):
        sample = positive(rng, n, 100)
        result = run(SPD(n), lambda x: a * anp.sum(sample * x), lambda x: b * (determinant(x) - 1))
        mean = np.linalg.det(sample) ** (1 / n)
        assert result.converged and result.cost / a == pytest.approx(n * mean, rel=1e-6)
        assert np.allclose(result.point @ sample / mean, np.eye(n), atol=1e-6)
        assert result.active["equalities"].multiplier * b / a == pytest.approx(-mean, rel=1e-6)

    @pytest.mark.parametrize("size", [1e-3, 1e3])
    def test_from_far_away(self, size, rng):
        sample, start = positive(rng, 5), size * np.eye(5)
        result = run(
            SPD(5), lambda x: anp.sum(sample * x), lambda x: anp.linalg.det(x) - 1, None, start
        )
        assert result.converged and result.cost == pytest.approx(5 * np.linalg.det(sample) ** 0.2)

    @scaled
    def test_within_an_interval(self, a, b, rng):
        sample = positive(rng, 5, 30)
        values = np.linalg.eigvalsh(sample)
        level = brentq(lambda t: np.log(np.clip(t / values, 0.5, 2)).sum(), 1e-3, 10, xtol=1e-15)
        result = run(
            SPD(5),
            lambda x: a * anp.sum(sample * x),
            lambda x: b * (anp.linalg.det(x) - 1),
            oracle=fw.IntervalOracle(0.5, 2),
            log_verbosity=1,
        )
        best = values @ np.clip(level / values, 0.5, 2)
        assert result.converged and result.cost / a == pytest.approx(best, rel=1e-6)
        assert result.active["equalities"].multiplier * b / a == pytest.approx(-level, rel=1e-5)
        assert {"lower", "upper"} < set(result.active)
        assert all(
            within(x, 0.5 * np.eye(5), 2 * np.eye(5)) for x in result.log["iterations"]["point"]
        )

    def test_that_the_interval_forbids(self):
        oracle = fw.IntervalOracle(2, 3)
        result = run(SPD(3), lambda x: anp.trace(x), lambda x: anp.linalg.det(x) - 1, oracle=oracle)
        assert result.status is Status.INFEASIBLE and result.violation == pytest.approx(7)


@scaled
def test_on_the_sphere(a, b):
    aim = np.array([1.0, 2.0, 2.0, -3.0])
    result = run(
        manifolds.Sphere(4), lambda x: -a * (aim @ x), lambda x: b * (x[0] - 0.6), lambda x: -x
    )
    assert result.converged and np.allclose(result.point, [0.6, *[0.8 / 2**0.5] * 2, 0], atol=1e-6)
    assert np.allclose(result.active["inequalities"].multiplier / a, [0, 0, 0, 3], atol=1e-6)


@scaled
def test_on_a_product(a, b):
    def cost(u, v):
        return anp.sum((v - np.array([3.0, 1.0])) ** 2) - 2 * u[2] + u[0] * v[1]

    def tie(u, v):
        return v[0] * v[1] - u[0]

    def disc(u, v):
        return v @ v - 4

    manifold = manifolds.Product([manifolds.Sphere(3), manifolds.Euclidean(2)])
    result = run(manifold, lambda *x: a * cost(*x), lambda *x: b * tie(*x), [disc])
    best = slsqp(
        lambda z: cost(z[:3], z[3:]),
        np.concatenate(result.point) + 0.05,
        eq=lambda z: [tie(z[:3], z[3:]), z[:3] @ z[:3] - 1],
        ineq=lambda z: -disc(z[:3], z[3:]),
    )
    assert result.converged and result.cost / a == pytest.approx(best, rel=1e-6)


def test_a_balanced_cut_reaches_its_semidefinite_bound(rng):
    edges = np.triu(rng.random((16, 16)) < 0.3, 1) * 1.0
    laplacian, x = (
        np.diag((edges + edges.T).sum(1)) - edges - edges.T,
        cp.Variable((15, 15), PSD=True),
    )
    basis = np.linalg.svd(np.ones((16, 1)))[0][:, 1:]
    gram = basis @ x @ basis.T
    best = cp.Problem(cp.Minimize(cp.trace(laplacian @ gram) / 4), [cp.diag(gram) == 1]).solve(
        "CLARABEL"
    )
    manifold = manifolds.Oblique(6, 16)
    result = run(manifold, lambda y: anp.sum((y @ laplacian) * y) / 4, lambda y: anp.sum(y, axis=1))
    assert result.converged and result.cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.Stiefel(4, 2),
        manifolds.Euclidean(4, 2),
        manifolds.Positive(4, 2),
        manifolds.ComplexCircle(4),
        manifolds.HermitianPositiveDefinite(3),
        manifolds.PoincareBall(3),
        manifolds.Symmetric(3),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_other_manifolds(manifold):
    np.random.seed(0)
    aim = manifold.random_point()

    def first(x):
        return anp.real(anp.ravel(x)[0])

    def cost(x):
        return anp.sum(anp.real((x - aim) * anp.conj(x - aim)))

    result = run(manifold, cost, lambda x: first(x) - 0.9 * first(aim), start=aim)
    assert result.converged and first(result.point) == pytest.approx(0.9 * first(aim))
    assert 1 - 1e-6 < result.cost / (0.1 * first(aim)) ** 2 < 30


def test_a_manifold_whose_points_are_tuples(rng):
    aim, manifold = gaussian(rng, (4, 3)), manifolds.FixedRankEmbedded(4, 3, 1)
    result = run(manifold, lambda u, s, v: -anp.sum((u * s) @ v * aim), lambda u, s, v: s - 2)
    assert result.converged and result.cost == pytest.approx(-2 * np.linalg.norm(aim, 2))


def test_costs_with_their_own_derivatives(rng):
    for problem in likelihood(positive(rng, 3)), fw.karcher_problem(stack(rng, 4, 3)):
        ours = solve(problem, fw.SpectrahedronOracle(diagonal=1))
        for oracle in None, fw.IntervalOracle(1e-3, 10):
            result = run(SPD(3), problem, lambda x: anp.diag(x) - 1, oracle=oracle)
            assert result.converged and result.cost == pytest.approx(ours.cost, rel=1e-7)
            found, expected = result.active["equalities"], ours.active["diagonal"]
            assert np.allclose(found.multiplier, expected.multiplier, atol=1e-5)


def test_a_singular_answer(rng):
    target = gaussian(rng, (8, 8))
    problem = by_autograd(SPD(8), lambda x: anp.sum((x - target) ** 2))
    best = solve(problem, fw.SpectrahedronOracle(diagonal=1))
    result = run(SPD(8), problem, lambda x: anp.diag(x) - 1)
    assert best.status is Status.SINGULAR
    assert result.converged and result.cost == pytest.approx(best.cost, rel=1e-6)


def test_a_penalty_of_the_set_counts():
    oracle, aim = fw.CvxpyOracle(penalty=cp.norm1), np.array([3.0, 0.2])
    manifold = manifolds.Euclidean(2)
    result = run(manifold, lambda v: anp.sum((v - aim) ** 2), lambda v: v @ v - 1, oracle=oracle)
    assert result.converged and result.cost == pytest.approx(5.04, rel=1e-6)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e6])
def test_a_vector_in_any_units(size):
    aim = size * np.array([3.0, -4.0, 0.0])
    result = run(
        manifolds.Euclidean(3), lambda v: anp.sum((v - aim) ** 2), None, lambda v: v @ v - size**2
    )
    assert result.converged and np.allclose(result.point / size, aim / size / 5, atol=1e-6)


@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_small_discs_far_from_the_origin(offset):
    plane, start = manifolds.Euclidean(2), np.full(2, offset)
    discs = [lambda v, c=c: anp.sum((v - offset - c) ** 2) - 1 for c in (0, 3)]
    result = run(plane, lambda v: v[0] - offset, None, discs[:1], start)
    assert result.converged and result.cost == pytest.approx(-1, abs=1e-8 * offset)
    assert not run(plane, lambda v: v[0] - offset, None, discs, start).converged


def test_constraints_that_the_manifold_implies():
    equalities = [lambda r: r.T @ r - np.eye(3), lambda r: r[2, 2] - 0.6]
    result = run(SO(3), lambda r: 3 - anp.trace(r), equalities)
    assert result.converged and result.cost == pytest.approx(0.8)
    assert result.active["equalities[1]"].multiplier == pytest.approx(2, rel=1e-5)


def test_a_start_where_an_idle_constraint_has_no_derivative():
    result = run(SO(3), lambda r: r[2, 2], None, lambda r: anp.arccos(r[2, 2]) - 0.5, np.eye(3))
    assert result.converged and result.cost == pytest.approx(np.cos(0.5))


def test_an_answer_at_the_origin():
    result = run(manifolds.Euclidean(3), lambda v: anp.sum((v + 1) ** 2), None, lambda v: -v)
    assert result.converged and np.abs(result.point).max() < 1e-9
    assert np.allclose(result.active["inequalities"].multiplier, 2)


def test_a_cost_that_falls_without_end():
    result = run(manifolds.Euclidean(2), lambda v: v[0], lambda v: v[1] - 1)
    assert result.status is Status.UNBOUNDED


def test_a_constraint_takes_one_pass_however_long():
    calls = []

    def constraint(v):
        calls.append(not isinstance(v, np.ndarray))
        return -v

    result = run(
        manifolds.Euclidean(500),
        lambda v: anp.sum((v - np.arange(-250, 250)) ** 2),
        None,
        constraint,
    )
    assert result.converged and max(sum(calls), result.gradient_evaluations) < 500


def test_limits_the_log_and_printing(capsys):
    arguments = manifolds.Sphere(3), lambda x: x[0], lambda x: x[1] - 0.5
    result = run(*arguments, max_iterations=2, log_verbosity=1, verbosity=2)
    assert result.status is Status.MAX_ITERATIONS and "Violation" in capsys.readouterr().out
    assert result.log["iterations"]["iteration"] == [0, 1, 2]
    assert result.log["iterations"]["violation"][-1] == result.violation
    assert run(*arguments, max_time=0).status is Status.MAX_TIME
    assert run(*arguments, max_cost_evaluations=20).status is Status.MAX_COST_EVALUATIONS


def test_bad_constraints():
    sphere = manifolds.Sphere(3)
    for function in pymanopt.function.numpy(sphere)(lambda x: x[0]), lambda x: x[0]:
        with pytest.raises(
            TypeError, match=r"inequalities\[0\] .* autograd.*\(function, gradient\)"
        ):
            AugmentedLagrangian(inequalities=[function])
    for function in lambda x: x[0] <= 0, lambda x: [x[0], x[1]], lambda x: 1j * x:
        with pytest.raises(TypeError, match="equalities must return a real number"):
            run(sphere, lambda x: x[0], function)
    assert run(sphere, lambda x: x[0], lambda x: anp.log(x[0] - 2)).status is Status.NON_FINITE


class Form:
    """Another origin and other units for a vector, and another scale for each function."""

    def __init__(self, name, size):
        rng = np.random.default_rng(size)
        self.shift = 10 ** rng.uniform(4, 6, size) * (name in ("origin", "all"))
        self.units, self.scales = (
            10 ** rng.uniform(-6, 6, (2, size)) if name in ("units", "all") else np.ones((2, size))
        )
        self.constant = 1e6 * (name == "all")

    def posed(self, x):
        return (np.asarray(x) + self.shift) * self.units

    def original(self, x):
        return x / self.units - self.shift

    def run(self, cost, equalities, inequalities, start, **options):
        def rows(function):
            if function is None:
                return None
            scales = self.scales[: np.size(function(np.asarray(start, float)))]
            return lambda x: scales * function(self.original(x))

        def raised(x):
            return cost(self.original(x)) + self.constant

        arguments = manifolds.Euclidean(len(start)), raised, rows(equalities), rows(inequalities)
        result = run(*arguments, self.posed(start), **options)
        self.again = lambda: run(*arguments, result.point, **options)
        return result, self.original(result.point)


forms = pytest.mark.parametrize("name", ["plain", "origin", "units", "all"])


@forms
class TestAnyOriginAndUnits:
    def test_limits_that_conflict(self, name):
        limits = [lambda x: x[0] - 5e6, lambda x: 5e6 + 1 - x[0]]
        result, _ = Form(name, 2).run(
            lambda x: x @ x, None, lambda x: anp.array([f(x) for f in limits]), [0, 1]
        )
        assert result.status is Status.INFEASIBLE and "The worst is inequalities" in str(result)

    def test_a_circle_in_map_coordinates(self, name):
        place = np.array([5e5, 4e6]) * (name == "plain")
        points = np.array([[1, 0], [0, 1.1], [-0.9, 0], [0, -1], [0.8, 0.8]]) + place

        def misses(x):
            return anp.sqrt(anp.sum((points - x[:2]) ** 2, axis=1)) - x[2]

        result, x = Form(name, 3).run(
            lambda x: anp.sum(misses(x) ** 2), lambda x: misses(x)[0], None, [*place + 0.3, 1.5]
        )
        assert result.converged and np.sum(misses(x) ** 2) == pytest.approx(0.0202050643, rel=1e-6)

    def test_a_start_at_a_maximum(self, name):
        result, x = Form(name, 2).run(
            lambda x: -(x[0] ** 2) - 2 * x[1] ** 2, None, lambda x: x @ x - 1, [0, 0]
        )
        assert result.converged and np.allclose(np.abs(x), [0, 1], atol=1e-5)

    def test_a_saddle_on_a_limit_that_does_not_press(self, name):
        result, x = Form(name, 2).run(
            lambda x: x[0] - x[1] ** 2,
            None,
            lambda x: anp.array([-x[0], x[1] * (x[1] - 1)]),
            [1, 0],
        )
        assert result.converged and np.allclose(x, [0, 1], atol=1e-6)

    def test_entries_of_unlike_sizes(self, name):
        result, x = Form(name, 2).run(
            lambda x: (x[0] / 1e-5 - 1) ** 2 + (x[1] - 3) ** 2, None, lambda x: x[1] - 2, [2e-5, 1]
        )
        assert result.converged and np.allclose(x, [1e-5, 2], rtol=1e-4, atol=0)

    @pytest.mark.parametrize("size", [2, 200])
    def test_a_constant_cost(self, name, size):
        def circles(x):
            return x[::2] ** 2 + x[1::2] ** 2 - 1

        form = Form(name, size)
        form.constant = 0
        result, x = form.run(lambda x: 0, circles, None, np.full(size, 0.3))
        assert result.converged and np.abs(circles(x)).max() < 1e-7

    @pytest.mark.parametrize("has_box", [False, True])
    @pytest.mark.parametrize("size", [6, 600])
    def test_the_nearest_point_of_a_simplex(self, name, size, has_box, rng):
        form, aim, total = Form(name, size), rng.normal(size=size), size / 10
        level = brentq(lambda t: np.maximum(aim - t, 0).sum() - total, -9, 9, xtol=1e-15)
        oracle = fw.BoxOracle(lower=form.posed(0)) if has_box else None
        result, x = form.run(
            lambda x: anp.sum((x - aim) ** 2),
            lambda x: anp.sum(x) - total,
            None if has_box else lambda x: -x,
            np.full(size, 0.3),
            oracle=oracle,
            log_verbosity=1,
        )
        assert result.converged and np.allclose(x, np.maximum(aim - level, 0), atol=1e-4)
        assert not has_box or (np.array(result.log["iterations"]["point"]) >= form.posed(0)).all()
        assert (again := form.again()).converged and again.iterations <= 2

    def test_many_discs(self, name, rng):
        slopes = rng.uniform(0.5, 2, (100, 2))
        result, x = Form(name, 200).run(
            lambda x: slopes.ravel() @ x,
            None,
            lambda x: x[::2] ** 2 + x[1::2] ** 2 - 1,
            [0.3] * 200,
        )
        best = -slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        assert result.converged and np.allclose(x, best.ravel(), atol=1e-4)

    def test_a_least_cost_of_zero_with_no_curvature(self, name):
        def cost(x):
            return (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6

        rows = np.array([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]])
        result, x = Form(name, 5).run(cost, lambda x: rows @ (x - 1), None, [10, 7, 2, -3, 0.8])
        assert result.converged and cost(x) < 1e-7

    def test_a_start_where_the_constraint_has_no_slope(self, name):
        result, x = Form(name, 2).run(lambda x: x[0] + x[1], lambda x: x @ x - 2, None, [0, 0])
        assert result.converged and np.allclose(x, -1, atol=1e-5)


def test_many_rotations_each_near_its_prior(rng):
    priors = Rotation.random(300, random_state=rng)
    turns = Rotation.from_rotvec(0.15 * rng.normal(size=(300, 3)))
    near, aims, limit = priors.as_matrix(), (priors * turns).as_matrix(), np.radians(10)
    result = run(
        SO(3, k=300),
        lambda r: anp.sum((r - aims) ** 2),
        None,
        lambda r: 1 + 2 * np.cos(limit) - anp.sum(near * r, axis=(1, 2)),
        near,
    )
    best = np.sum(4 - 4 * np.cos(np.maximum(turns.magnitude() - limit, 0)))
    assert result.converged and result.cost == pytest.approx(best, rel=1e-10)


class TestWrittenGradients:
    @staticmethod
    def nearest(form, size, gradient, as_problem=False):
        """The nearest point to (2, 1) on each of some circles."""
        manifold, aim = manifolds.Euclidean(size), np.tile([2.0, 1.0], size // 2)
        function = pymanopt.function.numpy(manifold)
        problem = pymanopt.Problem(
            manifold,
            function(lambda x: np.sum((form.original(x) - aim) ** 2)),
            euclidean_gradient=function(lambda x: 2 * (form.original(x) - aim) / form.units),
        )
        pairs = np.kron(np.eye(size // 2), [1, 1])
        circles = (
            lambda x: pairs @ form.original(x) ** 2 - 1,
            lambda x: pairs * gradient(form.original(x)) / form.units,
        )
        if as_problem:
            value, slopes = map(function, circles)
            circles = pymanopt.Problem(manifold, value, euclidean_gradient=slopes)
        result = run(manifold, problem, circles, start=form.posed(np.full(size, 0.5)))
        return result, np.abs(form.original(result.point) - aim / 5**0.5).max()

    @forms
    @pytest.mark.parametrize("size", [2, 80])
    def test_right_ones(self, name, size):
        result, error = self.nearest(Form(name, size), size, lambda x: 2 * x, name == "units")
        assert result.converged and error < 1e-5

    @pytest.mark.parametrize("name", ["plain", "all"])
    @pytest.mark.parametrize("size", [2, 80])
    def test_wrong_ones(self, name, size):
        result, _ = self.nearest(Form(name, size), size, lambda x: 2 * x + np.arange(size) % 2 / 4)
        assert not result.converged and "The gradient of equalities disagrees" in str(result)

    def test_a_riemannian_one_on_a_product(self):
        manifold = manifolds.Product([manifolds.Sphere(3), manifolds.Euclidean(1)])
        function, up = pymanopt.function.numpy(manifold), np.eye(3)[2]
        height = pymanopt.Problem(
            manifold,
            function(lambda u, v: u[2] - v[0]),
            riemannian_gradient=function(lambda u, v: [up - u[2] * u, -np.ones(1)]),
        )
        result = run(manifold, lambda u, v: 100 * (v[0] - 0.6) ** 2 - u[0], height)
        best = minimize(lambda v: 100 * (v[0] - 0.6) ** 2 - (1 - v[0] ** 2) ** 0.5, [0.6]).fun
        assert result.converged and result.cost == pytest.approx(best, rel=1e-8)

    def test_the_wrong_shape(self):
        with pytest.raises(ValueError, match=r"equalities has shape \(3, 2\).*\(2, 3\)"):
            run(manifolds.Euclidean(3), lambda x: x @ x, (lambda x: x[:2], lambda x: np.eye(3, 2)))


def test_a_start_whose_entry_has_all_but_vanished():
    start = np.array([[2, 1e-18]])
    result = run(
        manifolds.Positive(1, 2),
        lambda x: anp.sum((x - 1) ** 2),
        lambda x: x[0, 0] - 2,
        None,
        start,
    )
    assert result.converged and np.allclose(result.point, [2, 1])


def test_a_set_whose_face_leaves_no_way_to_the_constraint():
    sample, oracle = np.diag([1.0, 9.0]), fw.ConditionOracle(4)
    result = run(
        SPD(2), lambda x: anp.sum(sample * x), lambda x: anp.linalg.det(x) - 1, oracle=oracle
    )
    assert result.converged and result.cost == pytest.approx(2 + 9 / 2)


@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_a_cost_that_falls_without_end_along_a_parabola(kind):
    result = run(manifolds.Euclidean(2), lambda v: -v[0], **{kind: lambda v: v[0] ** 2 - v[1]})
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("size", [10, 70])
class TestFarFromTheStart:
    @pytest.mark.parametrize("upper", [None, 1e20])
    def test_a_cost_that_only_the_constraints_hold(self, size, upper):
        gains, space = np.linspace(0.01, 0.1, size), manifolds.Euclidean(size)
        box = fw.BoxOracle(0, upper)
        for limits, best in (
            ({"equalities": lambda x: anp.sum(x) - 1}, -0.1),
            ({"inequalities": lambda x: x @ x - 1}, -np.linalg.norm(gains)),
        ):
            result = run(space, lambda x: -gains @ x, oracle=box, **limits)
            assert result.converged and result.cost == pytest.approx(best, rel=1e-7)
            assert result.violation < 1e-12

    @pytest.mark.parametrize("unit", [1e-26, 1e-36])
    def test_an_answer_far_smaller_than_the_start(self, size, unit):
        gains, space = np.linspace(0.01, 0.1, size), manifolds.Euclidean(size)
        for cost, oracle, best in (
            (lambda x: anp.sum((x / unit) ** 2 / gains), None, 1 / gains.sum()),
            (lambda x: -gains @ x / unit, fw.BoxOracle(0), -0.1),
        ):
            result = run(
                space, cost, lambda x: anp.sum(x / unit) - 1, start=np.ones(size), oracle=oracle
            )
            assert result.converged and result.cost == pytest.approx(best, rel=1e-7)


def test_an_open_interval_does_not_draw_the_start_away():
    weights = np.diag([1.0, 2, 4])
    result = run(
        SPD(3),
        lambda x: -anp.linalg.slogdet(x)[1],
        inequalities=lambda x: anp.sum(weights * x) - 3,
        oracle=fw.IntervalOracle(1e-4),
    )
    assert result.converged and result.cost == pytest.approx(np.log(8), rel=1e-7)


@pytest.mark.parametrize("budget", [1.0, 1e6])
def test_a_portfolio_of_many_assets_with_a_limit_on_its_risk(budget, rng):
    factors, gains, x = rng.normal(0, 0.1, (70, 5)), rng.uniform(0.01, 0.1, 70), cp.Variable(70)
    risks = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, 70))
    limits = [cp.sum(x) == 1, x >= 0, cp.quad_form(x, risks) <= 0.005]
    best = cp.Problem(cp.Maximize(gains @ x), limits).solve("CLARABEL")
    result = run(
        manifolds.Euclidean(70),
        lambda x: -gains @ x,
        lambda x: anp.sum(x) - budget,
        [lambda x: -x, lambda x: x @ risks @ x - 0.005 * budget**2],
        np.full(70, budget / 70),
    )
    assert result.converged and -result.cost / budget == pytest.approx(best, rel=1e-6)
