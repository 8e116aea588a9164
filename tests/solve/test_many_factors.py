"""A product of many factors takes no more calls than one of few, and says no more."""

import autograd.numpy as anp
import numpy as np
import pytest
from helpers import by_autograd, by_hand, gaussian, solve, symmetric
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, Sphere
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD

from pymanopt_fw import (
    BallOracle,
    FrankWolfe,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
    Status,
)

ORACLES = {
    "correlations": lambda: SpectrahedronOracle(0.1, diagonal=1),
    "floor": lambda: IntervalOracle(0.3),
    "singular": IntervalOracle,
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


@pytest.mark.parametrize("kind", ORACLES)
def test_the_calls_do_not_grow_with_the_factors(kind):
    calls = []
    for k in 10, 50:
        product, copies = chain(k)
        result = solve(product, ProductOracle([ORACLES[kind]()] * k))
        assert result.converged and len(str(result)) < 600
        assert result.cost == pytest.approx(solve(copies, ORACLES[kind]()).cost, rel=1e-7)
        calls.append(product.calls)
    assert all(calls[1][name] < 2 * calls[0][name] for name in ("cost", "gradient"))


def test_max_time_holds_throughout(monkeypatch):
    """The clock ticks once for each call."""
    problem = chain(60)[0]
    clock = type("Clock", (), {"time": staticmethod(lambda: problem.calls.total() / 20)})
    monkeypatch.setattr("pymanopt_fw.inputs.clock.time", clock)
    result = solve(problem, ProductOracle([ORACLES["correlations"]()] * 60), max_time=2)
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
