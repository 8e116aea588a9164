"""Turn a camera as near to a wanted attitude as two cones allow: one to stay in, one to avoid."""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from pymanopt_fw import AugmentedLagrangian

manifold = pymanopt.manifolds.SpecialOrthogonalGroup(3)
wanted = Rotation.from_euler("yz", [45, 10], degrees=True).as_matrix()
# Each cone's axis, and its half angle in degrees.
station, sun = (np.array([0.0, 0, 1]), 35), (np.array([0.6, 0, 0.8]), 20)


@pymanopt.function.autograd(manifold)
def cost(attitude: np.ndarray) -> float:
    return np.sum((attitude - wanted) ** 2)


@pymanopt.function.autograd(manifold)
def cones(attitude: np.ndarray) -> np.ndarray:
    """The camera looks along the third column. Both entries are wanted at or below zero."""
    inside = [attitude[:, 2] @ axis - np.cos(np.radians(angle)) for axis, angle in (station, sun)]
    return np.array([-inside[0], inside[1]])


optimizer = AugmentedLagrangian(inequalities=cones, verbosity=0)
result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=wanted)
print(result, end="\n\n")

figure = Figure(figsize=(5.6, 4.6), layout="constrained")
panel, turns = figure.subplots(), np.linspace(0, 2 * np.pi, 200)[:, None]
for (axis, angle), colour, label in (station, "tab:green", "stay in"), (sun, "tab:red", "keep out"):
    edge = Rotation.from_euler("y", angle, degrees=True).apply(axis)
    rim = Rotation.from_rotvec(turns * axis).apply(edge)
    panel.fill(*rim.T[:2], color=colour, alpha=0.25, label=label)
panel.plot(*wanted[:2, 2], "kx", label="wanted")
panel.plot(*result.point[:2, 2], "ko", label="found")
panel.set(aspect="equal", title="Where the camera points, seen from above")
panel.legend(loc="lower left")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/attitude.png", dpi=90)
print("Saved output/attitude.png")
