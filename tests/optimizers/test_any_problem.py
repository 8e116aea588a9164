"""Whatever Pymanopt's own optimizers take, ours take too."""

import warnings

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pymanopt
import pytest
from helpers import by_autograd, by_hand, positive, solve, symmetric
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from pymanopt_fw import (
    LBFGS,
    BarzilaiBorwein,
    FrankWolfe,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
)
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


def fit(manifold, seed=1):
    """A cost that is zero at a point of the manifold, not far from the default start."""

    def embedded(*point):
        if len(point) == 3:
            return (point[0] * point[1]) @ point[2]
        return point[0] @ anp.conj(point[0]).T if isinstance(manifold, QUOTIENTS) else point[0]

    state, start = np.random.get_state(), some_point(manifold)
    np.random.seed(seed)
    target = manifold.retraction(start, 0.4 * manifold.random_tangent_vector(start))
    np.random.set_state(state)
    target = embedded(*target) if isinstance(target, tuple) else embedded(target)

    def cost(*point):
        error = embedded(*point) - target
        return anp.sum(anp.real(error * anp.conj(error)))

    return cost


def test_the_list_holds_every_manifold():
    assert {type(manifold).__name__ for manifold in MANIFOLDS} == set(m.__all__) - {"Product"}


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda manifold: type(manifold).__name__)
class TestEveryManifold:
    @pytest.mark.parametrize("kind", [LBFGS, BarzilaiBorwein])
    def test_without_constraints(self, manifold, kind):
        problem = by_autograd(manifold, fit(manifold))
        assert kind(verbosity=0).run(problem, initial_point=some_point(manifold)).cost < 1e-10

    @pytest.mark.parametrize("has_start", [True, False])
    def test_with_no_oracle(self, manifold, has_start):
        """Two targets, so that the least cost is not zero."""
        first, second = fit(manifold), fit(manifold, seed=2)
        problem = by_autograd(manifold, lambda *x: first(*x) + 2 * second(*x))
        start = some_point(manifold)
        ours = FrankWolfe(verbosity=0).run(problem, initial_point=start if has_start else None)
        assert ours.converged and ours.gap_bound is None and not ours.active
        with warnings.catch_warnings(action="ignore"):  # Elliptope's own
            # PoincareBall has no transport.
            kind = SteepestDescent if isinstance(manifold, m.PoincareBall) else ConjugateGradient
            theirs = kind(verbosity=0).run(problem, initial_point=start)
        is_sound = not isinstance(manifold, m.UnitaryGroup)  # Pymanopt's gradient is wrong there
        assert theirs.cost * (1 - 1e-6) * is_sound <= ours.cost <= theirs.cost * (1 + 1e-8)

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


def test_the_leading_eigenvector_with_no_oracle(rng):
    matrix = rng.standard_normal((128, 128))
    matrix = matrix + matrix.T
    result = FrankWolfe(verbosity=0).run(by_autograd(m.Sphere(128), lambda x: -x @ matrix @ x))
    assert result.converged and "none proved" in str(result)
    assert result.cost == pytest.approx(-np.linalg.eigvalsh(matrix)[-1], rel=1e-12)


@pytest.mark.parametrize("unit", [1e-26, 1, 1e6])
@pytest.mark.parametrize("is_factor", [False, True])
def test_the_nearest_matrix_of_a_fixed_rank_in_any_unit(is_factor, unit, rng):
    target = unit * positive(rng, 8, 100)
    if is_factor:
        problem = by_autograd(m.PSDFixedRank(8, 2), lambda y: anp.sum((y @ y.T - target) ** 2))
    else:
        problem = by_autograd(
            m.FixedRankEmbedded(8, 8, 2), lambda u, s, v: anp.sum((u * s @ v - target) ** 2)
        )
    result = FrankWolfe(verbosity=0).run(problem)
    assert result.converged
    assert result.cost == pytest.approx(sum(np.linalg.eigvalsh(target)[:-2] ** 2), rel=1e-8, abs=0)


@pytest.mark.parametrize("manifold", [m.Elliptope(30, 8), m.Oblique(8, 30)], ids=str)
def test_a_cut_on_unit_vectors_reaches_the_semidefinite_optimum(manifold, rng):
    """Its factor loses rank on the way, where Pymanopt's own projection warns and overflows."""
    weights = symmetric(rng.standard_normal((30, 30)))
    is_rows = isinstance(manifold, m.Elliptope)
    problem = by_autograd(manifold, lambda y: anp.sum(weights * (y @ y.T if is_rows else y.T @ y)))
    whole = by_autograd(m.SymmetricPositiveDefinite(30), lambda x: anp.sum(weights * x))
    least = solve(whole, SpectrahedronOracle(diagonal=1)).cost
    for optimizer in FrankWolfe(verbosity=0), LBFGS(verbosity=0):
        result = optimizer.run(problem, initial_point=some_point(manifold))
        assert result.cost == pytest.approx(least, rel=1e-7)


def test_a_free_oblique_factor_that_barely_moves():
    """Pymanopt's logarithm is NaN between columns that are equal but for rounding."""
    problem = by_autograd(
        m.Product([PLANE, m.Oblique(3, 20)]), lambda x, y: anp.trace(x) + y[0, 0] * y[1, 1]
    )
    for corrective in True, False:
        result = solve(problem, ProductOracle([IntervalOracle(1, 2), None]), corrective=corrective)
        assert result.cost == pytest.approx(1, abs=1e-6)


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
