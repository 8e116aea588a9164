"""Generated inputs, timing, and residuals that owe nothing to the library."""

import os
import platform
import time

import numpy as np
import scipy


def uniform_family(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Weber and Sra's "well-conditioned" family: BBᵀ, with B uniform on [0, 1]."""
    factors = rng.random((count, n, n))
    return factors @ factors.mT


def deficient_family(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Their ill-conditioned family: δI + BBᵀ. They give no δ or rank; ours are 1e-3 and n / 2."""
    factors = rng.random((count, n, n // 2))
    return 1e-3 * np.eye(n) + factors @ factors.mT


def sample_covariances(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each from 2n draws of a standard Gaussian."""
    trials = rng.standard_normal((count, n, 2 * n))
    return trials @ trials.mT / (2 * n)


def eeg_like(count: int, n: int, rng: np.random.Generator, flat: bool = False) -> np.ndarray:
    """Covariances of short trials, from mixed sources whose powers vary, with a few artefacts.

    The condition numbers run from about 1e3 to 1e5. If ``flat``, one source is all but absent, as
    after an average reference, and they run from about 1e5 to 1e7.
    """
    powers = np.geomspace(200, 0.3, n)
    powers[-1] *= 1e-3 if flat else 1
    powers = powers * np.exp(0.5 * rng.standard_normal((count, n)))
    powers[:, :3] *= np.exp(rng.exponential(0.7, (count, 1)))  # blinks
    sources = np.sqrt(powers)[..., None] * rng.standard_normal((count, n, 2 * n))
    trials = np.linalg.qr(rng.standard_normal((n, n)))[0] @ sources
    return trials @ trials.mT / (2 * n)


def cospectra(shape: tuple[int, ...], n: int, rng: np.random.Generator, mild: bool) -> np.ndarray:
    """Hermitian matrices, made as by ``eeg_like``; if ``mild``, of longer trials without blinks."""

    def gaussian(*sizes: int) -> np.ndarray:
        return rng.standard_normal(sizes) + 1j * rng.standard_normal(sizes)

    powers = np.geomspace(200, 0.3, n) * np.exp(0.5 * rng.standard_normal((*shape, n)))
    powers[..., :3] *= 1 if mild else np.exp(rng.exponential(0.7, (*shape, 1)))
    sources = np.sqrt(powers)[..., None] * gaussian(*shape, n, (3 if mild else 2) * n)
    trials = np.linalg.qr(gaussian(n, n))[0] @ sources
    return trials @ trials.conj().mT / (4 * n)


def tensors(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Diffusion tensors in mm²/s. Most have a condition number near 2, and a few past 100."""
    values = 1e-3 * np.exp(
        0.55 * rng.standard_normal((*shape, 1)) + rng.normal(0, 0.3, (*shape, 3))
    )
    values[..., 0] /= 1 + 0.5 * rng.pareto(1.1, shape).clip(max=3000)
    axes = np.linalg.qr(rng.standard_normal((*shape, 3, 3)))[0]
    factors = axes * np.sqrt(values)[..., None, :]
    return factors @ factors.mT


def conditioned(n: int, condition: float, rng: np.random.Generator) -> np.ndarray:
    """A random matrix whose eigenvalues fall geometrically from 1."""
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    matrix = (basis * np.geomspace(1, 1 / condition, n)) @ basis.T
    return (matrix + matrix.T) / 2


def karcher_residual(matrices: np.ndarray, mean: np.ndarray) -> float:
    """‖mean of log(X^-½ Aᵢ X^-½)‖, from singular values; of a batch, the largest."""
    factor = np.linalg.cholesky(mean)[..., None, :, :]
    left, singular, _ = np.linalg.svd(np.linalg.solve(factor, np.linalg.cholesky(matrices)))
    logs = (left * 2 * np.log(singular)[..., None, :]) @ left.conj().mT
    return float(np.linalg.norm(logs.mean(axis=-3), axis=(-2, -1)).max())


def wasserstein_residual(matrices: np.ndarray, mean: np.ndarray) -> float:
    """‖I - mean of Aᵢ # X⁻¹‖, from the polar factors of F*Lᵢ, where X = FF* and Aᵢ = LᵢLᵢ*."""
    adjoint, factors = np.linalg.cholesky(mean).conj().mT, np.linalg.cholesky(matrices)
    left, _, right = np.linalg.svd(adjoint[..., None, :, :] @ factors)
    maps = np.linalg.solve(adjoint, (left @ right @ factors.conj().mT).mean(axis=-3))
    return float(np.linalg.norm(np.eye(mean.shape[-1]) - maps, axis=(-2, -1)).max())


def race(contenders: dict, rounds: int) -> dict:
    """Median seconds and the answer of each contender. They take turns, so drift hits all alike."""
    times, answers = {name: [] for name in contenders}, {}
    for _ in range(rounds):
        for name, function in contenders.items():
            time.sleep(0.1)  # the last contender's BLAS threads spin for a while
            deadline = time.perf_counter() + 0.15
            while (began := time.perf_counter()) < deadline:
                answers[name] = function()
                times[name].append(time.perf_counter() - began)
    return {name: (float(np.median(times[name])), answers[name]) for name in contenders}


def describe_machine() -> None:
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}\n"
    )
