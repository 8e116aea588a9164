"""Sets with no inside, against closed forms and against the same problems reduced by hand."""

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    adjoint,
    by_autograd,
    by_hand,
    campaign,
    gaussian,
    manifold_of,
    nearest,
    positive,
    solve,
    spectral,
    symmetric,
)
from pymanopt.manifolds import Euclidean, Product, Symmetric
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD

from pymanopt_fw import (
    BoxOracle,
    CvxpyOracle,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
    Status,
)

HELD = np.array([[1, 1, 0.2], [1, 1, 0.6], [0.2, 0.6, 1]])
ENTRY = np.where(np.eye(3, k=1) * [0, 1, 0], 1, np.nan)
WAYS = "row", "inequality", "hidden", "correlation", "zero", "ceiling", "pinned", "twice"


def clipped(matrix):
    return spectral(lambda values: np.maximum(values, 0), matrix)


def centred(target):
    centring = np.eye(target.shape[-1]) - 1 / target.shape[-1]
    return clipped(centring @ target @ centring)


@pytest.mark.parametrize(
    ("manifold", "oracle"),
    [
        (SPD(3), SpectrahedronOracle(diagonal=1, entries=ENTRY)),
        (SPD(3), SpectrahedronOracle(diagonal=1, linear=([np.nan_to_num(ENTRY)], [1], None))),
        (SPD(3), CvxpyOracle(lambda x: [cp.diag(x) == 1, x[0, 1] == 1])),
        (SPD(3), CvxpyOracle(lambda x: [cp.diag(x) == 1, x[0, 1] >= 1, cp.norm(x[2]) <= 5])),
        (Symmetric(3), CvxpyOracle(lambda x: [x >> 0, cp.diag(x) == 1, x[0, 1] == 1])),
    ],
)
def test_a_correlation_held_at_one(manifold, oracle):
    result = solve(by_autograd(manifold, lambda x: anp.sum((x - HELD) ** 2)), oracle)
    assert result.converged and result.cost == pytest.approx(0.16, rel=1e-8)
    np.testing.assert_allclose(result.point, [[1, 1, 0.4], [1, 1, 0.4], [0.4, 0.4, 1]], atol=1e-7)
    is_edge = isinstance(manifold, SPD)
    assert (result.status is Status.SINGULAR, result.rank) == (is_edge, 2 if is_edge else None)


@pytest.mark.parametrize("form", ["dense", "sparse", "Hermitian", "copies", "CVXPY", "large"])
def test_the_nearest_centred_gram_matrix(form, rng):
    n = 40 if form == "large" else 6
    target = symmetric(gaussian(rng, (2, n, n)[form != "copies" :], form == "Hermitian"))
    ones = scipy.sparse.csr_array(np.ones((n, n))) if form == "sparse" else np.ones((n, n))
    oracle = SpectrahedronOracle(linear=([ones], [0]))
    oracle = CvxpyOracle(lambda x: [cp.sum(x) == 0]) if form == "CVXPY" else oracle
    result = solve(problem := nearest(target), oracle)
    assert result.converged and result.status is Status.SINGULAR
    np.testing.assert_allclose(result.point, best := centred(target), atol=1e-5)
    assert -1e-12 < result.cost - problem.cost(best) <= result.gap_bound + 1e-12
    np.testing.assert_array_equal(result.rank, np.linalg.matrix_rank(best, 1e-9))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", [IntervalOracle, SpectrahedronOracle])
def test_a_singular_ceiling(kind, is_complex, rng):
    basis = np.linalg.qr(gaussian(rng, (5, 3), is_complex)).Q
    target = symmetric(gaussian(rng, (5, 5), is_complex)) + 0.5 * np.eye(5)
    result = solve(nearest(target), kind(upper=basis @ adjoint(basis)))
    best = spectral(lambda values: values.clip(0, 1), adjoint(basis) @ target @ basis)
    assert result.converged and result.rank == np.linalg.matrix_rank(best, 1e-9)
    np.testing.assert_allclose(result.point, basis @ best @ adjoint(basis), atol=1e-6)


def test_a_singular_ceiling_in_single_precision_and_an_exact_start(rng):
    problem, ceiling = nearest(target := symmetric(gaussian(rng, (5, 5))) / 9), np.eye(5) - 0.2
    result = solve(problem, IntervalOracle(upper=np.float32(ceiling)))
    np.testing.assert_allclose(result.point, centred(target), atol=1e-6)
    assert IntervalOracle(upper=ceiling).violation(SPD(5), centred(target)) is None
    assert solve(problem, IntervalOracle(upper=ceiling), centred(target)).converged


def test_a_face_of_a_definite_floor_and_its_multiplier(rng):
    target = symmetric(gaussian(rng, (5, 5)))
    result = solve(nearest(target), SpectrahedronOracle(1, linear=([np.ones((5, 5))], [5])))
    assert result.status is Status.CONVERGED and result.rank is None
    np.testing.assert_allclose(result.point, np.eye(5) + centred(target - np.eye(5)), atol=1e-6)
    centring, slope = np.eye(5) - 0.2, nearest(target).euclidean_gradient(result.point)
    push = result.active["lower"].multiplier
    np.testing.assert_allclose(push, centring @ slope @ centring, atol=1e-5)


def test_a_flat_factor_of_a_product(rng):
    target = symmetric(gaussian(rng, (4, 4)))
    manifold = Product([Euclidean(2), SPD(4)])
    problem = by_autograd(manifold, lambda v, x: anp.sum((v - 2) ** 2) + anp.sum((x - target) ** 2))
    gram = SpectrahedronOracle(linear=([np.ones((4, 4))], [0]))
    result = solve(problem, ProductOracle([BoxOracle(0, 1), gram]))
    assert result.converged and result.rank == [None, np.linalg.matrix_rank(centred(target), 1e-9)]
    np.testing.assert_allclose(result.point[1], centred(target), atol=1e-5)


def test_starts_callbacks_and_the_oracle_speak_of_the_whole_matrix():
    oracle, problem, seen = SpectrahedronOracle(diagonal=1, entries=ENTRY), nearest(HELD), []
    first = solve(problem, oracle, callback=seen.append)
    assert all(oracle.violation(problem.manifold, state.point) is None for state in seen)
    assert solve(problem, oracle, first.point).iterations == 0
    assert "off the face" in oracle.violation(problem.manifold, np.eye(3))
    with pytest.raises(ValueError, match="initial_point is not feasible: it is off the face"):
        solve(problem, oracle, np.eye(3))
    with pytest.raises(ValueError, match="no inside"):
        oracle.initial_point(problem.manifold)


def test_a_riemannian_gradient_is_refused_with_a_remedy():
    decorate = pymanopt.function.numpy(SPD(3))
    problem = pymanopt.Problem(
        SPD(3), decorate(lambda x: np.trace(x)), riemannian_gradient=decorate(lambda x: x @ x)
    )
    with pytest.raises(ValueError, match="euclidean_gradient"):
        solve(problem, SpectrahedronOracle(diagonal=1, entries=ENTRY))


@pytest.mark.parametrize("limits", [{"lower": 1, "upper": 5, "diagonal": 1}, {"trace": 0}])
def test_a_set_of_one_matrix_on_a_bound_is_refused(limits):
    with pytest.raises(ValueError, match="only one matrix"):
        solve(nearest(HELD), SpectrahedronOracle(**limits))


def test_bounds_that_meet_and_limits_that_meet():
    target = np.diag([3.0, 2, 1])
    oracle = SpectrahedronOracle(1, np.diag([1, 2, 2]), trace=4)
    np.testing.assert_allclose(solve(nearest(target), oracle).point, np.diag([1, 2, 1]), atol=1e-6)
    oracle = SpectrahedronOracle(trace=(3, None), linear=([np.eye(3)], None, [3]))
    assert solve(nearest(target), oracle).cost == pytest.approx(3, rel=1e-7)


def test_a_set_that_is_empty_on_its_face_is_refused():
    entries = np.array([[np.nan, 1, 0.2], [np.nan, np.nan, 0.6], [np.nan] * 3])
    with pytest.raises(ValueError, match="empty"):
        solve(nearest(HELD), SpectrahedronOracle(diagonal=1, entries=entries))


def test_graph_partitioning_keeps_its_rows_sparse(rng):
    edges = np.triu(rng.random((12, 12)) < 0.3, 1)
    graph, basis = 1.0 * (edges | edges.T), scipy.linalg.null_space(np.ones((1, 12)))
    oracle = SpectrahedronOracle(diagonal=1, linear=([np.ones((12, 12))], [0]))
    result = solve(by_hand(SPD(12), lambda x: -np.sum(graph * x), lambda x: -graph), oracle)
    x = basis @ cp.Variable((11, 11), PSD=True) @ basis.T
    least = cp.Problem(cp.Minimize(-cp.vdot(graph, x)), [cp.diag(x) == 1]).solve("CLARABEL")
    assert result.converged and result.cost == pytest.approx(least, rel=1e-6)
    (reduced,) = oracle._fitted.values()
    assert np.count_nonzero(reduced.feasible.constraints.matrix.toarray()) == 11 + 66


def draw(seed, room=0.0):
    """A set in mixed units and its cost. With no ``room``, also the least cost, found by hand."""
    rng = np.random.default_rng(seed)
    n, way, is_complex = rng.integers(4, 8), WAYS[seed % len(WAYS)], rng.random() < 0.4
    eye, count = np.eye(n), rng.integers(1, n - 1)
    normals = {"correlation": eye[:, :1] - eye[:, 1:2], "zero": eye[:, :1], "pinned": eye[:, :0]}
    normals = (normals | {"twice": eye[:, :2]}).get(way, gaussian(rng, (n, count), is_complex))
    basis, along = scipy.linalg.null_space(adjoint(normals)), normals @ adjoint(normals)
    lower = positive(rng, n, 5, is_complex) * (rng.random() < 0.4)
    upper = lower + 3 * positive(rng, n, 5, is_complex) + 3 * eye
    inside = basis @ positive(rng, basis.shape[1], 5, is_complex) @ adjoint(basis)
    inside = inside / np.linalg.norm(inside, 2) + room * along
    anchor, is_capped = upper - inside if way == "ceiling" else lower + inside, rng.random() < 0.3

    def noise():
        return symmetric(gaussian(rng, (n, n), is_complex))

    def entry(i, j):
        return symmetric(np.outer(eye[i], eye[j]))

    other = noise()
    rows = {  # each with how far below and above the anchor's value it may be
        "inequality": [(along, np.inf, 0)],
        "hidden": [(other + along, 0, 0), (other, 0, 0)],
        "correlation": [(entry(0, 0), 0, 0), (entry(1, 1), 0, 0), (entry(0, 1), 0, 0)],
        "pinned": [(other, room, np.inf), (2 * other, np.inf, room)],
        "twice": [(entry(0, 0), 0, 0), (entry(1, 1) + entry(0, 2), 0, 0)],
    }.get(way, [(along, 0, 0)])
    first = len(rows) * (way != "pinned")
    rows += [(noise(), 0, 0)] * rng.integers(2) + [(noise(), np.inf, 0.2)] * rng.integers(3)
    matrices, below, above = map(np.array, zip(*rows, strict=True))
    values = np.einsum("kij,ji->k", matrices, anchor).real
    values[np.abs(values) < 1e-12] = 0
    target, weights = anchor + noise(), symmetric(rng.uniform(0.2, 1, (n, n)))
    channels = 10 ** (rng.uniform(-3, 3, n) + rng.uniform(-12, 6) / 2)
    units, is_capped = np.outer(channels, channels), is_capped or way == "ceiling"
    oracle = SpectrahedronOracle(
        lower * units,
        upper * units if is_capped else None,
        linear=(matrices / units, values - below, values + above),
    )
    problem = by_hand(
        manifold_of(target),
        lambda x: np.sum(weights * np.abs(x / units - target) ** 2),
        lambda x: 2 * weights * (x / units - target) / units,
    )
    if room:
        return problem, oracle
    y = cp.Variable((basis.shape[1],) * 2, **{"hermitian" if is_complex else "symmetric": True})
    part = basis @ y @ adjoint(basis)
    x = upper - part if way == "ceiling" else lower + part
    limits = [y >> 0, *[upper - lower - part >> 0] * int(is_capped)]
    for a, value, down, up in list(zip(matrices, values, below, above, strict=True))[first:]:
        own = cp.real(cp.trace(a @ x)) if is_complex else cp.trace(a @ x)
        limits.append(own == value if 0 in (down, up) else own <= value + up)
    if way in ("hidden", "correlation"):
        own = cp.trace(matrices[1] @ x)
        limits.append((cp.real(own) if is_complex else own) == values[1])
    misfit = cp.sum_squares(cp.multiply(np.sqrt(weights), x - target))
    least = cp.Problem(cp.Minimize(misfit), limits).solve("CLARABEL")

    def outside(point):
        point, sums = point / units, np.einsum("kij,ji->k", matrices, point / units).real
        spectra = np.linalg.eigvalsh([point - lower, upper - point if is_capped else eye])
        return max(-spectra.min(), *(values - below - sums), *(sums - values - above))

    return problem, oracle, least, outside


@pytest.mark.campaign
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", campaign(32, 500))
def test_a_random_flat_set_agrees_with_its_reduction_by_hand(seed):
    problem, oracle, least, outside = draw(seed)
    result = solve(problem, oracle)
    assert result.converged and outside(result.point) < 1e-8
    assert result.cost == pytest.approx(least, rel=1e-6)


@pytest.mark.campaign
@pytest.mark.parametrize("seed", campaign(16, 200))
def test_a_thin_set_is_not_flattened(seed):
    problem, oracle = draw(seed, room=10.0 ** -(4 + seed % 5))
    assert oracle.violation(problem.manifold, oracle.initial_point(problem.manifold)) is None
