"""BoxOracle and NonNegativeOracle, and sets on manifolds without a logarithm."""

import itertools

import autograd.numpy as anp
import numpy as np
import pytest
from helpers import by_autograd, positive, seeds, solve
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Grassmann, PoincareBall, Positive, Sphere, Stiefel
from scipy.optimize import Bounds, lsq_linear

from pymanopt_fw import BallOracle, BoxOracle, NonNegativeOracle, Status, Vertex, check_oracle


@pytest.mark.parametrize(
    ("manifold", "lower", "upper"),
    [
        (Euclidean(6), -0.3, 0.5),
        (Euclidean(6), 0, np.inf),
        (Euclidean(6), -1e30, 1e30),
        (Euclidean(6), [-np.inf, 0, 0, 1, -2, -np.inf], [0, np.inf, 1e-3, 2, 2, np.inf]),
        (Positive(6, 1), 0.1, 0.5),
        (Positive(6, 1), 1e-3, np.inf),
    ],
)
@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("unit", [1e-13, 1])
def test_a_box_matches_bounded_least_squares(manifold, lower, upper, spread, unit, rng):
    design, target = (
        rng.standard_normal((12, 6)) * np.logspace(0, spread, 6),
        3 * rng.standard_normal(12),
    )
    best = lsq_linear(design, target, (lower, upper), method="bvls", tol=1e-14)
    problem = by_autograd(
        manifold, lambda x: anp.sum((design @ anp.ravel(x) / unit - target) ** 2) / 2
    )
    lower, upper = unit * np.array(lower), unit * np.array(upper)
    result = solve(problem, BoxOracle(lower, upper), log_verbosity=1)
    log = result.log["iterations"]
    assert result.converged and result.cost == pytest.approx(best.cost, rel=1e-8)
    assert all(((lower <= x.ravel()) & (x.ravel() <= upper)).all() for x in log["point"])
    assert result.cost - best.cost <= result.gap_bound + 1e-12 < 1e-4
    if np.isfinite([lower, upper]).all():
        assert all(np.array(log["cost"]) - best.cost <= np.array(log["gap_bound"]) + 1e-12)


def test_a_fixed_entry_and_the_multipliers():
    problem = by_autograd(Euclidean(3), lambda x: anp.sum((x - np.array([5, -2, 0.5])) ** 2))
    result = solve(problem, BoxOracle([0, 1, 0], 1))
    assert_allclose(result.point, [1, 1, 0.5])
    assert_allclose(result.active["upper"].multiplier, [8, 0, 0])
    assert_allclose(result.active["lower"].multiplier, [0, 6, 0])


@pytest.mark.parametrize(
    ("manifold", "cost", "status"),
    [
        (Euclidean(2), lambda x: x[0] - x[1], Status.UNBOUNDED),
        (Positive(2, 1), lambda x: x[0, 0] + (x[1, 0] - 1) ** 2, Status.SINGULAR),
    ],
)
def test_leaving_through_an_open_side(manifold, cost, status):
    result = solve(by_autograd(manifold, cost), BoxOracle(0, None))
    assert result.status is status and result.iterations < 150


@given(seeds, st.booleans())
def test_a_boxs_vertex_is_the_best_corner(seed, curved):
    rng = np.random.default_rng(seed)
    lower, point, upper = np.sort(rng.lognormal(size=(3, 3, 1)), axis=0)
    manifold, gradient = Positive(3, 1) if curved else Euclidean(3, 1), rng.standard_normal((3, 1))
    vertex = BoxOracle(lower, upper)(manifold, point, gradient)
    corners = [vertex.point, *map(np.array, itertools.product(*zip(lower, upper, strict=True)))]
    gaps = [-manifold.inner_product(point, gradient, manifold.log(point, z)) for z in corners]
    assert gaps[0] == pytest.approx(max(gaps)) == vertex.gap_bound


@given(seeds, st.integers(2, 6))
def test_the_orthants_vertex_descends_and_its_bound_holds(seed, n):
    rng, manifold = np.random.default_rng(seed), Sphere(n)
    points = np.abs(rng.standard_normal((30, n))) ** 3
    point, *others = points / np.linalg.norm(points, axis=1, keepdims=True)
    gradient = manifold.projection(point, rng.standard_normal(n))
    vertex = NonNegativeOracle()(manifold, point, gradient)
    gap, best = (
        -gradient @ vertex.direction,
        max(-gradient @ manifold.log(point, z) for z in others),
    )
    assert vertex.point.min() >= 0 and gap > 0
    assert gap >= 2 / np.pi * best and vertex.gap_bound >= max(gap, best) - 1e-12


@pytest.mark.parametrize("condition", [10, 1e8])
def test_a_quadratic_form_on_the_orthant_matches_brute_force(condition, rng):
    form = positive(rng, 6, condition)
    minima = []
    for support in filter(any, itertools.product([False, True], repeat=6)):
        values, vectors = np.linalg.eigh(form[np.ix_(support, support)])
        minima += [values[0]] if abs(np.sign(vectors[:, 0]).sum()) == sum(support) else []
    result = solve(
        by_autograd(Sphere(6), lambda x: x @ form @ x), NonNegativeOracle(), log_verbosity=1
    )
    assert result.converged and np.abs(result.cost / np.array(minima) - 1).min() < 1e-6
    assert np.min(result.log["iterations"]["point"]) >= 0


BALLS = [
    (Grassmann(4, 2), np.eye(4, 2), np.linalg.qr(np.eye(4, 2) + 0.5 * np.eye(4, 2, -2) + 0.1).Q),
    (PoincareBall(3), np.array([0.5, 0, 0.1]), np.array([-0.2, 0.8, 0])),
    (PoincareBall(2, k=2), np.zeros((2, 2)), np.array([[0.9, 0], [0.1, 0.2]])),
    (Positive(2, 2), np.full((2, 2), 1e-9), 1e-9 * np.array([[3, 1], [0.2, 2]])),
]


@pytest.mark.parametrize(("manifold", "center", "target"), BALLS)
@pytest.mark.parametrize("corrective", [True, False])
def test_the_nearest_point_of_a_ball_is_on_the_geodesic(manifold, center, target, corrective):
    def cost(x):
        if isinstance(manifold, Positive):
            return anp.sum(anp.log(x / target) ** 2)
        if isinstance(manifold, Grassmann):
            return anp.sum(anp.arccos(anp.linalg.svd(target.T @ x, full_matrices=False)[1]) ** 2)
        rooms = (1 - anp.sum(x**2, axis=-1)) * (1 - np.sum(target**2, axis=-1))
        return anp.sum(anp.arccosh(1 + 2 * anp.sum((x - target) ** 2, axis=-1) / rooms) ** 2)

    result = solve(by_autograd(manifold, cost), BallOracle(center, 0.4), corrective=corrective)
    assert result.converged and (result.gap_bound is None) == isinstance(manifold, Grassmann)
    assert result.cost == pytest.approx((manifold.dist(center, target) - 0.4) ** 2, rel=1e-6)
    assert manifold.dist(center, result.point) <= 0.4 + 1e-12
    assert result.active["radius"].multiplier == pytest.approx(2 * result.cost**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("oracle", "manifold"),
    [
        (BoxOracle(-1, [1, 2]), Euclidean(3, 2)),
        (BoxOracle(0.5, 4), Positive(2, 2, k=2)),
        (BoxOracle(0, None), Euclidean(3)),
        (BoxOracle(None, 1), Positive(2, 1)),
        (NonNegativeOracle(), Sphere(4)),
        (NonNegativeOracle(), Sphere(2, 2)),
        *[(BallOracle(center, 0.7), manifold) for manifold, center, _ in BALLS],
    ],
    ids=lambda value: type(value).__name__,
)
def test_they_pass_the_checker(oracle, manifold):
    assert check_oracle(oracle, manifold, samples=4)


def test_without_a_logarithm_an_oracle_is_told_to_give_a_direction():
    manifold = Stiefel(3, 2)
    problem = by_autograd(manifold, lambda x: -x[0, 0] - 2 * x[1, 1])

    def oracle(manifold, point, gradient):
        direction = -gradient / (np.linalg.norm(gradient) or 1)
        return Vertex(manifold.exp(point, direction), direction)

    with pytest.raises(ValueError, match=r"no logarithm.*Vertex\(point, direction\)"):
        solve(problem, lambda *arguments: oracle(*arguments).point)
    result = solve(problem, oracle)
    assert result.converged and result.cost == pytest.approx(-3)


@pytest.mark.parametrize(
    ("manifold", "make", "message"),
    [
        (Euclidean(2), lambda: BoxOracle([0, 2], 1), r"lower exceeds upper at entry \[1\]"),
        (Euclidean(2), lambda: BoxOracle([0, 0], [1, 1, 1]), "Make the sizes agree"),
        (Euclidean(2), lambda: BoxOracle([0, 0, 0], 1), r"lower has shape \(3,\)"),
        (Euclidean(2), lambda: BoxOracle(np.nan, 1), "lower holds NaN"),
        (Positive(2, 1), lambda: BoxOracle(-1, 0), "Make upper positive"),
        (Sphere(2), lambda: BoxOracle(0, 1), "needs a Euclidean or Positive"),
        (Euclidean(2), NonNegativeOracle, "needs a Sphere"),
        (Grassmann(3, 1), lambda: BallOracle(np.eye(3, 1), 0.8), "convexity radius here is 0.785"),
    ],
)
def test_bad_arguments(manifold, make, message):
    with pytest.raises(ValueError, match=message):
        solve(by_autograd(manifold, lambda x: anp.sum(x)), make())


PAIRS = [(0, None), (None, 1), (0, 1)]


@pytest.mark.parametrize(
    ("oracle", "low", "high"),
    [
        (BoxOracle([0, None, 0], [None, 1, 1]), [0, -9, 0], [9, 1, 1]),
        (BoxOracle(*np.array(PAIRS).T), [0, -9, 0], [9, 1, 1]),
        (BoxOracle(PAIRS), [0, -9, 0], [9, 1, 1]),
        (BoxOracle(tuple(PAIRS)), [0, -9, 0], [9, 1, 1]),
        (BoxOracle(iter(PAIRS)), [0, -9, 0], [9, 1, 1]),
        (BoxOracle(Bounds([0, -np.inf, 0], [np.inf, 1, 1])), [0, -9, 0], [9, 1, 1]),
        (BoxOracle(Bounds(0, 1)), 0, 1),
        (BoxOracle(lower=0), 0, 9),
        (BoxOracle([0, 1, 2]), [0, 1, 2], 9),
        (BoxOracle(upper=1), -9, 1),
        (BoxOracle(), -9, 9),
    ],
)
def test_scipys_ways_to_give_limits(oracle, low, high):
    manifold = Euclidean(3)
    for target, expected in (-9, low), (9, high):
        problem = by_autograd(manifold, lambda x, target=target: anp.sum((x - target) ** 2))
        assert_allclose(solve(problem, oracle).point, expected, atol=1e-6)


def test_a_lower_limit_with_two_columns_is_not_taken_for_pairs():
    rows = [(0, 1), (2, 3)]
    for oracle in (
        BoxOracle(rows, None),
        BoxOracle(rows, upper=None),
        BoxOracle(lower=rows),
        BoxOracle(np.array(rows)),
    ):
        assert np.array_equal(oracle.project(Euclidean(2, 2), np.full((2, 2), -9)), rows)
        with pytest.raises(ValueError, match="list of tuples"):
            oracle.initial_point(Euclidean(2))


@pytest.mark.parametrize("limits", [(Bounds(0, 1), 2), (Bounds(0, 1), None), (0, Bounds(0, 1))])
def test_bounds_must_come_alone(limits):
    with pytest.raises(ValueError, match="Pass it alone"):
        BoxOracle(*limits)


def test_a_lone_pair_is_ambiguous():
    with pytest.raises(ValueError, match=r"BoxOracle\(low, high\)"):
        BoxOracle((0, 1))
