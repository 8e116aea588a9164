"""Repair a matrix of pairwise correlations, trusting each by its count: output/repair.png

Where values are missing, each pair is correlated over different rows, and the matrix can have
negative eigenvalues. This example needs statsmodels, for its data.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import SymmetricPositiveDefinite
from statsmodels.datasets import fertility

from pymanopt_fw import FrankWolfe, FrankWolfeResult, SpectrahedronOracle

# Yearly births per woman (World Bank, World Development Indicators), as statsmodels ships them.
table = fertility.load_pandas().data.set_index("Country Name").filter(regex=r"^\d{4}$").T
table = table.loc[:, table.count().between(5, 49)]  # the countries with gaps in their records
pairwise = table.corr(min_periods=3).to_numpy()
present = table.notna().to_numpy(dtype=float)
counts = np.where(np.isnan(pairwise), 0, present.T @ present)  # weight 0 frees an unknown entry
pairwise = np.nan_to_num(pairwise)
manifold = SymmetricPositiveDefinite(len(pairwise))


def repair(weights: np.ndarray) -> FrankWolfeResult:
    @pymanopt.function.autograd(manifold)
    def cost(matrix: np.ndarray) -> float:
        return np.sum(weights * (matrix - pairwise) ** 2)

    # The nearest valid matrix is singular. A floor gives one that can be inverted.
    oracle = SpectrahedronOracle(lower=0.01, diagonal=1)
    return FrankWolfe(oracle, verbosity=0).run(pymanopt.Problem(manifold, cost))


result, unweighted = repair(counts), repair(1.0 * (counts > 0))
print(result, end="\n\n")
before, after = np.linalg.eigvalsh([pairwise, result.point])[:, 0]
print(f"least eigenvalue: {before:.2f} before, {after:.2f} after")

figure = Figure(figsize=(6.4, 3.8), layout="constrained")
panel, places = figure.subplots(), np.arange(3)
groups = {"3 to 5": (3, 5), "6 to 14": (6, 14), "15 or more": (15, np.inf)}
pairs = [np.triu((low <= counts) & (counts <= high), 1) for low, high in groups.values()]
for name, fit, shift, colour in (
    ("equal weights", unweighted, -0.2, "tab:gray"),
    ("weighted by years", result, 0.2, "tab:blue"),
):
    changes = [np.abs(fit.point - pairwise)[group].mean() for group in pairs]
    print(f"{name}: pairs with 15 or more years move by {changes[-1]:.3f} on average")
    panel.bar_label(panel.bar(places + shift, changes, 0.4, label=name, color=colour), fmt="%.3f")
panel.set_xticks(places, groups)
panel.set(
    xlabel="years of data behind a correlation", ylabel="mean change in the repair", ymargin=0.25
)
panel.set_title(f"Repairing the correlations of fertility in {len(pairwise)} countries")
panel.legend(loc="upper left", ncols=2)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/repair.png", dpi=100)
print("Saved output/repair.png")
