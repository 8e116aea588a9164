"""The Bures-Wasserstein barycenter by several solvers, on one Pymanopt problem."""

from functools import partial

import numpy as np
from comparison import covariances, parser, report, solvers, trace

from pymanopt_fw import IntervalOracle, wasserstein_problem

options = parser(__doc__).parse_args()
count, n, iterations = (5, 3, 5) if options.quick else (50, 16, 100)
matrices = covariances(count, n)
problem = partial(wasserstein_problem, matrices)

# The barycenter lies above the least eigenvalue of any matrix, and below the arithmetic mean.
arithmetic = matrices.mean(axis=0)
oracle = IntervalOracle(np.linalg.eigvalsh(matrices).min(), arithmetic)
judge = problem()


def residual(point: np.ndarray) -> float:
    """The Euclidean gradient of this cost has no units."""
    return np.linalg.norm(judge.euclidean_gradient(point))


names = "FrankWolfe", "plain RFW", "plain EFW", "ConjugateGradient", "LBFGS", "TrustRegions"
traces = {
    name: trace(make, problem, arithmetic, residual, iterations)
    for name, make in solvers(oracle, *names).items()
}
title = f"Wasserstein barycenter of {count} covariances of size {n} x {n}"
report(title, traces, "residual", options.output / "wasserstein.png")
