"""Fill in images of digits from half of their pixels: output/completion.png

The table of images is a block off the diagonal of a positive semidefinite X. Half of X's trace then
stands for the table's nuclear norm, which favours a low rank. The run finds that rank by itself.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import SymmetricPositiveDefinite
from sklearn.datasets import load_digits

from pymanopt_fw import FrankWolfe, IntervalOracle

images, labels = load_digits(return_X_y=True)
table = images[labels < 3][:90]
seen, count = np.random.default_rng(0).random(table.shape) < 0.5, len(table)
manifold = SymmetricPositiveDefinite(sum(table.shape))


@pymanopt.function.autograd(manifold)
def cost(matrix: np.ndarray) -> float:
    return np.sum(seen * (matrix[:count, count:] - table) ** 2) / 2 + 5 * np.trace(matrix) / 2


result = FrankWolfe(IntervalOracle(lower=0), verbosity=0).run(pymanopt.Problem(manifold, cost))
filled, averages = result.point[:count, count:], np.sum(seen * table, 0) / seen.sum(0)
print(result, end="\n\n")
for name, guess in ("completion", filled), ("each pixel's average", averages):
    print(f"{name}: error {np.sqrt(np.mean((guess - table)[~seen] ** 2)):.2f} on hidden pixels")

figure = Figure(figsize=(6.4, 2.6), layout="constrained")
rows = {"seen": np.where(seen, table, np.nan), "filled in": filled, "true": table}
for panels, (name, pixels) in zip(figure.subplots(3, 9), rows.items(), strict=True):
    for panel, image in zip(panels, pixels, strict=False):
        panel.imshow(image.reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
        panel.set(xticks=[], yticks=[], facecolor="lightblue")
    panels[0].set_ylabel(name)
figure.suptitle(f"Nine of {count} digits. Blue pixels were hidden")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/completion.png", dpi=100)
print("Saved output/completion.png")
