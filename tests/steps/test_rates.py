"""The paper's guarantees, for plain Frank-Wolfe, on problems whose constants are known.

On diagonal matrices the cost ‖log X - log T‖² is a Euclidean squared distance between logarithms.
So it has modulus 2, and along a segment of length d its second derivative is exactly 2d².
"""

import numpy as np
import pytest
from helpers import solve
from numpy.testing import assert_allclose
from scipy.stats import special_ortho_group

from pymanopt_fw import (
    Adaptive,
    Diminishing,
    IntervalOracle,
    LineSearch,
    PolyakStep,
    RotationOracle,
    ShortStep,
    Vertex,
    karcher_problem,
    procrustes_problem,
)

ORACLE = IntervalOracle(1 / np.e, np.e)  # logarithms from -1 to 1; exact, as all commutes
START = np.diag(np.exp([-1.0, 1, -1]))
CURVATURE = 2 * 3 * 2**2  # twice the squared diameter
INSIDE, OUTSIDE = np.array([0.3, -0.2, 0.1]), np.array([2.0, -0.2, 0.1])


def errors(logs, rule, oracle=ORACLE, iterations=200):
    problem = karcher_problem([np.diag(np.exp(logs))])
    options = {"corrective": False, "min_gap": 0, "log_verbosity": 1, "max_iterations": iterations}
    result = solve(problem, oracle, START, step_size=rule, **options)
    optimum = np.sum((logs - np.clip(logs, -1, 1)) ** 2)
    return np.array(result.log["iterations"]["cost"]) - optimum


@pytest.mark.parametrize("rule", [Diminishing(), ShortStep(CURVATURE), Adaptive(), LineSearch()])
@pytest.mark.parametrize("logs", [INSIDE, OUTSIDE])
def test_one_over_k_with_an_exact_oracle(rule, logs):
    found = errors(logs, rule)
    assert len(found) > 5 and all(found[1:] <= 2 * CURVATURE / (np.arange(1, len(found)) + 2))


@pytest.mark.parametrize("delta", [0.5, 2])
def test_one_over_k_with_an_approximate_oracle(delta):
    losses = []

    def spoiled(manifold, point, gradient):
        """Gives up as much of the gap as the theorem allows, δ s M / 2."""
        exact = ORACLE(manifold, point, gradient)
        gap = -manifold.inner_product(point, gradient, exact.direction)
        losses.append(min(delta * CURVATURE / (len(losses) + 2), 0.999 * gap))
        direction = (1 - losses[-1] / gap) * exact.direction
        return Vertex(manifold.exp(point, direction), direction)

    found = errors(OUTSIDE, Diminishing(), spoiled, 400)
    assert len(found) == 401 and min(losses) > 0
    assert all(found[1:] <= 2 * CURVATURE * (1 + delta) / (np.arange(1, 401) + 2))


def test_the_linear_rate():
    radius, modulus = 1 - np.abs(INSIDE).max(), 2
    found = errors(INSIDE, PolyakStep(CURVATURE, modulus, radius, 0))
    assert len(found) == 201
    assert all(found[1:] <= (1 - radius**2 * modulus / (4 * CURVATURE)) * found[:-1])


def test_the_nonconvex_rate(rng):
    # Along Ω, the second derivative of -<T, R exp(tΩ)> is at most ‖Ω‖², which is at most nπ².
    n, curvature = 4, 4 * np.pi**2
    problem = procrustes_problem(np.eye(n), special_ortho_group.rvs(n, random_state=rng))
    options = {"corrective": False, "log_verbosity": 1, "max_iterations": 200}
    log = solve(problem, RotationOracle(), step_size=ShortStep(curvature), **options).log
    gaps, first_error = log["iterations"]["gap"], log["iterations"]["cost"][0]
    bounds = max(2 * first_error, curvature) / np.sqrt(np.arange(len(gaps)) + 1)
    assert len(gaps) > 5 and all(np.minimum.accumulate(gaps) <= bounds)


@pytest.mark.parametrize(
    ("rule", "step"),
    [
        (Diminishing(), 1),
        (ShortStep(100), 2 * 2 * 3.6 / 100),
        (PolyakStep(100, 2, 0.5, 0.1), 0.5 * np.sqrt(2 * (4.34 - 0.1)) / (np.sqrt(2) * 100)),
        (LineSearch(), 2 * 2 * 3.6 / CURVATURE),
        (lambda segment: 0.25 * segment.max_step, 0.25),
    ],
)
def test_each_rule_takes_the_step_of_its_formula(rule, step):
    problem = karcher_problem([np.diag(np.exp(INSIDE))])
    result = solve(problem, ORACLE, START, corrective=False, step_size=rule, max_iterations=1)
    assert_allclose(
        np.log(np.diag(result.point)), np.log(np.diag(START)) * (1 - 2 * step), atol=1e-6
    )


@pytest.mark.parametrize("make", [lambda: ShortStep(0), lambda: PolyakStep(1, 1, 1, np.nan)])
def test_bad_constants(make):
    with pytest.raises(ValueError, match="must be a finite number"):
        make()
