"""A Student-t graphical lasso: a sparse graph of dependences that survives bad rows."""

from pathlib import Path

import autograd.numpy as np
import cvxpy as cp
import pymanopt
from matplotlib.figure import Figure
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_wine

from pymanopt_fw import CvxpyOracle, FrankWolfe, FrankWolfeResult

# 13 measurements of 178 wines (Forina et al.; UCI), as scikit-learn ships them.
raw = load_wine().data
spoilt = raw.copy()
spoilt[[10, 70, 100, 150], ::2] *= 10  # a slipped decimal point, in half the columns of four rows
n, freedom, weight = raw.shape[1], 3, 0.2
manifold = pymanopt.manifolds.SymmetricPositiveDefinite(n)
oracle = CvxpyOracle(penalty=lambda x: weight * cp.norm1(cp.multiply(1 - np.eye(n), x)))


def standardised(table: np.ndarray) -> np.ndarray:
    errors = table - np.median(table, axis=0)
    return errors / (1.4826 * np.median(np.abs(errors), axis=0))


def student(data: np.ndarray) -> FrankWolfeResult:
    @pymanopt.function.autograd(manifold)
    def cost(precision: np.ndarray) -> float:
        distances = np.sum((data @ precision) * data, axis=1)
        fit = (freedom + n) * np.mean(np.log1p(distances / freedom))
        return fit - np.linalg.slogdet(precision)[1]

    return FrankWolfe(oracle, verbosity=0).run(pymanopt.Problem(manifold, cost))


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(precision))
    return np.eye(n) - precision / np.outer(sizes, sizes)


results = [student(standardised(table)) for table in (raw, spoilt)]
print(results[1], end="\n\n")
fits = {
    "Gaussian": [
        graphical_lasso(np.corrcoef(t.T), weight, max_iter=1000)[1] for t in (raw, spoilt)
    ],
    "Student-t": [result.point for result in results],
}

figure = Figure(figsize=(7, 6), layout="constrained")
for panels, (name, precisions) in zip(figure.subplots(2, 2), fits.items(), strict=True):
    graphs = [partial_correlations(precision) for precision in precisions]
    before, after = (np.triu(np.abs(graph) > 1e-6, 1) for graph in graphs)
    print(f"{name}: the bad rows change {np.sum(before != after)} of {n * (n - 1) // 2} pairs")
    for panel, graph, rows in zip(panels, graphs, ("clean", "four bad rows"), strict=True):
        shown = np.where(np.abs(graph) > 1e-6, graph, np.nan)
        image = panel.imshow(shown, cmap="coolwarm", vmin=-0.5, vmax=0.5)
        panel.set(title=f"{name}, {rows}", xticks=[], yticks=[])
figure.colorbar(image, ax=figure.axes, label="partial correlation; white is no edge", shrink=0.6)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/graph.png", dpi=90)
print("Saved output/graph.png")
