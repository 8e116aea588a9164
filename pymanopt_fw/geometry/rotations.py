"""Rotations. As in Pymanopt, the tangent vector XΩ at X is held as its skew factor Ω."""

import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation

from .frame import ArrayFrame, Curve, Point, Vector
from .matrices import Array, adjoint, compose, hermitian

#: Below this cosine a turn is so near a half that its skew part, the sine, loses its plane.
_NEARLY_HALF = -0.9


class UnitaryFrame(ArrayFrame):
    """U(n). Pymanopt's projection, and so its gradient, loses the turning of phases."""

    def from_euclidean(self, gradient: Vector) -> Vector:
        return skew(np.ascontiguousarray(adjoint(self.point)) @ gradient)

    def hessian_from_euclidean(self, vector: Vector, gradient: Vector, product: Vector) -> Vector:
        normal = hermitian(adjoint(self.point) @ gradient)
        return self.from_euclidean(product) - skew(vector @ normal)

    def difference(self, point: Point) -> Vector:
        return self.from_euclidean(point - self.point)

    def project(self, array: Array) -> Vector:
        return skew(array)

    def geodesic(self, direction: Vector) -> Curve:
        angles, planes = np.linalg.eigh(-1j * direction)
        return lambda t: polish(self.point @ compose(np.exp(1j * t * angles), planes))


class RotationFrame(UnitaryFrame):
    """SO(n), with a logarithm that stays real at a half turn and steps that do not drift."""

    def geodesic(self, direction: Vector) -> Curve:
        """Rodrigues' formula in each plane of the turn. SO(3) has one, so it needs no ``eigh``."""
        if direction.shape[-1] == 3:
            angles, square = _sines(direction), direction @ direction

            def turn(t: float) -> Array:
                odd, even = np.sin(t * angles) / angles, 2 * (np.sin(t * angles / 2) / angles) ** 2
                return odd * direction + even * square
        else:
            squares, planes = np.linalg.eigh(direction.mT @ direction)
            angles = np.sqrt(np.maximum(squares, 0))

            def turn(t: float) -> Array:
                even = compose(-2 * np.sin(t * angles / 2) ** 2, planes)
                return even + direction @ compose(t * np.sinc(t * angles / np.pi), planes)

        point, moves = self.point, direction.any(axis=(-2, -1), keepdims=True)
        return lambda t: np.where(moves, polish(point + point @ turn(t)), point)

    def log(self, point: Point) -> Vector:
        turn = np.ascontiguousarray(self.point.mT) @ point
        odd = skew(turn)
        if turn.shape[-1] == 3:
            sines, cosines = _sines(odd), (np.einsum("...ii", turn)[..., None] - 1) / 2
            way = odd * (np.arctan2(sines, cosines[..., None]) / sines)
        else:
            cosines, planes = np.linalg.eigh(hermitian(turn))
            angles = np.arccos(np.clip(cosines, _NEARLY_HALF, 1))
            way = skew(odd @ compose(1 / np.sinc(angles / np.pi), planes))
        if (is_far := cosines[..., 0] < _NEARLY_HALF).any():
            way[is_far] = _far_logs(turn[is_far])
        return way


def skew(a: Array) -> Array:
    return 0.5 * (a - adjoint(a))


def polish(rotation: Array) -> Array:
    """Square a small loss of orthogonality, by one Newton-Schulz step."""
    square = np.ascontiguousarray(adjoint(rotation)) @ rotation
    return rotation + rotation @ (0.5 * (np.eye(rotation.shape[-1]) - square))


def _sines(odd: Array) -> Array:
    """The length of each 3 × 3 skew matrix's axis, kept off zero so that it can divide."""
    rows = odd.reshape(*odd.shape[:-2], 1, 1, 9)
    return np.sqrt(np.vecdot(rows, rows) / 2 + 1e-300)


def _far_logs(turns: Array) -> Array:
    if turns.shape[-1] == 3:  # by way of quaternions
        return np.cross(np.eye(3), Rotation.from_matrix(turns).as_rotvec()[:, None])
    return np.array(list(map(_schur_log, turns)))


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
