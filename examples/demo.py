"""Fit a correlation matrix that a few bad rows cannot ruin, by changing one line of Pymanopt.

The model is a Student-t copula: ranks limit how far a bad value can reach, and heavy tails discount
unusual rows. Its likelihood has no closed-form maximum. It is not convex either, so CVXPY cannot
state it, and the fit is a local minimum.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult
from scipy import stats
from sklearn.datasets import load_wine

from pymanopt_fw import FrankWolfe, SpectrahedronOracle

FREEDOM, BAD_ROWS = 4, 4

# Thirteen measurements of 178 wines (Forina and others; UCI), as scikit-learn ships them.
wine = load_wine()
clean, (count, n) = wine.data, wine.data.shape
corrupted = clean.copy()
corrupted[np.random.default_rng(0).choice(count, BAD_ROWS, replace=False)] *= 10


def fit_copula(optimizer: Optimizer, data: np.ndarray) -> OptimizerResult:
    scores = stats.t.ppf(stats.rankdata(data, axis=0) / (count + 1), FREEDOM).T
    manifold = SymmetricPositiveDefinite(n)

    @pymanopt.function.autograd(manifold)
    def cost(matrix: np.ndarray) -> float:
        """Twice the mean negative log-likelihood, less a constant."""
        distances = np.sum(scores * np.linalg.solve(matrix, scores), axis=0)
        return np.linalg.slogdet(matrix)[1] + (FREEDOM + n) * np.mean(np.log1p(distances / FREEDOM))

    return optimizer.run(pymanopt.Problem(manifold, cost), initial_point=np.eye(n))


print(f"Wanted: the correlations of {n} measurements of {count} wines.")
print(f"In {BAD_ROWS} rows, we have moved the decimal point by one place.\n")
for optimizer in (
    ConjugateGradient(verbosity=0),
    FrankWolfe(SpectrahedronOracle(diagonal=1), verbosity=0),  # the one line that changes
):
    result = fit_copula(optimizer, corrupted)
    diagonal = np.diag(result.point)
    verdict = "a" if np.allclose(diagonal, 1) else "NOT a"
    print(
        f"{optimizer!s:18} diagonal from {diagonal.min():.3f} to {diagonal.max():.3f}: "
        f"{verdict} correlation matrix"
    )
print(f"\n{result}")
print("This cost is not convex, so the bound does not rule out a better minimum elsewhere.\n")

estimates = {
    "Pearson": [np.corrcoef(data, rowvar=False) for data in (clean, corrupted)],
    "Student-t copula": [fit_copula(optimizer, clean).point, result.point],
}
labels = [name.split("/")[0].replace("_", " ") for name in wine.feature_names]
figure = Figure(figsize=(8.4, 7), layout="constrained")
figure.suptitle(f"Correlations in wine: {BAD_ROWS} bad rows of {count} ruin Pearson's estimate")
panels = figure.subplots(2, 2, sharey=True)
for row, (name, (before, after)) in zip(panels, estimates.items(), strict=True):
    change = np.abs(after - before)[np.triu_indices(n, 1)].mean()
    print(f"{name:18} the bad rows move a correlation by {change:.2f} on average")
    titles = "clean data", f"bad rows: mean change {change:.2f}"
    for panel, matrix, title in zip(row, (before, after), titles, strict=True):
        image = panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
        panel.set(title=f"{name}\n{title}", xticks=[])
        panel.set_yticks(range(n), labels, fontsize="small")
figure.colorbar(image, ax=panels, shrink=0.6, label="correlation")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=100)
print("\nSaved output/demo.png")
