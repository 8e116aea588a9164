import numpy as np
import pytest
import scipy.linalg
from helpers import distance, positive, stack, symmetric
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    Euclidean,
    HermitianPositiveDefinite,
    Product,
    SpecialOrthogonalGroup,
    Sphere,
    SymmetricPositiveDefinite,
)
from scipy.stats import special_ortho_group

from pymanopt_fw.geometry.frame import Frame
from pymanopt_fw.geometry.manifolds import frame_at, some_point
from pymanopt_fw.geometry.matrices import gram_log, invert_lower, svd

MANIFOLDS = [
    SymmetricPositiveDefinite(4),
    HermitianPositiveDefinite(3, k=2),
    SpecialOrthogonalGroup(5),
    SpecialOrthogonalGroup(3, k=2),
    Sphere(4),
    Euclidean(2, 3),
    Product([Sphere(3), SymmetricPositiveDefinite(2)]),
]


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
@pytest.mark.parametrize("length", [0.02, 1.0])
def test_frames_agree_with_pymanopt_where_it_is_sound(manifold, length, rng):
    point = some_point(manifold)
    frame = frame_at(manifold, point)
    vector = frame.random_vector(rng)
    vector = vector * (length / frame.norm(vector))
    assert manifold.norm(point, frame.tangent(vector)) == pytest.approx(length)
    theirs = manifold.exp(point, frame.tangent(vector))
    for end in theirs, frame.geodesic(vector)(1.0), frame.retraction(vector)(1.0):
        assert frame.norm(frame.log(end) - vector) < 1e-10


def test_log_is_accurate_at_condition_1e10(rng):
    for _ in range(20):
        a, b = stack(rng, 2, 5, 1e10)
        frame = frame_at(SymmetricPositiveDefinite(5), a)
        assert frame.norm(frame.log(b)) == pytest.approx(distance(a, b), rel=1e-6)


@pytest.mark.parametrize("short", [0, 1e-9, 1e-3])
@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_log_of_a_half_turn_is_real(n, short, rng):
    basis = special_ortho_group.rvs(n, random_state=rng)
    generator = np.zeros((n, n))
    generator[range(1, n, 2), range(0, n - 1, 2)] = np.pi - short
    turn = basis @ scipy.linalg.expm(generator - generator.T) @ basis.T
    identities = np.stack([np.eye(n)] * 2)
    log = frame_at(SpecialOrthogonalGroup(n, k=2), identities).log(np.stack([turn, np.eye(n)]))
    assert log.dtype == float
    assert_allclose(scipy.linalg.expm(log), [turn, np.eye(n)], atol=1e-12)


@pytest.mark.parametrize("count", [1, 8])
def test_triangular_inverse_ignores_row_scales(count, rng):
    factors, scales = np.linalg.cholesky(stack(rng, count, 6, 100, True)), np.logspace(-20, 20, 6)
    assert_allclose(
        invert_lower(scales[:, None] * factors) * scales, np.linalg.inv(factors), atol=1e-12
    )


def test_svd_survives_a_driver_that_does_not_converge(rng, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    matrices = rng.standard_normal((2, 3, 5))
    left, singular, right = svd(matrices)
    assert_allclose((left * singular[:, None]) @ right, matrices, atol=1e-14)


def test_a_subclass_with_its_own_metric_keeps_it(rng):
    class Weighted(SymmetricPositiveDefinite):
        def inner_product(self, point, a, b):
            return 7 * super().inner_product(point, a, b)

    frame = frame_at(Weighted(2), np.eye(2))
    vector = symmetric(positive(rng, 2))
    assert type(frame) is Frame
    assert frame.inner(vector, vector) == pytest.approx(7 * np.sum(vector**2))


def test_an_eigenvalue_that_rounds_to_zero_keeps_a_logarithm():
    values = np.linalg.eigvalsh(gram_log(np.array([[2.0, 0], [0, 0]])))
    assert values[0] < -60 and values[1] == pytest.approx(np.log(4))
