import autograd.numpy as anp
import numpy as np
import pytest
from helpers import best_rotation, by_autograd, solve
from numpy.testing import assert_allclose
from pymanopt.manifolds import SpecialOrthogonalGroup, Sphere
from pymanopt.optimizers import ConjugateGradient
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group

from pymanopt_fw import Diminishing, RotationOracle, procrustes_problem


@pytest.mark.parametrize("n", [2, 3, 4, 7, 20, 50])
@pytest.mark.parametrize("random_start", [False, True])
def test_procrustes_by_autograd_reaches_the_svd(n, random_start, rng):
    source, target = rng.standard_normal((2, 2 * n, n))
    problem = by_autograd(
        SpecialOrthogonalGroup(n), lambda r: anp.sum((source @ r.T - target) ** 2)
    )
    start = special_ortho_group.rvs(n, random_state=rng) if random_start else np.eye(n)
    result = solve(problem, RotationOracle(), start)
    assert result.converged and result.gap_bound is None
    assert_allclose(result.point, best_rotation(source, target), atol=1e-6)


def test_synchronisation_matches_conjugate_gradient(rng):
    truth = special_ortho_group.rvs(3, size=6, random_state=rng)
    seen = truth[:, None] @ truth[None].mT + 0.1 * rng.standard_normal((6, 6, 3, 3))
    problem = by_autograd(
        SpecialOrthogonalGroup(3, k=6),
        lambda r: anp.sum((anp.einsum("iab,jcb->ijac", r, r) - seen) ** 2),
    )
    ours = solve(problem, RotationOracle())
    theirs = ConjugateGradient(verbosity=0).run(problem, initial_point=truth)
    assert ours.converged and ours.cost == pytest.approx(theirs.cost, rel=1e-9)
    assert_allclose(ours.point @ ours.point[0].T, theirs.point @ theirs.point[0].T, atol=1e-5)


def test_a_mirror_image_gives_a_rotation():
    points = np.diag([3, 2, 1])
    result = solve(procrustes_problem(points, points * [1, 1, -1]), RotationOracle())
    assert_allclose(result.point, np.eye(3), atol=1e-8)
    assert result.cost == pytest.approx(2)


@pytest.mark.parametrize("scale", [1e-13, 1, 1e6])
def test_a_flat_rectangle_gives_the_rotation_and_not_its_transpose(scale):
    corners = scale * np.array([[2, 1, 0], [2, -1, 0], [-2, 1, 0], [-2, -1, 0]])
    turn = Rotation.from_euler("x", 40, degrees=True)
    result = solve(procrustes_problem(corners, turn.apply(corners)), RotationOracle())
    assert result.converged
    assert_allclose(result.point, turn.as_matrix(), atol=1e-8)


@pytest.mark.parametrize("short", [0, 1e-9])
@pytest.mark.parametrize("corrective", [True, False])
def test_a_target_a_half_turn_away(short, corrective):
    turn = Rotation.from_rotvec((np.pi - short) * np.array([1, -2, 2]) / 3).as_matrix()
    result = solve(procrustes_problem(np.eye(3), turn.T), RotationOracle(), corrective=corrective)
    assert result.converged and result.point.dtype == float
    assert_allclose(result.point, turn, atol=1e-8)


def test_a_start_beside_a_maximum_is_not_taken_for_the_answer():
    turn = Rotation.from_rotvec([0, 0, np.pi - 1e-9]).as_matrix()
    result = solve(procrustes_problem(np.eye(3), turn.T), RotationOracle(), np.eye(3))
    assert_allclose(result.point, turn, atol=1e-8)


def test_ten_thousand_plain_steps_stay_on_the_group(rng):
    problem = procrustes_problem(*rng.standard_normal((2, 1, 5)))  # one point: a rank 2 gradient
    options = {"corrective": False, "step_size": Diminishing(), "min_gap": 0}
    result = solve(problem, RotationOracle(), max_iterations=10_000, **options)
    assert result.iterations == 10_000
    assert np.linalg.det(result.point) == pytest.approx(1, abs=1e-12)
    assert_allclose(result.point.T @ result.point, np.eye(5), atol=1e-12)


def test_the_gap_is_pi_times_the_nuclear_norm_and_the_kernel_stays_still(rng):
    a, b = rng.standard_normal((2, 5))
    gradient = np.outer(a, b) - np.outer(b, a)
    vertex = RotationOracle()(SpecialOrthogonalGroup(5), np.eye(5), gradient)
    assert -np.sum(gradient * vertex.direction) == pytest.approx(
        np.pi * np.linalg.norm(gradient, "nuc")
    )
    assert np.linalg.matrix_rank(vertex.direction, tol=1e-10) == 2


def test_misuse_is_refused():
    problem = procrustes_problem(np.eye(3), np.eye(3))
    with pytest.raises(ValueError, match="initial_point .* determinant is -1"):
        solve(problem, RotationOracle(), np.diag([1, 1, -1]))
    with pytest.raises(ValueError, match="geometry='euclidean'"):
        solve(problem, RotationOracle(), geometry="euclidean")
    with pytest.raises(ValueError, match="needs a SpecialOrthogonalGroup"):
        solve(by_autograd(Sphere(3), lambda x: x[0]), RotationOracle())
