"""Sixty cameras in a ring: noisy turns between neighbours, and a prior for each that has a limit.

The data are generated. The turns have a bias, which a free fit spreads round the ring. Each prior
is known to be within 5 or 12 degrees of the truth, and the first camera's is exact.
"""

from pathlib import Path

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.spatial.transform import Rotation

from pymanopt_fw import BallOracle, FrankWolfe

rng, count = np.random.default_rng(0), 60
truth = Rotation.from_rotvec(np.outer(np.arange(count) * 2 * np.pi / count, [0, 0, 1]))
limits = np.append(0, np.where(np.arange(1, count) % 10, 12.0, 5.0))
axes = Rotation.random(count, random_state=rng).apply([1, 0, 0])
errors = axes * (limits * rng.uniform(0.3, 0.9, count))[:, None]
priors = truth * Rotation.from_rotvec(errors, degrees=True)
i, j = np.arange(2 * count) % count, (np.arange(2 * count) + np.repeat([1, 2], count)) % count
noise = Rotation.from_rotvec(rng.normal([1, 0, 0], 1.5, (2 * count, 3)), degrees=True)
turns = (truth[i].inv() * truth[j] * noise).as_matrix()

manifold = pymanopt.manifolds.SpecialOrthogonalGroup(3, k=count)


@pymanopt.function.autograd(manifold)
def cost(cameras: np.ndarray) -> float:
    return np.sum((cameras[i] @ turns - cameras[j]) ** 2)


optimizers = {
    "ConjugateGradient": ConjugateGradient(verbosity=0),
    "TrustRegions": TrustRegions(verbosity=0),
    "FrankWolfe": FrankWolfe(
        BallOracle(priors.as_matrix(), 2**0.5 * np.radians(limits)), verbosity=0
    ),
}
figure = Figure(figsize=(7.5, 3.6), layout="constrained")
panel = figure.subplots()
panel.step(range(count), limits, "k", where="mid", linewidth=1, label="limit")
for (name, optimizer), style in zip(optimizers.items(), ["x", "+", "o"], strict=True):
    result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=priors.as_matrix())
    found = Rotation.from_matrix(result.point)
    away, wrong = (np.degrees((each.inv() * found).magnitude()) for each in (priors, truth))
    outside = np.sum(away > limits + 1e-9)
    print(f"{name:18} {outside:2} past their limits, {wrong.mean():.1f} degrees from the truth")
    panel.plot(away, style, markersize=4, label=name)
print(f"\n{result}\n")

panel.set(xlabel="camera", ylabel="degrees from its prior")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/pose_graph.png", dpi=90)
print("Saved output/pose_graph.png")
