"""A product of many factors takes no more calls than one of few, and says no more."""

import operator

import autograd.numpy as anp
import numpy as np
import pytest
from helpers import by_autograd, by_hand, gaussian, solve, spectral, symmetric
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup, Sphere
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD
from scipy.spatial.transform import Rotation

from pymanopt_fw import (
    BallOracle,
    BoxOracle,
    ConditionOracle,
    FrankWolfe,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
    Status,
)
from pymanopt_fw.geometry.manifolds import some_point

ORACLES = {
    "correlations": lambda: SpectrahedronOracle(0.1, diagonal=1),
    "floor": lambda: IntervalOracle(0.3),
    "singular": IntervalOracle,
    "condition": lambda: ConditionOracle(5),
}


def chain(k, slips=1.0):
    """Weighted squares, with each factor tied to the next: as a product, and as copies."""
    rng = np.random.default_rng(0)
    targets = symmetric(gaussian(rng, (k, 3, 3))) + np.eye(3)
    weights = symmetric(10 ** rng.uniform(-1, 1, (k, 3, 3)))

    def cost(x):
        return np.sum(weights * (x - targets) ** 2) + np.sum(np.diff(x, axis=0) ** 2) / 4

    def gradient(x):
        ties = np.diff(x, 2, axis=0, prepend=x[:1], append=x[-1:])
        return (2 * weights * (x - targets) - ties / 2) * np.reshape(slips, (-1, 1, 1))

    product = by_hand(
        Product([SPD(3)] * k), lambda *x: cost(np.array(x)), lambda *x: list(gradient(np.array(x)))
    )
    return product, by_hand(SPD(3, k=k), cost, gradient)


def unlike(k):
    """Each factor has a diagonal of its own, so none are solved as copies."""
    return ProductOracle([SpectrahedronOracle(0.1, diagonal=1 + i / 1e12) for i in range(k)])


@pytest.mark.parametrize("kind", [*ORACLES, "unlike"])
def test_the_calls_do_not_grow_with_the_factors(kind):
    calls, oracle = [], ORACLES.get(kind, ORACLES["correlations"])
    for k in (10, 100) if kind in ORACLES else (10, 40):
        product, copies = chain(k)
        oracles = ProductOracle([oracle() for _ in range(k)]) if kind in ORACLES else unlike(k)
        result = solve(product, oracles)
        assert result.converged and len(str(result)) < 600
        assert result.cost == pytest.approx(solve(copies, oracle()).cost, rel=1e-7)
        assert result.gradient_evaluations == product.calls["gradient"]
        calls.append(product.calls)
    assert all(calls[1][name] < 2 * calls[0][name] for name in ("cost", "gradient"))


@pytest.mark.parametrize("has_start", [False, True])
def test_like_factors_end_as_they_would_alone(has_start, rng):
    turns = Rotation.random(6, random_state=rng).as_matrix()
    kinds = [
        lambda i: (SPD(2), IntervalOracle(0.5 + i / 10, np.diag([2, 3 + i]))),
        lambda i: (SPD(2), SpectrahedronOracle(0.1 + i / 20, trace=2)),
        lambda i: (SpecialOrthogonalGroup(3), BallOracle(turns[i], i / 5)),
        lambda i: (Euclidean(2), BoxOracle([0, -i], 1)),
        lambda i: (Euclidean(3), None),
        lambda i: (Sphere(3), None),
    ]
    factors, oracles = zip(*(kind(i) for i in range(6) for kind in kinds), strict=True)
    targets = [2 * gaussian(rng, some_point(factor).shape) for factor in factors]
    costs = [lambda x, target=target: anp.sum((x - target) ** 2) for target in targets]
    problem = by_autograd(Product(factors), lambda *x: sum(map(operator.call, costs, x)))
    oracle, seen = ProductOracle(oracles), []
    start = oracle.initial_point(problem.manifold) if has_start else None
    result = solve(problem, oracle, start, callback=seen.append, log_verbosity=1)
    assert result.converged and len(seen) == result.iterations + 1
    for point in seen[1].point, result.log["iterations"]["point"][1]:
        assert oracle.violation(problem.manifold, point) is None
    active = {}
    for i, (factor, cost, own) in enumerate(zip(factors, costs, oracles, strict=True)):
        alone = solve(by_autograd(factor, cost), own)
        assert_allclose(result.point[i], alone.point, atol=1e-6)
        active |= {f"factor {i} {name}": each for name, each in alone.active.items()}
    assert list(result.active) == list(active)
    for ours, theirs in zip(result.active.values(), active.values(), strict=True):
        assert ours.number == theirs.number and type(ours.multiplier) is type(theirs.multiplier)
        assert_allclose(ours.multiplier, theirs.multiplier, atol=1e-4)


def test_a_factor_of_little_weight_among_like_ones_is_still_solved_for():
    weights, target = np.geomspace(1, 1e-14, 8), np.array([[2.0, 1], [1, 5]])
    problem = by_autograd(
        Product([SPD(2)] * 8),
        lambda *x: sum(w * anp.sum((y - target) ** 2) for w, y in zip(weights, x, strict=True)),
    )
    result = solve(problem, ProductOracle([IntervalOracle(1, 4)] * 8))
    assert result.converged
    assert_allclose(result.point, [spectral(lambda v: v.clip(1, 4), target)] * 8, atol=1e-6)


def test_faults_among_like_factors_name_the_users_own():
    problem, oracle = chain(8)[0], ProductOracle([IntervalOracle(1, 2)] * 8)
    with pytest.raises(ValueError, match="in factor 5, it is above"):
        solve(problem, oracle, [(1 + 2 * (i == 5)) * np.eye(3) for i in range(8)])
    problem = by_autograd(
        Product([Euclidean(2)] * 8), lambda *x: sum(y @ y for y in x[:-1]) - x[-1][1]
    )
    result = solve(problem, ProductOracle([BoxOracle(0)] * 8))
    assert result.status is Status.UNBOUNDED and "entry [1] of factor 7" in str(result)


def test_max_time_holds_throughout(monkeypatch):
    """The clock ticks once for each call."""
    problem = chain(60)[0]
    clock = type("Clock", (), {"time": staticmethod(lambda: problem.calls.total() / 20)})
    monkeypatch.setattr("pymanopt_fw.inputs.clock.time", clock)
    result = solve(problem, unlike(60), max_time=2)
    assert result.status is Status.MAX_TIME and problem.calls.total() < 70
    assert result.cost - result.gap_bound < solve(chain(60)[1], ORACLES["correlations"]()).cost


@pytest.mark.parametrize("slipped", [slice(None), 7], ids=["all", "one"])
def test_a_gradient_that_is_off_by_a_factor_is_found_among_many(slipped):
    slips, oracle = np.ones(12), ProductOracle([IntervalOracle(0.3)] * 12)
    slips[slipped] = 2
    with pytest.warns(RuntimeWarning, match="times the cost's"):
        result = solve(chain(12, slips)[0], oracle, max_iterations=200)
    assert result.converged
    assert result.cost == pytest.approx(solve(chain(12)[1], IntervalOracle(0.3)).cost, rel=1e-6)


def test_a_wrong_gradient_in_a_factor_of_little_weight_is_found():
    weights, target = np.append(np.ones(11), 1e-4), np.array([[2.0, 1], [1, 2]])
    problem = by_hand(
        Product([SPD(2)] * 12),
        lambda *x: weights @ np.sum((x - target) ** 2, axis=(1, 2)),
        lambda *x: [
            2 * w * (y - target + (w < 1) * np.eye(2)) for w, y in zip(weights, x, strict=True)
        ],
    )
    result = solve(problem, ProductOracle([IntervalOracle(0.5, 4)] * 12))
    assert not result.converged and "gradient disagrees" in str(result)


def test_a_saddle_in_a_factor_of_little_weight_is_left():
    stiff = np.geomspace(1, 100, 40)
    problem = by_autograd(
        Product([Sphere(40), Sphere(3)]), lambda x, y: 1e6 * (stiff - 1) @ x**2 - anp.sum(y[0] ** 2)
    )
    result = FrankWolfe(verbosity=0).run(problem, initial_point=[np.eye(40)[0], np.eye(3)[1]])
    assert result.converged
    assert_allclose(result.cost, -1)


@pytest.mark.parametrize(
    "oracle", [IntervalOracle(), BallOracle(0, 1), ProductOracle([None] * 299)]
)
def test_errors_stay_short(oracle):
    with pytest.raises(ValueError, match="manifold") as caught:
        solve(chain(300)[0], oracle)
    assert len(str(caught.value)) < 500 and len(repr(oracle)) < 200
