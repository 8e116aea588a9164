"""k-means as a problem on the Stiefel manifold, beside scikit-learn, which is the better tool.

An orthonormal Y with no negative entry and YYᵀ1 = 1 has one entry in each row, so it is a
partition (Carson, Mixon and Villar, Manifold optimization for k-means clustering).
"""

import time

import autograd.numpy as np
import pymanopt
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
result = optimizer.run(pymanopt.Problem(manifold, cost))
print(result, end="\n\n")

labels = result.point.argmax(axis=1)
ours = sum(np.var(data[labels == k], axis=0).sum() * np.sum(labels == k) for k in set(labels))
began = time.time()
theirs = KMeans(3, n_init=10, random_state=0).fit(data).inertia_
print(f"On Stiefel, one start:    inertia {ours:.2f}, {result.time:.2f} seconds")
print(f"scikit-learn, ten starts: inertia {theirs:.2f}, {time.time() - began:.2f} seconds")
