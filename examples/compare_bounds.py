"""A Gaussian likelihood with active bounds, which unconstrained solvers leave.

Then the same cost with a fixed diagonal, which the augmented Lagrangian can state too.
"""

from functools import partial

import autograd.numpy as anp
import numpy as np
import pymanopt
from comparison import covariances, draw, new_figure, parser, print_table, save, solvers, trace
from pymanopt.manifolds import SymmetricPositiveDefinite

from pymanopt_fw import AugmentedLagrangian, FrankWolfe, IntervalOracle, SpectrahedronOracle

options = parser(__doc__).parse_args()
n, iterations = (3, 5) if options.quick else (10, 300)
sample, lower, width = covariances(3, n)
lower = lower / 10
upper = lower + width / 2
manifold = SymmetricPositiveDefinite(n)


@pymanopt.function.numpy(manifold)
def cost(precision: np.ndarray) -> float:
    return np.sum(sample * precision) - np.linalg.slogdet(precision)[1]


@pymanopt.function.numpy(manifold)
def gradient(precision: np.ndarray) -> np.ndarray:
    return sample - np.linalg.inv(precision)


def problem() -> pymanopt.Problem:
    return pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)


def outside(point: np.ndarray) -> float:
    """How far the point is outside the interval, as an eigenvalue."""
    return max(0, np.linalg.eigvalsh([lower - point, point - upper]).max())


oracle = IntervalOracle(lower, upper)
start = oracle.initial_point(manifold)
best = FrankWolfe(oracle, min_gap=1e-12, verbosity=0).run(problem())

ours = solvers(oracle, "FrankWolfe", "plain RFW")
paper = solvers(IntervalOracle(lower, upper, method="sign"), "plain RFW")
ours["plain RFW, sign formula"] = paper["plain RFW"]
errors = {
    name: trace(make, problem, start, lambda point: cost(point) - best.cost, iterations, repeats=1)
    for name, make in ours.items()
}
bounds = {
    name: found._replace(errors=[np.nan] + [result.gap_bound for result in found.results[1:]])
    for name, found in errors.items()
}
escapes = {
    name: trace(make, problem, start, outside, iterations, repeats=1)
    for name, make in solvers(oracle, "SteepestDescent", "ConjugateGradient", "LBFGS").items()
}

print(f"{'solver':26}{'error':>10}{'gap bound':>11}{'outside by':>12}")
for name, found in (errors | escapes).items():
    last = found.results[-1]
    bound = f"{last.gap_bound:.1e}" if name in errors else "none"
    print(f"{name:26}{last.cost - best.cost:10.1e}{bound:>11}{outside(last.point):12.1e}")

sliced = SpectrahedronOracle(diagonal=1)
diagonal = pymanopt.function.autograd(manifold)(lambda x: anp.diag(x) - 1)
least = FrankWolfe(sliced, min_gap=1e-12, verbosity=0).run(problem()).cost
rivals = solvers(sliced, "FrankWolfe")
rivals["AugmentedLagrangian"] = partial(AugmentedLagrangian, equalities=diagonal)
fixed = {
    name: trace(make, problem, np.eye(n), lambda point: abs(cost(point) - least), iterations, 1)
    for name, make in rivals.items()
}
print("\nWith a fixed diagonal:")
print_table(fixed, "error")

figure, (left, right, last) = new_figure(f"Gaussian likelihood within a set, n = {n}", columns=3)
draw(last, fixed, "cost's distance from the optimum", "time")
last.set(title="A fixed diagonal: both respect it in the end", xscale="linear")
draw(left, errors, "", "iterations")
draw(left, bounds, "cost above the optimum", "iterations", linestyle="--", marker="", label="_")
left.set_title("Error (solid) and its gap bound (dashed)")
draw(right, escapes, "distance outside the set", "iterations")
right.set(title="Unconstrained solvers leave the set", yscale="linear", ylim=(0, None))
save(figure, options.output / "bounds.png")
