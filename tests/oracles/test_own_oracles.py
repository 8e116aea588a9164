"""Users' oracles in the loop, and the checker."""

import autograd.numpy as anp
import numpy as np
import pytest
from helpers import bounded_likelihood, by_autograd, likelihood, solve
from numpy.testing import assert_allclose
from pymanopt.manifolds import (
    Euclidean,
    HermitianPositiveDefinite,
    Positive,
    Product,
    SpecialOrthogonalGroup,
    Sphere,
    SymmetricPositiveDefinite,
)

from pymanopt_fw import (
    BallOracle,
    IntervalOracle,
    LinearOracle,
    ProductOracle,
    RotationOracle,
    SupportsProjection,
    Vertex,
    check_oracle,
)

SPD = SymmetricPositiveDefinite(4)
_, LOWER, UPPER = bounded_likelihood(np.random.default_rng(0), 4)
INTERVAL = IntervalOracle(LOWER, UPPER)


def box(manifold, point, gradient):
    return np.where(gradient > 0, 1.0, 2.0)


class Box:
    __call__ = staticmethod(box)

    def project(self, manifold, point):
        return np.clip(point, 1, 2)


def log_distance(target):
    return by_autograd(Positive(2, 2), lambda x: anp.sum(anp.log(x / target) ** 2))


def test_a_plain_function_on_a_manifold_that_we_have_no_code_for():
    target, state = np.array([[1.2, 1.5], [1.8, 1.4]]), np.random.get_state()[1].copy()
    result = solve(log_distance(target), box)
    assert isinstance(box, LinearOracle) and not isinstance(box, SupportsProjection)
    assert result.converged and result.gap_bound is None
    assert_allclose(result.point, target, atol=1e-7)
    assert np.array_equal(np.random.get_state()[1], state)


def test_a_projection_turns_corrective_steps_on():
    target = np.array([[0.5, 1.5], [3, 1.4]])
    result = solve(log_distance(target), Box(), log_verbosity=1)
    assert result.converged and "projected" in result.log["iterations"]["step_kind"]
    assert_allclose(result.point, np.clip(target, 1, 2), atol=1e-8)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_an_answer_at_the_origin_of_a_flat_space(unit):
    problem = by_autograd(Euclidean(3), lambda x: anp.sum(np.array([1, 2, 3]) * x**2))
    result = solve(problem, lambda m, x, g: -unit * np.sign(g), unit * np.array([1, 0.3, -0.7]))
    assert result.converged and np.abs(result.point).max() < 1e-8 * unit


def test_a_subclass_is_called_through_its_own_method():
    class Counting(IntervalOracle):
        calls = 0

        def __call__(self, *arguments):
            self.calls += 1
            return super().__call__(*arguments)

    result = solve(likelihood(np.eye(4)), oracle := Counting(LOWER, UPPER))
    assert result.converged and 0 < oracle.calls < result.iterations


def test_a_subclass_that_redefines_the_set_is_kept_to_it():
    narrow = IntervalOracle(1, 2)

    class Narrower(IntervalOracle):
        __call__ = staticmethod(narrow)
        project, violation = staticmethod(narrow.project), staticmethod(narrow.violation)

    result = solve(likelihood(np.diag([0.2, 5])), Narrower(0.1, 10), 1.5 * np.eye(2))
    assert_allclose(result.point, np.diag([2, 1]), atol=1e-8)


@pytest.mark.parametrize("answer", [None, np.eye(3), -np.eye(4)])
def test_a_vertex_that_is_no_point_is_an_error(answer):
    with pytest.raises(ValueError, match="The oracle returned"):
        solve(likelihood(2 * np.eye(4)), lambda *_: answer, np.eye(4))


@pytest.mark.parametrize(
    ("oracle", "manifold"),
    [
        (INTERVAL, SPD),
        (IntervalOracle(LOWER, UPPER, accuracy=1e-2), SPD),
        (IntervalOracle(1e-3, 1e3), HermitianPositiveDefinite(2, k=2)),
        (IntervalOracle(LOWER, LOWER + 1), SPD),
        (IntervalOracle(LOWER, LOWER), SPD),
        (RotationOracle(), SpecialOrthogonalGroup(3, k=2)),
        (RotationOracle(), SpecialOrthogonalGroup(4)),
        (BallOracle(LOWER, 2), SPD),
        (BallOracle(np.eye(3), 2.2), SpecialOrthogonalGroup(3)),
        (BallOracle([0, 0, 1], 1.5), Sphere(3)),
        (ProductOracle([None, INTERVAL]), Product([Euclidean(2), SPD])),
        (box, Positive(2, 2)),
    ],
)
def test_sound_oracles_pass(oracle, manifold, capsys):
    assert check_oracle(oracle, manifold, samples=5)
    assert "passed" in capsys.readouterr().out


def quarter_turn(manifold, point, gradient):
    left, _, right = np.linalg.svd(-gradient)
    return point @ left @ right


def altered(**changes):
    def oracle(*arguments):
        vertex = INTERVAL(*arguments)
        return Vertex(**{k: changes.get(k, 1) * v for k, v in vars(vertex).items()})

    oracle.violation, oracle.initial_point = INTERVAL.violation, INTERVAL.initial_point
    return oracle


def scribbling(manifold, point, gradient):
    gradient *= 2
    return box(manifold, point, gradient)


@pytest.mark.parametrize(
    ("oracle", "manifold", "fault"),
    [
        (IntervalOracle(LOWER, UPPER, method="sign"), SPD, "descent"),
        (lambda *a: IntervalOracle(LOWER, UPPER, method="sign")(*a).point, SPD, "descent"),
        (quarter_turn, SpecialOrthogonalGroup(4), "optimal"),
        (quarter_turn, SpecialOrthogonalGroup(3), "feasible"),
        (altered(point=1.1), SPD, "feasible"),
        (altered(direction=0.9), SPD, "direction"),
        (altered(gap_bound=0.9), SPD, "bound"),
        (lambda m, x, g: box(m, x, -g), Positive(2, 2), "descent"),
        (scribbling, Positive(2, 2), "arguments"),
    ],
)
def test_faults_are_caught(oracle, manifold, fault):
    report = check_oracle(oracle, manifold, verbosity=0)
    assert not report.passed and report.faults[fault] in str(report)


def test_membership_may_be_given_as_a_function():
    report = check_oracle(box, Positive(2, 2), contains=lambda x: (x < 1.9).all(), verbosity=0)
    assert "feasible" in report.faults
