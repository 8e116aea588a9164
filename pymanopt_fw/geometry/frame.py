"""A point with coordinates for its tangent space: the one view that we take of a manifold."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .matrices import EPS, Array, inner

Point = Any
Vector = Any
Curve = Callable[[float], Point]

#: The factors of a product are handled one by one only if they are so few.
FEW = 4


class Frame:
    """The geometry at one point, by the manifold's own methods.

    Subclasses replace the methods that Pymanopt does not compute soundly. Every vector is in
    the frame's coordinates, except those that ``coordinates`` takes and ``tangent`` returns.
    """

    #: Whether the straight line between two points stays on the manifold.
    has_chords = False
    #: Whether distances carry the units of the data.
    has_units = False

    def __init__(self, manifold: Manifold, point: Point) -> None:
        self.manifold = manifold
        self.point = point

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return tangent_vector

    def tangent(self, vector: Vector) -> Vector:
        return vector

    def from_riemannian(self, gradient: Vector) -> Vector:
        return self.coordinates(gradient)

    def from_euclidean(self, gradient: Vector) -> Vector:
        """The coordinates of the Riemannian gradient, given the Euclidean one."""
        return self.manifold.euclidean_to_riemannian_gradient(self.point, gradient)

    def inner(self, a: Vector, b: Vector) -> float:
        return float(np.real(self.manifold.inner_product(self.point, a, b)))

    def norm(self, vector: Vector) -> float:
        return abs(self.inner(vector, vector)) ** 0.5

    def length(self, vector: Vector, is_gradient: bool = False) -> float:
        """The norm that users see, which is the manifold's."""
        return self.norm(vector)

    @property
    def unit(self) -> float:
        """The length of a large move, such as one that changes a matrix's leading digit."""
        return 1.0

    @property
    def trial_length(self) -> float:
        """How far to try a first step. A point near the origin says nothing of the scale."""
        return max(self.unit, 1.0)

    @property
    def resolution(self) -> float:
        """About how far the point moves when its entries are rounded."""
        return EPS * self.unit

    @property
    def rounding_error(self) -> float:
        """The resolution, as a share of the point."""
        return self.resolution / self.unit if self.unit else EPS

    def sensitivity(self, gradient: Vector) -> float:
        """The first-order change of cost when the point's leading digit changes."""
        return self.norm(gradient)

    def noise(self, gradient: Vector) -> float:
        """The change of cost when the point's entries are rounded."""
        return self.norm(gradient) * self.resolution

    def relative_length(self, vector: Vector) -> float:
        """About the share by which this move changes the point."""
        return self.norm(vector)

    def visible_share(self, vector: Vector) -> float:
        """Likewise, but of the entries, to which a vanishing eigenvalue adds nothing."""
        return self.relative_length(vector)

    def geodesic(self, direction: Vector) -> Curve:
        if hasattr(type(self.manifold).exp, "__wrapped__"):  # Pymanopt's mark of a missing method
            return Frame.retraction(self, direction)
        return lambda t: self.manifold.exp(self.point, t * direction)

    def retraction(self, direction: Vector) -> Curve:
        """A curve that leaves along ``direction``; unlike ``geodesic``, every manifold has one."""
        direction = self.manifold.to_tangent_space(self.point, direction)  # or rounding could grow
        return lambda t: self.manifold.retraction(self.point, t * direction)

    def chord(self, direction: Vector) -> Curve:
        difference = self.tangent(direction)
        return lambda t: self.point + t * difference

    def line(self, direction: Vector) -> Curve:
        """The curve along which Hessians are taken: the chord, if there is one."""
        return self.chord(direction) if self.has_chords else self.retraction(direction)

    def hessian_from_euclidean(self, vector: Vector, gradient: Vector, product: Vector) -> Vector:
        """The Hessian along lines, from the Euclidean gradient and Hessian product."""
        if self.has_chords:
            return self.from_euclidean(product)
        convert = self.manifold.euclidean_to_riemannian_hessian
        return self.coordinates(convert(self.point, gradient, product, self.tangent(vector)))

    def bend(self, vector: Vector, gradient: Vector) -> Vector:
        """What the Riemannian Hessian has more than the Hessian along lines."""
        return 0 * vector

    def pull_back(self, end: "Frame", gradient: Vector) -> Vector:
        """The gradient at the end of a short line, as a gradient here."""
        return self.carry(end, gradient)

    def log(self, point: Point) -> Vector:
        return self.manifold.log(self.point, point)

    def way(self, point: Point) -> Vector:
        """The logarithm, or where the manifold has none, the ``difference``."""
        try:
            return self.log(point)
        except NotImplementedError:
            return self.difference(point)

    def difference(self, point: Point) -> Vector:
        """The direction of the chord to ``point``; where there are no chords, its tangent part."""
        if self.has_chords:
            return self.coordinates(point - self.point)
        if isinstance(point, tuple):  # a matrix of fixed rank, held as its SVD
            return self.project(_product(point) - _product(self.point))
        return self.project(point - self.point)

    def carry(self, origin: "Frame", vector: Vector) -> Vector:
        """Transport a vector from a nearby frame to this one."""
        try:
            return self.manifold.transport(origin.point, self.point, vector)
        except NotImplementedError:
            return self.manifold.to_tangent_space(self.point, vector)

    def work(self, end: "Frame", step: Vector, gradient: Vector, end_gradient: Vector) -> float:
        """The change of cost over a step, from the gradients at its ends (trapezoid rule)."""
        return (self.inner(gradient, step) + end.inner(end_gradient, end.carry(self, step))) / 2

    def random_vector(self, rng: np.random.Generator) -> Vector:
        point = _product(self.point) if isinstance(self.point, tuple) else self.point
        return self.project(gaussian_like(point, rng))

    def project(self, array: Array) -> Vector:
        """The nearest vector to any array of the point's shape."""
        return self.manifold.projection(self.point, array)

    @property
    def factors(self) -> Sequence["Frame"]:
        """The frames of a product's factors; on any other manifold, just this one."""
        return (self,)

    def split(self, vector: Vector) -> Sequence[Vector]:
        return (vector,)

    def join(self, parts: Sequence[Vector]) -> Vector:
        return parts[0]


#: The kind of frame that a set, or its steps, will be given.
FrameT = TypeVar("FrameT", bound=Frame)


class ArrayFrame(Frame):
    """A frame whose coordinates are orthonormal, and whose geodesics are cheap."""

    def inner(self, a: Vector, b: Vector) -> float:
        return inner(a, b)

    def retraction(self, direction: Vector) -> Curve:
        return self.geodesic(direction)

    def carry(self, origin: Frame, vector: Vector) -> Vector:
        # The bases vary smoothly, so keeping the coordinates is an isometric transport.
        return vector

    def work(self, end: Frame, step: Vector, gradient: Vector, end_gradient: Vector) -> float:
        # Along the chord, whatever curve the step took: the cost depends only on the ends.
        there, back = self.difference(end.point), end.difference(self.point)
        return (inner(gradient, there) - inner(end_gradient, back)) / 2


class FlatFrame(ArrayFrame):
    """A vector space, before a cost has shown its scale. The point's size is only a guess at it."""

    has_chords = True
    has_units = True

    @property
    def lengths(self) -> Array:
        """A large move for each entry."""
        return np.full(self.point.shape, np.abs(self.point).max() or 1.0)

    @property
    def unit(self) -> float:
        return self.norm(self.point)

    def sensitivity(self, gradient: Vector) -> float:
        return inner(np.abs(gradient), np.abs(self.point))  # each entry may have its own units

    def noise(self, gradient: Vector) -> float:
        return EPS * inner(np.abs(gradient), np.abs(self.coordinates(self.point)))

    def relative_length(self, vector: Vector) -> float:
        length = self.norm(vector)
        return length and length / (length + self.unit)


class ScaledFrame(FlatFrame):
    """A vector space, with a length for each entry. A vector's coordinates are its shares of them.

    The lengths come from the cost's derivatives, so the coordinates know no origin and no units.
    """

    def __init__(self, manifold: Manifold, point: Point, lengths: Array) -> None:
        super().__init__(manifold, point)
        self._lengths = lengths

    @property
    def lengths(self) -> Array:
        return self._lengths

    @property
    def unit(self) -> float:
        return self.point.size**0.5

    @property
    def resolution(self) -> float:
        return EPS * self.norm(1 + np.abs(self.coordinates(self.point)))

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return tangent_vector / self._lengths

    def tangent(self, vector: Vector) -> Vector:
        return vector * self._lengths

    def from_riemannian(self, gradient: Vector) -> Vector:
        return gradient * self._lengths

    def from_euclidean(self, gradient: Vector) -> Vector:
        return super().from_euclidean(gradient) * self._lengths

    def length(self, vector: Vector, is_gradient: bool = False) -> float:
        return self.norm(self.coordinates(vector) if is_gradient else self.tangent(vector))

    def sensitivity(self, gradient: Vector) -> float:
        return float(np.abs(gradient).sum())

    def relative_length(self, vector: Vector) -> float:
        return float(np.abs(vector).max())

    def geodesic(self, direction: Vector) -> Curve:
        return self.chord(direction)

    def log(self, point: Point) -> Vector:
        return self.difference(point)


class EntriesFrame(ArrayFrame):
    """Arrays of positive entries. A vector's coordinates are its shares of the entries."""

    has_chords = True

    def __init__(self, manifold: Manifold, point: Point) -> None:
        if not (point > 0).all():
            raise np.linalg.LinAlgError("An entry is not positive.")
        super().__init__(manifold, point)
        self.lengths = point

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return tangent_vector / self.point

    def tangent(self, vector: Vector) -> Vector:
        return vector * self.point

    def from_euclidean(self, gradient: Vector) -> Vector:
        return gradient * self.point

    def geodesic(self, direction: Vector) -> Curve:
        return np.errstate(over="ignore")(lambda t: self.point * np.exp(t * direction))

    def bend(self, vector: Vector, gradient: Vector) -> Vector:
        return vector * gradient

    def pull_back(self, end: Frame, gradient: Vector) -> Vector:
        return gradient * (self.point / end.point)

    def log(self, point: Point) -> Vector:
        return np.log(EntriesFrame(self.manifold, point).point / self.point)


class EmbeddedFrame(Frame):
    """The metric is that of the arrays, which Pymanopt is slow to compute."""

    def inner(self, a: Vector, b: Vector) -> float:
        return inner(a, b)


def only(index: int, own: Vector, like: Sequence[Vector]) -> list[Vector]:
    """The parts of a product's vector that is ``own`` in one place, and zero in the rest."""
    return [own if i == index else 0.0 * part for i, part in enumerate(like)]


def groups(items: Sequence[int], is_interleaved: bool = False) -> list[Sequence[int]]:
    """A few factors stand alone. Many go in two groups, which share each call of the cost."""
    count = len(items) if len(items) <= FEW else 2
    if is_interleaved:
        return [items[i::count] for i in range(count)]
    return [items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count)]


def fixed_rng(purpose: str) -> np.random.Generator:
    """The same draws each time, unrelated to other purposes' and to data seeded with 0 or 42."""
    return np.random.default_rng(list(purpose.encode()))


def gaussian_like(point: Point, rng: np.random.Generator) -> Vector:
    real = rng.standard_normal(point.shape)
    return real + 1j * rng.standard_normal(point.shape) if np.iscomplexobj(point) else real


def _product(svd: tuple[Any, ...]) -> Vector:
    left, singular, right = svd
    return (left * singular) @ right
