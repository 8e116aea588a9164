"""Pose graphs with a ball about each rotation's prior, beside a projected gradient method.

The peer is written for the problem: Barzilai-Borwein steps on rotation vectors, with autograd as we
have. It runs until it is as nearly stationary as our answer is. "To 1e-8" is its time to come
within that share of our cost, which it has no way to know.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
from common import describe_machine
from scipy.spatial.transform import Rotation

import pymanopt_fw as fw

Array = np.ndarray


class Graph(NamedTuple):
    priors: Rotation
    #: How far each rotation may turn from its prior, in radians.
    angles: Array
    cost: Callable[[Array], float]

    def problem(self) -> pymanopt.Problem:
        manifold = pymanopt.manifolds.SpecialOrthogonalGroup(3, k=len(self.angles))
        return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(self.cost))


def graph(k: int, seed: int, mixed: bool = False) -> Graph:
    """A chain and 2k random edges. Mixed radii have an anchor, and every tenth rotation free."""
    rng = np.random.default_rng(seed)
    truth = Rotation.random(k, random_state=rng)
    i, j = rng.integers(k, size=2 * k), rng.integers(k, size=2 * k)
    i, j = np.append(np.arange(k - 1), i[i != j]), np.append(np.arange(1, k), j[i != j])
    noise = Rotation.from_rotvec(0.1 * rng.normal(size=(len(i), 3)))
    turns = (truth[i].inv() * truth[j] * noise).as_matrix()
    priors = truth * Rotation.from_rotvec(0.15 * rng.normal(size=(k, 3)))
    angles = np.radians(rng.uniform(2, 30, k) if mixed else np.full(k, 10.0))
    if mixed:
        angles[5::10], angles[0] = np.inf, 0
    return Graph(priors, angles, lambda r: anp.sum((r[i] @ turns - r[j]) ** 2))


def ours(posed: Graph) -> Any:
    priors = posed.priors.as_matrix()
    optimizer = fw.FrankWolfe(fw.BallOracle(priors, 2**0.5 * posed.angles), verbosity=0)
    return optimizer.run(posed.problem(), initial_point=priors)


def by_lagrangian(posed: Graph) -> Any:
    priors, problem = posed.priors.as_matrix(), posed.problem()
    limits = pymanopt.function.autograd(problem.manifold)(
        lambda r: 1 + 2 * np.cos(posed.angles) - anp.sum(priors * r, axis=(1, 2))
    )
    optimizer = fw.AugmentedLagrangian(inequalities=limits, verbosity=0)
    return optimizer.run(problem, initial_point=priors)


def evaluated(posed: Graph, point: Rotation) -> tuple[float, Array]:
    matrices = point.as_matrix()
    cost, gradient = autograd.value_and_grad(posed.cost)(matrices)
    turned = matrices.mT @ gradient
    return cost, (turned - turned.mT)[:, [2, 0, 1], [1, 2, 0]]


def stepped(posed: Graph, point: Rotation, move: Array) -> tuple[Rotation, Array]:
    """The projected end of a move, and the way to it."""
    move = move / np.maximum(np.linalg.norm(move, axis=1, keepdims=True), 1)  # a radian at most
    away = (posed.priors.inv() * point * Rotation.from_rotvec(move)).as_rotvec()
    shares = np.minimum(posed.angles / (np.linalg.norm(away, axis=1) + 1e-300), 1)
    end = posed.priors * Rotation.from_rotvec(shares[:, None] * away)
    return end, (point.inv() * end).as_rotvec()


def projected_gradient(posed: Graph, answer: Any) -> tuple[float, float, float]:
    """The cost, the seconds, and the seconds to 1e-8 of the answer's cost."""
    point = Rotation.from_matrix(answer.point)
    aim = np.linalg.norm(stepped(posed, point, -0.02 * evaluated(posed, point)[1])[1]) / 0.02
    began, near, point, length = time.perf_counter(), np.inf, posed.priors, 0.02
    cost, slope = evaluated(posed, point)
    costs = [cost]
    while len(costs) < 5000:
        end, step = stepped(posed, point, -length * slope)
        if np.linalg.norm(step) / length <= aim:
            break
        cost, end_slope = evaluated(posed, end)
        if cost > max(costs[-10:]) * (1 + 1e-13):
            length /= 4
            continue
        bend = np.vdot(step, end_slope - slope)
        point, slope, length = end, end_slope, np.vdot(step, step) / bend if bend > 0 else 0.02
        costs.append(cost)
        if cost <= answer.cost * (1 + 1e-8):
            near = min(near, time.perf_counter() - began)
    return cost, time.perf_counter() - began, near


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--sizes", type=int, nargs="+", default=[100, 1000, 10_000])
    add("--lagrangian", type=int, default=1000, help="the size of the graph that it gets")
    add("--seed", type=int, default=1)
    add("--rounds", type=int, default=3, help="each time is the least of so many")
    options = parser.parse_args()
    describe_machine()
    titles = "Radii | Rotations | Status | Steps | Seconds | Our cost over the peer's, less 1"
    print(f"| {titles} | Our time over the peer's | Over its time to 1e-8 |\n{'|---' * 8}|")
    for mixed in False, True:
        for k in options.sizes:
            posed, times = graph(k, options.seed, mixed), []
            for _ in range(options.rounds):
                result = ours(posed)
                cost, *theirs = projected_gradient(posed, result)
                times.append([result.time, *theirs])
            seconds, whole, near = np.min(times, axis=0)
            print(
                f"| {'mixed' if mixed else 'equal'} | {k} | {result.status.name.lower()} "
                f"| {result.iterations} | {seconds:.2f} | {result.cost / cost - 1:+.0e} "
                f"| {seconds / whole:.1f}x | {seconds / near:.1f}x |"
            )
    if options.lagrangian:
        result = by_lagrangian(graph(options.lagrangian, options.seed))
        print(f"\nAugmentedLagrangian, on {options.lagrangian} with equal radii:\n{result}")


if __name__ == "__main__":
    main()
