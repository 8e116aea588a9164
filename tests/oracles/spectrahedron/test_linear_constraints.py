"""SpectrahedronOracle and ConditionOracle beside a conic solver."""

import pickle

import autograd.numpy as anp
import cvxpy
import numpy as np
import pytest
from helpers import (
    by_autograd,
    by_hand,
    gaussian,
    likelihood,
    manifold_of,
    nearest,
    positive,
    seeds,
    solve,
    symmetric,
    within,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product, SymmetricPositiveDefinite

from pymanopt_fw import (
    ConditionOracle,
    IntervalOracle,
    ProductOracle,
    SpectrahedronOracle,
    Status,
    check_oracle,
)

SPD = SymmetricPositiveDefinite(3)
KINDS = [
    "trace",
    "range",
    "diagonal",
    "entries",
    "linear",
    "inequalities",
    "matrices trace entries",
    "range diagonal entries linear inequalities",
]


def draw_set(kinds, rng, n, complex_=False):
    """Arguments that a drawn matrix meets, with little room in the inequalities."""
    inside = 2 * positive(rng, n, 4, complex_)
    trace, rows = np.trace(inside).real, symmetric(gaussian(rng, (3, n, n), complex_))
    values, mask = np.einsum("pjk,kj->p", rows, inside).real, np.triu(rng.random((n, n)) < 0.3, 1)
    mask[0, -1] = True
    options = {
        "trace": {"trace": trace},
        "range": {"trace": (0.98 * trace, 1.02 * trace)},
        "diagonal": {"diagonal": inside.diagonal().real},
        "entries": {"entries": np.where(mask | mask.T, inside, np.nan)},
        "linear": {"linear": (rows[:2], values[:2])},
        "inequalities": {"linear": (rows, values - [0, 0.1, np.inf], values + [0, 0.1, 0.05])},
        "matrices": {
            "lower": inside - 0.4 * positive(rng, n, 5, complex_),
            "upper": inside + positive(rng, n, 5, complex_),
        },
    }
    arguments = {"lower": 0.3 * np.eye(n), "upper": 2.5 * np.eye(n)}
    for kind in kinds.split():
        arguments |= options[kind]
    return arguments


def linear_parts(x, arguments, trace, real):
    """Each linear constraint as (value, low, high), of a matrix or of a CVXPY variable."""
    if "trace" in arguments:
        yield real(trace(x)), *np.broadcast_to(arguments["trace"], 2)
    for i, value in enumerate(arguments.get("diagonal", [])):
        yield real(x[i, i]), value, value
    for i, j in np.argwhere(np.triu(~np.isnan(arguments.get("entries", [[np.nan]])))):
        for turn in (1, 1j) if np.iscomplexobj(arguments["entries"]) else (1,):
            yield real(turn * x[i, j]), *[(turn * arguments["entries"][i, j]).real] * 2
    rows, *limits = arguments.get("linear", ([], []))
    for row, low, high in zip(rows, limits[0], limits[-1], strict=True):
        yield real(trace(row @ x)), low, high


def is_feasible(x, arguments):
    parts = linear_parts(x, arguments, np.trace, np.real)
    return within(x, arguments["lower"], arguments["upper"]) and all(
        low - 1e-12 <= value <= high + 1e-12 for value, low, high in parts
    )


def draw_cost(name, rng, n, complex_):
    """A problem, and its cost for CVXPY."""
    real = cvxpy.real if complex_ else lambda x: x
    data = 2 * symmetric(gaussian(rng, (n, n), complex_))
    if name == "likelihood":
        data = 5 * positive(rng, n, 100, complex_)
        return likelihood(data), lambda x: real(cvxpy.trace(data @ x)) - cvxpy.log_det(x)
    if name == "linear":
        problem = by_hand(manifold_of(data), lambda x: np.vdot(data, x).real, lambda x: data)
        return problem, lambda x: real(cvxpy.trace(data @ x))
    weights = 10 ** symmetric(rng.uniform(-3, 3, (n, n)) * (name == "weighted"))
    return nearest(data, weights), lambda x: cvxpy.sum_squares(
        cvxpy.multiply(weights**0.5, x - data)
    )


def variable(n, complex_):
    return cvxpy.Variable((n, n), **{"hermitian" if complex_ else "symmetric": True})


def conic(cost, arguments, n, complex_):
    x = variable(n, complex_)
    constraints = [x >> arguments["lower"], x << arguments["upper"]]
    for value, low, high in linear_parts(
        x, arguments, cvxpy.trace, cvxpy.real if complex_ else lambda v: v
    ):
        constraints += (
            [value == low] if low == high else [value <= high] + [value >= low] * int(low > -np.inf)
        )
    return cvxpy.Problem(cvxpy.Minimize(cost(x)), constraints).solve(solver="CLARABEL")


def check_run(result, optimum, contains):
    log, slack = result.log["iterations"], 1e-6 * max(abs(optimum), 1)
    assert result.converged and result.cost == pytest.approx(optimum, abs=slack)
    assert all(map(contains, log["point"]))
    assert all(np.array(log["cost"]) - optimum <= np.array(log["gap_bound"]) + slack)


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("name", ["nearest", "weighted", "likelihood", "linear"])
@pytest.mark.parametrize("complex_", [False, True])
def test_a_spectrahedron_matches_clarabel(kinds, name, complex_, rng):
    n = 3 if complex_ else 5
    arguments, (problem, cost) = (
        draw_set(kinds, rng, n, complex_),
        draw_cost(name, rng, n, complex_),
    )
    result = solve(problem, SpectrahedronOracle(**arguments), log_verbosity=1)
    check_run(result, conic(cost, arguments, n, complex_), lambda x: is_feasible(x, arguments))


@pytest.mark.parametrize("sides", [(None, None), (0.6, None), (None, 1.0), (0.4, 1.5), (0.5, 1.0)])
@pytest.mark.parametrize("name", ["nearest", "weighted", "likelihood"])
@pytest.mark.parametrize("complex_", [False, True])
def test_a_condition_number_matches_clarabel(sides, name, complex_, rng):
    n, (lower, upper) = 3 if complex_ else 5, sides
    problem, cost = draw_cost(name, rng, n, complex_)
    if name != "likelihood" and lower is None:  # else the best matrix may be zero
        problem, cost = draw_cost("likelihood", rng, n, complex_)
    x, floor, identity = variable(n, complex_), cvxpy.Variable(), np.eye(n)
    constraints = [x >> floor * identity, x << 3 * floor * identity]
    constraints += [x >> (lower or 0) * identity, x << (upper or 100) * identity]
    optimum = cvxpy.Problem(cvxpy.Minimize(cost(x)), constraints).solve(solver="CLARABEL")

    def contains(point):
        least, *_, largest = np.linalg.eigvalsh(point)
        return (
            least * (1 + 1e-12) >= max(largest / 3, lower or 0)
            and largest <= (upper or 100) + 1e-12
        )

    check_run(solve(problem, ConditionOracle(3, *sides), log_verbosity=1), optimum, contains)


@settings(max_examples=25)
@given(seeds, st.integers(3, 5), st.sampled_from(KINDS), st.booleans())
def test_a_vertex_is_feasible_descends_and_bounds_every_other(seed, n, kinds, complex_):
    rng = np.random.default_rng(seed)
    arguments = draw_set(kinds, rng, n, complex_)
    oracle, slopes = SpectrahedronOracle(**arguments), symmetric(gaussian(rng, (3, n, n), complex_))
    manifold = manifold_of(slopes[0])
    point = oracle.initial_point(manifold)
    vertices = [oracle(manifold, point, point @ slope @ point) for slope in slopes]
    assert all(is_feasible(x, arguments) for x in [point, *(v.point for v in vertices)])
    gaps = [np.vdot(slopes[0], point - vertex.point).real for vertex in vertices]
    assert gaps[0] >= 0.9 * vertices[0].gap_bound > 0 and max(gaps) <= vertices[0].gap_bound + 1e-10
    assert_allclose(point + vertices[0].direction, vertices[0].point, atol=1e-12)


@pytest.mark.parametrize(
    ("oracle", "manifold"),
    [
        (SpectrahedronOracle(0.01, diagonal=1), SPD),
        (SpectrahedronOracle(0.1, 2, trace=(2, 3)), SymmetricPositiveDefinite(2, k=2)),
        (SpectrahedronOracle(diagonal=1), SPD),
        (SpectrahedronOracle(0.1, entries=np.where(np.eye(3, k=1), 0, np.nan)), SPD),
        (IntervalOracle(1, None), SPD),
        (IntervalOracle(None, 1), SPD),
        (ConditionOracle(10, 0.1, 20), SPD),
        (ConditionOracle(5), SymmetricPositiveDefinite(2, k=2)),
        (ProductOracle([None, SpectrahedronOracle(0.1, trace=1)]), Product([Euclidean(2), SPD])),
    ],
    ids=lambda value: type(value).__name__,
)
def test_they_pass_the_checker_and_pickle(oracle, manifold):
    assert check_oracle(oracle, manifold, samples=2)
    assert repr(pickle.loads(pickle.dumps(oracle))) == repr(oracle)


#: Higham's example, and its nearest correlation matrix.
INVALID = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
REPAIRED = np.array([[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]])


@pytest.mark.parametrize("unit", [1e-26, 1, 1e6])
@pytest.mark.parametrize("lower", [1e-8, None])
def test_the_nearest_correlation_matrix(unit, lower):
    oracle = SpectrahedronOracle(lower and lower * unit, diagonal=unit)
    result = solve(nearest(unit * INVALID), oracle)
    assert result.status is (Status.CONVERGED if lower else Status.SINGULAR)
    assert_allclose(result.point / unit, REPAIRED, atol=1e-4)
    assert result.gap_bound < 1e-7 * unit**2 and result.iterations < 60


def test_plain_steps_stay_feasible_and_bounded(rng):
    arguments, (problem, cost) = draw_set(KINDS[-1], rng, 4), draw_cost("likelihood", rng, 4, False)
    result = solve(problem, SpectrahedronOracle(**arguments), corrective=False, max_iterations=15)
    assert is_feasible(result.point, arguments)
    assert -1e-7 < result.cost - conic(cost, arguments, 4, False) <= result.gap_bound + 1e-7 < 0.1


@pytest.mark.parametrize("units", [[1e-13] * 4, [1, 1, 1, 1], [1e-3, 1, 30, 1e3]])
def test_a_zero_pattern_with_open_sides_reproduces_the_sample_elsewhere(units, rng):
    sample, zeros = (
        positive(rng, 4) * np.outer(units, units),
        np.abs(np.subtract.outer(*[range(4)] * 2)) > 1,
    )
    result = solve(likelihood(sample), SpectrahedronOracle(entries=np.where(zeros, 0, np.nan)))
    assert result.converged and not result.point[zeros].any()
    assert_allclose(np.linalg.inv(result.point)[~zeros], sample[~zeros], rtol=1e-6)


@pytest.mark.parametrize(
    "oracle",
    [
        SpectrahedronOracle(0.2, trace=(None, 3), diagonal=[1, np.nan, np.nan]),
        ConditionOracle(4, 0.1),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("count", [2, 12])
def test_copies_are_solved_as_if_alone(oracle, count, rng):
    targets = symmetric(gaussian(rng, (count, 3, 3))) + np.eye(3)
    weights = 10 ** symmetric(rng.uniform(-2, 2, targets.shape))
    result = solve(nearest(targets, weights), oracle)
    assert result.converged
    for i in 0, -1:
        assert_allclose(
            result.point[i], solve(nearest(targets[i], weights[i]), oracle).point, atol=1e-5
        )


def test_a_correlation_matrix_beside_a_free_vector():
    problem = by_autograd(
        Product([Euclidean(1), SPD]),
        lambda v, x: (v[0] - x[0, 1]) ** 2 + anp.sum((x - INVALID) ** 2),
    )
    result = solve(problem, ProductOracle([None, SpectrahedronOracle(1e-6, diagonal=1)]))
    assert result.converged and result.point[0] == pytest.approx([0.7607], abs=1e-4)


def test_redundant_constraints_change_nothing():
    rows = np.array([np.eye(3), 2 * np.eye(3), np.diag([1.0, 0, 0]), np.zeros((3, 3))])
    entries = np.where(np.eye(3), 1, np.nan)
    for extra in (
        {"trace": 3},
        {"trace": (None, 3)},
        {"entries": entries},
        {"linear": (rows, [3, 6, 1, 0])},
    ):
        result = solve(nearest(INVALID), SpectrahedronOracle(1e-8, diagonal=1, **extra))
        assert result.converged
        assert_allclose(result.point, REPAIRED, atol=1e-4)


def pair(value):
    return np.array([[np.nan, value, np.nan], [np.nan] * 3, [np.nan] * 3])


def test_multipliers_are_the_rates_of_the_best_cost(rng):
    problem, row = nearest(3 * symmetric(gaussian(rng, (3, 3)))), np.diag([0.0, 1, -1])

    def run(lower=0.2, trace=3.0, first=0.7, entry=0.1, level=0.2):
        diagonal, linear = [first, np.nan, np.nan], ([row], level, level + 0.01)
        return solve(
            problem,
            SpectrahedronOracle(
                lower, trace=trace, diagonal=diagonal, entries=pair(entry), linear=linear
            ),
        )

    best = run()
    rates = {name: constraint.multiplier for name, constraint in best.active.items()}
    for name, value, rate in [
        ("lower", 0.2, -np.trace(rates["lower"])),
        ("trace", 3.0, rates["trace"]),
        ("first", 0.7, rates["diagonal"][0]),
        ("entry", 0.1, 2 * rates["entries"][0, 1]),
        ("level", 0.2, rates["linear"][0]),
    ]:
        assert (best.cost - run(**{name: value + 1e-6}).cost) / 1e-6 == pytest.approx(
            rate, abs=1e-3
        )


@pytest.mark.parametrize("sides", [(0, np.inf), (1.2, np.inf), (0, 3)])
def test_the_multipliers_of_a_condition_number(sides):
    problem, given = nearest(np.diag([0.1, 2, 5])), np.array([4.0, *sides])
    best = solve(problem, ConditionOracle(*given))
    assert len(best.active) == 1 + (sides != (0, np.inf))
    for name, constraint in best.active.items():
        relaxed = given + 1e-6 * np.diag([1, -1, 1])[["limit", "lower", "upper"].index(name)]
        rate = (best.cost - solve(problem, ConditionOracle(*relaxed)).cost) / 1e-6
        assert constraint.multiplier == pytest.approx(rate, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ({"lower": 0.1, "upper": 5, "trace": 4, "diagonal": 1}, "trace and diagonal are"),
        ({"lower": 2, "upper": 5, "trace": 4, "entries": pair(0)}, "lower and trace are"),
        ({"lower": 0.1, "upper": 2, "trace": (7, None)}, "upper and trace are"),
        ({"diagonal": 1, "entries": pair(1.2), "trace": (1, 9)}, "diagonal and entries are"),
        ({"diagonal": 1, "entries": np.eye(3) * 2}, "diagonal and entries are"),
        ({"trace": -1}, "trace cannot"),
        (
            {"trace": (3.1, None), "linear": ([np.diag([1, 0, 0]), np.eye(3)], None, [5, 3])},
            r"trace and linear\[1\] are",
        ),
    ],
)
def test_an_empty_set_names_the_constraints_at_odds(arguments, names):
    problem = nearest(INVALID)
    with pytest.raises(ValueError, match=f"empty, or .*: {names}"):
        solve(problem, SpectrahedronOracle(**arguments))
    assert not problem.calls


@pytest.mark.parametrize("room", [1e-2, 1e-5, 1e-8])
def test_a_thin_set_has_a_start(room):
    point = SpectrahedronOracle(diagonal=1, entries=pair(1 - room)).initial_point(SPD)
    assert np.linalg.eigvalsh(point)[0] > room / 10 and point[0, 1] == pytest.approx(
        1 - room, abs=1e-15
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SpectrahedronOracle(trace=(3, 2)), "trace has limits"),
        (lambda: SpectrahedronOracle(trace=(1, 2, 3)), "trace must be"),
        (lambda: SpectrahedronOracle(diagonal=[1, -1, 1]), "diagonal must be"),
        (lambda: SpectrahedronOracle(diagonal=np.ones((2, 3))), r"diagonal has shape \(2, 3\)"),
        (lambda: SpectrahedronOracle(diagonal=[1, 1]), r"diagonal has shape \(2,\)"),
        (lambda: SpectrahedronOracle(entries=np.eye(3) > 0), "np.where"),
        (lambda: SpectrahedronOracle(entries=np.triu(INVALID)), "entries is not symmetric"),
        (lambda: SpectrahedronOracle(entries=pair(1j)), "entries is complex"),
        (lambda: SpectrahedronOracle(linear=np.eye(3)), r"linear must be \(A, b\)"),
        (lambda: SpectrahedronOracle(linear=([np.eye(3)], [1, 2])), "linear needs"),
        (lambda: SpectrahedronOracle(linear=([np.eye(2)], 1)), "linear has shape"),
        (lambda: ConditionOracle(0.5), "limit must be"),
        (lambda: ConditionOracle(5, np.eye(3)), "Give a number"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        solve(nearest(INVALID), make())


def test_misuse_is_refused_and_its_remedy_works():
    problem, oracle, start = nearest(INVALID), SpectrahedronOracle(0.1, diagonal=1), 2 * np.eye(3)
    with pytest.raises(ValueError, match="initial_point is not feasible: it misses diagonal by 1"):
        solve(problem, oracle, start)
    assert solve(problem, oracle, oracle.project(SPD, start)).converged
    with pytest.raises(ValueError, match="geometry='geodesic' steps along geodesics"):
        solve(problem, oracle, geometry="geodesic")
    with pytest.raises(ValueError, match="its condition number is 9"):
        solve(problem, ConditionOracle(5), np.diag([1, 1, 9]))


def test_a_row_that_is_not_hermitian_holds_two_equations():
    problem, row = nearest(np.array([[0.5, 0.2 + 0.3j], [0.2 - 0.3j, 0.5]])), [[0, 1], [0, 0]]
    result = solve(problem, SpectrahedronOracle(linear=([row], [0])))
    assert result.converged and result.cost == pytest.approx(0.26)
    assert_allclose(result.active["linear"].multiplier, [0.8 - 1.2j], rtol=1e-6)
    result = solve(problem, SpectrahedronOracle(linear=([row], [0.1 + 0.2j])))
    assert np.trace(row @ result.point) == pytest.approx(0.1 + 0.2j, abs=1e-12)
    with pytest.raises(ValueError, match=r"linear\[0\] is not Hermitian"):
        solve(problem, SpectrahedronOracle(linear=([row], None, [0.1])))
    with pytest.raises(ValueError, match=r"linear\[0\] cannot be met"):
        solve(problem, SpectrahedronOracle(linear=([np.eye(2)], [1 + 0.1j])))
    with pytest.raises(ValueError, match="only the real or the imaginary part"):
        SpectrahedronOracle(entries=pair(complex(0.1, np.nan)))


@pytest.mark.parametrize("seed", range(5))
def test_a_partial_trace(seed):
    rng = np.random.default_rng(seed)
    marginal, target = positive(rng, 2, 3, True), positive(rng, 4, 3, True) / 2
    rows = [np.kron(unit.T, np.eye(2)) for unit in np.eye(4).reshape(4, 2, 2)]
    result = solve(nearest(target), SpectrahedronOracle(1e-3, linear=(rows, marginal.ravel())))
    x = variable(4, True)
    constraints = [x >> 1e-3 * np.eye(4), cvxpy.partial_trace(x, (2, 2), 1) == marginal]
    best = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), constraints)
    assert result.converged and result.cost == pytest.approx(best.solve("CLARABEL"), abs=1e-6)
    assert_allclose(np.einsum("ikjk", result.point.reshape(2, 2, 2, 2)), marginal, atol=1e-12)


def test_a_complex_row_on_real_matrices_holds_two_equations():
    row = np.diag([1, 1j, 0])
    result = solve(nearest(np.eye(3)), SpectrahedronOracle(linear=([row], [2 + 3j])))
    assert_allclose(result.point, np.diag([2, 3, 1]), atol=1e-7)
