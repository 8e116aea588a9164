import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
from helpers import by_autograd, gaussian, solve
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from scipy.spatial.transform import Rotation

from pymanopt_fw import AugmentedLagrangian, BallOracle, ProductOracle, Status, check_oracle
from pymanopt_fw.geometry.manifolds import frame_at, some_point

KINDS = {
    "symmetric": lambda k: m.SymmetricPositiveDefinite(3, k=k),
    "Hermitian": lambda k: m.HermitianPositiveDefinite(2, k=k),
    "SO(3)": lambda k: m.SpecialOrthogonalGroup(3, k=k),
    "SO(4)": lambda k: m.SpecialOrthogonalGroup(4, k=k),
    "Grassmann": lambda k: m.Grassmann(4, 2, k=k),
    "Positive": lambda k: m.Positive(2, 2, k=k),
    "Poincare": lambda k: m.PoincareBall(3, k=k),
}
RADII = np.array([0.2, 0, 0.7, np.inf, 0.05])


def posed(kind, rng, span=0):
    """A cost for each copy, whose target is 0.4 from its centre."""
    manifold = KINDS[kind](len(RADII))
    center = some_point(manifold)
    frame = frame_at(manifold, center)
    way = np.array([0.4 * v / np.linalg.norm(v) for v in frame.random_vector(rng)])

    def seen(x):
        return x @ anp.swapaxes(x, -1, -2) if kind == "Grassmann" else x

    target = seen(frame.geodesic(way)(1.0))
    weights = 10 ** rng.uniform(-span, span, target.shape)

    def cost(x, index=slice(None)):
        error = seen(x) - target[index]
        return anp.sum(weights[index] * anp.real(error * anp.conj(error)))

    return manifold, center, cost


@pytest.mark.parametrize("span", [0, 2], ids=["mild", "stiff"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_copy_ends_as_it_would_alone(kind, span, rng):
    (manifold, center, cost), single = posed(kind, rng, span), KINDS[kind](1)
    result = solve(by_autograd(manifold, cost), BallOracle(center, RADII), log_verbosity=1)
    assert result.converged and result.gap_bound is None
    for point in result.log["iterations"]["point"]:
        assert np.array_equal(point[1], center[1])
        distances = [np.linalg.norm(v) for v in frame_at(manifold, center).log(point)]
        assert (distances <= RADII + 1e-12).all()
    active, count = result.active["radius"], 0
    for i, radius in enumerate(RADII):
        oracle = BallOracle(center[i], radius) if radius < np.inf else None
        alone = solve(by_autograd(single, lambda x, i=i: cost(x, i)), oracle, center[i])
        assert alone.converged
        assert cost(result.point[i], i) == pytest.approx(alone.cost, abs=1e-7 * result.cost)
        rate = alone.active["radius"].multiplier if alone.active else 0
        assert active.multiplier[i] == pytest.approx(rate, rel=1e-3, abs=1e-6)
        count += bool(alone.active)
    assert active.number == count


@pytest.mark.parametrize("kind", KINDS)
def test_the_oracle_is_sound_and_multipliers_are_rates(kind, rng):
    manifold, center, cost = posed(kind, rng)
    radii, problem = np.minimum(RADII, 0.3), by_autograd(manifold, cost)
    assert check_oracle(BallOracle(center, radii), manifold, samples=3, verbosity=0)
    first, second = (solve(problem, BallOracle(center, radii + more)) for more in (0, 1e-6))
    rate = first.active["radius"].multiplier.sum()
    assert (first.cost - second.cost) / 1e-6 == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize("corrective", [False, True])
def test_the_bound_holds_at_every_iterate(corrective, rng):
    manifold, center, _ = posed("symmetric", rng)
    problem = by_autograd(
        manifold, lambda x: anp.sum(3 * x * x) - anp.sum(anp.linalg.slogdet(x)[1])
    )
    oracle = BallOracle(center, np.minimum(RADII, 0.3))
    log = solve(problem, oracle, corrective=corrective, log_verbosity=1).log["iterations"]
    errors = np.array(log["cost"]) - solve(problem, oracle).cost
    assert (errors <= np.array(log["gap_bound"]) + 1e-12).all() and log["gap_bound"][-1] < 1e-5


def test_a_free_copy_may_run_away():
    problem = by_autograd(
        m.SymmetricPositiveDefinite(2, k=2), lambda x: -anp.sum(anp.linalg.slogdet(x)[1])
    )
    assert solve(problem, BallOracle([np.eye(2)] * 2, [1, np.inf])).status is Status.UNBOUNDED


@pytest.mark.parametrize("corrective", [False, True])
@pytest.mark.parametrize("manifold", [m.Euclidean(3), m.Sphere(3), KINDS["symmetric"](2)], ids=str)
def test_a_radius_of_zero_is_one_point(manifold, corrective):
    center = some_point(manifold)
    problem = by_autograd(manifold, lambda x: anp.sum((x - 2) ** 2))
    result = solve(problem, BallOracle(center, 0), corrective=corrective)
    assert result.converged and result.active["radius"].multiplier > 0
    assert_allclose(result.point, center, atol=1e-15)


def pose_graph(k, seed):
    rng = np.random.default_rng(seed)
    truth = Rotation.random(k, random_state=rng)
    i, j = rng.integers(k, size=2 * k), rng.integers(k, size=2 * k)
    i, j = np.append(np.arange(k - 1), i[i != j]), np.append(np.arange(1, k), j[i != j])
    turns = truth[i].inv() * truth[j] * Rotation.from_rotvec(0.1 * rng.normal(size=(len(i), 3)))
    priors, turns = truth * Rotation.from_rotvec(0.15 * rng.normal(size=(k, 3))), turns.as_matrix()
    manifold = m.SpecialOrthogonalGroup(3, k=k)
    return by_autograd(manifold, lambda r: anp.sum((r[i] @ turns - r[j]) ** 2)), priors.as_matrix()


@pytest.mark.parametrize(("k", "seed", "least"), [(200, 0, 62.44757274), (1000, 1, 271.30321795)])
def test_a_pose_graph_by_both_optimizers(k, seed, least):
    (problem, priors), angle = pose_graph(k, seed), np.radians(10)
    result = solve(problem, BallOracle(priors, np.full(k, 2**0.5 * angle)), priors)
    assert result.converged and result.cost == pytest.approx(least, abs=1e-7)
    assert result.gradient_evaluations + result.hessian_evaluations < 150
    assert len(str(result)) < 300
    near = by_autograd(
        problem.manifold, lambda r: 1 + 2 * np.cos(angle) - anp.sum(priors * r, axis=(1, 2))
    )
    other = AugmentedLagrangian(inequalities=near, verbosity=0).run(problem, initial_point=priors)
    assert other.converged and other.cost == pytest.approx(least, abs=1e-7)


def test_as_a_factor_beside_a_free_vector(rng):
    manifold, center, cost = posed("SO(3)", rng)
    alone = solve(by_autograd(manifold, cost), oracle := BallOracle(center, RADII))
    problem = by_autograd(
        m.Product([manifold, m.Euclidean(5)]), lambda r, v: cost(r) + anp.sum((v - r[:, 0, 0]) ** 2)
    )
    result = solve(problem, ProductOracle([oracle, None]))
    assert result.converged and result.cost == pytest.approx(alone.cost, rel=1e-8)


@pytest.mark.parametrize("angle", [0, 1e-200, 1e-9, 1, 2.69, 3, np.pi - 1e-9, np.pi])
def test_exp_and_log_of_three_dimensions(angle, rng):
    skews = gaussian(rng, (6, 3, 3))
    skews = skews - skews.mT
    skews *= angle * 2**0.5 / np.linalg.norm(skews, axis=(1, 2), keepdims=True)
    skews[0] /= 3  # a copy that is nowhere near a half turn
    frame = frame_at(KINDS["SO(3)"](6), some_point(KINDS["SO(3)"](6)))
    end = frame.geodesic(skews)(1.0)
    assert_allclose(end, frame.point @ scipy.linalg.expm(skews), atol=1e-14)
    assert_allclose(frame.geodesic(frame.log(end))(1.0), end, atol=1e-14)
    assert angle == np.pi or np.abs(frame.log(end) - skews).max() < 1e-14


@pytest.mark.parametrize(
    ("radius", "message"),
    [
        ([1, 1], r"radius has shape \(2,\), but the manifold has k = 3"),
        ([1, -1, 1], r"radius\[1\] is -1"),
        ([1, np.nan, 1], r"radius\[1\] is nan"),
        ([[1, 1, 1]], r"has shape \(1, 3\)"),
        ([np.inf, 1, 3], r"radius\[2\] is 3, but the convexity radius"),
    ],
)
def test_bad_radii(radius, message):
    with pytest.raises(ValueError, match=message):
        BallOracle([np.eye(3)] * 3, radius).initial_point(KINDS["SO(3)"](3))


def test_a_violation_names_the_copy():
    point = Rotation.from_rotvec([[0, 0, 0], [0, 0, 1], [0, 0, 1]]).as_matrix()
    oracle, manifold = BallOracle([np.eye(3)] * 3, [1, 2, 1]), KINDS["SO(3)"](3)
    assert oracle.violation(manifold, point).startswith("its copy 2 is 1.41")
    assert oracle.violation(manifold, oracle.project(manifold, point)) is None
