"""Every entry point reads its input alike."""

import numpy as np
import pytest
from helpers import distance, nearest, solve, stack
from numpy.testing import assert_allclose

from pymanopt_fw import (
    BallOracle,
    IntervalOracle,
    karcher_mean,
    karcher_problem,
    wasserstein_barycenter,
    wasserstein_problem,
)

MEANS = [karcher_mean, wasserstein_barycenter]
ENTRIES = [*MEANS, karcher_problem, wasserstein_problem]
CLEAN = np.array([[[4, 1, 0], [1, 3, 1], [0, 1, 2]], [[2, 0, 1], [0, 5, 0], [1, 0, 3]]], float)
BAD = {
    "singular.*shrinkage": 3 * np.eye(3) - 1,
    "(singular|indefinite).*shrinkage": np.ones((3, 3)) - 0.5 * np.eye(3),
    "singular, or too near": np.ones((3, 3)) + 1e-15 * np.eye(3),
    "diagonal has an entry of 0": np.diag([1, 0, 1]),
    "NaN": np.diag([1, np.nan, 1]),
    "infinity": np.diag([1, np.inf, 1]),
    "not symmetric": np.triu(np.ones((3, 3))),
    "not symmetric ": np.array([[1, 0, 0], [0, 1e-24, 1e-25], [0, 0, 1e-24]]),
    "Change its units": 1e-200 * np.eye(3),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("cause", BAD)
def test_a_bad_matrix_in_a_stack(entry, cause):
    with pytest.raises(ValueError, match=rf"matrices\[2\] .*{cause}"):
        entry([*CLEAN, BAD[cause], CLEAN[0]])


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_matrix_anywhere_else(cause):
    bad, problem = BAD[cause], nearest(np.eye(3))
    for name, call in {
        "lower": lambda: karcher_mean(CLEAN, lower=bad),
        "upper": lambda: IntervalOracle(1e-30, bad),
        "init": lambda: wasserstein_barycenter(CLEAN, init=bad),
        "initial_point": lambda: solve(problem, IntervalOracle(1, 2), bad),
        "center": lambda: solve(problem, BallOracle(bad, 1)),
    }.items():
        with pytest.raises(ValueError, match=f"^{name} .*{cause}"):
            call()


@pytest.mark.parametrize("n", [3, 17, 64])
def test_average_referenced_covariances_are_always_refused(n, rng):
    for _ in range(30):
        signals = rng.standard_normal((n, 4 * n))
        with pytest.raises(ValueError, match="singular"):
            karcher_mean([np.cov(signals - signals.mean(axis=0))])


@pytest.mark.parametrize("mean", MEANS)
def test_ordinary_containers_and_types(mean):
    read_only, strided = CLEAN.copy(), np.repeat(CLEAN, 2, axis=2)[::-1, :, ::2]
    read_only.flags.writeable = False
    skew = np.triu(np.ones((3, 3)), 1)
    for given, error in [
        *(
            (CLEAN.astype(kind), 0)
            for kind in (np.float32, np.int8, np.uint16, ">f8", np.longdouble)
        ),
        (CLEAN.tolist(), 0),
        (tuple(CLEAN), 0),
        (read_only, 0),
        (strided, 0),
        (np.asfortranarray(CLEAN), 0),
        (np.ma.array(CLEAN), 0),
        (CLEAN + 1e-15 * skew, 0),
        ((CLEAN + 3e-7 * skew).astype(np.float32), 1e-6),
    ]:
        before = np.array(given)
        answer = mean(given)
        assert answer.dtype == np.float64 and distance(answer, mean(CLEAN)) <= error + 1e-12
        assert np.array_equal(given, before)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (np.moveaxis(CLEAN, 0, -1), r"\(m, n, n\).*np.moveaxis"),
        (np.moveaxis(CLEAN[[0, 1, 1]], 0, -1), "np.moveaxis"),
        (CLEAN[0], r"\(m, n, n\).*np.newaxis"),
        (CLEAN[:0], r"\(m, n, n\).*empty"),
        ([], r"\(m, n, n\).*empty"),
        (CLEAN[None], r"\(m, n, n\).*Reshape"),
        ([np.eye(2), np.eye(3)], "ragged"),
        ("stack.npy", "must hold numbers"),
        (np.ma.masked_equal(CLEAN, 5), "masked"),
        (np.broadcast_to(1.0, (2, 10**5, 10**5)), "past the limit"),
    ],
)
def test_a_bad_stack(entry, matrices, message):
    with pytest.raises(ValueError, match=message):
        entry(matrices)


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("scale", [1e-320, 1, 8e307])
def test_weights_are_normalised_and_may_hold_zeros(mean, scale, rng):
    matrices = stack(rng, 3, 3)
    weighted = mean(matrices, sample_weight=scale * np.array([2, 0, 1]))
    assert_allclose(weighted, mean(matrices[[0, 0, 2]]), atol=1e-8)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], r"\[1\] is negative"),
        ([0, 0], "all zero"),
        ([1], "shape"),
        ([1, np.nan], "finite"),
    ],
)
def test_bad_weights(entry, weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        entry(CLEAN, sample_weight=weights)


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"lower": 1e6, "upper": 1e5}, "lower is not below upper"),
        ({"upper": np.eye(2)}, "upper has shape"),
        ({"init": np.eye(2)}, "init has shape"),
        ({"init": np.eye(3), "lower": 2}, "init is not feasible: it is below the lower bound"),
    ],
)
def test_bad_options(mean, options, message):
    with pytest.raises(ValueError, match=message):
        mean(CLEAN, **options)
