"""Average a stack of covariance matrices: python examples/karcher_mean.py [stack.npy]"""

import argparse
import time

import numpy as np

from pymanopt_fw import karcher_mean

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="an (m, n, n) array; by default, generated covariances")
path = parser.parse_args().path

if path:
    matrices = np.load(path)
else:
    rng = np.random.default_rng(0)
    trials = rng.standard_normal((16, 16)) @ rng.standard_normal((100, 16, 64))
    matrices = trials @ trials.mT / 64

began = time.perf_counter()
result = karcher_mean(matrices, full_output=True)
seconds = time.perf_counter() - began

print(f"stack      {matrices.shape}")
print(f"converged  {result.converged}, in {result.iterations} iterations")
print(f"residual   {result.gradient_norm / 2:.1e}")  # the gradient is twice the residual
print(f"gap bound  {result.gap_bound:.1e}, on a cost of {result.cost:.6f}")
print(f"time       {1000 * seconds:.1f} ms")
