"""Constrained problems as users write them: an autograd cost, and bounds that are active.

``APPLICATIONS`` maps a name to a function of a seed. Seed 0 takes a whole data set; any other takes
four fifths of its rows, or draws a simulation anew.

The data come with scikit-learn: iris (Fisher), wine (Forina and others), breast cancer (Wolberg,
Street and Mangasarian), diabetes (Efron, Hastie, Johnstone and Tibshirani) and digits (Alpaydin and
Kaynak). Grunfeld's investment data come with statsmodels.
The diffusion signals and the rotations are simulated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import autograd.numpy as np
import pymanopt
from autograd.scipy.special import logsumexp
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup
from pymanopt.manifolds import SymmetricPositiveDefinite as SPD
from pymanopt.manifolds.manifold import Manifold
from scipy.spatial.transform import Rotation
from sklearn import datasets
from statsmodels.datasets import grunfeld

from pymanopt_fw import BallOracle, IntervalOracle, LinearOracle, ProductOracle, RotationOracle

Array = np.ndarray
LOADERS = {
    "iris": datasets.load_iris,
    "wine": datasets.load_wine,
    "cancer": datasets.load_breast_cancer,
    "diabetes": partial(datasets.load_diabetes, scaled=False),
    "digits": datasets.load_digits,
}


@dataclass(frozen=True)
class Factor:
    """A manifold and its set, in a form that the peers can read too.

    ``oracle`` is the oracle's class, or ``None`` for a free factor, and ``arguments`` are its own.
    """

    manifold: Manifold
    oracle: type | None = None
    arguments: tuple = ()


@dataclass(frozen=True)
class Application:
    """A problem and its set.

    Attributes:
        convex: In either sense, so that every local minimum is global.
        statement: Given the ``cvxpy`` module and a variable for each matrix, returns the cost.
    """

    problem: pymanopt.Problem
    oracle: LinearOracle
    factors: list[Factor]
    convex: bool
    statement: Callable | None


def application(
    cost: Callable, *factors: Factor, convex: bool = False, statement: Callable | None = None
) -> Application:
    oracles = [factor.oracle and factor.oracle(*factor.arguments) for factor in factors]
    manifold, oracle = factors[0].manifold, oracles[0]
    if len(factors) > 1:
        manifold, oracle = Product([factor.manifold for factor in factors]), ProductOracle(oracles)
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    return Application(problem, oracle, list(factors), convex or statement is not None, statement)


def interval(n: int, lower: float | Array, upper: float | Array, k: int = 1) -> Factor:
    return Factor(SPD(n, k=k), IntervalOracle, (lower, upper))


def load(source: str, seed: int) -> tuple[Array, Array]:
    """The rows and labels of a source such as "wine raw" or "wine standardised"."""
    name, units = source.split()
    data, labels = LOADERS[name](return_X_y=True)
    if seed:
        kept = np.sort(np.random.default_rng(seed).permutation(len(data))[: 4 * len(data) // 5])
        data, labels = data[kept], labels[kept]
    if units == "standardised":
        data = (data - data.mean(axis=0)) / data.std(axis=0)
    return data, labels


def covariance(data: Array) -> Array:
    return np.cov(data.T, bias=True)


def about_variances(data: Array, low: float, high: float) -> Factor:
    variances = np.diag(data.var(axis=0))
    return interval(len(variances), low * variances, high * variances)


def logdet(x: Array) -> Array:
    return np.linalg.slogdet(x)[1]


def mahalanobis(errors: Array, x: Array) -> Array:
    """The squared length of each row."""
    return np.sum((errors @ np.linalg.inv(x)) * errors, axis=-1)


def gaussian(source: str, seed: int = 0) -> Application:
    data, _ = load(source, seed)
    sample = covariance(data)

    def cost(x: Array) -> float:
        return np.trace(np.linalg.solve(x, sample)) + logdet(x)

    return application(cost, about_variances(data, 0.2, 3), convex=True)


def tyler(source: str, seed: int = 0) -> Application:
    data, _ = load(source, seed)
    n = data.shape[1]

    def cost(mean: Array, x: Array) -> float:
        return n * np.mean(np.log(mahalanobis(data - mean, x))) + logdet(x)

    return application(cost, Factor(Euclidean(n)), about_variances(data, 0.2, 2))


def student_cost(data: Array, mean: Array, x: Array) -> float:
    """With four degrees of freedom."""
    return (data.shape[1] + 4) * np.mean(np.log(1 + mahalanobis(data - mean, x) / 4)) + logdet(x)


def student(source: str, seed: int = 0) -> Application:
    data, _ = load(source, seed)
    return application(
        lambda mean, x: student_cost(data, mean, x),
        Factor(Euclidean(data.shape[1])),
        about_variances(data, 0.25, 2),
    )


def student_near_prior(source: str, seed: int = 0) -> Application:
    """One class's scatter, kept near that of all the data."""
    data, labels = load(source, seed)
    members = data[labels == 1]
    ball = Factor(SPD(data.shape[1]), BallOracle, (covariance(data), 1.5))
    return application(lambda x: student_cost(members, members.mean(0), x), ball, convex=True)


def mixture(source: str, seed: int = 0) -> Application:
    """Three Gaussians. The floor on their covariances keeps the likelihood finite."""
    data, _ = load(source, seed)
    n, k = data.shape[1], 3

    def cost(logits: Array, means: Array, x: Array) -> float:
        densities = -(mahalanobis(data - means[:, None], x) + logdet(2 * np.pi * x)[:, None]) / 2
        return logsumexp(logits) - np.mean(logsumexp(densities + logits[:, None], axis=0))

    return application(cost, Factor(Euclidean(k)), Factor(Euclidean(k, n)), interval(n, 0.1, 10, k))


def mixed_model(seed: int = 0) -> Application:
    """Firms' investment against their value and capital, with random intercepts and slopes."""
    table = grunfeld.load_pandas().data
    firms = table[["invest", "value", "capital"]].to_numpy().reshape(table.firm.nunique(), -1, 3)
    if seed:
        firms = np.random.default_rng(seed).permutation(firms)[: 4 * len(firms) // 5]
    invested, design = firms[..., :1], np.where([1, 0, 0], 1, firms)
    varying, identity = design[..., :2], np.eye(firms.shape[1])

    def cost(beta: Array, effects: Array, noise: Array) -> float:
        v, errors = varying @ effects @ varying.mT + noise * identity, invested - design @ beta
        return np.sum(errors * np.linalg.solve(v, errors)) + np.sum(logdet(v))

    floors = (Factor(SPD(n), IntervalOracle, (1e-6,)) for n in (2, 1))
    return application(cost, Factor(Euclidean(3, 1)), *floors)


def logistic_metric(source: str, seed: int = 0) -> Application:
    """Pairs within a class should be nearer than 2, and the others farther."""
    data, labels = load(source, seed)
    pairs = np.vstack([data - np.roll(data, -shift, axis=0) for shift in (1, 60)])
    signs = np.hstack([np.where(labels == np.roll(labels, -shift), 1, -1) for shift in (1, 60)])

    def cost(x: Array) -> float:
        return np.mean(np.logaddexp(0, signs * (np.sum((pairs @ x) * pairs, axis=1) - 4)))

    def statement(cp: ModuleType, x: Any) -> Any:
        distances = cp.sum(cp.multiply(pairs @ x, pairs), axis=1)
        return cp.mean(cp.logistic(cp.multiply(signs, distances - 4)))

    return application(cost, interval(data.shape[1], 1e-6, 1), statement=statement)


def neighbourhood_metric(source: str, seed: int = 0) -> Application:
    """Neighbourhood components analysis: a point's soft neighbours should share its class."""
    data, labels = load(source, seed)
    same, itself = labels[:, None] == labels, 1e9 * np.eye(len(data))

    def cost(x: Array) -> float:
        gram = data @ x @ data.T
        closeness = 2 * gram - np.diag(gram) - itself
        chances = np.exp(closeness - logsumexp(closeness, axis=1, keepdims=True))
        return 1 - np.sum(chances * same) / len(data)

    return application(cost, interval(data.shape[1], 0.01, 2))


def weighted_fit(target: Array, weights: Array, lower: float, upper: float) -> Application:
    return application(
        lambda x: np.sum(weights * (x - target) ** 2),
        interval(len(target), lower, upper),
        statement=lambda cp, x: cp.sum_squares(cp.multiply(np.sqrt(weights), x - target)),
    )


def relative_fit(source: str, lower: float, upper: float, seed: int = 0) -> Application:
    """Each entry's error counts in units of its two standard deviations."""
    sample = covariance(load(source, seed)[0])
    return weighted_fit(sample, 1 / np.outer(np.diag(sample), np.diag(sample)), lower, upper)


def confidence_fit(source: str, seed: int = 0) -> Application:
    """Each correlation is weighted by the inverse of its sampling variance, up to a cap."""
    sample = covariance(load(source, seed)[0])
    return weighted_fit(sample, 1 / ((1 - sample**2) ** 2 + 1e-3), 0.05, 10)


def graphical_lasso(source: str, seed: int = 0) -> Application:
    """The absolute values are rounded off within 0.01 of zero, in standard units."""
    data, _ = load(source, seed)
    sample, n = covariance(data), data.shape[1]
    units = np.outer(data.std(axis=0), data.std(axis=0)) * (1 - np.eye(n))

    def cost(x: Array) -> float:
        return np.sum(sample * x) - logdet(x) + 0.1 * np.sum(np.sqrt((units * x) ** 2 + 1e-4))

    def statement(cp: ModuleType, x: Any) -> Any:
        entries = cp.vstack([cp.vec(cp.multiply(units, x), "C"), np.full(n * n, 0.01)])
        return cp.trace(sample @ x) - cp.log_det(x) + 0.1 * cp.sum(cp.norm(entries, axis=0))

    return application(cost, interval(n, 0.01, 2), statement=statement)


def kronecker(source: str, shape: tuple[int, int], seed: int = 0) -> Application:
    """A matrix normal likelihood, with one covariance for the rows and one for the columns."""
    data, _ = load(source, seed)
    samples, (p, q) = (data - data.mean(axis=0))[:600].reshape(-1, *shape), shape

    def cost(rows: Array, columns: Array) -> float:
        fit = np.sum((np.linalg.inv(rows) @ samples) * (samples @ np.linalg.inv(columns)))
        return fit / len(samples) + q * logdet(rows) + p * logdet(columns)

    return application(cost, interval(p, 0.3, 3), interval(q, 0.1, 8), convex=True)


def point_process(source: str, seed: int = 0) -> Application:
    """The kernel of a determinantal process, whose sets are the features that a row has high."""
    data, _ = load(source, seed)
    chosen, identity = (data > np.quantile(data, 0.7, axis=0))[:200], np.eye(data.shape[1])
    blocks = chosen[:, :, None] & chosen[:, None, :]

    def cost(x: Array) -> float:
        return logdet(x + identity) - np.mean(logdet(blocks * x + ~blocks * identity))

    return application(cost, interval(len(identity), 0.25, 0.7))


def optimal_design(source: str, seed: int = 0) -> Application:
    """The information to add to a pilot study: the estimates' total variance, plus its price."""
    data, _ = load(source, seed)
    pilot, prices = covariance(data), 2 / data.var(axis=0)

    def cost(x: Array) -> float:
        return np.trace(np.linalg.inv(pilot + x)) + np.sum(prices * np.diag(x))

    def statement(cp: ModuleType, x: Any) -> Any:
        return cp.matrix_frac(np.eye(len(pilot)), pilot + x) + prices @ cp.diag(x)

    return application(cost, interval(len(pilot), 0.01, 0.5), statement=statement)


def diffusion_signals(k: int, seed: int) -> tuple[Array, Array]:
    """Noisy signals along a bending fibre, in mm²/s at b = 1000, and the map to their exponents."""
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((30, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    design = 1000 * np.einsum("mi,mj->mij", directions, directions).reshape(-1, 9)
    axes = Rotation.from_rotvec(np.cumsum(0.15 * rng.standard_normal((k, 3)), axis=0)).as_matrix()
    tensors = (axes * rng.uniform([1e-3, 1e-4, 0], [2.4e-3, 6e-4, 3e-4], (k, 1, 3))) @ axes.mT
    noise = 0.04 * rng.standard_normal((2, k, len(design)))
    return np.hypot(np.exp(-tensors.reshape(k, 9) @ design.T) + noise[0], noise[1]), design


def tensors_from_signals(k: int, seed: int = 0) -> Application:
    signals, design = diffusion_signals(k, seed)

    def cost(x: Array) -> float:
        return np.sum((np.exp(-np.reshape(x, (k, 9)) @ design.T) - signals) ** 2)

    return application(cost, interval(3, 1e-4, 2e-3, k))


def smooth_tensors(k: int, seed: int = 0) -> Application:
    """Weighted least squares on the logarithms, with neighbours tied together."""
    signals, design = diffusion_signals(k, seed)

    def cost(x: Array) -> float:
        errors = signals * (np.reshape(x, (k, 9)) @ design.T + np.log(signals))
        return np.sum(errors**2) + 1e5 * np.sum((x[1:] - x[:-1]) ** 2)

    def statement(cp: ModuleType, *tensors: Any) -> Any:
        x = cp.vstack([cp.vec(tensor, "C") for tensor in tensors])
        errors = cp.multiply(signals, x @ design.T + np.log(signals))
        return cp.sum_squares(errors) + 1e5 * cp.sum_squares(x[1:] - x[:-1])

    return application(cost, interval(3, 1e-4, 2e-3, k), statement=statement)


def trace_penalty(source: str, seed: int = 0) -> Application:
    """A Gaussian precision, with a stiff penalty in place of a fixed trace."""
    sample = covariance(load(source, seed)[0])
    n = len(sample)

    def cost(x: Array) -> float:
        return np.sum(sample * x) - logdet(x) + 1000 * (np.trace(x) - 2 * n) ** 2

    def statement(cp: ModuleType, x: Any) -> Any:
        return cp.trace(sample @ x) - cp.log_det(x) + 1000 * cp.square(cp.trace(x) - 2 * n)

    return application(cost, interval(n, 0.3, 3), statement=statement)


def diagonal_penalty(source: str, seed: int = 0) -> Application:
    """The nearest well-conditioned matrix, with a stiff penalty in place of a unit diagonal."""
    sample = covariance(load(source, seed)[0])
    return weighted_fit(sample, 1 + 1e4 * np.eye(len(sample)), 0.3, 3)


def synchronisation(k: int, radius: float | None = None, seed: int = 0) -> Application:
    """Poses from noisy relative rotations along a loop; a radius keeps them near a rough prior."""
    rng = np.random.default_rng(seed)

    def turns(count: int, spread: float) -> Array:
        return Rotation.from_rotvec(spread * rng.standard_normal((count, 3))).as_matrix()

    poses = turns(k, 2)
    first = np.tile(np.arange(k), 2)
    second = (first + np.repeat([1, 3], k)) % k
    measured = poses[first].mT @ poses[second] @ turns(2 * k, 0.1)

    def cost(x: Array) -> float:
        return np.sum((x[first] @ measured - x[second]) ** 2)

    within = (BallOracle, (poses @ turns(k, 0.3), radius)) if radius else (RotationOracle,)
    return application(cost, Factor(SpecialOrthogonalGroup(3, k=k), *within))


def on(kind: str, function: Callable, *sources: str) -> dict[str, Callable]:
    return {f"{kind}, {source}": partial(function, source) for source in sources}


APPLICATIONS: dict[str, Callable[..., Application]] = {
    **on("gaussian", gaussian, "cancer raw"),
    **on("tyler", tyler, "wine standardised", "diabetes raw"),
    **on("student-t", student, "wine raw", "cancer standardised"),
    **on("student-t in a ball", student_near_prior, "wine raw"),
    **on("mixture", mixture, "iris raw", "wine standardised"),
    "mixed model, Grunfeld raw": mixed_model,
    **on("logistic metric", logistic_metric, "wine raw", "cancer standardised"),
    **on("neighbourhood metric", neighbourhood_metric, "iris raw", "wine standardised"),
    "weighted fit, wine raw": partial(relative_fit, "wine raw", 0.1, 5e4),
    "weighted fit, diabetes raw": partial(relative_fit, "diabetes raw", 1, 1000),
    **on("weighted fit", confidence_fit, "cancer standardised"),
    **on("graphical lasso", graphical_lasso, "wine standardised", "diabetes raw"),
    "kronecker, digits raw": partial(kronecker, "digits raw", (8, 8)),
    "kronecker, cancer standardised": partial(kronecker, "cancer standardised", (3, 10)),
    **on("point process", point_process, "wine raw"),
    **on("optimal design", optimal_design, "diabetes standardised", "wine raw"),
    "tensors, 100 from signals": partial(tensors_from_signals, 100),
    "tensors, 40 smoothed": partial(smooth_tensors, 40),
    **on("trace penalty", trace_penalty, "cancer standardised"),
    **on("diagonal penalty", diagonal_penalty, "diabetes standardised"),
    "synchronisation, 20 rotations": partial(synchronisation, 20, None),
    "synchronisation, 8 in a ball": partial(synchronisation, 8, 1.0),
}
