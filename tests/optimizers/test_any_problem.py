"""Whatever Pymanopt's own optimizers take, ours take too."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pymanopt
import pytest
from helpers import by_autograd, by_hand, positive, solve
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient

from pymanopt_fw import LBFGS, BarzilaiBorwein, FrankWolfe, IntervalOracle, ProductOracle
from pymanopt_fw.geometry.manifolds import some_point

PLANE = m.SymmetricPositiveDefinite(2)
AXIS = np.array([[1.0], [2], [0], [-2]]) / 3
MANIFOLDS = [
    m.ComplexCircle(3),
    m.ComplexEuclidean(2, 2),
    m.ComplexGrassmann(4, 2),
    m.Elliptope(4, 2),
    m.Euclidean(2, 3),
    m.FixedRankEmbedded(4, 3, 2),
    m.Grassmann(4, 2),
    m.HermitianPositiveDefinite(2),
    m.Oblique(3, 2),
    m.PSDFixedRank(4, 2),
    m.PSDFixedRankComplex(4, 2),
    m.PoincareBall(3),
    m.Positive(2, 2),
    m.SkewSymmetric(3),
    m.SpecialHermitianPositiveDefinite(2),
    m.SpecialOrthogonalGroup(3),
    m.Sphere(4),
    m.SphereSubspaceComplementIntersection(AXIS),
    m.SphereSubspaceIntersection(np.eye(4, 3)),
    m.Stiefel(4, 2),
    m.Symmetric(3),
    m.SymmetricPositiveDefinite(2),
    m.UnitaryGroup(2),
]
QUOTIENTS = m.Grassmann, m.ComplexGrassmann, m.Elliptope, m.PSDFixedRank, m.PSDFixedRankComplex


def fit(manifold):
    """A cost that is zero at a point of the manifold, not far from the default start."""

    def embedded(*point):
        if len(point) == 3:
            return (point[0] * point[1]) @ point[2]
        return point[0] @ anp.conj(point[0]).T if isinstance(manifold, QUOTIENTS) else point[0]

    state, start = np.random.get_state(), some_point(manifold)
    np.random.seed(1)
    target = manifold.retraction(start, 0.4 * manifold.random_tangent_vector(start))
    np.random.set_state(state)
    target = embedded(*target) if isinstance(target, tuple) else embedded(target)

    def cost(*point):
        error = embedded(*point) - target
        return anp.sum(anp.real(error * anp.conj(error)))

    return cost


def test_the_list_holds_every_manifold():
    assert {type(manifold).__name__ for manifold in MANIFOLDS} == set(m.__all__) - {"Product"}


@pytest.mark.filterwarnings("ignore:Input .a. has an eigenvalue pair")  # Elliptope's own
@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda manifold: type(manifold).__name__)
class TestEveryManifold:
    @pytest.mark.parametrize("kind", [LBFGS, BarzilaiBorwein])
    def test_without_constraints(self, manifold, kind):
        problem = by_autograd(manifold, fit(manifold))
        assert kind(verbosity=0).run(problem, initial_point=some_point(manifold)).cost < 1e-10

    @pytest.mark.parametrize("corrective", [True, False])
    def test_as_a_free_factor(self, manifold, corrective):
        cost = fit(manifold)
        problem = by_autograd(
            m.Product([PLANE, manifold]), lambda *x: anp.trace(x[0]) - 2 + cost(*x[1:])
        )
        oracle = ProductOracle([IntervalOracle(1, 2), None])
        plain = {"corrective": False, "min_gap": 1e-3}
        start = None if corrective else [np.eye(2), some_point(manifold)]
        result = solve(problem, oracle, start, **({} if corrective else plain))
        assert result.converged and abs(result.cost) < (1e-12 if corrective else 1e-4)


OPTIMIZERS = [
    LBFGS(verbosity=0),
    BarzilaiBorwein(verbosity=0),
    FrankWolfe(IntervalOracle(0.1, 10), verbosity=0),
]


@pytest.mark.parametrize("optimizer", OPTIMIZERS, ids=str)
@pytest.mark.parametrize("wrap", [pd.DataFrame, np.ndarray.tolist, np.asmatrix])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_gradient_in_any_container(optimizer, wrap, rng):
    target = positive(rng, 2, 3)
    problem = by_hand(PLANE, lambda x: np.sum((x - target) ** 2), lambda x: wrap(2 * (x - target)))
    result = optimizer.run(problem, initial_point=np.eye(2), reuse_line_searcher=True)
    assert type(result.point) is np.ndarray
    assert_allclose(result.point, target, atol=1e-5)


@pytest.mark.parametrize("optimizer", OPTIMIZERS, ids=str)
def test_a_gradient_of_the_wrong_shape(optimizer):
    with pytest.raises(ValueError, match=r"derivative has shape \(2,\)"):
        optimizer.run(by_hand(PLANE, np.trace, np.diag), initial_point=np.eye(2))


class Diagonal(m.SymmetricPositiveDefinite):
    def projection(self, point, vector):
        return np.diag(np.diag(vector))


def test_a_subclass_that_is_a_smaller_manifold_is_kept_to():
    target, start = np.array([[2.0, 1], [1, 3]]), np.eye(2)
    problem = by_autograd(Diagonal(2), lambda x: anp.sum((x - target) ** 2))
    for optimizer in ConjugateGradient(verbosity=0), *OPTIMIZERS[:2]:
        result = optimizer.run(problem, initial_point=start)
        assert_allclose(result.point, np.diag([2, 3]), atol=1e-5)
    with pytest.raises(ValueError, match="IntervalOracle needs"):
        solve(problem, IntervalOracle(1, 4), start)


@pytest.mark.parametrize("kind", [LBFGS, BarzilaiBorwein])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_problems_preconditioner_is_used(kind, scale, rng):
    weights, manifold = np.geomspace(1, 1e8, 60), m.Euclidean(60)
    rough = scale * weights * rng.uniform(1, 2, 60)
    cost = pymanopt.function.autograd(manifold)(lambda x: anp.sum(weights * (x - 1) ** 2))
    problem = pymanopt.Problem(manifold, cost, preconditioner=lambda x, v: v / rough)
    result = kind(verbosity=0).run(problem, initial_point=np.zeros(60))
    assert result.iterations < 40
    assert_allclose(result.point, 1, atol=1e-6)
