"""Fit a heavy-tailed covariance with a condition number of at most 100: output/condition.png

For a Gaussian, the answer is the sample covariance with clipped eigenvalues. For a Student-t, each
row's weight depends on the matrix, so the axes move too, and there is no closed form.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import SymmetricPositiveDefinite
from sklearn.datasets import load_breast_cancer

from pymanopt_fw import LBFGS, ConditionOracle, FrankWolfe

LIMIT, FREEDOM = 100, 4

# Ten mean features of 569 biopsies (Wolberg, Street and Mangasarian; UCI), from scikit-learn.
data = load_breast_cancer().data[:, :10]
data = ((data - np.median(data, axis=0)) / data.std(axis=0)).T
n = len(data)
manifold = SymmetricPositiveDefinite(n)


@pymanopt.function.autograd(manifold)
def cost(scatter: np.ndarray) -> float:
    """Twice the mean negative log-likelihood, less a constant."""
    distances = np.sum(data * np.linalg.solve(scatter, data), axis=0)
    return np.linalg.slogdet(scatter)[1] + (FREEDOM + n) * np.mean(np.log1p(distances / FREEDOM))


problem = pymanopt.Problem(manifold, cost)
free = LBFGS(verbosity=0).run(problem, initial_point=np.eye(n))
result = FrankWolfe(ConditionOracle(LIMIT), verbosity=0).run(problem)
print(result, end="\n\n")

figure = Figure(figsize=(6.4, 3.8), layout="constrained")
panel = figure.subplots()
for name, fit, colour in ("free", free, "tab:gray"), ("capped", result, "tab:blue"):
    values = np.linalg.eigvalsh(fit.point)[::-1]
    label = f"{name}: condition number {values[0] / values[-1]:,.0f}"
    print(label)
    panel.semilogy(range(1, n + 1), values, "o-", color=colour, markersize=4, label=label)
panel.axhspan(values[-1], values[0], color="tab:blue", alpha=0.1)
panel.set(title="Student-t scatter of ten biopsy features", xlabel="rank", ylabel="eigenvalue")
panel.legend(loc="lower left")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/condition.png", dpi=100)
print("Saved output/condition.png")
