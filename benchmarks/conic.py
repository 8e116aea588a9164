"""CvxpyOracle beside one direct solve by CVXPY with Clarabel, on costs that CVXPY can state.

Both times include stating and compiling the problem.
"""

import argparse

import autograd.numpy as np
import cvxpy as cp
import pymanopt
from common import conditioned, describe_machine, race
from pymanopt.manifolds import SymmetricPositiveDefinite

from pymanopt_fw import CvxpyOracle, FrankWolfe


def sets(n: int, rng: np.random.Generator) -> dict:
    """For each name, the constraints and the penalty."""
    eye, t = np.eye(n), cp.Variable()
    stable = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.linspace(0.5, 0.95, n)
    ceilings = [2 * conditioned(n, 10, rng) for _ in range(3)]
    return {
        "conditioned": (lambda x: [cp.diag(x) == 1, x >> t * eye, x << 10 * t * eye], None),
        "three ceilings": (lambda x: [x << each for each in ceilings], None),
        "Lyapunov": (lambda x: [stable.T @ x @ stable << x], None),
        "signs": (lambda x: [cp.upper_tri(x) <= 0], None),
        "lasso": (lambda x: [], lambda x: 0.05 * cp.norm1(cp.multiply(1 - eye, x))),
    }


def costs(n: int, rng: np.random.Generator) -> dict:
    """For each name, the cost for autograd and for CVXPY."""
    sample, noise = 2 * conditioned(n, 30, rng), rng.standard_normal((n, n)) / n**0.5
    target, weights = np.eye(n) + noise + noise.T, rng.uniform(1, 5, (n, n))
    return {
        "squares": (
            lambda x: np.sum(weights * (x - target) ** 2),
            lambda x: cp.sum_squares(cp.multiply(weights**0.5, x - target)),
        ),
        "likelihood": (
            lambda x: np.sum(sample * x) - np.linalg.slogdet(x)[1],
            lambda x: cp.trace(sample @ x) - cp.log_det(x),
        ),
    }


def compare(n: int, stated: tuple, cost: tuple, rounds: int) -> str:
    (constraints, penalty), manifold = stated, SymmetricPositiveDefinite(n)

    def ours() -> object:
        problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost[0]))
        return FrankWolfe(CvxpyOracle(constraints, penalty=penalty), verbosity=0).run(problem)

    def theirs() -> float:
        x = cp.Variable((n, n), PSD=True)
        objective = cost[1](x) + (penalty(x) if penalty else 0)
        return cp.Problem(cp.Minimize(objective), constraints(x)).solve(cp.CLARABEL)

    (time, result), (direct, best) = race({"ours": ours, "theirs": theirs}, rounds).values()
    return (
        f"{result.status.name.lower()} | {result.iterations} | {result.cost / best - 1:+.0e} | "
        f"{time:.2f} | {direct:.2f} | {time / direct:.1f}x"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 30])
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    describe_machine()
    print("| Set | Cost | n | Status | Steps | Error | Seconds | Direct | Our time over that |")
    print("|---" * 9 + "|")
    for n in options.sizes:
        rng = np.random.default_rng(n)
        for kind, cost in costs(n, rng).items():
            for name, stated in sets(n, rng).items():
                row = compare(n, stated, cost, options.rounds)
                print(f"| {name} | {kind} | {n} | {row} |", flush=True)


if __name__ == "__main__":
    main()
