"""Rotations. As in Pymanopt, the tangent vector XΩ at X is held as its skew factor Ω."""

import numpy as np
import scipy.linalg

from .frame import ArrayFrame, Curve, Point, Vector, gaussian_like
from .matrices import Array, adjoint, compose, hermitian


class RotationFrame(ArrayFrame):
    """SO(n), with a logarithm that stays real at a half turn and steps that do not drift."""

    def geodesic(self, direction: Vector) -> Curve:
        squares, planes = np.linalg.eigh(direction.mT @ direction)
        angles = np.sqrt(np.maximum(squares, 0))

        def at(t: float) -> Point:
            even = compose(-2 * np.sin(t * angles / 2) ** 2, planes)
            odd = direction @ compose(t * np.sinc(t * angles / np.pi), planes)
            return polish(self.point + self.point @ (even + odd))

        return at

    def log(self, point: Point) -> Vector:
        turn = self.point.mT @ point
        cosines, planes = np.linalg.eigh(0.5 * (turn + turn.mT))
        if cosines.min() > -0.9:
            angles = np.arccos(np.minimum(cosines, 1))
            return skew(skew(turn) @ compose(1 / np.sinc(angles / np.pi), planes))
        n = turn.shape[-1]
        return np.reshape([_schur_log(each) for each in turn.reshape(-1, n, n)], turn.shape)


class UnitaryFrame(ArrayFrame):
    """U(n). Pymanopt's projection, and so its gradient, loses the turning of phases."""

    def from_euclidean(self, gradient: Vector) -> Vector:
        return skew(adjoint(self.point) @ gradient)

    def hessian_from_euclidean(self, vector: Vector, gradient: Vector, product: Vector) -> Vector:
        normal = hermitian(adjoint(self.point) @ gradient)
        return self.from_euclidean(product) - skew(vector @ normal)

    def difference(self, point: Point) -> Vector:
        return self.from_euclidean(point - self.point)

    def random_vector(self, rng: np.random.Generator) -> Vector:
        return skew(gaussian_like(self.point, rng))

    def geodesic(self, direction: Vector) -> Curve:
        angles, planes = np.linalg.eigh(-1j * direction)
        return lambda t: polish(self.point @ compose(np.exp(1j * t * angles), planes))


def skew(a: Array) -> Array:
    return 0.5 * (a - adjoint(a))


def polish(rotation: Array) -> Array:
    """Square a small loss of orthogonality, by one Newton-Schulz step."""
    return rotation + 0.5 * rotation @ (np.eye(rotation.shape[-1]) - adjoint(rotation) @ rotation)


def _schur_log(rotation: Array) -> Array:
    blocks, basis = scipy.linalg.schur(rotation)
    angles = np.zeros_like(blocks)
    flipped = np.diagonal(blocks) < 0
    for j in np.flatnonzero(np.diagonal(blocks, -1)):
        angles[j + 1, j] = np.arctan2((blocks[j + 1, j] - blocks[j, j + 1]) / 2, blocks[j, j])
        flipped[j : j + 2] = False
    # An exact half turn shows as two separate eigenvalues -1.
    axes = np.flatnonzero(flipped)
    for j, k in zip(axes[::2], axes[1::2], strict=False):
        angles[k, j] = np.pi
    return 2 * skew(basis @ angles @ basis.T)
