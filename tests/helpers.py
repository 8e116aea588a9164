"""Inputs and independent references that the tests share."""

import os
from collections import Counter

import numpy as np
import pymanopt
import scipy.linalg
from hypothesis import strategies as st
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite

from pymanopt_fw import FrankWolfe

seeds = st.integers(0, 2**32 - 1)


def campaign(quick, full):
    """Seeds: a few as a rule, and all of them under ``make campaigns``."""
    return range(full if os.environ.get("PYMANOPT_FW_CAMPAIGNS") else quick)


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def symmetric(a):
    return (a + adjoint(a)) / 2


def gaussian(rng, shape, complex_=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)


def positive(rng, n, condition=10.0, complex_=False):
    basis = np.linalg.qr(gaussian(rng, (n, n), complex_))[0]
    return symmetric((basis * np.geomspace(1, 1 / condition, n)) @ adjoint(basis))


def stack(rng, count, n, condition=10.0, complex_=False):
    return np.array([positive(rng, n, condition, complex_) for _ in range(count)])


def turned(diagonal, degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rotation = np.array([[c, -s], [s, c]])
    return rotation @ np.diag(diagonal) @ rotation.T


def spectral(function, a):
    values, vectors = np.linalg.eigh(a)
    return (vectors * function(values)[..., None, :]) @ adjoint(vectors)


def distance(a, b):
    """The affine-invariant distance, which measures every direction at its own scale."""
    ratio = scipy.linalg.solve_triangular(np.linalg.cholesky(a), np.linalg.cholesky(b), lower=True)
    return 2 * np.linalg.norm(np.log(scipy.linalg.svdvals(ratio)))


def within(point, lower, upper, slack=1e-12):
    least = min(np.linalg.eigvalsh(point - lower).min(), np.linalg.eigvalsh(upper - point).min())
    return least >= -slack * np.linalg.norm(upper)


def manifold_of(point):
    kind = HermitianPositiveDefinite if np.iscomplexobj(point) else SymmetricPositiveDefinite
    return kind(point.shape[-1], k=len(point) if point.ndim == 3 else 1)


def by_hand(manifold, cost, gradient):
    """A NumPy problem that counts its calls in ``calls``."""
    calls = Counter()

    def counting(name, function):
        @pymanopt.function.numpy(manifold)
        def call(*point):
            calls[name] += 1
            return function(*point)

        return call

    gradient = counting("gradient", gradient)
    problem = pymanopt.Problem(manifold, counting("cost", cost), euclidean_gradient=gradient)
    problem.calls = calls
    return problem


def by_autograd(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def nearest(target, weights=1.0, offset=0.0):
    return by_hand(
        manifold_of(target),
        lambda x: np.sum(weights * np.abs(x - target) ** 2) + offset,
        lambda x: 2 * weights * (x - target),
    )


def likelihood(sample):
    return by_hand(
        manifold_of(sample),
        lambda x: np.vdot(sample, x).real - np.sum(np.linalg.slogdet(x)[1]),
        lambda x: sample - np.linalg.inv(x),
    )


def bounded_likelihood(rng, n, condition=30.0, complex_=False):
    """A sample, and bounds that are both active and commute with nothing."""
    lower = 0.8 * positive(rng, n, 10, complex_)
    sample = symmetric(np.linalg.inv(5 * positive(rng, n, 100, complex_)))
    return sample, lower, lower + 3 * positive(rng, n, condition, complex_)


def best_rotation(source, target):
    left, _, right = np.linalg.svd(target.T @ source)
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def solve(problem, oracle, start=None, **options):
    return FrankWolfe(oracle, **{"verbosity": 0} | options).run(problem, initial_point=start)


def onto_simplex(point):
    sums = np.cumsum(np.sort(point)[::-1])
    return np.maximum(point - np.max((sums - 1) / np.arange(1, len(point) + 1)), 0)
