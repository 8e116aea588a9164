"""pyRiemann, scikit-learn, pickling, threads and the autodiff backends."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import joblib
import numpy as np
import pymanopt
import pytest
from helpers import bounded_likelihood, distance, likelihood, manifold_of, solve, stack
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup, SymmetricPositiveDefinite
from pyriemann.classification import MDM
from pyriemann.geometry.mean import gmean, mean_riemann, mean_wasserstein
from scipy.spatial.transform import Rotation
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_info

import pymanopt_fw as fw


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_the_means_match_pyriemanns(rng):
    matrices, weights = stack(rng, 10, 5), rng.random(10)
    for ours, theirs in (
        (fw.karcher_mean, mean_riemann),
        (fw.wasserstein_barycenter, mean_wasserstein),
    ):
        expected = theirs(matrices, sample_weight=weights)
        assert distance(ours(matrices, sample_weight=weights), expected) < 1e-7


@pytest.mark.parametrize("options", [{"maxiter": 50}, {"tol": 0}, {"tol": 0, "maxiter": 50}])
def test_pyriemanns_gmean_passes_its_options(options, rng):
    matrices = stack(rng, 10, 5)
    for ours, name in (fw.karcher_mean, "riemann"), (fw.wasserstein_barycenter, "wasserstein"):
        assert (
            distance(gmean(matrices, metric=ours, **options), gmean(matrices, metric=name)) < 1e-7
        )


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_mdm_under_parallel_cross_validation(backend, rng):
    labels = np.arange(60) % 2
    trials = rng.standard_normal((60, 6, 20)) * (1 + 0.15 * labels)[:, None, None]
    matrices, before = trials @ trials.mT, blas_threads()
    ours = MDM(metric={"mean": fw.karcher_mean, "distance": "riemann"})
    with joblib.parallel_config(backend):
        scores = cross_val_score(ours, matrices, labels, n_jobs=2, error_score="raise")
    assert_allclose(scores, cross_val_score(MDM(), matrices, labels))
    assert blas_threads() == before


def test_threads_do_not_disturb_one_another_or_leave_anything_behind(rng):
    stacks = [stack(rng, 60, 16) for _ in range(4)]
    problem = fw.karcher_problem(stacks[0])
    optimizer = fw.FrankWolfe(fw.IntervalOracle(0.33, 1), verbosity=0, log_verbosity=1)

    def work(index):
        result = optimizer.run(problem, initial_point=(0.4 + index / 10) * np.eye(16))
        return fw.karcher_mean(stacks[index]), result.point, result.log["iterations"]["point"][0]

    before = blas_threads(), set(threading.enumerate()), np.geterr()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(4)))
    with pytest.raises(ValueError, match="positive definite"):
        fw.karcher_mean(-stacks[0])
    assert (blas_threads(), np.geterr()) == before[::2] and set(threading.enumerate()) <= before[1]
    assert_allclose(together, [work(index) for index in range(4)], atol=1e-8)


def test_optimizers_oracles_problems_and_results_pickle(rng):
    problem = fw.karcher_problem(stack(rng, 3, 3))
    for optimizer in (
        fw.FrankWolfe(
            fw.IntervalOracle(0.4, 1), step_size=fw.ShortStep(9), verbosity=0, log_verbosity=1
        ),
        fw.FrankWolfe(fw.BallOracle(np.eye(3), 1), verbosity=0),
        fw.LBFGS(verbosity=0, log_verbosity=1),
        fw.BarzilaiBorwein(verbosity=0),
    ):
        result = optimizer.run(problem, initial_point=np.eye(3))
        twin, same, copy = pickle.loads(pickle.dumps((optimizer, problem, result)))
        assert_allclose(twin.run(same, initial_point=np.eye(3)).point, copy.point, atol=1e-10)
    product = fw.ProductOracle([None, fw.RotationOracle()])
    assert repr(pickle.loads(pickle.dumps(product))) == repr(product)
    result = solve(problem, lambda *a: fw.IntervalOracle(1, 2)(*a), callback=lambda state: None)
    assert pickle.loads(pickle.dumps(result)).status is result.status


@pytest.fixture(params=["autograd", "jax", "pytorch"])
def backend(request):
    """Pymanopt's decorator, the array module, and a conversion from NumPy."""
    name = request.param
    if name == "autograd":
        return pymanopt.function.autograd, anp, np.asarray
    module = pytest.importorskip("jax.numpy" if name == "jax" else "torch")
    return getattr(pymanopt.function, name), module, module.asarray


@pytest.mark.filterwarnings("error::UserWarning")
class TestBackends:
    @pytest.mark.parametrize("complex_", [False, True])
    def test_interval(self, backend, complex_, rng):
        decorator, xp, convert = backend
        sample, lower, upper = bounded_likelihood(rng, 4, complex_=complex_)
        manifold, oracle = manifold_of(sample), fw.IntervalOracle(lower, upper)

        @decorator(manifold)
        def cost(x):
            return xp.real(xp.trace(convert(sample) @ x) - xp.log(xp.linalg.det(x)))

        result = solve(pymanopt.Problem(manifold, cost), oracle, callback=lambda state: None)
        assert result.converged and type(result.cost) is type(result.gap_bound) is float
        assert type(result.point) is np.ndarray
        assert_allclose(result.point, solve(likelihood(sample), oracle).point, atol=1e-7)

    @pytest.mark.parametrize("oracle", [None, fw.IntervalOracle(0.01, 100)])
    @pytest.mark.parametrize("is_mixed", [False, True])
    def test_smooth_constraints(self, backend, oracle, is_mixed, rng):
        decorator, xp, convert = backend
        sample = bounded_likelihood(rng, 3)[0]
        function = decorator(manifold := manifold_of(sample))
        cost = function(lambda x: xp.trace(convert(sample) @ x) - xp.log(xp.linalg.det(x)))
        optimizer = fw.AugmentedLagrangian(
            equalities=function(lambda x: xp.diag(x) - 1),
            inequalities=[function(lambda x: 0.3 - x[0, 1]), function(lambda x: x - 2)],
            oracle=oracle,
            verbosity=0,
        )
        result = optimizer.run(likelihood(sample) if is_mixed else pymanopt.Problem(manifold, cost))
        row = np.outer(*np.eye(3)[:2])
        same = fw.SpectrahedronOracle(diagonal=1, linear=([row], [0.3], None))
        assert result.converged and type(result.cost) is float
        assert_allclose(result.point, solve(likelihood(sample), same).point, atol=1e-6)

    def test_rigid_motion(self, backend, rng):
        decorator, xp, convert = backend
        points, manifold = (
            rng.standard_normal((9, 3)),
            Product([SpecialOrthogonalGroup(3), Euclidean(3)]),
        )

        @decorator(manifold)
        def cost(rotation, shift):
            return xp.sum((convert(points) @ rotation.T + shift - convert(points + 2)) ** 2)

        for optimizer in (
            fw.FrankWolfe(fw.ProductOracle([fw.RotationOracle(), None]), verbosity=0),
            fw.LBFGS(verbosity=0),
        ):
            start = [np.eye(3)[[1, 2, 0]], np.zeros(3)]
            rotation, shift = optimizer.run(
                pymanopt.Problem(manifold, cost), initial_point=start
            ).point
            assert_allclose(
                np.vstack([rotation, shift]), np.vstack([np.eye(3), [2] * 3]), atol=1e-6
            )

    @pytest.mark.parametrize("with_rotation", [False, True])
    def test_newton_steps_use_the_backends_hessian(self, backend, with_rotation, rng):
        decorator, xp, convert = backend
        # Weights over six orders of magnitude are too stiff for first-order steps.
        exponents, axes = rng.uniform(-1.5, 1.5, (4, 4)), np.linalg.qr(rng.random((4, 4)))[0]
        weights, target = 10 ** (exponents + exponents.T), axes * [1.5, 2, 3, 3.5] @ axes.T
        turn = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
        manifold, oracle = SymmetricPositiveDefinite(4), fw.IntervalOracle(1, 4)

        def fit(x):
            return xp.sum(convert(weights) * (x - convert(target)) ** 2)

        def fit_and_turn(x, rotation):
            return fit(x) + xp.sum((x[:3, :3] @ (rotation - convert(turn))) ** 2)

        if with_rotation:
            manifold = Product([manifold, SpecialOrthogonalGroup(3)])
            oracle = fw.ProductOracle([oracle, fw.RotationOracle()])
        cost, kinds = decorator(manifold)(fit_and_turn if with_rotation else fit), []
        result = solve(
            pymanopt.Problem(manifold, cost),
            oracle,
            callback=lambda state: kinds.append(state.step_kind),
        )
        assert result.converged and "newton" in kinds and result.hessian_evaluations > 0
        assert_allclose(result.point[0] if with_rotation else result.point, target, atol=1e-6)
        if with_rotation:
            assert_allclose(result.point[1], turn, atol=1e-6)
