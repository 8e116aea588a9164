"""Which frame serves which of Pymanopt's manifolds, and the frame of their products."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold
from pymanopt.manifolds.product import _ProductTangentVector

from .curved import FactorFrame, GrassmannFrame, PoincareFrame, RankFrame, SphereFrame
from .frame import (
    Curve,
    EmbeddedFrame,
    EntriesFrame,
    FlatFrame,
    Frame,
    Point,
    ScaledFrame,
    Vector,
    fixed_rng,
)
from .positive import PositiveFrame
from .rotations import RotationFrame, UnitaryFrame

POSITIVE = (manifolds.SymmetricPositiveDefinite, manifolds.HermitianPositiveDefinite)
COMPLEX = (manifolds.HermitianPositiveDefinite, manifolds.ComplexEuclidean)
ROTATIONS = manifolds.SpecialOrthogonalGroup
FLAT = (
    manifolds.Euclidean,
    manifolds.ComplexEuclidean,
    manifolds.Symmetric,
    manifolds.SkewSymmetric,
)

FACTORED = manifolds.PSDFixedRank, manifolds.PSDFixedRankComplex

_FRAMES: dict[tuple[type, ...], Callable[[Manifold, Point], Frame]] = {
    POSITIVE: PositiveFrame,
    FLAT: FlatFrame,
    (ROTATIONS,): RotationFrame,
    (manifolds.UnitaryGroup,): UnitaryFrame,
    (manifolds.Sphere,): partial(SphereFrame, axis=None),
    (manifolds.Oblique,): partial(SphereFrame, axis=0),
    (manifolds.Elliptope,): partial(SphereFrame, axis=1),
    (manifolds.ComplexCircle,): partial(SphereFrame, axis=()),
    (manifolds.Positive,): EntriesFrame,
    (manifolds.Grassmann,): GrassmannFrame,
    (manifolds.PoincareBall,): PoincareFrame,
    (manifolds.Stiefel,): EmbeddedFrame,
    (manifolds.FixedRankEmbedded,): RankFrame,
    FACTORED: FactorFrame,
}

#: The manifolds that take ``k``, and where they keep the sizes that come before it.
_SIZES = {
    **dict.fromkeys((*POSITIVE, ROTATIONS, manifolds.PoincareBall), ("_n",)),
    **dict.fromkeys((manifolds.Grassmann, manifolds.Stiefel), ("_n", "_p")),
    manifolds.Positive: ("_m", "_n"),
}

#: A subclass that replaces one of these has another metric, or is a smaller manifold.
_DEFINING = (
    "inner_product",
    "exp",
    "projection",
    "to_tangent_space",
    "euclidean_to_riemannian_gradient",
)

_RANDOM_STATE = threading.Lock()


def is_a(manifold: Manifold, *kinds: type) -> bool:
    """Like ``isinstance``, but false for a subclass that has changed the geometry."""
    own = type(manifold)
    return own in kinds or any(
        isinstance(manifold, kind)
        and all(getattr(own, name) is getattr(kind, name) for name in _DEFINING)
        for kind in kinds
    )


def frame_at(manifold: Manifold, point: Point, like: Frame | None = None) -> Frame:
    """A flat space takes its lengths from the frame that it is ``like``."""
    if isinstance(like, ScaledFrame):
        return ScaledFrame(manifold, point, like.lengths)
    if isinstance(like, ProductFrame):
        rows = zip(manifold.manifolds, point, like.factors, strict=True)
        return ProductFrame(manifold, point, [frame_at(*row) for row in rows])
    if is_a(manifold, manifolds.Product):
        pairs = zip(manifold.manifolds, point, strict=True)
        return ProductFrame(manifold, point, [frame_at(*pair) for pair in pairs])
    make = next((make for kinds, make in _FRAMES.items() if is_a(manifold, *kinds)), Frame)
    return make(manifold, point)


def point_shape(manifold: Manifold) -> tuple[int, ...] | None:
    """The shape of a point, on the manifolds that we have code for."""
    if is_a(manifold, *POSITIVE, ROTATIONS):
        n, k = manifold._n, manifold._k
        return (n, n) if k == 1 else (k, n, n)
    if is_a(manifold, *FLAT, manifolds.Sphere):
        return tuple(manifold._shape)
    if is_a(manifold, manifolds.Positive):
        shape = manifold._m, manifold._n
        return shape if manifold._k == 1 else (manifold._k, *shape)
    return None


def some_point(manifold: Manifold) -> Point:
    """The same point each time: a flat space's origin, elsewhere one in general position."""
    if isinstance(manifold, manifolds.Product):
        return [some_point(factor) for factor in manifold.manifolds]
    shape, rng = point_shape(manifold), fixed_rng("point")
    if shape is None:
        # Pymanopt draws only from NumPy's global generator, which must be left as it was.
        with _RANDOM_STATE:
            state = np.random.get_state()
            try:
                np.random.seed(rng.integers(2**32))
                return manifold.random_point()
            finally:
                np.random.set_state(state)
    dtype = complex if isinstance(manifold, COMPLEX) else float
    if isinstance(manifold, FLAT):
        return np.zeros(shape, dtype)
    if isinstance(manifold, manifolds.Positive):
        return np.exp(0.2 * rng.standard_normal(shape))
    if isinstance(manifold, manifolds.Sphere):
        point = rng.standard_normal(shape)
        return point / np.linalg.norm(point)
    frame = frame_at(manifold, np.zeros(shape, dtype) + np.eye(shape[-1]))
    return frame.geodesic(frame.random_vector(rng))(0.5 / shape[-1] ** 0.5)


def is_finite(value: Any) -> bool:
    """Whether a point or a vector, or every part of one, is free of NaN and infinity."""
    if isinstance(value, list | tuple):
        return all(map(is_finite, value))
    return bool(np.isfinite(value).all())


def are_equal(a: Any, b: Any) -> bool:
    """Whether two points or vectors are the same in every part."""
    if isinstance(a, list | tuple):
        return all(map(are_equal, a, b))
    return np.array_equal(a, b)


class ProductFrame(Frame):
    """One frame for each factor of a product."""

    def __init__(self, manifold: Manifold, point: Point, factors: Sequence[Frame]) -> None:
        super().__init__(manifold, point)
        self._factors = factors
        self.has_chords = all(factor.has_chords for factor in self._factors)

    @property
    def factors(self) -> Sequence[Frame]:
        return self._factors

    def split(self, vector: Vector) -> Sequence[Vector]:
        return vector

    def join(self, parts: Sequence[Vector]) -> Vector:
        return _ProductTangentVector(parts)

    def _each(self, method: str, *arguments: Sequence[Any]) -> list[Any]:
        rows = zip(self._factors, *arguments, strict=True)
        return [getattr(factor, method)(*rest) for factor, *rest in rows]

    @property
    def resolution(self) -> float:
        return sum(factor.resolution for factor in self._factors)

    @property
    def rounding_error(self) -> float:
        return max(factor.rounding_error for factor in self._factors)

    def coordinates(self, tangent_vector: Vector) -> Vector:
        return self.join(self._each("coordinates", tangent_vector))

    def tangent(self, vector: Vector) -> Vector:
        return self.join(self._each("tangent", vector))

    def from_riemannian(self, gradient: Vector) -> Vector:
        return self.join(self._each("from_riemannian", gradient))

    def length(self, vector: Vector, is_gradient: bool = False) -> float:
        return math.hypot(*self._each("length", vector, [is_gradient] * len(vector)))

    def from_euclidean(self, gradient: Vector) -> Vector:
        return self.join(self._each("from_euclidean", gradient))

    def inner(self, a: Vector, b: Vector) -> float:
        return sum(self._each("inner", a, b))

    def sensitivity(self, gradient: Vector) -> float:
        return sum(self._each("sensitivity", gradient))

    def relative_length(self, vector: Vector) -> float:
        return max(self._each("relative_length", vector))

    def geodesic(self, direction: Vector) -> Curve:
        return joint_curve(self._each("geodesic", direction))

    def retraction(self, direction: Vector) -> Curve:
        return joint_curve(self._each("retraction", direction))

    def chord(self, direction: Vector) -> Curve:
        return joint_curve(self._each("chord", direction))

    def line(self, direction: Vector) -> Curve:
        return joint_curve(self._each("line", direction))

    def hessian_from_euclidean(self, vector: Vector, gradient: Vector, product: Vector) -> Vector:
        return self.join(self._each("hessian_from_euclidean", vector, gradient, product))

    def bend(self, vector: Vector, gradient: Vector) -> Vector:
        return self.join(self._each("bend", vector, gradient))

    def pull_back(self, end: Frame, gradient: Vector) -> Vector:
        return self.join(self._each("pull_back", end.factors, gradient))

    def log(self, point: Point) -> Vector:
        return self.join(self._each("log", point))

    def difference(self, point: Point) -> Vector:
        return self.join(self._each("difference", point))

    def carry(self, origin: Frame, vector: Vector) -> Vector:
        return self.join(self._each("carry", origin.factors, vector))

    def work(self, end: Frame, step: Vector, gradient: Vector, end_gradient: Vector) -> float:
        return sum(self._each("work", end.factors, step, gradient, end_gradient))

    def random_vector(self, rng: np.random.Generator) -> Vector:
        return self.join([factor.random_vector(rng) for factor in self._factors])


def with_lengths(frame: Frame, lengths: Sequence[Any]) -> Frame:
    """The frame in which flat factors have these lengths. The rest, or ``None``, change nothing."""
    factors = [
        ScaledFrame(f.manifold, f.point, own) if f.has_units and own is not None else f
        for f, own in zip(frame.factors, lengths, strict=True)
    ]
    is_product = isinstance(frame, ProductFrame)
    return ProductFrame(frame.manifold, frame.point, factors) if is_product else factors[0]


def joint_curve(curves: Sequence[Curve]) -> Curve:
    return lambda t: [curve(t) for curve in curves]


def resized(manifold: Manifold, size: int) -> Manifold:
    """For symmetric or Hermitian matrices, the manifold of as many of another size."""
    kind = next(each for each in (*POSITIVE, manifolds.Symmetric) if is_a(manifold, each))
    return kind(size, k=math.prod((point_shape(manifold) or ())[:-2]))


def with_copies(manifold: Manifold, count: int) -> Manifold | None:
    """The manifold of so many copies of one point, if Pymanopt has it."""
    kind, sizes = type(manifold), _SIZES.get(type(manifold))
    if kind is manifolds.Euclidean:
        return kind(count, *manifold._shape)
    if sizes is None or manifold._k > 1:
        return None
    return kind(*(getattr(manifold, size) for size in sizes), k=count)
