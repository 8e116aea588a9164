"""Fitting a rotation to pairs of points."""

import numpy as np
import pymanopt
from numpy.typing import ArrayLike
from pymanopt.manifolds import SpecialOrthogonalGroup

from ..geometry.matrices import Array, inner
from ..inputs import check_pairing, check_weighted_rows, listed, read_real, read_weights


def procrustes_problem(
    source: ArrayLike, target: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pymanopt.Problem:
    """The problem of minimising ½ Σ wᵢ ‖R sourceᵢ - targetᵢ‖² over rotations R.

    Without a constraint, one SVD solves this and is the better tool.

    Args:
        source: Points as rows, of shape (m, n). They are not centred.
        target: Their partners, of the same shape.
        sample_weight: Weights wᵢ ≥ 0 of shape (m,), used as given. All ones by default.
    """
    source, target = listed(source), listed(target)
    check_pairing(0, False, source=source, target=target)
    check_weighted_rows(sample_weight, source=source, target=target)
    before, after = read_real(source, "source"), read_real(target, "target")
    if before.ndim != 2 or before.shape != after.shape or not before.size:
        raise ValueError(
            f"source and target have shapes {before.shape} and {after.shape}. Give both the "
            "shape (m, n): m points of n coordinates, one point a row."
        )
    count, n = before.shape
    # The triangular factor has the same cost, from at most 2n points and without cancellation.
    pairs = np.sqrt(read_weights(sample_weight, count))[:, None] * np.hstack([before, after])
    before, after = np.hsplit(np.linalg.qr(pairs, mode="r"), 2)
    manifold = SpecialOrthogonalGroup(n)

    @pymanopt.function.numpy(manifold)
    def cost(rotation: Array) -> float:
        errors = before @ rotation.T - after
        return inner(errors, errors) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(rotation: Array) -> Array:
        return (before @ rotation.T - after).T @ before

    @pymanopt.function.numpy(manifold)
    def hessian(rotation: Array, vector: Array) -> Array:
        return vector @ before.T @ before

    return pymanopt.Problem(manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian)
