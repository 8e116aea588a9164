"""Learn the kernel of a determinantal point process: output/point_process.png

Such a process draws sets whose items repel. Its marginal kernel K must have eigenvalues between 0
and 1. The likelihood is not concave, so the fit is a local maximum.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import SymmetricPositiveDefinite
from sklearn.datasets import load_digits

from pymanopt_fw import FrankWolfe, IntervalOracle

# 1,797 handwritten digits (Alpaydin and Kaynak; UCI), as scikit-learn ships them.
# Each gives a set: the darkest of six pixels across its middle. Ties are common.
data = load_digits().images[:, 3, 1:7]
members = data == data.max(axis=1, keepdims=True)
sets, counts = np.unique(members, axis=0, return_counts=True)
n = members.shape[1]
absent = ~sets[:, :, None] * np.eye(n)
manifold = SymmetricPositiveDefinite(n)


@pymanopt.function.autograd(manifold)
def cost(kernel: np.ndarray) -> float:
    """The mean negative log-likelihood. A set has the probability |det(K - absent)|."""
    return -counts @ np.linalg.slogdet(kernel - absent)[1] / len(data)


result = FrankWolfe(IntervalOracle(0.01, 0.99), verbosity=0).run(pymanopt.Problem(manifold, cost))
print(result, end="\n\n")
independent = np.diag(members.mean(axis=0))
print(f"cost with independent items: {cost(independent):.4f}")

pairs = np.triu_indices(n, 1)
observed = np.mean(members[:, :, None] & members[:, None, :], axis=0)[pairs]

figure = Figure(figsize=(8, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(range(1, n + 1), np.linalg.eigvalsh(result.point)[::-1], "o")
left.hlines([0.01, 0.99], 1, n, color="tab:gray", linestyle="--", label="bounds")
left.set(title="The kernel's eigenvalues", xlabel="rank", ylabel="eigenvalue")
left.legend(loc="center right")
for name, kernel, style in ("independent", independent, "C1x"), ("fitted", result.point, "C0o"):
    # Items i and j are drawn together with the probability KᵢᵢKⱼⱼ - Kᵢⱼ².
    together = np.outer(np.diag(kernel), np.diag(kernel)) - kernel**2
    right.plot(observed, together[pairs], style, label=name)
right.axline((0, 0), slope=1, color="tab:gray", linestyle="--", label="exact fit")
right.set(
    title="How often two pixels are both darkest", xlabel="in the data", ylabel="in the model"
)
right.legend(loc="lower right")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/point_process.png", dpi=100)
print("Saved output/point_process.png")
