"""Principal components with no negative weight, on images of digits: output/nonnegative.png

The cost is not convex, so each component is the best of a few local maxima of the variance.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import Sphere
from sklearn.datasets import load_digits

from pymanopt_fw import FrankWolfe, FrankWolfeResult, NonNegativeOracle

COMPONENTS = 4

# 1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak; UCI), from scikit-learn.
covariance = np.cov(load_digits().data, rowvar=False)
covariance /= np.trace(covariance)  # so that a variance is a share of the whole
manifold = Sphere(len(covariance))


def leading_component(matrix: np.ndarray) -> FrankWolfeResult:
    @pymanopt.function.autograd(manifold)
    def cost(weights: np.ndarray) -> float:
        return -weights @ matrix @ weights

    # Start from the positive part of the ordinary component, and from its negative part.
    axis = np.linalg.eigh(matrix)[1][:, -1]
    starts = [part / np.linalg.norm(part) for part in np.maximum([axis, -axis], 1e-3)]
    optimizer = FrankWolfe(NonNegativeOracle(), verbosity=0)
    fits = [optimizer.run(pymanopt.Problem(manifold, cost), initial_point=x) for x in starts]
    return min(fits, key=lambda fit: fit.cost)


results, remaining = [], covariance
for _ in range(COMPONENTS):
    results.append(result := leading_component(remaining))
    # Remove all that this component's scores explain, before looking for the next.
    explained = remaining @ result.point
    remaining = remaining - np.outer(explained, explained) / (result.point @ explained)
print(f"The first component:\n{results[0]}\n")

values, vectors = np.linalg.eigh(covariance)
components = {
    "PCA": (vectors.T[::-1][:COMPONENTS], values[-COMPONENTS:].sum()),
    "Non-negative PCA": ([result.point for result in results], 1 - np.trace(remaining)),
}
figure = Figure(figsize=(7, 4), layout="constrained")
for row, (name, (axes, share)) in zip(figure.subfigures(2), components.items(), strict=True):
    print(title := f"{name}: {COMPONENTS} components explain {share:.0%} of the variance")
    row.suptitle(title)
    for panel, axis in zip(row.subplots(1, COMPONENTS), axes, strict=True):
        image = panel.imshow(axis.reshape(8, 8), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
        panel.set(xticks=[], yticks=[])
    row.colorbar(image, ax=row.axes, shrink=0.9, label="weight")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/nonnegative.png", dpi=100)
print("Saved output/nonnegative.png")
