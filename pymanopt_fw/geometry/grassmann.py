"""Subspaces, each held as any one of its orthonormal bases."""

import numpy as np

from .frame import ArrayFrame, Curve, Frame, Point, Vector
from .matrices import Array, svd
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
