"""Fit a Student-t distribution to real data, with bounds that stop its scatter from collapsing.

Pixels at the edge of handwritten digits are blank in most images. When so many points share a
subspace, the likelihood grows without limit as the scatter flattens onto it.
"""

import autograd.numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Product, SymmetricPositiveDefinite
from sklearn.datasets import load_digits

from pymanopt_fw import LBFGS, FrankWolfe, IntervalOracle, ProductOracle

# One row of pixels from 1,797 digits (Alpaydin and Kaynak; UCI), as scikit-learn ships them.
data = load_digits().images[:, 6, :]
n, freedom = data.shape[1], 3
manifold = Product([Euclidean(n), SymmetricPositiveDefinite(n)])


@pymanopt.function.autograd(manifold)
def cost(center: np.ndarray, scatter: np.ndarray) -> float:
    """Twice the mean negative log-likelihood, less a constant."""
    errors = (data - center).T
    distances = np.sum(errors * np.linalg.solve(scatter, errors), axis=0)
    return np.linalg.slogdet(scatter)[1] + (freedom + n) * np.mean(np.log1p(distances / freedom))


# Grey levels are whole numbers from 0 to 16. Rounding alone has a variance of 1/12.
oracle = ProductOracle([None, IntervalOracle(1 / 12, 16**2)])  # the centre is free
start = [data.mean(axis=0), 10 * np.eye(n)]

print(f"{'':12}{'cost':>10}{'least eigenvalue':>18}{'greatest':>10}")
for optimizer in LBFGS(max_iterations=100, verbosity=0), FrankWolfe(oracle, verbosity=0):
    with np.errstate(invalid="ignore"):  # the collapsing fit ends in NaN
        result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=start)
    least, *_, greatest = np.linalg.eigvalsh(result.point[1])
    print(f"{optimizer!s:12}{result.cost:10.3f}{abs(least):18.2e}{greatest:10.1f}")
print(f"converged: {result.converged}, after {result.gradient_evaluations} gradients")
