"""Many means in one call."""

import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import adjoint, distance, gaussian, solve, spectral, stack, symmetric, within
from numpy.testing import assert_allclose
from pyriemann.geometry.mean import mean_riemann

from pymanopt_fw import (
    IntervalOracle,
    karcher_mean,
    karcher_problem,
    wasserstein_barycenter,
    wasserstein_problem,
)
from pymanopt_fw.means import calls, newton, task
from pymanopt_fw.means.stacks import batch

pytestmark = pytest.mark.usefixtures("kernel")
both = pytest.mark.parametrize("mean", [karcher_mean, wasserstein_barycenter])


def field(rng, *shape, n=3, complex_=False):
    trials = gaussian(rng, (*shape, n, n + 2), complex_)
    return symmetric(trials @ adjoint(trials))


def residuals(mean, matrices, points, weights=None):
    """Of the defining equations, for each mean."""
    weights = np.ones(matrices.shape[:-2]) if weights is None else weights
    weights = (weights / weights.sum(axis=-1, keepdims=True))[..., None, None]
    root, inverse = (spectral(f, points)[..., None, :, :] for f in (np.sqrt, lambda v: v**-0.5))
    if mean is karcher_mean:
        terms = spectral(np.log, inverse @ matrices @ inverse)
    else:
        terms = inverse @ spectral(np.sqrt, root @ matrices @ root) @ inverse - np.eye(3)
    return np.linalg.norm((weights * terms).sum(axis=-3), axis=(-2, -1))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(batch, "_BLOCK_BYTES", 4000)


@pytest.fixture
def fallbacks(monkeypatch):
    """A list that grows with each run of Frank-Wolfe."""
    made, run = [], task.solve_mean
    monkeypatch.setattr(task, "solve_mean", lambda *a, **k: made.append(1) or run(*a, **k))
    return made


@both
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("weight_shape", [None, (5,), (4, 9, 5)])
def test_each_mean_solves_its_own_equation(
    mean, complex_, weight_shape, rng, small_blocks, fallbacks
):
    matrices = field(rng, 4, 9, 5, complex_=complex_) * 10 ** rng.uniform(-26, 6, (4, 9, 1, 1, 1))
    weights = weight_shape and rng.random(weight_shape)
    before = matrices.copy()
    points = mean(matrices, sample_weight=weights)
    assert points.shape == (4, 9, 3, 3) and np.array_equal(points, adjoint(points))
    assert residuals(mean, matrices, points, weights).max() < 1e-8
    assert np.array_equal(matrices, before) and not fallbacks


def test_a_batch_matches_pyriemanns(rng):
    matrices = field(rng, 2, 3, 6, n=4)
    assert_allclose(karcher_mean(matrices), mean_riemann(matrices), atol=1e-6)


@both
def test_hard_means_among_easy_ones(mean, rng, fallbacks):
    matrices = field(rng, 40, 1) + 1e-3 * field(rng, 40, 4)
    matrices[[3, 17]] = stack(rng, 4, 3, 1e2), stack(rng, 4, 3, 1e3)
    matrices[29] = stack(rng, 4, 3, 1e7)
    for point, each in zip(mean(matrices), matrices, strict=True):
        assert distance(point, mean(each)) < 1e-6
    assert not fallbacks


@both
def test_frank_wolfe_finishes_what_newton_leaves(mean, rng, monkeypatch, fallbacks):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    matrices = np.array([stack(rng, 4, 3, 1e3) for _ in range(3)])
    assert residuals(mean, matrices, mean(matrices)).max() < 1e-8 and len(fallbacks) == 3
    assert residuals(mean, matrices[0], mean(matrices[0])) < 1e-8 and len(fallbacks) == 4


@both
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_shared_start(mean, scale, rng):
    matrices = field(rng, 5, 4)
    assert residuals(mean, matrices, mean(matrices, init=scale * np.eye(3))).max() < 1e-8


@both
def test_shapes_at_the_edges(mean, rng, monkeypatch):
    matrices = field(rng, 3, 4)
    assert mean(matrices[:0]).shape == (0, 3, 3)
    assert np.array_equal(mean(matrices[:, :1]), matrices[:, 0])
    assert_allclose(mean(matrices[None, :1]), mean(matrices[0])[None, None])
    monkeypatch.setattr(batch, "_BLOCK_BYTES", 1)  # each stack is larger than a block
    monkeypatch.setattr(batch, "_TASK_BYTES", 1)
    for source in matrices, dask.array.from_array(matrices, 2):
        assert residuals(mean, matrices, mean(source)).max() < 1e-8


@both
def test_maps_views_and_dask_arrays(mean, rng, tmp_path, small_blocks):
    line = field(rng, 5, 12)
    windows = np.moveaxis(np.lib.stride_tricks.sliding_window_view(line, 4, axis=1), -1, 2)
    weights = rng.random((5, 9, 4))
    np.save(tmp_path / "field.npy", windows)
    for source in (
        windows,
        windows.tolist(),
        np.load(tmp_path / "field.npy", mmap_mode="r"),
        dask.array.from_array(windows, (2, 4, 4, 3, 3)),
        xr.DataArray(dask.array.from_array(windows, (2, 4, 3, 2, 3))),
    ):
        assert residuals(mean, windows, mean(source, sample_weight=weights), weights).max() < 1e-8


@both
def test_bounds(mean, rng, fallbacks):
    matrices, lower, upper = field(rng, 12, 4), 1.2 * np.eye(3), np.diag([7.0, 8, 9])
    points = mean(matrices, lower=lower, upper=upper)
    assert 0 < len(fallbacks) < 12  # only where a bound is active
    for point, each in zip(points, matrices, strict=True):
        assert within(point, lower, upper)
        assert distance(point, mean(each, lower=lower, upper=upper)) < 1e-6
    assert np.array_equal(mean(matrices, lower=0, upper=np.inf), mean(matrices))


def optimality(mean, matrices, points, lower, upper):
    """How far a projected step of the defining fixed point moves each mean, whitened."""
    root, inverse = (spectral(f, points) for f in (np.sqrt, lambda v: v**-0.5))
    if mean is karcher_mean:
        logs = spectral(np.log, inverse[:, None] @ matrices @ inverse[:, None]).mean(axis=1)
        ends = root @ spectral(np.exp, logs) @ root
    else:
        roots = spectral(np.sqrt, root[:, None] @ matrices @ root[:, None]).mean(axis=1)
        ends = inverse @ roots @ roots @ inverse
    moves = spectral(lambda v: v.clip(lower, upper), ends) - points
    return np.linalg.norm(inverse @ moves @ inverse, axis=(1, 2))


@both
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("scale", [1e-26, 1e6])
@pytest.mark.parametrize(("lower", "upper"), [(4, np.inf), (0, 3), (2.5, 4), (3, 3), (0, 1e-3)])
def test_numbers_as_bounds_need_no_frank_wolfe(mean, complex_, scale, lower, upper, rng, fallbacks):
    matrices, lower, upper = (
        scale * field(rng, 60, 5, complex_=complex_),
        scale * lower,
        scale * upper,
    )
    points = mean(matrices, lower=lower, upper=upper)
    values = np.linalg.eigvalsh(points)
    assert not fallbacks and np.array_equal(points, adjoint(points))
    assert values.min() >= lower * (1 - 1e-13) and values.max() <= upper * (1 + 1e-13)
    assert optimality(mean, matrices, points, lower, upper).max() < 1e-7
    assert distance(mean(matrices[7], lower=lower, upper=upper), points[7]) < 1e-7 and not fallbacks


@both
def test_bounded_means_equal_frank_wolfes(mean, rng):
    matrices, oracle = field(rng, 3, 9), IntervalOracle(3.9, 4.2)
    problem = karcher_problem if mean is karcher_mean else wasserstein_problem
    for each, point in zip(matrices, mean(matrices, lower=3.9, upper=4.2), strict=True):
        expected, result = (
            solve(problem(each), oracle),
            mean(each, lower=3.9, upper=4.2, full_output=True),
        )
        assert distance(point, expected.point) < 1e-6 and result.converged and result.active
        assert result.cost - expected.cost - 1e-13 <= result.gap_bound <= 1e-8 * result.cost


@both
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_a_loose_bounded_means_gap_bound_holds(mean, tol, rng):
    for each in (stack(rng, 4, 4, 1e3) for _ in range(5)):
        rough, exact = (mean(each, lower=0.05, tol=t, full_output=True) for t in (tol, 1e-10))
        assert rough.cost - exact.cost <= rough.gap_bound + 1e-14 <= tol * rough.cost


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_matrix_bound_is_a_number_after_a_congruence(side, rng, fallbacks):
    matrices, mixing = field(rng, 9, 4), gaussian(rng, (3, 3)) * [[1e-6], [1], [1e3]]
    mixed = symmetric(mixing @ matrices @ mixing.T)
    points = karcher_mean(mixed, **{side: symmetric(3 * mixing @ mixing.T)})
    for point, plain in zip(points, karcher_mean(matrices, **{side: 3}), strict=True):
        assert distance(point, mixing @ plain @ mixing.T) < 1e-7
    assert not fallbacks


@both
def test_full_output_is_an_array_of_results(mean, rng, capsys):
    matrices = field(rng, 2, 2, 4)
    results = mean(matrices, full_output=True)
    assert results.shape == (2, 2) and all(result.converged for result in results.flat)
    assert distance(results[1, 0].point, mean(matrices, verbosity=2)[1, 0]) < 1e-8
    assert "Residual" in capsys.readouterr().out


@pytest.mark.parametrize("wrap", [np.asarray, lambda a: dask.array.from_array(a, (2, 4, 5, 3, 3))])
def test_errors_and_warnings_give_the_index(wrap, rng, small_blocks):
    matrices, weights = np.tile(np.eye(3), (4, 9, 5, 1, 1)), np.ones((4, 9, 5))
    matrices[3, 6], matrices[1, 8] = stack(rng, 5, 3, 1e4), stack(rng, 5, 3, 1e4)
    with pytest.warns(RuntimeWarning, match=r"^2 of .*\[1, 8\], matrices\[3, 6\]\. .*maxiter=1"):
        karcher_mean(wrap(matrices), maxiter=1)
    matrices[2, 7, 4] = np.nan
    with pytest.raises(ValueError, match=r"matrices\[2, 7, 4\] holds NaN"):
        karcher_mean(wrap(matrices))
    weights[2, 7, 4] = 0
    assert distance(karcher_mean(wrap(matrices), sample_weight=weights)[2, 7], np.eye(3)) < 1e-12
    for value, message in (-1, r"\[3, 5, 0\] is negative"), (0, r"\[3, 5\] is all zero"):
        weights[3, 5] = value
        with pytest.raises(ValueError, match=f"sample_weight{message}"):
            karcher_mean(wrap(matrices), sample_weight=weights)


def test_what_a_batch_refuses(rng):
    matrices = xr.DataArray(field(rng, 2, 2, 3), {"m": list("abc")}, ("x", "y", "m", "i", "j"))
    for weights, message in (
        (np.ones((2, 3)), r"shape \(3,\) for all.*\(2, 2, 3\)"),
        (np.ones((2, 2, 3), complex), "must be real"),
        (pd.Series([1, 2, 3], list("cba")), "different orders"),
        (xr.DataArray(np.ones((2, 2, 3)), dims=("y", "x", "m")), "transpose"),
    ):
        with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
            karcher_mean(matrices, sample_weight=weights)
    with pytest.raises(ValueError, match="one for each stack"):
        karcher_problem(matrices)


def test_working_memory_does_not_grow_with_the_batch(rng, monkeypatch):
    monkeypatch.setattr(batch, "_BLOCK_BYTES", 2**16)
    monkeypatch.setattr(batch, "_THREADS", 1)
    tensors, peaks = field(rng, 2, 27), []
    for count in 50, 500:
        view = np.broadcast_to(tensors, (count, *tensors.shape))
        tracemalloc.start()
        size = karcher_mean(view, sample_weight=np.broadcast_to(1.0, view.shape[:-2])).nbytes
        peaks.append(tracemalloc.get_traced_memory()[1] - size)
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@both
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("options", [{}, {"lower": 3}, {"full_output": True}], ids=str)
@pytest.mark.parametrize("wrap", [np.asarray, lambda a: dask.array.from_array(a, 2)])
def test_a_mean_of_no_weight_can_be_nan(mean, complex_, options, wrap, rng):
    matrices, weights = field(rng, 5, 4, complex_=complex_), rng.random((5, 4))
    matrices[[0, 1, 3]] = weights[[0, 1, 3]] = 0
    answers = mean(wrap(matrices), sample_weight=weights, empty="nan", **options)
    alone = mean(wrap(matrices[0]), sample_weight=weights[0], empty="nan", **options)
    shared = mean(wrap(matrices), sample_weight=weights[0], empty="nan", **options)
    for nothing in *answers[[0, 1, 3]], alone, *shared:
        if "full_output" in options:
            assert not nothing.converged and "NaN" in str(nothing)
            nothing = nothing.point
        assert nothing.shape == (3, 3) and nothing.dtype == matrices.dtype
        assert np.isnan(nothing).all()
    for row in 2, 4:
        expected = mean(matrices[row], sample_weight=weights[row], lower=options.get("lower"))
        assert distance(getattr(answers[row], "point", answers[row]), expected) < 1e-6


@both
def test_bad_weights_are_refused_before_any_work(mean, rng, small_blocks, monkeypatch):
    matrices, weights = field(rng, 60, 4), np.ones((60, 4))
    monkeypatch.setattr(calls, "solve_batch", None)
    for value, message in (0, r'\[59\] is all zero.*empty="nan"'), (-1, r"\[59, 0\] is negative"):
        weights[59] = value
        with pytest.raises(ValueError, match=f"sample_weight{message}"):
            mean(matrices, sample_weight=weights)
    with pytest.raises(ValueError, match='empty="nan"'):
        mean(matrices[0], sample_weight=np.zeros(4))
    with pytest.raises(ValueError, match="empty must be 'raise' or 'nan'"):
        mean(matrices, empty="skip")


def test_errors_keep_their_index_among_means_of_no_weight(rng):
    matrices, weights = field(rng, 4, 2), np.array([[0, 0], [1, 1], [0, 0], [1, 1]])
    matrices[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"matrices\[3, 1\] holds NaN"):
        karcher_mean(matrices, sample_weight=weights, empty="nan")
