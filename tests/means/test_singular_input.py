"""Means on a shared range, and barycenters of singular matrices."""

import dask.array
import numpy as np
import pytest
from helpers import adjoint, gaussian, positive, spectral, stack
from scipy.linalg import null_space

from pymanopt_fw import karcher_mean, wasserstein_barycenter
from pymanopt_fw.means.stacks import stack as stacks

both = pytest.mark.parametrize("mean", [karcher_mean, wasserstein_barycenter])
pytestmark = pytest.mark.usefixtures("kernel")


def embedded(basis, small):
    return basis @ small @ adjoint(basis)


def some_range(rng, n, rank, is_complex=False):
    return np.linalg.qr(gaussian(rng, (n, rank), is_complex)).Q


def referenced(rng, count=12, n=8):
    """Covariances after an average reference, and a basis of their range."""
    centring = np.eye(n) - 1 / n
    return centring @ stack(rng, count, n) @ centring, null_space(np.ones((1, n)))


def by_hand(mean, matrices, basis, **options):
    return embedded(basis, mean(embedded(adjoint(basis), matrices), **options))


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(stacks, "_READ_ONCE_BYTES", 0)
    monkeypatch.setattr(stacks, "_CHUNK_BYTES", 2**12)


@both
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 1e-5)])
@pytest.mark.parametrize("unit", [1, 1e-26])
def test_an_average_reference(mean, dtype, error, unit, rng):
    matrices, basis = referenced(rng)
    given, weights = (unit * matrices).astype(dtype), rng.uniform(0.1, 1, 12)
    with pytest.raises(ValueError, match='rank="auto"'):
        mean(given)
    best = by_hand(mean, matrices, basis, sample_weight=weights)
    for rank in "auto", 7:
        found = mean(given, rank=rank, sample_weight=weights) / unit
        np.testing.assert_allclose(found, best, atol=error)


@both
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("ranks", [(3, 3, 3, 3), (3, 5, 6, 1)])
def test_each_mean_of_a_batch_has_its_own_range(mean, ranks, is_complex, rng):
    bases = [some_range(rng, 6, rank, is_complex) for rank in ranks]
    spreads = 1.1, 1.1, 1.1, 1e4  # so that the last goes on alone
    smalls = [
        stack(rng, 5, r, spread, is_complex) for r, spread in zip(ranks, spreads, strict=True)
    ]
    matrices = np.array(list(map(embedded, bases, smalls)))
    best = list(map(embedded, bases, map(mean, smalls)))
    for given in matrices, dask.array.from_array(matrices, (2, 5, 6, 6)):
        np.testing.assert_allclose(mean(given, rank="auto"), best, atol=1e-6)
    results = mean(matrices, rank="auto", full_output=True)
    assert [each.rank for each in results] == [rank if rank < 6 else None for rank in ranks]
    np.testing.assert_allclose([each.point for each in results], best, atol=1e-6)


@both
@pytest.mark.parametrize("source", ["file", "Dask"])
def test_a_streamed_stack(mean, source, streamed, rng, tmp_path):
    matrices, basis = referenced(rng, 60)
    np.save(tmp_path / "stack.npy", matrices.astype(np.float32))
    given = np.load(tmp_path / "stack.npy", mmap_mode="r")
    given = dask.array.from_array(given, (25, 8, 8)) if source == "Dask" else given
    np.testing.assert_allclose(mean(given, rank="auto"), by_hand(mean, matrices, basis), atol=1e-5)


@pytest.mark.parametrize("rank", ["auto", 7])
def test_channels_in_mixed_units_and_a_dead_one(rank, rng):
    (matrices, basis), units = referenced(rng), 10.0 ** np.array([-13] * 3 + [-5] * 3 + [0, 3])
    scales, dead = np.outer(units, units), ((0, 0), (0, 1), (0, 1))
    found = karcher_mean(np.pad(matrices * scales, dead), rank=rank)
    assert not found[-1].any()
    best = by_hand(karcher_mean, matrices, basis)
    np.testing.assert_allclose(found[:-1, :-1] / scales, best, atol=1e-7)


@both
def test_a_whole_number_keeps_leading_directions(mean, rng):
    matrices = stack(rng, 6, 5)
    basis = np.linalg.eigh(matrices.mean(axis=0))[1][:, 3:]
    np.testing.assert_allclose(mean(matrices, rank=2), by_hand(mean, matrices, basis), atol=1e-7)
    for rank in "auto", 5:
        np.testing.assert_array_equal(mean(matrices, rank=rank), mean(matrices))


@both
def test_bounds_and_a_start_apply_on_the_range(mean, rng):
    matrices, basis = referenced(rng)
    floor = np.median(np.linalg.eigvalsh(mean(matrices, rank="auto")))
    found = mean(matrices, rank="auto", lower=floor)
    np.testing.assert_allclose(found, by_hand(mean, matrices, basis, lower=floor), atol=1e-6)
    np.testing.assert_allclose(mean(matrices, rank="auto", init=found, tol=9), found)


@both
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [1, 1e-12])
def test_ranges_that_differ_are_refused(mean, dtype, size, rng):
    matrices = referenced(rng, 200)[0]
    matrices[7] = size * embedded(some_range(rng, 8, 7), positive(rng, 7))
    with pytest.raises(ValueError, match="do not share a range"):
        mean(matrices.astype(dtype), rank="auto")
    weights = np.arange(200) != 7
    assert np.isfinite(mean(matrices.astype(dtype), rank="auto", sample_weight=weights)).all()


def test_a_stray_that_the_mean_hides_is_refused(rng):
    matrices, basis = referenced(rng, 3000)
    matrices[5] = embedded(basis + 0.01 * rng.normal(size=basis.shape), positive(rng, 7))
    with pytest.raises(ValueError, match=r"matrices\[5\].*do not share a range"):
        karcher_mean(matrices.astype(np.float32), rank="auto")


@pytest.mark.parametrize("rank", [0, 4, 1.5, True, "all"])
def test_a_bad_rank(rank, rng):
    with pytest.raises(ValueError, match="rank must be"):
        karcher_mean(stack(rng, 3, 3), rank=rank)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_barycenter_with_a_singular_input(is_complex, rng):
    turn = some_range(rng, 3, 3, True) if is_complex else np.eye(3)
    matrices = embedded(turn, np.array([np.diag([1.0, 1, 0]), np.diag([4.0, 1, 1])]))
    best = embedded(turn, np.diag([2.25, 1, 0.25]))
    np.testing.assert_allclose(wasserstein_barycenter(matrices), best, atol=1e-8)
    result = wasserstein_barycenter(matrices, lower=0.5, full_output=True)
    assert result.converged
    np.testing.assert_allclose(result.point, embedded(turn, np.diag([2.25, 1, 0.5])), atol=1e-6)
    with pytest.raises(ValueError, match="None of matrices that has any weight"):
        wasserstein_barycenter(matrices, sample_weight=[1, 0])


@pytest.mark.parametrize("form", ["single", "batch", "streamed", "float32"])
def test_a_barycenter_of_any_ranks_is_a_fixed_point(form, rng, request):
    factors = rng.normal(size=(40, 5, 5)) * (np.arange(5) < rng.integers(0, 5, (40, 1, 1)))
    factors[3] = rng.normal(size=(5, 5))
    given = matrices = factors @ factors.mT
    if form == "streamed":
        request.getfixturevalue("streamed")
        given = dask.array.from_array(matrices, (15, 5, 5))
    given = {"batch": [matrices, matrices], "float32": np.float32(matrices)}.get(form, given)
    found = wasserstein_barycenter(given).reshape(-1, 5, 5)[-1]
    left, values, _ = np.linalg.svd(spectral(np.sqrt, found) @ factors)
    fixed = np.mean(left * values[:, None] @ left.mT, axis=0)
    np.testing.assert_allclose(fixed, found, atol=1e-3 if form == "float32" else 1e-7)


def test_an_indefinite_input_is_still_refused():
    with pytest.raises(ValueError, match=r"matrices\[1\] is not positive definite"):
        wasserstein_barycenter([np.diag([1.0, 0]), [[1, 2], [2, 1]], np.eye(2)])
