"""Fit a covariance to real data within bounds, by changing one line of a Pymanopt program."""

import autograd.numpy as np
import pymanopt
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from sklearn.datasets import load_wine

from pymanopt_fw import FrankWolfe, IntervalOracle

# Thirteen measurements of 178 wines (Forina and others; UCI), as scikit-learn ships them.
sample = np.corrcoef(load_wine().data, rowvar=False)
n, lower, upper = len(sample), 0.5, 3.0
manifold = SymmetricPositiveDefinite(n)


@pymanopt.function.autograd(manifold)
def cost(covariance: np.ndarray) -> float:
    """Twice the Gaussian negative log-likelihood of one observation."""
    return np.trace(np.linalg.solve(covariance, sample)) + np.linalg.slogdet(covariance)[1]


def solve(optimizer: Optimizer) -> OptimizerResult:
    result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=np.eye(n))
    least, *_, greatest = np.linalg.eigvalsh(result.point)
    inside = lower - 1e-9 <= least and greatest <= upper + 1e-9
    print(
        f"{optimizer!s:18} cost {result.cost:.8f}, eigenvalues {least:.3f} to {greatest:.3f}: "
        + ("feasible" if inside else "BREAKS THE BOUNDS")
    )
    return result


print(f"Wanted: the likeliest covariance with eigenvalues from {lower} to {upper}.\n")
solve(ConjugateGradient(verbosity=0))
result = solve(FrankWolfe(oracle=IntervalOracle(lower, upper), verbosity=0))
print(f"\nconverged: {result.converged}, after {result.gradient_evaluations} gradients")
print(f"gap bound: no feasible covariance is better by more than {result.gap_bound:.1e}")
