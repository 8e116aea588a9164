"""AugmentedLagrangian beside FrankWolfe on sets that both can state, and on a balanced cut."""

import argparse
from collections.abc import Iterator
from functools import partial

import autograd.numpy as np
import pymanopt
from common import conditioned, describe_machine, race
from pymanopt.manifolds import Oblique, SymmetricPositiveDefinite

from pymanopt_fw import AugmentedLagrangian, FrankWolfe, SpectrahedronOracle


def problems(n: int) -> Iterator[tuple]:
    """A name, a problem, and its set both as an oracle and as functions."""
    rng, manifold = np.random.default_rng(n), SymmetricPositiveDefinite(n)
    function, sample = pymanopt.function.autograd(manifold), conditioned(n, 100, rng)
    noise, vectors = rng.standard_normal((n, n)) / n**0.5, rng.standard_normal((2 * n, n))
    rows, target = vectors[:, :, None] * vectors[:, None], np.eye(n) + noise + noise.T
    likelihood = function(lambda x: np.sum(sample * x) - np.linalg.slogdet(x)[1])
    squares = function(lambda x: np.sum((x - target) ** 2))
    diagonal = SpectrahedronOracle(diagonal=1), {"equalities": function(lambda x: np.diag(x) - 1)}
    variances = (
        SpectrahedronOracle(linear=(rows, None, np.full(2 * n, n))),
        {"inequalities": function(lambda x: np.sum((vectors @ x) * vectors, axis=1) - n)},
    )
    for name, cost, (oracle, constraints) in (
        ("likelihood, unit diagonal", likelihood, diagonal),
        ("likelihood, 2n variances", likelihood, variances),
        ("nearest correlation, singular", squares, diagonal),
    ):
        yield name, pymanopt.Problem(manifold, cost), oracle, constraints


def compare(n: int) -> None:
    for name, problem, oracle, constraints in problems(n):
        optimizers = (
            FrankWolfe(oracle, verbosity=0),
            AugmentedLagrangian(**constraints, verbosity=0),
        )
        runs = {each: partial(each.run, problem) for each in optimizers}
        (time, best), (other, found) = race(runs, 1).values()
        print(
            f"| {name} | {n} | {found.status.name.lower()} | {found.gradient_evaluations} | "
            f"{found.cost / best.cost - 1:+.0e} | {found.violation:.0e} | {other:.2f} | "
            f"{other / time:.1f}x |",
            flush=True,
        )


def balanced_cut(path: str) -> None:
    """SDPLIB's gpp100 (Borchers), whose published optimum is 44.9435."""
    with np.load(path) as data:
        (k, i, j), values = data["gpp100_places"].T, data["gpp100_values"]
    weights, own, manifold = np.zeros((100, 100)), k == 0, Oblique(8, 100)
    weights[i[own], j[own]] = weights[j[own], i[own]] = -values[own]
    function = pymanopt.function.autograd(manifold)
    optimizer = AugmentedLagrangian(equalities=function(lambda y: np.sum(y, axis=1)), verbosity=0)
    cost = function(lambda y: np.sum((y @ weights) * y))
    print(f"\ngpp100 on {manifold}:\n{optimizer.run(pymanopt.Problem(manifold, cost))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 30])
    parser.add_argument("--sdplib", help="an archive of SDPLIB, as for large.py")
    options = parser.parse_args()
    describe_machine()
    print("| Problem | n | Status | Gradients | Error | Violation | Seconds | Over FrankWolfe's |")
    print("|---" * 8 + "|")
    for n in options.sizes:
        compare(n)
    if options.sdplib:
        balanced_cut(options.sdplib)


if __name__ == "__main__":
    main()
