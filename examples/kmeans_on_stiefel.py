"""k-means as a problem on the Stiefel manifold, beside scikit-learn, which is the better tool.

An orthonormal Y with no negative entry and YYᵀ1 = 1 has one entry in each row, so it is a
partition (Carson, Mixon and Villar, Manifold optimization for k-means clustering).
"""

import time

import autograd.numpy as np
import pymanopt
import scipy.linalg
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

from pymanopt_fw import AugmentedLagrangian

data = load_iris().data  # 150 flowers (Fisher; Anderson), as scikit-learn ships them
data = data - data.mean(axis=0)
manifold = pymanopt.manifolds.Stiefel(len(data), 3)
function = pymanopt.function.autograd(manifold)

cost = function(lambda y: np.sum(data**2) - np.sum((y.T @ data) ** 2))
optimizer = AugmentedLagrangian(
    equalities=function(lambda y: y @ np.sum(y, axis=0) - 1),
    inequalities=function(lambda y: -y),
    verbosity=0,
)
# Without the signs, the best Y spans the constant and the two leading principal components. Pivoted
# QR picks a flower for each cluster, and the start turns those three towards the three axes.
components = np.linalg.svd(data, full_matrices=False)[0][:, :2]
basis = np.column_stack([np.full(len(data), len(data) ** -0.5), components])
typical = scipy.linalg.qr(basis.T, pivoting=True)[2][:3]
start = basis @ scipy.linalg.polar(basis[typical].T)[0]
result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=start)
print(result, end="\n\n")

labels = result.point.argmax(axis=1)
ours = sum(np.var(data[labels == k], axis=0).sum() * np.sum(labels == k) for k in set(labels))
began = time.time()
theirs = KMeans(3, n_init=10, random_state=0).fit(data).inertia_
print(f"On Stiefel, spectral start: inertia {ours:.2f}, {result.time:.2f} seconds")
print(f"scikit-learn, ten starts:   inertia {theirs:.2f}, {time.time() - began:.2f} seconds")
