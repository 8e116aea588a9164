"""Frames for unit vectors, subspaces, hyperbolic space and matrices of a fixed rank."""

from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .frame import ArrayFrame, Curve, Frame, Point, Vector, fixed_rng
from .matrices import EPS, Array, dots, norm, svd
from .rotations import polish


class SphereFrame(ArrayFrame):
    """Unit vectors along an axis: a whole array, its rows, its columns, or each complex entry.

    Pymanopt's arc cosines lose short distances, or are NaN. Its ``exp`` on the circle is real, and
    its projection on the elliptope magnifies the moves that it should remove.
    """

    def __init__(self, manifold: Manifold, point: Point, axis: Any) -> None:
        super().__init__(manifold, point)
        self._axis = axis

    def project(self, array: Array) -> Vector:
        return array - self._dots(self.point, array) * self.point

    def from_euclidean(self, gradient: Vector) -> Vector:
        return self.project(gradient)

    def hessian_from_euclidean(self, vector: Vector, gradient: Vector, product: Vector) -> Vector:
        return self.project(product) - self._dots(self.point, gradient) * vector

    def geodesic(self, direction: Vector) -> Curve:
        angles = self._lengths(direction)

        def at(t: float) -> Point:
            end = self.point * np.cos(t * angles) + direction * (np.sin(t * angles) / angles)
            return end / self._lengths(end)

        return at

    def log(self, point: Point) -> Vector:
        across, cosines = self.difference(point), self._dots(self.point, point)
        angles = np.arctan2(sines := self._lengths(across), cosines)
        if (is_opposite := (cosines < 0) & (sines < 1e-12)).any():  # any direction will do
            across = np.where(is_opposite, self.random_vector(fixed_rng("direction")), across)
        return across * (angles / self._lengths(across))

    def carry(self, origin: Frame, vector: Vector) -> Vector:
        return self.project(vector)

    def _dots(self, a: Array, b: Array) -> Array:
        return (a.conj() * b).real.sum(axis=self._axis, keepdims=True)

    def _lengths(self, vector: Vector) -> Array:
        return np.sqrt(self._dots(vector, vector) + 1e-300)


class RankFrame(Frame):
    """Matrices of a fixed rank, as an SVD. In such a cone, a large move is one of their size."""

    @property
    def unit(self) -> float:
        return norm(self.point[1])

    @property
    def trial_length(self) -> float:
        return self.unit or 1.0

    def retraction(self, direction: Vector) -> Curve:
        """Pymanopt adds 2e-16 to each singular value, so it is given a matrix of size 1."""

        def times(number: float, point: Point) -> Point:
            return type(point)(point[0], number * point[1], point[2])

        size = self.trial_length
        curve = Frame(self.manifold, times(1 / size, self.point)).retraction(direction * (1 / size))
        return lambda t: times(size, curve(t))

    def geodesic(self, direction: Vector) -> Curve:
        return self.retraction(direction)

    def sensitivity(self, gradient: Vector) -> float:
        return self.norm(gradient) * self.unit

    def relative_length(self, vector: Vector) -> float:
        return self.norm(vector) / self.trial_length


class FactorFrame(RankFrame, ArrayFrame):
    """The matrices YY*, as Y. A move that only turns Y does no harm, so it is left in.

    Pymanopt removes it by a Lyapunov equation, which is slow, and singular at a lower rank.
    """

    @property
    def unit(self) -> float:
        return norm(self.point)

    def project(self, array: Array) -> Vector:
        return array

    def hessian_from_euclidean(self, vector: Vector, gradient: Vector, product: Vector) -> Vector:
        return product

    def retraction(self, direction: Vector) -> Curve:
        return self.chord(direction)

    def log(self, point: Point) -> Vector:
        return point - self.point


class GrassmannFrame(ArrayFrame):
    """A subspace is held as any of its orthonormal bases.

    Pymanopt's arc cosines lose short distances, and its transport assumes aligned bases.
    """

    def geodesic(self, direction: Vector) -> Curve:
        across, angles, turn = svd(self._across(direction))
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
    """The unit ball, with Möbius addition (Ungar).

    Pymanopt's logarithm is NaN between equal points, and its distance loses short ones.
    """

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

    def project(self, array: Array) -> Vector:
        return array


def _lengths(vectors: Array) -> Array:
    return np.maximum(np.sqrt(dots(vectors, vectors)), 1e-150)


def _add(x: Array, y: Array) -> Array:
    xx, xy, yy = dots(x, x), dots(x, y), dots(y, y)
    return x + (1 - xx) * (y + yy * x) / (1 + 2 * xy + xx * yy)
