"""Estimate a three-qubit state from simulated counts, by maximum likelihood: output/density.png

Inverting the measurements gives negative probabilities. The most likely density matrix has none,
and is singular: few eigenvalues explain the counts.
"""

import functools
import itertools
from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.manifolds import HermitianPositiveDefinite

from pymanopt_fw import FrankWolfe, SpectrahedronOracle

SHOTS = 100
ghz = np.array([1, 0, 0, 0, 0, 0, 0, 1j]) / np.sqrt(2)
state = 0.98 * np.outer(ghz, ghz.conj()) + 0.02 * np.eye(8) / 8

# Each qubit is measured along x, y or z: 27 settings, with 8 outcomes each.
axes = (
    np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
    np.eye(2),
)
bras = np.vstack([functools.reduce(np.kron, each) for each in itertools.product(axes, repeat=3)])


def chances(matrix: np.ndarray) -> np.ndarray:
    return np.real(np.sum((bras @ matrix) * bras.conj(), axis=1))


counts = np.random.default_rng(0).multinomial(SHOTS, chances(state).reshape(27, 8)).ravel()
manifold = HermitianPositiveDefinite(8)


@pymanopt.function.autograd(manifold)
def cost(matrix: np.ndarray) -> float:
    return -np.sum(counts * np.log(chances(matrix)))


result = FrankWolfe(SpectrahedronOracle(trace=1), verbosity=0).run(pymanopt.Problem(manifold, cost))
print(result, end="\n\n")

design = np.einsum("mi,mj->mij", bras, bras.conj()).reshape(len(bras), -1)
inverted = np.linalg.lstsq(design, counts / SHOTS)[0].reshape(8, 8)

figure = Figure(figsize=(6.4, 3.6), layout="constrained")
panel, places = figure.subplots(), np.arange(2, 9)
for name, matrix, shift, colour in (
    ("linear inversion", inverted, -0.2, "tab:gray"),
    ("maximum likelihood", result.point, 0.2, "tab:blue"),
):
    values = np.linalg.eigvalsh(matrix)[::-1]
    print(f"{name}: {np.linalg.norm(matrix - state):.3f} from the true state")
    label = f"{name} (the largest is {values[0]:.3f})"
    panel.bar(places + shift, values[1:], 0.4, label=label, color=colour)
panel.axhline(0, color="black", linewidth=0.8)
panel.set(xlabel="eigenvalue, in descending order", ylabel="probability")
panel.set_title("A noisy GHZ state, from 100 shots in each of 27 settings")
panel.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/density.png", dpi=100)
print("Saved output/density.png")
