"""Each build of the compiled kernel, held to its NumPy twin and to exact arithmetic."""

import pickle
import shutil
import subprocess
import sysconfig
from pathlib import Path

import mpmath
import numpy as np
import pytest
from helpers import adjoint, distance, gaussian, stack, symmetric
from numpy.testing import assert_allclose

import pymanopt_fw as fw
from pymanopt_fw.means import newton
from pymanopt_fw.means.karcher import KarcherCost
from pymanopt_fw.means.stacks import arrays, chunks, compiled
from pymanopt_fw.means.stacks.request import Function, Request
from pymanopt_fw.means.stacks.stack import Stack
from pymanopt_fw.means.wasserstein import WassersteinCost


@pytest.fixture(params=["avx512", "avx2", "portable"])
def build(request, monkeypatch):
    if request.param not in compiled.LANES:
        pytest.skip("not built, or not for this processor")
    monkeypatch.setenv("PYMANOPT_FW_KERNEL", request.param)
    return request.param


def family(kind, rng, count, n):
    if kind == "tied":  # repeated and nearly repeated eigenvalues, and blocks that split
        ties = [
            np.eye(n),
            np.eye(n) + 1,
            np.diag(1.0 + np.arange(n) % 2),
            *stack(rng, 1, n, 1 + 1e-9),
        ]
        return np.array([ties[i % 4] for i in range(count)])
    units = {"plain": np.ones(n), "tiny": np.full(n, 1e-45), "graded": 10 ** rng.uniform(-12, 0, n)}
    return stack(rng, count, n, 100) * np.outer(units[kind], units[kind])


def request_at(point, function, accuracy=1e-12):
    factor, inverse = arrays.factorize(point, 1e-14 * (function is Function.SQUARE_ROOT))
    if function is Function.LOGARITHM:
        return Request(function, inverse, accuracy)
    return Request(function, adjoint(factor), accuracy)


def assert_close(a, b, scales, tolerance=1e-11):
    """Entry by entry, beside the scales of its row and its column."""
    roots = np.sqrt(scales)
    assert np.abs((a - b) / roots[..., None] / roots[..., None, :]).max() < tolerance


def diagonal(a):
    return np.einsum("...jj->...j", a).real


@pytest.mark.parametrize("kind", ["plain", "tied", "tiny", "graded"])
@pytest.mark.parametrize(
    ("shape", "n"),
    [((1,), 1), ((3,), 2), ((17,), 3), ((11, 3), 3), ((2, 15), 5), ((9,), 13), ((3,), 38)],
)
@pytest.mark.parametrize("complex_", [False, True])
def test_every_pass_matches_its_twin(build, kind, shape, n, complex_, rng):
    matrices = family(kind, rng, np.prod(shape), n).reshape(*shape, n, n)
    if complex_:
        phases = np.exp(1j * rng.standard_normal((*shape, n, 1)))
        matrices = symmetric(matrices * phases * adjoint(phases))
    weights = rng.random(shape)
    if shape[-1] > 2:
        weights[..., 1], matrices[..., 1, :, :] = 0, np.nan
    weights /= weights.sum(axis=-1, keepdims=True)
    twin, expected = arrays.ArrayChunk.survey(matrices, weights, str)
    chunk, unchecked = (compiled.CompiledChunk(build, matrices, weights) for _ in range(2))
    survey = chunk.survey(matrices)
    unchecked.factor(matrices)

    evened = (each.evened(expected.precision, expected.arithmetic) for each in (chunk, twin))
    for ours, theirs in *zip(survey[:3], expected[:3], strict=True), *zip(*evened, strict=True):
        assert_close(ours, theirs, diagonal(theirs))
    assert_allclose(
        survey[3:6], expected[3:6], rtol=1e-11, atol=0 if kind != "tied" and n > 1 else 1e-14
    )

    pair = expected.arithmetic, expected.precision
    (middle, log), (wanted, wanted_log) = compiled.midpoint(build, *pair), arrays.midpoint(*pair)
    assert_close(middle, wanted, diagonal(wanted), 1e-6)
    assert_allclose(log, wanted_log, atol=1e-6)

    for function in Function:
        request = request_at(expected.arithmetic, function)
        (total, squares), (wanted, wanted_squares) = (
            chunk.decompose(request),
            twin.decompose(request),
        )
        scales = diagonal(wanted) if function is Function.SQUARE_ROOT else np.ones(n)
        assert_close(total, wanted, scales)
        assert_allclose(squares, wanted_squares, rtol=1e-10, atol=1e-20 * (not function))
        vector = symmetric(gaussian(rng, total.shape, complex_))
        (image,) = twin.curvature(request, vector, False)
        for each in chunk, unchecked:
            assert_close(each.curvature(request, vector, False)[0], image, scales, 1e-9)
        ours, theirs = (np.sort(each.eigh(request)[0])[weights > 0] for each in (chunk, twin))
        assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("function", Function)
def test_each_eigenvalue_has_its_own_digits(build, function, rng):
    # Channels graded differently in each matrix, so that no whitening evens them out.
    units = 10 ** rng.uniform(-15, 15, (3, 6))
    matrices = stack(rng, 3, 6) * units[:, :, None] * units[:, None, :]
    chunk = chunks.factor(matrices, np.full(3, 1 / 3))
    request = Request(function, np.eye(6), 1e-13)
    with mpmath.workdps(150):
        apply, total = (mpmath.sqrt if function else mpmath.log), mpmath.zeros(6)
        for matrix, values in zip(matrices, chunk.eigh(request)[0], strict=True):
            exact, vectors = mpmath.eigsy(mpmath.matrix(symmetric(matrix).tolist()))
            assert_allclose(np.sort(values), [float(value) for value in exact], rtol=1e-12)
            total += vectors * mpmath.diag([apply(value) for value in exact]) * vectors.T / 3
    total = np.array(total.tolist(), float)
    assert_close(chunk.decompose(request)[0], total, diagonal(total) if function else np.ones(6))


def test_graded_rows_keep_their_digits_too(build, rng):
    transform = rng.standard_normal((6, 6)) * rng.permutation(np.logspace(-6, 6, 6))
    chunk = chunks.factor(np.eye(6)[None], np.ones(1))
    (values,), _ = chunk.eigh(Request(Function.LOGARITHM, transform, 1e-10))
    with mpmath.workdps(60):
        exact = mpmath.svd_r(mpmath.matrix(transform.tolist()), compute_uv=False)
        assert_allclose(np.sort(values), sorted(float(value**2) for value in exact), rtol=1e-11)


def test_units_that_span_eighty_powers_of_ten(build, rng):
    units = 10 ** rng.uniform(-40, 40, 24)
    matrices = stack(rng, 9, 24) * np.outer(units, units)
    twin = arrays.ArrayChunk.factor(matrices, weights := np.full(9, 1 / 9))
    request = request_at(matrices.mean(axis=0), Function.SQUARE_ROOT)
    ours, theirs = (each.eigh(request)[0] for each in (chunks.factor(matrices, weights), twin))
    assert_allclose(np.sort(ours), np.sort(theirs), rtol=1e-9)


def test_the_logarithm_over_its_whole_range(build, rng):
    values = np.concatenate([10 ** rng.uniform(-99, 99, 300), 2 ** np.linspace(-1, 1, 41)])
    matrices = values.reshape(-1, 1, 1, 1)
    survey = compiled.CompiledChunk(build, matrices, np.ones((341, 1))).survey(matrices)
    assert_allclose(survey.log_determinant, np.log(values), rtol=2e-15, atol=1e-15)


@pytest.mark.parametrize("kind", ["plain", "tied", "tiny", "graded"])
@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize("complex_", [False, True])
def test_factors_of_points(build, kind, orthogonal, complex_, rng):
    phases = np.exp(1j * rng.standard_normal((11, 7, 1))) if complex_ else np.ones((7, 1))
    points = symmetric(family(kind, rng, 11, 7) * phases * adjoint(phases))
    points[4] *= -1
    factors, inverses = compiled.factorize(build, points, orthogonal)
    assert np.isnan(factors[4]).any() and np.isnan(inverses[4]).any()
    points, factors, inverses = (np.delete(each, 4, 0) for each in (points, factors, inverses))
    assert_close(factors @ adjoint(factors), points, diagonal(points), 1e-13)
    assert_allclose(inverses @ factors - np.eye(7), 0, atol=1e-12)
    if orthogonal:
        gram = adjoint(factors) @ factors
        assert_close(gram, gram * np.eye(7), diagonal(gram), 1e-9)
    else:
        assert not np.triu(factors, 1).any()


def test_a_failure_stays_in_its_own_mean(build, rng):
    matrices, transforms = stack(rng, 18, 3).reshape(9, 2, 3, 3), np.tile(np.eye(3), (9, 1, 1))
    chunk = chunks.factor(matrices, np.full((9, 2), 0.5))
    expected = chunk.decompose(Request(Function.LOGARITHM, transforms, 1e-10))[0]
    transforms[:4] *= np.array([np.nan, 0, 1e200, 1e-200])[:, None, None]
    total, cost = chunk.decompose(Request(Function.LOGARITHM, transforms, 1e-10))
    assert np.isnan(cost[:4]).all()
    assert_allclose(total[4:], expected[4:], atol=1e-13)


@pytest.mark.parametrize("mean", [fw.karcher_mean, fw.wasserstein_barycenter])
def test_the_means_run_on_the_kernel_that_is_named(build, mean, rng, monkeypatch):
    builds, run = [], compiled._kernel.run
    monkeypatch.setattr(compiled._kernel, "run", lambda *a: builds.append(a[1][0]) or run(*a))
    matrices = stack(rng, 13, 6, 1e4)
    answer = mean(matrices)
    assert set(builds) == {build} == {fw.kernel_name()}
    builds.clear()
    monkeypatch.setenv("PYMANOPT_FW_KERNEL", "numpy")
    assert distance(mean(matrices), answer) < 1e-7
    assert not builds and fw.kernel_name() == "numpy"


@pytest.mark.parametrize("kind", [KarcherCost, WassersteinCost])
@pytest.mark.parametrize("shape", [(7,), (9, 4)])
@pytest.mark.parametrize("complex_", [False, True])
def test_each_newton_step_matches_its_twin(build, kind, shape, complex_, rng, monkeypatch):
    matrices = stack(rng, np.prod(shape), 5, 30, complex_).reshape(*shape, 5, 5)
    weights, start = rng.random(shape), matrices.mean(axis=-3)
    ours = [newton.begin(kind(Stack(matrices, weights), 1e-8), start, k) for k in (0, 1, 2, 9)]
    monkeypatch.setenv("PYMANOPT_FW_KERNEL", "numpy")
    for steps, found in zip((0, 1, 2, 9), ours, strict=True):
        twin = newton.unmeasured(start)
        with np.errstate(all="ignore"):
            newton.improve(kind(Stack(matrices, weights), 1e-8), twin, steps)
        # The first is as near as the exponential's series, whose scaling a batch shares.
        assert_close(found.point, twin.point, diagonal(start), 1e-4 if steps == 1 else 1e-6)
        assert_allclose(found.residual, twin.residual, rtol=0.05, atol=1e-8)
    assert ours[-1].residual.max() <= 1e-8


def test_a_pickled_problem_needs_no_kernel(build, rng):
    problem = fw.karcher_problem(stack(rng, 11, 4))
    pickled = pickle.dumps(problem)
    assert b"compiled" not in pickled
    assert pickle.loads(pickled).cost(np.eye(4)) == pytest.approx(problem.cost(np.eye(4)))


def test_the_processors_mode_is_left_as_it_was(build, rng):
    fw.karcher_mean(stack(rng, 3, 3))
    assert np.float64(1e-300) * 1e-20 > 0


def test_a_short_buffer_is_refused(build):
    with pytest.raises(ValueError, match="too small"):
        compiled.CompiledChunk(build, np.eye(3), np.ones(5)).factor(np.ones((4, 3, 3)))


def test_a_kernel_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("PYMANOPT_FW_KERNEL", "gpu")
    with pytest.raises(ValueError, match="PYMANOPT_FW_KERNEL is 'gpu'.*'numpy'"):
        fw.karcher_mean([np.eye(2)])


def test_the_source_has_no_errors_or_warnings():
    """The build is optional, so broken C would otherwise only skip the tests above."""
    include = Path(sysconfig.get_paths()["include"])
    if not (shutil.which("cc") and (include / "Python.h").exists()):
        pytest.skip("no C compiler, or no Python headers")
    sources = sorted((Path(__file__).parents[3] / "pymanopt_fw/means/stacks/kernel").glob("*.c"))
    flags = ["-fsyntax-only", "-Wall", "-Wextra", "-Werror", "-isystem", include]
    assert subprocess.run(["cc", *flags, *sources], check=False).returncode == 0


@pytest.mark.parametrize("mean", [fw.karcher_mean, fw.wasserstein_barycenter])
@pytest.mark.parametrize("shape", [(7,), (9, 4)])
def test_hermitian_means_match_numpys(build, mean, shape, rng, monkeypatch):
    units = 10 ** rng.uniform(-3, 3, 4)
    matrices = stack(rng, np.prod(shape), 4, 100, True).reshape(*shape, 4, 4) * np.outer(
        units, units
    )
    found = mean(matrices, tol=1e-10), mean(matrices, tol=1e-10, init=np.diag(units**2))
    monkeypatch.setenv("PYMANOPT_FW_KERNEL", "numpy")
    expected = mean(matrices, tol=1e-10)
    for each in found:
        assert np.array_equal(each, adjoint(each))
        assert_close(each, expected, diagonal(expected), 1e-8)


def test_a_hermitian_problem_pickles(build, rng):
    matrices = stack(rng, 5, 3, complex_=True)
    problem = fw.karcher_problem(matrices)
    assert pickle.loads(pickle.dumps(problem)).cost(matrices[0]) == pytest.approx(
        problem.cost(matrices[0])
    )
