"""Smooth a noisy field of diffusion tensors with one call, and draw it: output/tensors.png

Each tensor is replaced by a weighted mean of its 3 x 3 neighbourhood. The arithmetic mean makes
tensors swell where their directions differ. The Karcher mean keeps their volume.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import EllipseCollection
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import expm

from pymanopt_fw import karcher_mean

SIZE = 18
rng = np.random.default_rng(0)

# A slice through fibres that bend around a corner, and the same with noise.
y, x = np.mgrid[:SIZE, :SIZE] + 0.5
along = np.stack([-y, x, 0 * x], axis=-1) / np.hypot(x, y)[..., None]
truth = 1e-3 * (0.3 * np.eye(3) + 1.4 * along[..., :, None] * along[..., None, :])
noise = 0.17 * rng.standard_normal(truth.shape)
factors = np.linalg.cholesky(truth) @ expm(noise + noise.mT)
noisy = factors @ factors.mT


def neighbourhoods(field: np.ndarray) -> np.ndarray:
    """From (rows, columns, ...) to (rows, columns, 9, ...), with zeros past the edge."""
    padded = np.pad(field, [(1, 1)] * 2 + [(0, 0)] * (field.ndim - 2))
    windows = sliding_window_view(padded, (3, 3), axis=(0, 1))
    return np.moveaxis(windows.reshape(*field.shape, 9), -1, 2)


# Places past the edge get weight 0, so it does not matter that they hold no tensor.
stacks = neighbourhoods(noisy)
weights = neighbourhoods(np.ones((SIZE, SIZE))) * np.outer([1, 2, 1], [1, 2, 1]).ravel()
fields = {
    "Truth": truth,
    "Noisy": noisy,
    "Arithmetic mean": np.einsum("xym,xymjk->xyjk", weights / weights.sum(-1)[..., None], stacks),
    "Karcher mean": karcher_mean(stacks, sample_weight=weights),
}

figure, panels = plt.subplots(1, 4, figsize=(15, 4.2), layout="constrained")
for panel, (name, field) in zip(panels, fields.items(), strict=True):
    logs = np.log(np.linalg.eigvals(np.linalg.solve(truth, field)).real)
    error, volumes = np.linalg.norm(logs, axis=-1).mean(), np.exp(logs.sum(axis=-1) / 2)
    summary = f"error {error:.2f}, volume x {np.median(volumes):.2f}"
    print(f"{name:16} {summary}")

    values, vectors = np.linalg.eigh(field[..., :2, :2].reshape(-1, 2, 2))
    ellipses = EllipseCollection(
        *20 * np.sqrt(values.T[::-1]),
        np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1])),
        units="xy",
        offsets=np.column_stack([x.ravel(), y.ravel()]),
        offset_transform=panel.transData,
        array=np.log2(volumes).ravel(),
        cmap="coolwarm",
        clim=(-2, 2),
        edgecolor="0.3",
        linewidth=0.4,
    )
    panel.add_collection(ellipses)
    panel.set(xlim=(0, SIZE), ylim=(0, SIZE), xticks=[], yticks=[], aspect=1)
    panel.set_title(f"{name}\n{summary}")
bar = figure.colorbar(ellipses, ax=panels, shrink=0.8, label="Volume, beside the true one")
bar.set_ticks([-2, -1, 0, 1, 2], labels=["1/4", "1/2", "1", "2", "4"])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/tensors.png", dpi=100)
plt.close(figure)
print("Saved output/tensors.png")
