"""The points and vectors of a manifold that is open in a vector space, as flat real arrays."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from .frame import EntriesFrame, Frame, Point, Vector
from .manifolds import POSITIVE, is_a, point_shape, some_point
from .matrices import Array, stacked
from .packing import Packing, packing_of
from .positive import PositiveFrame


class Piece(NamedTuple):
    """One copy of one factor. Symmetric and Hermitian matrices have a packing."""

    place: slice
    shape: tuple[int, ...]
    packing: Packing | None
    is_positive: bool

    @property
    def is_definite(self) -> bool:
        return bool(self.is_positive and self.packing)

    def pack(self, array: Array) -> Array:
        return self.packing.pack(array) if self.packing else np.ravel(array)

    def unpack(self, values: Array) -> Array:
        own = values[self.place]
        return self.packing.unpack(own) if self.packing else own.reshape(self.shape).copy()


class Basis:
    """An orthonormal basis. On a product, points and vectors are lists."""

    KINDS = (*POSITIVE, manifolds.Positive, manifolds.Symmetric, manifolds.Euclidean)

    def __init__(self, manifold: Manifold) -> None:
        self.manifold, self.is_product = manifold, isinstance(manifold, manifolds.Product)
        #: For each factor, its copies.
        self.factors: list[list[Piece]] = []
        self.size = 0
        self._whitening: tuple[Frame | None, Array] = None, np.zeros(0)
        for factor in manifold.manifolds if self.is_product else [manifold]:
            self.factors.append(list(self._pieces(factor)))
        self.pieces = [piece for copies in self.factors for piece in copies]
        sizes = [piece.place.stop - piece.place.start for piece in self.pieces]
        self.is_positive = np.repeat([piece.is_positive for piece in self.pieces], sizes)

    def _pieces(self, factor: Manifold) -> Iterator[Piece]:
        shape = point_shape(factor) or ()
        has_copies = len(shape) == 3 and not is_a(factor, manifolds.Euclidean)
        is_symmetric = is_a(factor, *POSITIVE, manifolds.Symmetric)
        packing = packing_of(some_point(factor)) if is_symmetric else None
        for _ in range(shape[0] if has_copies else 1):
            own, first = shape[has_copies:], self.size
            self.size += packing.size if packing else int(np.prod(own))
            is_positive = is_a(factor, *POSITIVE, manifolds.Positive)
            yield Piece(slice(first, self.size), own, packing, is_positive)

    def split(self, point: Point) -> list[Array]:
        """An array for each piece."""
        pairs = zip(self.factors, point if self.is_product else [point], strict=True)
        return [a for copies, part in pairs for a in np.reshape(part, (-1, *copies[0].shape))]

    def join(self, arrays: Sequence[Array]) -> Point:
        rest = iter(arrays)
        stacks = [np.array([next(rest) for _ in copies]) for copies in self.factors]
        parts = [stack if len(stack) > 1 else stack[0] for stack in stacks]
        return parts if self.is_product else parts[0]

    def pack(self, point: Point | Vector) -> Array:
        pairs = zip(self.pieces, self.split(point), strict=True)
        return np.concatenate([piece.pack(array) for piece, array in pairs])

    def unpack(self, values: Array) -> Point:
        return self.join([piece.unpack(values) for piece in self.pieces])

    def units(self, sizes: Array) -> Array:
        """A size for each coordinate. In a definite matrix, the diagonal sets all of them."""
        units = np.abs(sizes)
        for place, _, packing, is_positive in self.pieces:
            if packing and is_positive:
                units[place] = packing.products(
                    units[place][packing.first == packing.second] ** 0.5
                )
        return units

    def whitening(self, frame: Frame) -> Array:
        """The matrix that takes a packed tangent vector to its packed coordinates in the frame."""
        if self._whitening[0] is frame:
            return self._whitening[1]
        blocks: list[Array] = []
        for factor, copies in zip(frame.factors, self.factors, strict=True):
            if isinstance(factor, PositiveFrame):
                blocks += list(packing_of(factor.point).congruence(stacked(factor.inverse)))
            elif isinstance(factor, EntriesFrame):
                blocks.append(np.diag(1 / factor.point.ravel()))
            else:
                blocks.append(np.eye(copies[-1].place.stop - copies[0].place.start))
        self._whitening = frame, scipy.linalg.block_diag(*blocks)
        return self._whitening[1]
