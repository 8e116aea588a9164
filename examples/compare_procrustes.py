"""Fitting a rotation to noisy pairs of points. One SVD gives the answer to compare with."""

from functools import partial

import numpy as np
from comparison import parser, report, solvers, trace
from scipy.stats import special_ortho_group

from pymanopt_fw import RotationOracle, procrustes_problem

options = parser(__doc__).parse_args()
n, iterations = (3, 5) if options.quick else (10, 200)
rng = np.random.default_rng(0)
source = rng.standard_normal((5 * n, n))
target = source @ special_ortho_group.rvs(n, random_state=rng).T
target += 0.3 * rng.standard_normal(target.shape)

left, _, right = np.linalg.svd(target.T @ source)
left[:, -1] *= np.linalg.det(left @ right)  # a rotation, not a reflection
best = left @ right

problem = partial(procrustes_problem, source, target)
names = "FrankWolfe", "plain RFW", "plain RFW, adaptive"
names += "SteepestDescent", "ConjugateGradient", "LBFGS"
traces = {
    name: trace(make, problem, np.eye(n), lambda point: np.linalg.norm(point - best), iterations)
    for name, make in solvers(RotationOracle(), *names).items()
}
title = f"Procrustes problem on SO({n})"
report(title, traces, "distance to the SVD's answer", options.output / "procrustes.png")
