"""Positive definite matrices under the affine-invariant metric."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .frame import ArrayFrame, Curve, Point, Vector, gaussian_like
from .matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    congruence,
    gram_eigh,
    gram_log,
    hermitian,
    invert_lower,
    scaled_condition,
)


class PositiveFrame(ArrayFrame):
    """With X = FF* (Cholesky), the tangent vector FVF* has the whitened coordinates V.

    Raises:
        numpy.linalg.LinAlgError: if the point is not positive definite.
    """

    has_chords = True

    def __init__(self, manifold: Manifold, point: Point) -> None:
        super().__init__(manifold, point)
        self.factor: Array = np.linalg.cholesky(point)
        self.inverse: Array = invert_lower(self.factor)

    @property
    def resolution(self) -> float:
        return EPS * float(scaled_condition(self.point, self.inverse).sum())

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return congruence(self.inverse, tangent_vector)

    def tangent(self, vector: Vector) -> Vector:
        return congruence(self.factor, vector)

    def from_euclidean(self, gradient: Vector) -> Vector:
        # Pymanopt's X G X would square the condition number on the way here.
        return congruence(adjoint(self.factor), gradient)

    def geodesic(self, direction: Vector) -> Curve:
        return positive_geodesic(self.point, self.factor, direction)

    def log(self, point: Point) -> Vector:
        return hermitian(gram_log(self.inverse @ np.linalg.cholesky(point)))

    def random_vector(self, rng: np.random.Generator) -> Vector:
        return hermitian(gaussian_like(self.point, rng))


def positive_geodesic(point: Array, factor: Array, direction: Array) -> Curve:
    """The geodesic from ``point = factor factor*`` along a whitened direction."""
    values, vectors = np.linalg.eigh(direction)
    basis = factor @ vectors

    def at(t: float) -> Point:
        with np.errstate(over="ignore", invalid="ignore"):
            if t * np.abs(values).max() < 1:  # adding to the point keeps a short step exact
                return point + hermitian(compose(np.expm1(t * values), basis))
            return hermitian(compose(np.exp(t * values), basis))

    return at


def geometric_mean(a: Array, b: Array) -> Array:
    """Return a # b, the midpoint of the geodesic between two positive definite matrices."""
    factor = np.linalg.cholesky(a)
    values, vectors = gram_eigh(invert_lower(factor) @ np.linalg.cholesky(b))
    return hermitian(compose(np.sqrt(values), factor @ vectors))
