"""Problems at the sizes that users bring, each also stated for the peers that fit it.

``PROBLEMS[name](seed, n=...)`` gives a ``Case``, with a ``problem`` and an ``oracle``. We get the
data in raw units. Peers get them rescaled where that helps, as a careful user would arrange.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import autograd
import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pymanopt
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from autograd.scipy.signal import convolve
from pymanopt.manifolds import (
    Euclidean,
    HermitianPositiveDefinite,
    Product,
    SymmetricPositiveDefinite,
)
from sklearn.datasets import load_breast_cancer, load_digits

import pymanopt_fw as fw

Array = np.ndarray


@dataclass
class Case:
    n: int
    rows: int
    manifold: Any
    cost: Callable[..., float]
    make_oracle: Callable[[], Any]
    #: How far a point is outside the set, relative to its size, by none of the library's code.
    outside: Callable[[Any], float]
    #: Gives CVXPY's cost, its constraints, and a function that reads the point once it is solved.
    conic: Callable[[], tuple] | None
    #: The order of the largest real cone, which decides Clarabel's memory.
    cone: int
    #: From a tolerance to the point that L-BFGS-B finds.
    scipy: Callable[[float], Any] | None = None
    #: Likewise for soft-impute.
    impute: Callable[[float], Any] | None = None

    @cached_property
    def problem(self) -> pymanopt.Problem:
        function = pymanopt.function.autograd(self.manifold)(self.cost)
        return pymanopt.Problem(self.manifold, function)

    @cached_property
    def oracle(self) -> Any:
        return self.make_oracle()

    def value(self, point: Any) -> float:
        return float(self.cost(*point) if isinstance(self.manifold, Product) else self.cost(point))


class Matrices:
    """A spectrahedron, from its oracle's arguments. Bounds are numbers, and rows are real."""

    def __init__(self, n: int, hermitian: bool = False, **arguments: Any) -> None:
        self.n, self.hermitian, self.arguments = n, hermitian, arguments
        self.lower, self.upper = arguments.get("lower", 0), arguments.get("upper", np.inf)
        fixed = np.array(arguments.get("entries", np.full((n, n), np.nan)))
        np.fill_diagonal(fixed, arguments.get("diagonal", np.diag(fixed)))
        i, j = np.nonzero(np.triu(~np.isnan(fixed)))
        parts = [(picks(n, i, j), fixed[i, j], fixed[i, j])]
        if trace := arguments.get("trace"):
            parts.append((np.eye(n).reshape(1, -1), [trace], [trace]))
        if linear := arguments.get("linear"):
            a, low, high = linear[0], linear[1], linear[-1]
            low = np.full(len(high), -np.inf) if low is None else low
            parts.append((a.reshape(len(high), -1), low, high))
        rows, low, high = zip(*parts, strict=True)
        self.rows = sp.vstack([sp.csr_array(each) for each in rows], format="csr")
        self.low, self.high = np.concatenate(low), np.concatenate(high)

    def oracle(self) -> Any:
        return (fw.SpectrahedronOracle if len(self.high) else fw.IntervalOracle)(**self.arguments)

    def outside(self, x: Array) -> float:
        size, values = np.diag(x).real.max(), np.linalg.eigvalsh(x)
        spectrum = np.abs(values - values.clip(self.lower, self.upper)).max() / size
        sums = self.rows @ x.real.ravel()
        scales = np.where(self.high == 0, size * abs(self.rows).sum(axis=1), np.abs(self.high))
        return np.max(np.abs(sums - sums.clip(self.low, self.high)) / scales, initial=spectrum)

    def variable(self) -> tuple[cp.Variable, list]:
        x = cp.Variable((self.n, self.n), **{"hermitian" if self.hermitian else "symmetric": True})
        constraints = [x >> self.lower * np.eye(self.n)]
        if self.upper < np.inf:
            constraints.append(x << self.upper * np.eye(self.n))
        flat, equal = cp.vec(cp.real(x) if self.hermitian else x, "C"), self.low == self.high
        if equal.any():
            constraints.append(self.rows[equal] @ flat == self.high[equal])
        if not equal.all():
            constraints.append(self.rows[~equal] @ flat <= self.high[~equal])
        return x, constraints

    def case(self, cost: Callable, conic_cost: Callable | None, **fields: Any) -> Case:
        def conic() -> tuple:
            x, constraints = self.variable()
            return conic_cost(x), constraints, lambda: x.value

        kind = HermitianPositiveDefinite if self.hermitian else SymmetricPositiveDefinite
        fields = {"conic": conic, "cone": self.n * (1 + self.hermitian)} | fields
        return Case(self.n, len(self.high), kind(self.n), cost, self.oracle, self.outside, **fields)


def picks(n: int, i: Array, j: Array) -> sp.csr_array:
    """Sparse symmetric rows, of shape (p, n²), that read the entries (i, j)."""
    places = np.tile(np.arange(len(i)), 2), np.concatenate([i * n + j, j * n + i])
    return sp.csr_array((np.full(2 * len(i), 0.5), places), shape=(len(i), n * n))


def outers(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :].conj()


def forms(vectors: Array, x: cp.Expression) -> cp.Expression:
    """vᵀXv for each row v, for CVXPY."""
    return outers(vectors).reshape(len(vectors), -1) @ cp.vec(x, "F")


def whitener(vectors: Array) -> Array:
    """The W for which the columns of ``vectors @ W`` are orthogonal, with a mean square of 1."""
    return np.linalg.inv(np.linalg.qr(vectors, mode="r")) * np.sqrt(len(vectors))


def lbfgs(cost: Callable, start: Array, read: Callable, bounds: tuple | None = None) -> Callable:
    """A peer that minimises over an array, with autograd as we have, and reads the point off it."""

    def run(tolerance: float) -> Any:
        found = scipy.optimize.minimize(
            autograd.value_and_grad(lambda z: cost(anp.reshape(z, start.shape))),
            start.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds and scipy.optimize.Bounds(*bounds),
            options={"ftol": tolerance, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        )
        return read(found.x.reshape(start.shape))

    return run


def gram(factor: Array) -> Array:
    return factor @ anp.conj(anp.swapaxes(factor, -1, -2))


def unit_rows(factor: Array) -> Array:
    return factor / anp.sqrt(anp.sum(anp.real(factor * anp.conj(factor)), -1, keepdims=True))


def on_factor(cost: Callable, start: Array, matrix: Callable) -> Callable:
    return lbfgs(lambda z: cost(matrix(z)), start, matrix)


def symmetric(a: Array) -> Array:
    return np.triu(a) + np.triu(a, 1).mT


def noisy_correlations(n: int, rng: np.random.Generator) -> Array:
    """Of a model with a few strong factors, and with errors that make them indefinite."""
    draws = rng.standard_normal((2 * n, 3)) @ rng.standard_normal((3, n))
    exact = np.corrcoef((draws + rng.standard_normal((2 * n, n))).T)
    return np.clip(exact + symmetric(np.triu(rng.uniform(-0.3, 0.3, (n, n)), 1)), -1, 1)


def squares(target: Array, weights: Array | float = 1.0) -> tuple[Callable, Callable]:
    """A weighted sum of squares, for autograd and for CVXPY."""
    return (
        lambda x: anp.sum(weights * (x - target) ** 2),
        lambda x: cp.sum_squares(cp.multiply(np.sqrt(weights), x - target)),
    )


def log_weights(n: int, span: tuple[float, float], rng: np.random.Generator) -> Array:
    return symmetric(np.exp(rng.uniform(*np.log(span), (n, n))))


def correlation(seed: int = 0, n: int = 100, span: tuple = (0.1, 1), **bounds: float) -> Case:
    rng = np.random.default_rng(seed)
    cost, conic = squares(noisy_correlations(n, rng), log_weights(n, span, rng))
    peer = on_factor(cost, rng.standard_normal((n, n)), lambda z: gram(unit_rows(z)))
    return Matrices(n, diagonal=1, **bounds).case(cost, conic, scipy=None if bounds else peer)


def metric(
    seed: int = 0, n: int = 30, load: Callable = load_breast_cancer, free: bool = False
) -> Case:
    """A distance that is below a threshold within classes. The threshold is 3, or else free."""
    data, labels = load(return_X_y=True)
    pairs = 6000 if n >= 30 else 50 * n
    i, j = np.random.default_rng(7 + seed).integers(len(data), size=(2, pairs))
    raw, signs = data[i] - data[j], np.where(labels[i] == labels[j], 1, -1)
    columns = np.flatnonzero(raw.any(axis=0))[:n]
    raw, n = raw[:, columns], len(columns)
    spread, w = np.cov(data[:, columns].T), whitener(raw)
    white, white_spread = raw @ w, w.T @ spread @ w

    def loss(distances: Array, threshold: Any) -> float:
        return anp.mean(anp.logaddexp(0, signs * (distances - threshold)))

    def cost(x: Array, threshold: Any) -> float:
        return loss(anp.sum((raw @ x) * raw, axis=1), threshold) + 1e-3 * anp.sum(spread * x)

    def point(x: Array, threshold: float) -> Any:
        return [w @ x @ w.T, np.array([threshold])] if free else w @ x @ w.T

    def conic() -> tuple:
        x, threshold = cp.Variable((n, n), PSD=True), cp.Variable() if free else cp.Constant(3)
        fit = cp.sum(cp.logistic(cp.multiply(signs, forms(white, x) - threshold))) / pairs
        return fit + 1e-3 * cp.vdot(white_spread, x), [], lambda: point(x.value, threshold.value)

    def factored(z: Array) -> float:
        factor = anp.reshape(z[1:], (n, n))
        fit = loss(anp.sum((white @ factor) ** 2, axis=1), z[0] if free else 3)
        return fit + 1e-3 * anp.sum(white_spread * gram(factor))

    start = np.append(3, np.eye(n) * np.sqrt(3 / n))
    peer = lbfgs(factored, start, lambda z: point(gram(z[1:].reshape(n, n)), z[0]))
    cone, units = Matrices(n), np.outer(raw.std(axis=0), raw.std(axis=0))
    manifold = SymmetricPositiveDefinite(n)
    return Case(
        n,
        0,
        Product([manifold, Euclidean(1)]) if free else manifold,
        cost if free else lambda x: cost(x, 3),
        lambda: fw.ProductOracle([cone.oracle(), None]) if free else cone.oracle(),
        lambda x: cone.outside(units * (x[0] if free else x)),
        conic if pairs * n * n < 1e7 else None,  # CVXPY's dense rows would take gigabytes
        n,
        peer,
    )


def complex_normal(shape: tuple, rng: np.random.Generator) -> Array:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tomography(seed: int = 0, n: int = 32, likelihood: bool = True) -> Case:
    """A nearly pure state, from counts in 20 random bases."""
    rng = np.random.default_rng(seed)
    kets = np.linalg.qr(complex_normal((n, 2), rng))[0]
    state = gram(kets * np.sqrt([0.97, 0.029])) + 0.001 * np.eye(n) / n
    bras = np.linalg.qr(complex_normal((20, n, n), rng))[0].reshape(-1, n)

    def chances(x: Array) -> Array:
        return anp.real(anp.sum((bras @ x) * bras.conj(), axis=1))

    seen = rng.multinomial(100 * n, chances(state).reshape(20, n)).ravel() / (100 * n)

    def cost(x: Array) -> float:
        if likelihood:
            return -anp.sum(seen * anp.log(chances(x))) / 20
        return n * anp.sum((chances(x) - seen) ** 2)

    def conic(x: cp.Variable) -> cp.Expression:
        if likelihood:
            return -seen[seen > 0] @ cp.log(cp.real(forms(bras[seen > 0].conj(), x))) / 20
        return n * cp.sum_squares(cp.real(forms(bras.conj(), x)) - seen)

    start = np.stack([np.eye(n), np.zeros((n, n))])
    peer = on_factor(cost, start, lambda z: gram(z[0] + 1j * z[1]) / anp.sum(z**2))
    return Matrices(n, True, trace=1).case(cost, conic, scipy=peer)


def capacity(seed: int = 0, n: int = 32) -> Case:
    """Of a channel with half as many receivers as antennas, each with its own limit on power."""
    rng = np.random.default_rng(seed)
    m, powers = n // 2, rng.uniform(0.5, 2, n)
    h = complex_normal((m, n), rng) @ scipy.linalg.toeplitz(0.5 ** np.arange(n)) / np.sqrt(n)

    def cost(x: Array) -> float:
        return -anp.real(anp.linalg.slogdet(np.eye(m) + h @ x @ h.conj().T)[1])

    def matrix(z: Array) -> Array:  # more power never hurts, so every limit binds
        return gram(np.sqrt(powers)[:, None] * unit_rows(z[0] + 1j * z[1]))

    return Matrices(n, True, linear=(outers(np.eye(n)), None, powers)).case(
        cost,
        lambda x: -cp.log_det(cp.hermitian_wrap(np.eye(m) + h @ x @ h.conj().T)),
        scipy=on_factor(cost, rng.standard_normal((2, n, m)), matrix),
    )


def toeplitz(seed: int = 0, n: int = 64) -> Case:
    """The stationary covariance nearest to that of five records of tones in noise."""
    rng = np.random.default_rng(seed)
    phases = rng.uniform(0.2, 3, (4, 1, 1)) * np.arange(n) + rng.uniform(0, 2 * np.pi, (4, 5, 1))
    records = np.cos(phases).sum(axis=0) + 0.3 * rng.standard_normal((5, n))
    cost, conic_cost = squares(records.T @ records / 5)
    i, j = np.triu_indices(n - 1)

    def conic() -> tuple:  # with a variable for each lag, there are no equalities
        x = cp.Variable(n)[scipy.linalg.toeplitz(np.arange(n))]
        return conic_cost(x), [x >> 0], lambda: x.value

    rows = picks(n, i, j) - picks(n, i + 1, j + 1)
    return Matrices(n, linear=(rows, np.zeros(len(i)))).case(cost, None, conic=conic)


def band(seed: int, n: int, draws: int) -> tuple[Array, Array]:
    """The sample covariance of an autoregression, and entries that are zero outside a band."""
    lags = scipy.linalg.toeplitz(np.arange(n))
    data = np.random.default_rng(seed).standard_normal((draws, n)) @ np.linalg.cholesky(0.8**lags).T
    return data.T @ data / draws, np.where(lags > n // 8, 0, np.nan)


def banded_covariance(seed: int = 0, n: int = 80) -> Case:
    sample, entries = band(seed, n, n // 2)
    return Matrices(n, entries=entries).case(*squares(sample))


def banded_precision(seed: int = 0, n: int = 50) -> Case:
    sample, entries = band(seed, n, 2 * n)
    pattern = np.tril(np.isnan(entries))  # a Cholesky factor keeps the band

    def factored(z: Array) -> float:
        return anp.sum(sample * gram(pattern * z)) - anp.sum(anp.log(anp.diag(z) ** 2))

    def conic() -> tuple:  # log_det holds the cone already
        x, constraints = matrices.variable()
        return cp.vdot(sample, x) - cp.log_det(x), constraints[1:], lambda: x.value

    matrices = Matrices(n, entries=entries)
    return matrices.case(
        lambda x: anp.sum(sample * x) - anp.linalg.slogdet(x)[1],
        None,
        conic=conic,
        cone=2 * n,
        scipy=lbfgs(factored, 2 * np.eye(n), lambda z: gram(pattern * z)),
    )


def linear(gradient: Array) -> tuple[Callable, Callable]:
    return lambda x: anp.sum(gradient * x), lambda x: cp.vdot(gradient, x)


def edges(n: int, degree: float, rng: np.random.Generator) -> Array:
    return np.triu(rng.random((n, n)) < min(degree / n, 0.5), 1)


def max_cut(seed: int = 0, n: int = 200) -> Case:
    rng = np.random.default_rng(seed)
    graph = symmetric(1.0 * edges(n, 6, rng))
    gradient = (graph - np.diag(graph.sum(axis=0))) / 4
    peer = lbfgs(  # some optimum has a rank below √(2n)
        lambda z: anp.sum((gradient @ (factor := unit_rows(z))) * factor),
        rng.standard_normal((n, int(np.sqrt(2 * n)) + 1)),
        lambda z: gram(unit_rows(z)),
    )
    return Matrices(n, diagonal=1).case(*linear(gradient), scipy=peer)


def theta(seed: int = 0, n: int = 100) -> Case:
    rows = picks(n, *np.nonzero(edges(n, 10, np.random.default_rng(seed))))
    matrices = Matrices(n, trace=1, linear=(rows, np.zeros(rows.shape[0])))
    return matrices.case(*linear(-np.ones((n, n))))


def unfolding(seed: int = 0, n: int = 60) -> Case:
    """Spread a rolled sheet as far as it goes, with no neighbours further apart than they were."""
    rng = np.random.default_rng(seed)
    turn = np.sort(rng.uniform(1.5, 4.5, n)) * np.pi
    points = np.column_stack([turn * np.cos(turn), turn * np.sin(turn), rng.uniform(0, 8, n)])
    distances = np.sum((points[:, None] - points) ** 2, axis=-1)
    near = distances <= np.sort(distances)[:, [4]]
    i, j = np.nonzero(np.triu(near | near.T | np.eye(n, k=1, dtype=bool), 1))
    rows = picks(n, i, i) + picks(n, j, j) - 2 * picks(n, i, j)
    # The cost centres the points. As a constraint, that would leave no definite matrix.
    cost, conic_cost = linear(2 / n - np.eye(n))

    def conic() -> tuple:
        x, unit = cp.Variable((n, n), PSD=True), distances.mean()
        limits = [(rows @ cp.vec(x, "C")) / distances[i, j] <= 1 / unit]
        return conic_cost(x), limits, lambda: unit * x.value

    return Matrices(n, linear=(rows, None, distances[i, j])).case(cost, None, conic=conic)


def enclosing(data: Array) -> Case:
    """The least ellipsoid about the rows, with a 1 appended so that its centre is free."""
    points = np.column_stack([data, np.ones(len(data))])
    (count, n), w = points.shape, whitener(points)
    white = points @ w

    def point(x: Array) -> Array:  # shrunk or grown to touch, which costs a peer nothing
        return w @ x @ w.T / np.sum((white @ x) * white, axis=1).max()

    def conic() -> tuple:
        x = cp.Variable((n, n), symmetric=True)
        return -cp.log_det(x), [forms(white, x) <= 1], lambda: point(x.value)

    dual = lbfgs(  # the ridge keeps a trial step with too few weights finite
        lambda u: anp.sum(u) - anp.linalg.slogdet((white.T * u) @ white + 1e-12 * np.eye(n))[1],
        np.full(count, n / count),
        lambda u: point(np.linalg.inv((white.T * u) @ white)),
        (0, np.inf),
    )
    return Matrices(n, linear=(outers(points), None, np.ones(count))).case(
        lambda x: -anp.linalg.slogdet(x)[1], None, conic=conic, cone=2 * n, scipy=dual
    )


def ellipsoid(seed: int = 0, n: int = 30, rows: int = 1000) -> Case:
    rng = np.random.default_rng(seed)
    data = rng.standard_t(5, (rows, n - 1)) @ (np.eye(n - 1) + 0.3 * rng.random((n - 1, n - 1)))
    return enclosing((data + rng.uniform(0, 20, n - 1)) * 10 ** rng.uniform(-2, 3, n - 1))


def ellipsoid_cancer(seed: int = 0, n: int = 31) -> Case:
    """Seed 0 takes every row, and other seeds take 500 of them."""
    data = load_breast_cancer().data[:, : n - 1]
    return enclosing(np.random.default_rng(seed).permutation(data)[:500] if seed else data)


def condition_limit(seed: int = 0, n: int = 60) -> Case:
    rng = np.random.default_rng(seed)
    cost, conic_cost = squares(noisy_correlations(n, rng), log_weights(n, (0.1, 10), rng))

    def outside(x: Array) -> float:
        values = np.linalg.eigvalsh(x)
        return max(values[-1] / 50 - values[0], 0) / np.diag(x).max()

    def conic() -> tuple:
        x, least = cp.Variable((n, n), symmetric=True), cp.Variable() * np.eye(n)
        return conic_cost(x), [x >> least, x << 50 * least], lambda: x.value

    oracle = partial(fw.ConditionOracle, 50)
    return Case(n, 0, SymmetricPositiveDefinite(n), cost, oracle, outside, conic, n)


def boxed_noise(seed: int = 0, n: int = 50) -> Case:
    """Split a covariance into a part of low rank and white noise of a limited variance."""
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal((4 * n, 4)) @ rng.standard_normal((4, n))
    sample = np.cov((draws + rng.standard_normal((4 * n, n))).T)
    fit, conic_fit = squares(sample, log_weights(n, (0.1, 1), rng))
    cone, identity = Matrices(n), np.eye(n)

    def cost(x: Array, noise: Array) -> float:
        return fit(x + noise * identity) + 0.3 * anp.trace(x)

    def conic() -> tuple:
        x, noise = cp.Variable((n, n), PSD=True), cp.Variable(bounds=[0.1, 0.9])
        total = conic_fit(x + noise * identity) + 0.3 * cp.trace(x)
        return total, [], lambda: [x.value, np.array([noise.value])]

    def read(z: Array) -> list:
        return [gram(anp.reshape(z[1:], (n, n))), z[:1]]

    endless = np.full(n * n, np.inf)
    bounds = np.append(0.1, -endless), np.append(0.9, endless)
    return Case(
        n,
        0,
        Product([SymmetricPositiveDefinite(n), Euclidean(1)]),
        cost,
        lambda: fw.ProductOracle([cone.oracle(), fw.BoxOracle(0.1, 0.9)]),
        lambda point: max(cone.outside(point[0]), abs(point[1][0] - 0.5) - 0.4),
        conic,
        n,
        lbfgs(lambda z: cost(*read(z)), np.append(0.5, identity), read, bounds),
    )


def coupled_copies(seed: int = 0, n: int = 6, copies: int = 200) -> Case:
    """Correlation matrices that change smoothly, from noisy estimates."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((n, 2)) + 0.1 * rng.standard_normal((copies, n, 2)).cumsum(axis=0)
    targets = gram(unit_rows(factors)) + symmetric(np.triu(rng.normal(0, 0.3, (copies, n, n)), 1))
    each = Matrices(n, diagonal=1)

    def cost(x: Array) -> float:
        return anp.sum((x - targets) ** 2) + 5 * anp.sum((x[1:] - x[:-1]) ** 2)

    def conic() -> tuple:  # one batched cone compiles far faster than a cone for each copy
        i, j = np.triu_indices(n, 1)
        free = cp.Variable((copies, len(i)))
        x = cp.reshape(free @ (2 * picks(n, i, j)), targets.shape, "C") + np.eye(n) + 0 * targets
        total = cp.sum_squares(free - targets[:, i, j]) + 5 * cp.sum_squares(free[1:] - free[:-1])
        return 2 * total, [cp.PSD(x)], lambda: x.value

    return Case(
        n,
        copies * n,
        SymmetricPositiveDefinite(n, k=copies),
        cost,
        each.oracle,
        lambda x: max(map(each.outside, x)),
        conic,
        n,
        on_factor(cost, np.tile(np.eye(n), (copies, 1, 1)), lambda z: gram(unit_rows(z))),
    )


def boxed_quadratic(seed: int = 0, n: int = 2000) -> Case:
    """Sharpen a blurred signal that lies between 0 and 1."""
    rng = np.random.default_rng(seed)
    taps = np.exp(-(np.arange(-8, 9) ** 2) / 8)
    blur = sp.diags_array(taps, offsets=range(-8, 9), shape=(n, n), format="csr")
    signal = np.repeat(rng.uniform(-0.5, 1.5, n // 10).clip(0, 1), 10)
    seen = blur @ signal + 0.1 * rng.standard_normal(n)

    def cost(x: Array) -> float:  # a convolution, as CVXPY gets a sparse matrix
        blurred = convolve(anp.pad(x, 8, "constant"), taps, mode="valid")
        return anp.sum((blurred - seen) ** 2) + 0.01 * anp.sum(x**2)

    def conic() -> tuple:
        x = cp.Variable(n, bounds=[0, 1])
        total = cp.sum_squares(blur @ x - seen) + 0.01 * cp.sum_squares(x)
        return total, [], lambda: x.value

    def outside(x: Array) -> float:
        return np.abs(x - x.clip(0, 1)).max()

    peer = lbfgs(cost, np.full(n, 0.5), lambda x: x, (0, 1))
    return Case(n, 0, Euclidean(n), cost, partial(fw.BoxOracle, 0, 1), outside, conic, 0, peer)


def deblurring(seed: int = 0, n: int = 316) -> Case:
    """An n x n image between 0 and 1, under a smoothed total variation."""
    rng = np.random.default_rng(seed)
    blur = scipy.linalg.toeplitz(np.exp(-(np.arange(n).clip(max=9) ** 2) / 4) * (np.arange(n) < 9))
    blur /= blur.sum(axis=1).max()
    tiles = rng.uniform(-0.5, 1.5, (n // 8 + 1,) * 2).clip(0, 1)
    image = np.kron(tiles, np.ones((8, 8)))[:n, :n]
    seen = blur @ image @ blur + 0.02 * rng.standard_normal((n, n))

    def cost(x: Array) -> float:
        down, across = x[1:, 1:] - x[:-1, 1:], x[1:, 1:] - x[1:, :-1]
        variation = anp.sum(anp.sqrt(down**2 + across**2 + 1e-3))
        return anp.sum((blur @ x @ blur - seen) ** 2) + 0.01 * variation

    def outside(x: Array) -> float:
        return np.abs(x - x.clip(0, 1)).max()

    peer = lbfgs(cost, np.full((n, n), 0.5), lambda x: x, (0, 1))
    oracle = partial(fw.BoxOracle, 0, 1)
    return Case(n * n, 0, Euclidean(n, n), cost, oracle, outside, None, 0, peer)


def completion(seed: int = 0, n: int = 200) -> Case:
    """A noisy table of rank 5, half of it seen. tr X / 2 stands for the block's nuclear norm."""
    rng, p = np.random.default_rng(seed), 2 * n // 3
    table = rng.standard_normal((p, 5)) @ rng.standard_normal((5, n - p))
    table, seen = table + 0.1 * rng.standard_normal(table.shape), rng.random(table.shape) < 0.5

    def cost(x: Array) -> float:
        return anp.sum(seen * (x[:p, p:] - table) ** 2) / 2 + anp.trace(x) / 2

    def conic(x: cp.Variable) -> cp.Expression:
        return cp.sum_squares(cp.multiply(seen, x[:p, p:] - table)) / 2 + cp.trace(x) / 2

    def impute(tolerance: float) -> Array:  # Mazumder, Hastie and Tibshirani's
        filled, change = 0 * table, np.inf
        while change > tolerance * np.sum(filled**2):
            u, values, vt = np.linalg.svd(np.where(seen, table, filled), full_matrices=False)
            values = np.maximum(values - 1, 0)
            filled, before = (u * values) @ vt, filled
            change = np.sum((filled - before) ** 2)
        return gram(np.vstack([u, vt.T]) * np.sqrt(values))

    peer = on_factor(cost, rng.standard_normal((n, min(n, 30))), gram)
    return Matrices(n).case(cost, conic, scipy=peer, impute=impute)


def rolling(seed: int = 0, n: int = 150, day: int = 0) -> Case:
    """Weighted correlations over a window of 60 days, each pair from the days that both have."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_normal((400, 3)) @ rng.standard_normal((3, n))
    returns += rng.standard_normal((400, n))
    present = 1.0 * (rng.random((400, n)) < rng.uniform(0.5, 1, n))[day : day + 60]
    returns, counts = returns[day : day + 60] * present, present.T @ present
    squared = (returns**2).T @ present
    costs = squares(returns.T @ returns / np.sqrt(squared * squared.T), counts)
    return Matrices(n, diagonal=1).case(*costs)


def repair(seed: int = 0, n: int = 1000) -> Case:
    """Correlations of which some were edited, so that a few eigenvalues are negative."""
    rng = np.random.default_rng(seed)
    draws = 0.5 * rng.standard_normal((3 * n, 5)) @ rng.standard_normal((5, n))
    target, edits = np.corrcoef((draws + rng.standard_normal((3 * n, n))).T), np.zeros((n, n))
    edits[:4, 4:60] = 0.2 * rng.standard_normal(edits[:4, 4:60].shape)
    return Matrices(n, diagonal=1).case(*squares(np.clip(target + symmetric(edits), -1, 1)))


def sparse_equalities(seed: int = 0, n: int = 70, rows: int = 1000) -> Case:
    """A weighted fit in which each row fixes a combination of three entries."""
    rng = np.random.default_rng(seed)
    a = sum(
        sp.diags_array(rng.standard_normal(rows)) @ picks(n, *rng.integers(n, size=(2, rows)))
        for _ in range(3)
    )
    inside = np.corrcoef(rng.standard_normal((n, 2 * n)))
    costs = squares(noisy_correlations(n, rng), log_weights(n, (0.1, 1), rng))
    return Matrices(n, linear=(a, a @ inside.ravel())).case(*costs)


def semidefinite_program(places: Array, values: Array, b: Array) -> Case:
    """Minimise -tr(A₀X) with tr(AₖX) = bₖ. Each place (k, i, j) is in one triangle of Aₖ."""
    k, i, j = places.T
    n = int(places[:, 1:].max()) + 1
    spread = values * np.where(i == j, 1, 2), (k, np.arange(len(k)))
    a = sp.csr_array(spread, shape=(len(b) + 1, len(k))) @ picks(n, i, j)
    return Matrices(n, linear=(a[1:], b)).case(*linear(-a[[0]].toarray().reshape(n, n)))


PROBLEMS: dict[str, Callable[..., Case]] = {
    "correlation_mild": partial(correlation, n=300),
    "correlation_wide": partial(correlation, span=(0.01, 100)),
    "correlation_between": partial(correlation, span=(0.01, 100), lower=0.05, upper=10),
    "metric_cancer": metric,
    "metric_digits": partial(metric, n=61, load=load_digits),
    "tomography_likelihood": tomography,
    "tomography_squares": partial(tomography, n=64, likelihood=False),
    "capacity": capacity,
    "toeplitz": toeplitz,
    "banded_covariance": banded_covariance,
    "banded_precision": banded_precision,
    "max_cut": max_cut,
    "theta": theta,
    "unfolding": unfolding,
    "ellipsoid_raw": ellipsoid,
    "ellipsoid_cancer": ellipsoid_cancer,
    "condition_limit": condition_limit,
    "free_threshold": partial(metric, free=True),
    "boxed_noise": boxed_noise,
    "coupled_copies": coupled_copies,
    "boxed_quadratic": boxed_quadratic,
    "sparse_equalities": sparse_equalities,
    "completion": completion,
    "deblurring": deblurring,
}


def tiny(name: str, seed: int = 0) -> Case:
    sizes = {
        "ellipsoid_raw": {"n": 4, "rows": 20},
        "coupled_copies": {"n": 3, "copies": 4},
        "boxed_quadratic": {"n": 20},
        "sparse_equalities": {"n": 6, "rows": 5},
        "ellipsoid_cancer": {"n": 3},
    }
    return PROBLEMS[name](seed, **sizes.get(name, {"n": 6}))
