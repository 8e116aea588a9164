"""Align two point sets, keeping the rotation within 10 degrees of what a gyroscope reports.

The points lie close to a line, as along a pipe, so they say little of the roll about it.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from pymanopt_fw import BallOracle, FrankWolfe, procrustes_problem

rng = np.random.default_rng(0)
truth = Rotation.from_euler("xyz", [20, -35, 50], degrees=True)
prior = Rotation.from_rotvec([3, -4, 2], degrees=True) * truth
source = rng.standard_normal((30, 3)) * [1, 0.004, 0.004]
target = truth.apply(source) + 0.05 * rng.standard_normal(source.shape)
source, target = source - source.mean(axis=0), target - target.mean(axis=0)

# On SO(3), a turn by an angle in radians is a distance of sqrt(2) times that angle.
oracle = BallOracle(prior.as_matrix(), radius=np.sqrt(2) * np.radians(10))
result = FrankWolfe(oracle, verbosity=0).run(procrustes_problem(source, target))

fits = {
    "prior alone": prior,
    "points alone (SVD)": Rotation.align_vectors(target, source)[0],
    "points, within 10 degrees": Rotation.from_matrix(result.point),
}
print(f"{'':26}{'RMSD':>8}{'from prior':>12}{'from truth':>12}  (degrees)")
for name, rotation in fits.items():
    rmsd = np.sqrt(np.mean(np.sum((rotation.apply(source) - target) ** 2, axis=1)))
    angles = [np.degrees((rotation * other.inv()).magnitude()) for other in (prior, truth)]
    print(f"{name:26}{rmsd:8.4f}{angles[0]:12.1f}{angles[1]:12.1f}")
print(f"converged: {result.converged}, after {result.gradient_evaluations} gradients")
