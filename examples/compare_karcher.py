"""The Karcher mean by seven solvers, on one Pymanopt problem."""

from functools import partial

import numpy as np
from comparison import covariances, parser, report, solvers, trace

from pymanopt_fw import IntervalOracle, karcher_problem

options = parser(__doc__).parse_args()
count, n, iterations = (5, 3, 5) if options.quick else (50, 16, 100)
matrices = covariances(count, n)
problem = partial(karcher_problem, matrices)

# The mean lies between the harmonic and arithmetic means, so this constraint changes nothing.
harmonic = np.linalg.inv(np.linalg.inv(matrices).mean(axis=0))
arithmetic = matrices.mean(axis=0)
oracle = IntervalOracle(harmonic, arithmetic)
start = (harmonic + arithmetic) / 2
judge = problem()


def gradient_norm(point: np.ndarray) -> float:
    return judge.manifold.norm(point, judge.riemannian_gradient(point))


# "plain" is the paper's loop, with steps of 2 / (k + 2). "FrankWolfe" has corrective steps.
names = "FrankWolfe", "plain RFW", "plain EFW"
names += "SteepestDescent", "ConjugateGradient", "LBFGS", "TrustRegions"
traces = {
    name: trace(make, problem, start, gradient_norm, iterations)
    for name, make in solvers(oracle, *names).items()
}
title = f"Karcher mean of {count} covariances of size {n} x {n}"
report(title, traces, "gradient norm", options.output / "karcher.png")
