"""Every entry point reads its input alike."""

import re
from collections import deque
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from helpers import distance, gaussian, nearest, solve, stack
from numpy.testing import assert_allclose
from pymanopt import manifolds
from scipy.spatial.transform import Rotation

from pymanopt_fw import (
    BallOracle,
    BoxOracle,
    ConditionOracle,
    IntervalOracle,
    NonNegativeOracle,
    ProductOracle,
    RotationOracle,
    SpectrahedronOracle,
    karcher_mean,
    karcher_problem,
    procrustes_problem,
    wasserstein_barycenter,
    wasserstein_problem,
)
from pymanopt_fw.inputs import check_labels, read_array, read_point, read_side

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
    if "wasserstein" in entry.__name__ and cause.startswith(("singular", "diagonal")):
        assert entry([*CLEAN, BAD[cause], CLEAN[0]]) is not None  # it takes singular matrices
        return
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
        (CLEAN[None, :, :2], r"\(m, n, n\).*Reshape"),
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
        ({"tol": -1}, "tol must be"),
        ({"maxiter": 0}, "maxiter must be"),
        ({"lower": 1e6, "upper": 1e5}, "lower is not below upper"),
        ({"upper": np.eye(2)}, "upper has shape"),
        ({"init": np.eye(2)}, "init has shape"),
        ({"init": np.eye(3), "lower": 2}, "init is not feasible: it is below the lower bound"),
    ],
)
def test_bad_options(mean, options, message):
    with pytest.raises(ValueError, match=message):
        mean(CLEAN, **options)


def frame(matrix, labels="abc"):
    return pd.DataFrame(matrix, index=list(labels), columns=list(labels))


def labelled(matrix, labels="abc"):
    return xr.DataArray(matrix, {"row": list(labels), "column": list(labels)}, ("row", "column"))


def advice(call, pattern):
    """The code that an error advises."""
    with pytest.raises(ValueError) as error:
        call()
    return re.search(pattern, str(error.value))[1]


@pytest.mark.parametrize("mean", MEANS)
def test_other_libraries_containers(mean):
    for given in [
        (matrix for matrix in CLEAN),
        dict(enumerate(CLEAN)).values(),
        deque(CLEAN),
        memoryview(CLEAN),
        pd.Series(list(CLEAN), index=["x", "y"]),
        [frame(matrix) for matrix in CLEAN],
        [frame(CLEAN[0]).astype("Float64"), pd.DataFrame(CLEAN[1])],
        [labelled(CLEAN[0]), frame(CLEAN[1])],
        xr.DataArray(CLEAN),
        [scipy.sparse.csr_array(CLEAN[0]), scipy.sparse.coo_matrix(CLEAN[1])],
        CLEAN.astype(int).astype(object) * Fraction(1),
    ]:
        assert distance(mean(given), mean(CLEAN)) < 1e-12
    assert_allclose(mean(Rotation.identity(3).as_matrix()), np.eye(3), atol=1e-14)
    assert_allclose(mean(CLEAN, sample_weight=iter([1, 0])), CLEAN[0], atol=1e-8)


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_mask_is_seen_at_any_depth(entry):
    hidden = np.ma.masked_equal(np.diag([1, 9999]), 9999)
    for item in hidden, list(hidden), [[1, 0], [0, np.ma.masked]]:
        for collect in list, iter, pd.Series:
            with pytest.raises(ValueError, match=r"matrices\[1\].* has masked"):
                entry(collect([np.eye(2), item]))


@pytest.mark.parametrize("label", [frame, labelled])
@pytest.mark.parametrize("other", ["cba", "abd"])
def test_labels_that_disagree_are_refused(label, other):
    first, second = label(CLEAN[0]), label(CLEAN[1], other)
    for entry in ENTRIES:
        with pytest.raises(ValueError, match=r"matrices\[2\] and matrices\[1\] have different"):
            entry(iter([CLEAN[0], first, second]))
    for name in "lower", "upper", "init":
        with pytest.raises(ValueError, match=f"{name} and matrices have different labels"):
            karcher_mean(iter([first, first]), **{name: second})
    check_labels(a=first, b=None, c=2.0, d=CLEAN[1], e=first)


def test_labels_out_of_order_elsewhere():
    first, points = frame(CLEAN[0]), pd.DataFrame(np.eye(4, 3))
    weights = pd.Series([1, 3], index=["y", "x"])
    for call in (
        lambda: karcher_mean([first.iloc[::-1]]),
        lambda: BallOracle(first.iloc[::-1], 1),
        lambda: karcher_mean(pd.Series(list(CLEAN), index=["x", "y"]), sample_weight=weights),
        lambda: procrustes_problem(points, points.iloc[::-1]),
        lambda: procrustes_problem(points, points[[2, 1, 0]]),
    ):
        with pytest.raises(ValueError, match="different orders"):
            call()
    procrustes_problem(points, points.set_axis(list("uvw"), axis=1))


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("cause", BAD)
def test_a_matrix_of_weight_zero_may_hold_anything(mean, cause):
    answer = mean([CLEAN[0], BAD[cause], 0 * CLEAN[0], CLEAN[1]], sample_weight=[1, 0, 0, 1])
    assert distance(answer, mean(CLEAN)) < 1e-8


@pytest.mark.parametrize("mean", MEANS)
def test_data_that_was_float32_a_moment_ago(mean, rng):
    matrices = stack(rng, 5, 6)
    rounded = (matrices * (1 + 2e-7 * rng.uniform(-1, 1, matrices.shape))).astype(np.float32)
    assert distance(mean(rounded + 1e-6 * np.eye(6)), mean(matrices)) < 1e-4


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 0.9, -0.6], [0.9, 1, 0.5], [-0.6, 0.5, 1]],
        [[1e-26, 3e-10], [3e-10, 1e6]],
        [[1, 1e9j], [-1e9j, 1]],
        3 * np.eye(3) - 1,
        np.ones((3, 3)) + 1e-15 * np.eye(3),
        1e-26 * np.diag([1, 0, 1]),
        [[-1, 5], [5, 2]],
    ],
)
def test_the_remedy_for_a_matrix_that_is_not_positive_definite_works(matrix):
    code = advice(lambda: karcher_mean([matrix]), r"as in (.*?)( \(shrinkage\))?\.$")
    mended = eval(code, {"np": np, "A": np.array(matrix)})
    assert_allclose(karcher_mean([mended]), mended)


FLIPPED, WHOLE = frame(CLEAN[0]).iloc[::-1, ::-1], frame(CLEAN[0])
STIEFEL = manifolds.Stiefel(3, 2)


@pytest.mark.parametrize(
    ("call", "name", "value", "pattern"),
    [
        (karcher_mean, "A", CLEAN + 0.01 * np.tri(3), r"pass (.*?);"),
        (karcher_mean, "A", np.moveaxis(CLEAN[[0, 1, 1]], 0, -1), r"(np.moveaxis.*)\.$"),
        (karcher_mean, "matrices", np.moveaxis(CLEAN, 0, -1), r"pass (.*)\.$"),
        (karcher_mean, "matrices", CLEAN[0], r"pass (.*)\.$"),
        (karcher_mean, "matrices", dict(enumerate(CLEAN)), r"Pass (.*)\.$"),
        (lambda a: karcher_mean([a]), "A", WHOLE.iloc[::-1], r"as in (.*?), or"),
        (lambda a: karcher_mean([WHOLE, a]), "A", FLIPPED, r"as in (.*?), or"),
        (lambda a: karcher_mean(CLEAN, upper=a), "upper", [1, 2, 3], r"pass (.*)\.$"),
        (lambda a: karcher_mean(CLEAN, upper=a), "upper", 1e200, r"or (None) for"),
        (lambda a: read_point(a, STIEFEL, "start"), "start", CLEAN[0, :, :2], r"pass (.*)\.$"),
        (lambda a: procrustes_problem(WHOLE, a), "target", WHOLE[::-1], r"as in (.*?), or"),
    ],
)
def test_other_remedies_work(call, name, value, pattern):
    code = advice(lambda: call(value), pattern)
    call(eval(code, {"np": np, name: value, "B": WHOLE, "source": WHOLE}))


@pytest.mark.parametrize("decimals", [3, 4, 7])
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (manifolds.SpecialOrthogonalGroup(3), (3, 3)),
        (manifolds.SpecialOrthogonalGroup(40), (40, 40)),
        (manifolds.Stiefel(5, 2), (5, 2)),
        (manifolds.Grassmann(5, 2, k=3), (3, 5, 2)),
        (manifolds.ComplexGrassmann(4, 2), (4, 2)),
        (manifolds.Sphere(30, 1), (30, 1)),
        (manifolds.Oblique(3, 1), (3, 1)),
    ],
    ids=str,
)
def test_a_rounded_point_becomes_the_nearest_one(manifold, shape, decimals, rng):
    point = np.linalg.qr(gaussian(rng, shape, "Complex" in str(manifold)))[0]
    if shape[-1] == shape[-2]:
        point[:, 0] *= np.linalg.det(point)
    typed = point.round(decimals)
    expected = [scipy.linalg.polar(each)[0] for each in typed.reshape(-1, *shape[-2:])]
    assert_allclose(read_point(typed, manifold, "x"), np.reshape(expected, shape), atol=1e-13)
    with pytest.raises(ValueError, match="x is off the manifold"):
        read_point(1.1 * typed, manifold, "x")


@pytest.mark.parametrize(
    ("manifold", "good", "bad", "cause"),
    [
        (manifolds.SpecialOrthogonalGroup(2), np.eye(2), np.diag([1, -1]), "reflection"),
        (manifolds.Positive(1, 2), [[1e-26, 2]], [[0, 2]], "positive"),
        (manifolds.PoincareBall(2, k=2), [[0.6, 0.7]] * 2, [[0, 0], [0, 1]], "norm"),
        (manifolds.ComplexCircle(2), [1, 1j], [1, 2j], "modulus"),
        (manifolds.Stiefel(3, 2), np.eye(3, 2), np.eye(2, 3), "shape"),
    ],
    ids=str,
)
def test_a_wrong_point_is_refused(manifold, good, bad, cause):
    assert np.array_equal(read_point(good, manifold, "x"), good)
    with pytest.raises(ValueError, match=f"^x .*{cause}"):
        read_point(bad, manifold, "x")


def test_a_scipy_rotation_as_a_centre_and_a_typed_one_as_a_start():
    turn = Rotation.from_euler("z", 30, degrees=True)
    typed = [[0.866, -0.5, 0], [0.5, 0.866, 0], [0, 0, 1]]
    problem = procrustes_problem(np.eye(3), turn.apply(np.eye(3)))
    for center, start in (turn, typed), (typed, turn):
        result = solve(problem, BallOracle(center, 0.1), start)
        assert_allclose(result.point, turn.as_matrix(), atol=1e-7)


def test_open_sides():
    for value in None, 0, np.zeros((2, 2)):
        assert read_side(value, "lower") is None
    for value in None, np.inf, np.diag([np.inf] * 2), np.full((2, 2), np.inf):
        assert read_side(value, "upper") is None
    for value, name in (0, "upper"), (np.inf, "lower"), (np.diag([1, np.inf]), "upper"):
        with pytest.raises(ValueError, match=name):
            read_side(value, name)
    assert np.array_equal(karcher_mean(CLEAN, lower=0, upper=np.inf), karcher_mean(CLEAN))
    assert np.isnan(read_array([1, np.nan], "entries")[1])


def along(values, *dims, **coords):
    return xr.DataArray(np.asarray(values), coords, dims)


SUBJECTS = along([CLEAN, 2 * CLEAN], "subject", "region", "i", "j", subject=["p", "q"])


@pytest.mark.parametrize("mean", MEANS)
def test_weights_along_another_dimension_are_refused(mean):
    series = pd.Series([1, 3], ["p", "q"])
    for matrices in SUBJECTS, SUBJECTS.chunk(1), list(SUBJECTS):
        for weights in along([1, 3], "subject"), series.rename_axis("subject"):
            with pytest.raises(ValueError, match=r"^sample_weight .*'subject'.*'region'"):
                mean(matrices, sample_weight=weights)
    with pytest.raises(ValueError, match=r"^sample_weight has the labels 'p'.*'region'"):
        mean(SUBJECTS, sample_weight=series)
    with pytest.raises(ValueError, match=r"^sample_weight .*'trial'.*'region'"):
        mean(SUBJECTS, sample_weight=along(np.ones((2, 2)), "subject", "trial"))
    expected = [mean(each, sample_weight=[1, 3]) for each in SUBJECTS.values]
    for weights in along([1, 3], "region"), xr.DataArray([1, 3]), pd.Series([1, 3]):
        assert_allclose(mean(SUBJECTS, sample_weight=weights), expected, atol=1e-7)


@pytest.mark.parametrize("entry", ENTRIES)
def test_one_stack_with_weights_for_other_items(entry):
    for weights, message in (
        (along([1, 3], "region"), "'region' where matrices has the dimension 'subject'"),
        (along([1, 3], "subject", subject=["p", "r"]), "'r' against 'q'"),
    ):
        with pytest.raises(ValueError, match=f"^sample_weight .*{message}"):
            entry(SUBJECTS[:, 0], sample_weight=weights)
    entry(SUBJECTS[:, 0], sample_weight=along([1, 3], "id", id=["p", "q"]))


def test_other_dimensions_out_of_place():
    points, row = along(CLEAN[0], "marker", "axis"), along([5, 6, 7], "marker")
    hermitian = along([[2, 1j], [-1j, 2]], "i", "j")
    copies = along(CLEAN, "copy", "i", "j", copy=["a", "b"])
    for name, call in (
        ("sample_weight", lambda: procrustes_problem(points, points, sample_weight=points[0])),
        ("sample_weight", lambda: procrustes_problem(CLEAN[0], points.T, sample_weight=row)),
        ("target", lambda: procrustes_problem(points, points.T.rename(marker="other"))),
        ("upper", lambda: BoxOracle(points, row)),
        ("upper", lambda: BoxOracle(-row, points)),
        ("upper", lambda: BoxOracle(points[0], row)),
        ("upper", lambda: IntervalOracle(copies, 9 * copies[::-1])),
        ("lower", lambda: karcher_mean(SUBJECTS, lower=along(CLEAN[0], "subject", "region"))),
        ("init", lambda: karcher_mean(hermitian.expand_dims("m"), init=hermitian.T)),
        (r"matrices\[1\]", lambda: karcher_mean([hermitian, hermitian.T])),
    ):
        with pytest.raises(ValueError, match=f"^{name} .*by position"):
            call()
    procrustes_problem(points, points.rename(marker="m", axis="a"), sample_weight=row)
    BoxOracle(points.T, row)
    assert distance(karcher_mean([points, points.T]), CLEAN[0]) < 1e-12


def test_an_open_bound_has_no_entries_to_drop():
    with np.errstate(invalid="ignore"):
        assert read_side(np.inf * np.eye(2), "upper") is None
    upper = [[np.inf, 0.3], [0.3, np.inf]]
    for call in (
        lambda: IntervalOracle(1, upper),
        lambda: SpectrahedronOracle(upper=upper),
        lambda: ConditionOracle(2, upper=upper),
        lambda: karcher_mean([np.eye(2)], upper=upper),
    ):
        with pytest.raises(ValueError, match=r"^upper .*numbers off it"):
            call()


@pytest.mark.parametrize(
    ("kind", "sign"), [(manifolds.Symmetric, 1), (manifolds.SkewSymmetric, -1)]
)
@pytest.mark.parametrize("k", [1, 2])
def test_points_of_symmetric_and_skew_spaces(kind, sign, k, rng):
    manifold, any_matrix = kind(3, k), 1e-9 * rng.standard_normal((k, 3, 3)).squeeze()
    point = any_matrix + sign * any_matrix.mT
    read = read_point(point + 1e-12 * any_matrix, manifold, "x")
    assert np.array_equal(read, sign * read.mT)
    assert_allclose(read, point, atol=1e-19, rtol=0)
    code = advice(lambda: read_point(any_matrix, manifold, "x"), r"^x is not .*Pass (.*)\.$")
    assert_allclose(read_point(eval(code, {"A": any_matrix}), manifold, "x"), point / 2)


@pytest.mark.parametrize(
    "oracle",
    [
        IntervalOracle(1, 3),
        ConditionOracle(3),
        SpectrahedronOracle(1, 3, trace=4),
        BallOracle(2 * np.eye(2), 1),
    ],
    ids=repr,
)
def test_an_oracles_methods_read_all_of_a_matrix(oracle):
    manifold, good = manifolds.SymmetricPositiveDefinite(2), 2 * np.eye(2)
    lopsided = np.array([[2, 0.5], [0, 2]])
    for bad, cause in (
        (lopsided, "not symmetric"),
        (good + np.array([[0, 0.1j], [-0.1j, 0]]), "complex"),
        (good * np.nan, "NaN"),
        (good[:1, :1], "shape"),
    ):
        assert cause in oracle.violation(manifold, bad)
        for method in oracle, oracle.linear_vertex:
            with pytest.raises(ValueError, match=f"^point .*{cause}"):
                method(manifold, bad, good)
    with pytest.raises(ValueError, match=r"^gradient is complex"):
        oracle(manifold, good, 1j * good)
    with pytest.raises(ValueError, match=r"^point is complex"):
        oracle.project(manifold, good + 1j)
    assert oracle.violation(manifold, good.tolist()) is None
    assert_allclose(oracle.project(manifold, lopsided), [[2, 0.25], [0.25, 2]])


def test_an_oracles_methods_on_other_manifolds():
    flat, box = manifolds.Euclidean(2), BoxOracle(0, 1)
    sphere, rotations = manifolds.Sphere(2), manifolds.SpecialOrthogonalGroup(2)
    assert "NaN" in box.violation(flat, [np.nan, 0.5])
    assert "complex" in ProductOracle([box]).violation(manifolds.Product([flat]), [[0.5j, 0.5]])
    assert "norm" in NonNegativeOracle().violation(sphere, [3, 4])
    assert "not a rotation" in RotationOracle().violation(rotations, 2 * np.eye(2))
    assert_allclose(NonNegativeOracle().project(sphere, [3, 4]), [0.6, 0.8])
    for message, call in {
        "gradient has shape": lambda: box(flat, [0.5, 0.5], [1.0]),
        "gradient is not skew": lambda: RotationOracle()(rotations, np.eye(2), np.tri(2)),
        "point is off": lambda: RotationOracle().project(rotations, 2 * np.eye(2)),
        "point is off ": lambda: BallOracle([0.6, 0.8], 1).project(sphere, [3, 4]),
    }.items():
        with pytest.raises(ValueError, match=f"^{message}"):
            call()
    # On the circle this gradient slopes down towards (1, 0), whatever its normal part.
    assert_allclose(NonNegativeOracle()(sphere, [0.6, 0.8], [5.2, 8.6]).point, [1, 0])
    with pytest.raises(TypeError, match="oracles must be a list"):
        ProductOracle({box, None})


@pytest.mark.parametrize("make", [karcher_problem, wasserstein_problem])
def test_a_means_problem_reads_all_of_its_point(make):
    problem, corner = make(CLEAN), np.eye(3, k=2)
    for bad, cause in (np.eye(3) + corner, "not symmetric"), (np.eye(3) + 1j * corner, "complex"):
        for function in problem.cost, problem.riemannian_gradient, problem.euclidean_gradient:
            with pytest.raises(ValueError, match=f"^point is {cause}"):
                function(bad)
    # Differences in one entry agree with the gradient, in either triangle.
    for step in 1e-5 * corner, 1e-5 * corner.T:
        slope = (problem.cost(np.eye(3) + step) - problem.cost(np.eye(3) - step)) / 2e-5
        assert_allclose(slope, problem.euclidean_gradient(np.eye(3))[0, 2], rtol=1e-6)
