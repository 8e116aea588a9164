"""Feasibility, descent and the gap bound, for each oracle, on drawn inputs."""

import numpy as np
import pytest
from helpers import (
    adjoint,
    bounded_likelihood,
    by_hand,
    distance,
    gaussian,
    manifold_of,
    positive,
    seeds,
    solve,
    symmetric,
    within,
)
from hypothesis import given
from hypothesis import strategies as st
from pymanopt.manifolds import Product, SpecialOrthogonalGroup, Sphere
from scipy.stats import special_ortho_group

from pymanopt_fw import BallOracle, IntervalOracle, ProductOracle, RotationOracle

sizes = st.integers(2, 6)
conditions = st.integers(0, 10).map(lambda power: 10.0**power)
scales = st.sampled_from([1e-26, 1.0, 1e6])


def whitened_log(factor, point):
    left, singular, _ = np.linalg.svd(np.linalg.solve(factor, np.linalg.cholesky(point)))
    return (left * 2 * np.log(singular)) @ adjoint(left)


def check_positive(oracle, point, others, rng, slack):
    """The direction leads to the vertex and descends, and the bound covers every other point."""
    factor = np.linalg.cholesky(point)
    slope = symmetric(gaussian(rng, point.shape, np.iscomplexobj(point)))
    vertex = oracle(manifold_of(point), point, symmetric(factor @ slope @ adjoint(factor)))
    gaps = [-np.vdot(slope, whitened_log(factor, z)).real for z in (vertex.point, *others)]
    direction = np.linalg.solve(factor, adjoint(np.linalg.solve(factor, vertex.direction)))
    assert np.linalg.norm(direction - whitened_log(factor, vertex.point)) <= slack
    assert gaps[0] > 0 or vertex.gap_bound <= slack
    assert max(gaps) <= vertex.gap_bound + slack
    return vertex


@given(
    seeds,
    sizes,
    conditions,
    scales,
    st.booleans(),
    st.integers(1, 6),
    st.sampled_from([None, 1e-2]),
)
def test_interval(seed, n, condition, scale, complex_, rank, accuracy):
    rng = np.random.default_rng(seed)
    lower = scale * positive(rng, n, condition, complex_)
    root = np.linalg.cholesky(lower) @ gaussian(rng, (n, min(rank, n)), complex_)
    upper = symmetric(lower + root @ adjoint(root))
    shares = [0.9 * positive(rng, root.shape[1], 100, complex_) for _ in range(6)]
    point, *others = (symmetric(lower + root @ share @ adjoint(root)) for share in shares)
    oracle = IntervalOracle(lower, upper, accuracy=accuracy)
    vertex = check_positive(oracle, point, [*others, lower, upper], rng, 1e-12 + 1e-13 * condition)
    assert within(vertex.point, lower, upper)


@given(seeds, sizes, conditions, scales, st.booleans(), st.floats(0.01, 3))
def test_ball_of_positive_definite_matrices(seed, n, condition, scale, complex_, radius):
    rng = np.random.default_rng(seed)
    center = scale * positive(rng, n, condition, complex_)
    factor, points = np.linalg.cholesky(center), []
    for share in 0.99 * rng.random(), 1, 1, 1, 1:
        values, vectors = np.linalg.eigh(symmetric(gaussian(rng, (n, n), complex_)))
        basis = factor @ vectors * np.exp(share * radius * values / np.linalg.norm(values) / 2)
        points.append(symmetric(basis @ adjoint(basis)))
    slack = 1e-11 + 1e-12 * condition
    vertex = check_positive(BallOracle(center, radius), points[0], points[1:], rng, slack)
    assert distance(center, vertex.point) <= radius + slack


def compact_case(kind, rng, n, share):
    """An oracle, a manifold, a point away from the identity, and a test of membership."""
    if kind == "sphere":
        center, across = special_ortho_group.rvs(n, random_state=rng)[:2]
        radius, angle = share * np.pi / 2, share * np.pi / 2 * rng.random()
        point = np.cos(angle) * center + np.sin(angle) * across
        return (
            BallOracle(center, radius),
            Sphere(n),
            point,
            lambda z: z @ center >= np.cos(radius) - 1e-12,
        )
    manifold, center = SpecialOrthogonalGroup(n), special_ortho_group.rvs(n, random_state=rng)
    if kind == "rotations":
        return RotationOracle(), manifold, center, lambda z: abs(np.linalg.det(z) - 1) < 1e-12
    radius, generator = share * np.pi / 2**0.5, manifold.projection(center, gaussian(rng, (n, n)))
    point = manifold.exp(center, generator * radius * rng.random() / np.linalg.norm(generator))
    return (
        BallOracle(center, radius),
        manifold,
        point,
        lambda z: manifold.dist(center, z) <= radius + 1e-9,
    )


@pytest.mark.parametrize("kind", ["sphere", "rotations", "ball of rotations"])
@given(seed=seeds, n=sizes, share=st.floats(0.01, 0.99))
def test_compact_manifolds(kind, seed, n, share):
    rng = np.random.default_rng(seed)
    oracle, manifold, point, contains = compact_case(kind, rng, n, share)
    slope = gaussian(rng, point.shape)
    gradient = manifold.euclidean_to_riemannian_gradient(point, slope)
    vertex = oracle(manifold, point, gradient)
    gap = -manifold.inner_product(point, gradient, vertex.direction)
    ahead, behind = (
        np.sum(slope * manifold.exp(point, t * vertex.direction)) for t in (1e-6, -1e-6)
    )
    assert contains(vertex.point) and vertex.gap_bound is None and gap > 0
    assert np.allclose(manifold.exp(point, vertex.direction), vertex.point, atol=1e-12)
    assert (ahead - behind) / 2e-6 == pytest.approx(-gap, abs=1e-7)


@given(seeds, sizes, st.sampled_from(["interval", "sign", "ball"]))
def test_the_reported_gap_is_minus_the_slope_along_the_direction(seed, n, kind):
    rng = np.random.default_rng(seed)
    sample, lower, upper = bounded_likelihood(rng, n)
    point = (lower + 2 * upper) / 3
    first = {
        "interval": IntervalOracle(lower, upper),
        "sign": IntervalOracle(lower, upper, method="sign"),
        "ball": BallOracle(upper, 2),
    }[kind]
    oracle, manifold = ProductOracle([first, None]), Product([manifold_of(point), Sphere(n)])
    start = [point, special_ortho_group.rvs(n, random_state=rng)[0]]
    problem = by_hand(
        manifold,
        lambda x, v: v @ x @ v - np.sum(sample * x) / 10,
        lambda x, v: [np.outer(v, v) - sample / 10, 2 * x @ v],
    )
    vertex = oracle(manifold, start, problem.riemannian_gradient(start))
    ahead, behind = (problem.cost(manifold.exp(start, t * vertex.direction)) for t in (1e-5, -1e-5))
    gap = solve(problem, oracle, start, max_iterations=0).gap
    assert (ahead - behind) / 2e-5 == pytest.approx(-gap, abs=1e-7)
