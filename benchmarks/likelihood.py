"""Time a Gaussian likelihood within active bounds, beside CVXPY with SCS at eps = 1e-8."""

import argparse
from functools import partial

import autograd.numpy as anp
import common
import cvxpy
import numpy as np
import pymanopt
from pymanopt.manifolds import SymmetricPositiveDefinite

from pymanopt_fw import FrankWolfe, FrankWolfeResult, IntervalOracle


def generate(n: int, condition: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample covariance, and bounds whose difference has this condition number."""
    rng = np.random.default_rng(seed)
    lower = 0.8 * common.conditioned(n, 10, rng)
    sample = np.linalg.inv(5 * common.conditioned(n, 100, rng))
    return sample, lower, lower + 3 * common.conditioned(n, condition, rng)


def ours(sample: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> FrankWolfeResult:
    manifold = SymmetricPositiveDefinite(len(sample))

    @pymanopt.function.autograd(manifold)
    def cost(point: np.ndarray) -> float:
        return anp.sum(sample * point) - anp.linalg.slogdet(point)[1]

    optimizer = FrankWolfe(IntervalOracle(lower, upper), min_gap=1e-7, verbosity=0)
    return optimizer.run(pymanopt.Problem(manifold, cost))


def conic(sample: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    point = cvxpy.Variable(sample.shape, symmetric=True)
    cost = cvxpy.sum(cvxpy.multiply(sample, point)) - cvxpy.log_det(point)
    problem = cvxpy.Problem(cvxpy.Minimize(cost), [point >> lower, point << upper])
    return problem.solve(solver="SCS", eps=1e-8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 60])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    common.describe_machine()
    print("| n | Condition of upper - lower | Gradients | Gap bound | ms | SCS ms | ", end="")
    print("Our cost less SCS's | Speed-up |\n" + "|---" * 8 + "|")
    for n in options.sizes:
        for condition in 1, 30, 1000:
            data = generate(n, condition)
            timed = common.race({f: partial(f, *data) for f in (ours, conic)}, options.rounds)
            (seconds, result), (peer_seconds, optimum) = timed[ours], timed[conic]
            print(
                f"| {n} | {condition} | {result.gradient_evaluations} | {result.gap_bound:.0e} | "
                f"{1000 * seconds:.0f} | {1000 * peer_seconds:.0f} | "
                f"{result.cost - optimum:+.0e} | {peer_seconds / seconds:.1f}x |",
                flush=True,
            )


if __name__ == "__main__":
    main()
