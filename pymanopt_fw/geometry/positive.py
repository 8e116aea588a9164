"""Positive definite matrices under the affine-invariant metric."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .frame import ArrayFrame, Curve, Frame, Point, Vector
from .matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    congruence,
    diagonal,
    gram_log,
    hermitian,
    invert_lower,
    norm,
    outer,
    scaled_condition,
    triangular_congruence,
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
        self._inverse: Array | None = None
        self._resolution = 0.0
        # The first gradient that is whitened is the cost's, and it is often asked for back.
        self._first: tuple[Array, Array] | None = None

    @property
    def inverse(self) -> Array:
        """F⁻¹, which a Newton step may never need."""
        if self._inverse is None:
            self._inverse = invert_lower(self.factor)
        return self._inverse

    @property
    def resolution(self) -> float:
        if not self._resolution:
            self._resolution = EPS * float(scaled_condition(self.point, self.inverse).sum())
        return self._resolution

    def noise(self, gradient: Vector) -> float:
        if self.resolution < 1e4 * EPS:
            return super().noise(gradient)
        # A nearly singular point is blurred only in directions in which the cost may not care.
        sizes = outer(np.sqrt(diagonal(self.point)))
        return min(4 * EPS * norm(self.to_euclidean(gradient) * sizes), super().noise(gradient))

    def visible_share(self, vector: Vector) -> float:
        return float(np.abs(self.tangent(vector) / outer(np.sqrt(diagonal(self.point)))).max())

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return triangular_congruence(self.inverse, tangent_vector, True)

    def tangent(self, vector: Vector) -> Vector:
        return triangular_congruence(self.factor, vector, True)

    def from_euclidean(self, gradient: Vector) -> Vector:
        # Pymanopt's X G X would square the condition number on the way here.
        whitened = triangular_congruence(adjoint(self.factor), gradient, False)
        self._first = self._first or (whitened, gradient)
        return whitened

    def geodesic(self, direction: Vector) -> Curve:
        values, vectors = np.linalg.eigh(direction)
        basis = self.factor @ vectors

        def at(t: float) -> Point:
            with np.errstate(over="ignore", invalid="ignore"):
                if t * np.abs(values).max() < 1:  # adding to the point keeps a short step exact
                    return self.point + hermitian(compose(np.expm1(t * values), basis))
                return hermitian(compose(np.exp(t * values), basis))

        return at

    def bend(self, vector: Vector, gradient: Vector) -> Vector:
        return hermitian(vector @ gradient)

    def pull_back(self, end: Frame, gradient: Vector) -> Vector:
        assert isinstance(end, PositiveFrame)
        return congruence(adjoint(end.inverse @ self.factor), gradient)

    def to_euclidean(self, gradient: Vector) -> Vector:
        if self._first and gradient is self._first[0]:
            return hermitian(self._first[1])
        return triangular_congruence(adjoint(self.inverse), gradient, False)

    def log(self, point: Point) -> Vector:
        return hermitian(gram_log(self.inverse @ np.linalg.cholesky(point)))

    def project(self, array: Array) -> Vector:
        return hermitian(array)
