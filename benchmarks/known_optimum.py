"""How often FrankWolfe solves random problems whose optimum is known by construction.

Take a point X* of the interval, and a convex h that is least there. Add a linear cost that pushes
X* against just the bounds that it touches. The sum is least over the interval at X*.

A run is right if its cost exceeds the optimum by at most 1e-6 of a scale, plus rounding.
The scale is what h gains, without any penalty, when X* is doubled, plus the size at X* of each term
of the linear cost. Rounding is the change in the cost that the last bits of the entries can make.
It matters only at a condition number of 1e10, where it can reach 1e-5 of the scale.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import common
import numpy as np
import pymanopt
from pymanopt.manifolds import SymmetricPositiveDefinite

from pymanopt_fw import FrankWolfe, FrankWolfeResult, IntervalOracle, IterationState

KINDS = ("likelihood", "squares", "weighted squares", "stiff penalty")
CONDITIONS = (1e2, 1e4, 1e6, 1e8, 1e10)
EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Known:
    """A problem, its bounds as the oracle got them, and its optimal ``point`` and ``cost``."""

    problem: pymanopt.Problem
    oracle: IntervalOracle
    lower: float | np.ndarray
    upper: float | np.ndarray
    point: np.ndarray
    cost: float
    kind: str
    scale: float
    rounding: float

    @property
    def tolerance(self) -> float:
        return 1e-6 * self.scale + self.rounding

    def contains(self, point: np.ndarray) -> bool:
        """Whether a point is within the bounds, to 1e-12 of each and to its own rounding."""
        n = len(point)
        lower, upper = (b if np.ndim(b) else b * np.eye(n) for b in (self.lower, self.upper))
        rounding = 16 * n * EPS * np.linalg.norm(point)
        return all(
            np.linalg.eigvalsh(slack)[0] >= -rounding - 1e-12 * np.linalg.norm(bound)
            for slack, bound in ((point - lower, lower), (upper - point, upper))
        )


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def place(
    n: int, condition: float, matrices: bool, rng: np.random.Generator
) -> tuple[float | np.ndarray, float | np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The bounds, X*, and the bounds' normals there as columns, signed 1 below and -1 above."""
    unit = 10 ** rng.uniform(-3, 3)
    shares = np.concatenate([[0, 1], np.clip(rng.uniform(-0.3, 1.3, n - 2), 0, 1)])
    signs = 1.0 * (shares == 0) - (shares == 1)
    if matrices:
        lower = floor = unit * common.conditioned(n, condition, rng)
        if rng.random() < 0.5:  # the upper bound is ill-conditioned along the same directions
            root = np.linalg.cholesky(lower) @ np.linalg.cholesky(common.conditioned(n, 10, rng))
        else:
            root = np.linalg.cholesky(unit * common.conditioned(n, condition, rng))
        root *= 3
        upper = lower + root @ root.T
    else:
        lower, upper = unit / condition, unit
        floor, root = lower * np.eye(n), np.sqrt(upper - lower) * np.eye(n)
        shares = (condition**shares - 1) / (condition - 1)  # eigenvalues at every scale
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    point = symmetric(floor + (root @ basis * shares) @ (root @ basis).T)
    return lower, upper, point, np.linalg.solve(root.T, basis), signs


def likelihood(point: np.ndarray, stiffness: float) -> tuple[Callable, Callable, Callable]:
    """The cost, gradient and Hessian of a Gaussian precision, with a penalty on its trace."""
    sample, trace, identity = symmetric(np.linalg.inv(point)), np.trace(point), np.eye(len(point))
    weight = stiffness / trace**2

    def cost(x: np.ndarray) -> float:
        return np.sum(sample * x) - np.linalg.slogdet(x)[1] + weight * (np.trace(x) - trace) ** 2

    def gradient(x: np.ndarray) -> np.ndarray:
        return sample - symmetric(np.linalg.inv(x)) + 2 * weight * (np.trace(x) - trace) * identity

    def hessian(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(x)
        return symmetric(inverse @ v @ inverse) + 2 * weight * np.trace(v) * identity

    return cost, gradient, hessian


def squares(point: np.ndarray, weights: np.ndarray) -> tuple[Callable, Callable, Callable]:
    return (
        lambda x: np.sum(weights * (x - point) ** 2),
        lambda x: 2 * weights * (x - point),
        lambda x, v: 2 * weights * v,
    )


def generate(seed: int, condition: float) -> Known:
    """Eight seeds in a row give each kind with numbers and with matrices as bounds.

    ``condition`` is that of the optimum if the bounds are numbers, and else of the lower bound.
    """
    rng = np.random.default_rng([seed, round(np.log10(condition))])
    n, kind = int(rng.integers(2, 9)), KINDS[seed % 4]
    lower, upper, point, normals, signs = place(n, condition, seed % 8 >= 4, rng)
    normals /= np.linalg.norm(normals, axis=0)
    extents = np.sum(normals * (point @ normals), axis=0)
    multipliers = signs * 10 ** rng.uniform(-2, 0.5, n)
    # Each multiplier is of the order of the gradient that h has along its normal.
    if "squares" in kind:
        exponents = rng.uniform(-3, 3, (n, n)) * (kind == "weighted squares")
        h, gradient, hessian = squares(point, 10 ** symmetric(exponents))
        multipliers *= np.linalg.norm(point, 2)
        scale, sensitivity = h(2 * point), 0.0
    else:
        stiffness = 10 ** rng.uniform(2, 6) * (kind == "stiff penalty")
        h, gradient, hessian = likelihood(point, stiffness)
        multipliers /= extents
        scale, sensitivity = n * (1 - np.log(2)), np.abs(np.linalg.inv(point))
    push = symmetric((normals * multipliers) @ normals.T)
    manifold = SymmetricPositiveDefinite(n)
    numpy = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        numpy(lambda x: h(x) + np.sum(push * x)),
        euclidean_gradient=numpy(lambda x: gradient(x) + push),
        euclidean_hessian=numpy(hessian),
    )
    return Known(
        problem,
        IntervalOracle(lower, upper),
        lower,
        upper,
        point,
        float(problem.cost(point)),
        kind,
        scale=float(scale + np.abs(multipliers) @ extents),
        rounding=float(4 * EPS * np.sum((np.abs(push) + sensitivity) * np.abs(point))),
    )


def solve(known: Known, geometry: str | None = None) -> tuple[FrankWolfeResult, bool]:
    """The result, and whether every iterate was within the bounds."""
    inside = []

    def watch(state: IterationState) -> None:
        inside.append(known.contains(state.point))

    optimizer = FrankWolfe(
        known.oracle, geometry=geometry, max_iterations=300, callback=watch, verbosity=0
    )
    return optimizer.run(known.problem), all(inside)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="over all condition numbers")
    parser.add_argument("--geometry", choices=["geodesic", "euclidean"])
    parser.add_argument("--verbose", action="store_true", help="list the seeds that fail")
    options = parser.parse_args()
    count, failures = max(options.count // len(CONDITIONS), 1), []
    print("| Condition | Problems | Converged and right | Converged but wrong | Left the bounds |")
    print("|---" * 5 + "|")
    for condition in CONDITIONS:
        solved = wrong = outside = 0
        for seed in range(count):
            known = generate(seed, condition)
            bounds = "matrices" if np.ndim(known.lower) else "numbers"
            name = f"generate({seed}, {condition:.0e}): {known.kind} within {bounds}"
            try:
                result, inside = solve(known, options.geometry)
            except np.linalg.LinAlgError as error:
                failures.append(f"{name}: {error!r}")
                continue
            excess = result.cost - known.cost
            right = excess <= known.tolerance
            solved += result.converged and right
            wrong += result.converged and not right
            outside += not inside
            if not (result.converged and right and inside):
                failures.append(
                    f"{name}: {result.status.name.lower()} after {result.iterations}, "
                    f"error {excess / known.scale:.0e}{'' if inside else ', left the bounds'}"
                )
        print(
            f"| {condition:.0e} | {count} | {solved / count:.1%} | {wrong} | {outside} |",
            flush=True,
        )
    if options.verbose:
        print("", *failures, sep="\n")


if __name__ == "__main__":
    main()
