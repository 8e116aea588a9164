"""Frames for subspaces, each held as any of its orthonormal bases, and for hyperbolic space."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .frame import ArrayFrame, Curve, Frame, Point, Vector, gaussian_like
from .matrices import EPS, Array, dots, svd
from .rotations import polish


class GrassmannFrame(ArrayFrame):
    """Pymanopt's arc cosines lose short distances, and its transport assumes aligned bases."""

    def geodesic(self, direction: Vector) -> Curve:
        across, angles, turn = svd(direction)
        along, angles = self.point @ turn.mT, angles[..., None, :]
        return lambda t: polish((along * np.cos(t * angles) + across * np.sin(t * angles)) @ turn)

    def log(self, point: Point) -> Vector:
        left, cosines, right = svd(self.point.mT @ point)
        across = self._across(point @ right.mT)
        angles = np.arctan2(np.linalg.norm(across, axis=-2), cosines)
        return across / np.sinc(angles / np.pi)[..., None, :] @ left.mT

    def difference(self, point: Point) -> Vector:
        return self.log(point)

    def carry(self, origin: Frame, vector: Vector) -> Vector:
        left, _, right = svd(origin.point.mT @ self.point)
        return self._across(vector @ left @ right)

    def _across(self, vectors: Array) -> Array:
        return vectors - self.point @ (self.point.mT @ vectors)


class PoincareFrame(ArrayFrame):
    """Pymanopt's logarithm is NaN between equal points, and its distance loses short ones."""

    def __init__(self, manifold: Manifold, point: Point) -> None:
        super().__init__(manifold, point)
        room = 1 - dots(point, point)
        if not (room > 0).all():
            raise np.linalg.LinAlgError("The point is outside the unit ball.")
        self._stretch = 2 / room

    @property
    def resolution(self) -> float:
        return EPS * float(self._stretch.max())

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return tangent_vector * self._stretch

    def tangent(self, vector: Vector) -> Vector:
        return vector / self._stretch

    def from_euclidean(self, gradient: Vector) -> Vector:
        return gradient / self._stretch

    def geodesic(self, direction: Vector) -> Curve:
        lengths = _lengths(direction)
        return lambda t: _add(self.point, direction * (np.tanh(t * lengths / 2) / lengths))

    def log(self, point: Point) -> Vector:
        end, step = PoincareFrame(self.manifold, point), point - self.point
        way = 2 * step - self._stretch * dots(step, step) * self.point
        distances = 2 * np.arcsinh(_lengths(step) * np.sqrt(self._stretch * end._stretch) / 2)
        return way * (distances / _lengths(way))

    def difference(self, point: Point) -> Vector:
        return self.log(point)

    def random_vector(self, rng: np.random.Generator) -> Vector:
        return gaussian_like(self.point, rng)


def _lengths(vectors: Array) -> Array:
    return np.maximum(np.sqrt(dots(vectors, vectors)), 1e-150)


def _add(x: Array, y: Array) -> Array:
    xx, xy, yy = dots(x, x), dots(x, y), dots(y, y)
    return x + (1 - xx) * (y + yy * x) / (1 + 2 * xy + xx * yy)
