"""A tangent space of few dimensions, as flat arrays."""

import numpy as np

from ...geometry.frame import ArrayFrame, EmbeddedFrame, Frame, Vector, fixed_rng
from ...geometry.matrices import Array

#: Vectors, stacked in one array if their coordinates are orthonormal.
Basis = Array | list[Vector]


class Chart:
    """An orthonormal basis. Where a factor's entries may have their own units, it follows them."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._bases = frame, [_basis(factor) for factor in frame.factors]
        self.counts = [len(basis) for basis in self._bases]
        self._ends = np.cumsum([0, *self.counts])
        self.size = int(self._ends[-1])
        #: Which coordinates belong to curved factors, whose metric has no unit.
        self.is_curved = np.repeat([not f.has_units for f in frame.factors], self.counts)

    def sizes(self) -> Array:
        """Of the point's coordinates, which set their rounding. A curved one has the size 1."""
        pairs = zip(self._frame.factors, self._bases, strict=True)
        sizes = [_inners(f, b, f.point) if f.has_units else np.ones(len(b)) for f, b in pairs]
        return np.abs(np.concatenate(sizes))

    def pack(self, vector: Vector) -> Array:
        rows = zip(self._frame.factors, self._bases, self._frame.split(vector), strict=True)
        return np.concatenate([_inners(*row) for row in rows])

    def unpack(self, values: Array) -> Vector:
        rows = zip(self._bases, self._ends, self._ends[1:], strict=False)
        return self._frame.join([_mixture(basis, values[i:j]) for basis, i, j in rows])


def _basis(frame: Frame) -> Basis:
    point = frame.point
    if frame.has_chords:
        axes = np.eye(point.size).reshape(-1, *point.shape)
        if frame.manifold.dim == point.size and np.isrealobj(point):
            return axes
        axes = np.concatenate([axes, 1j * axes]) if np.iscomplexobj(point) else axes
        # An entry and its mirror image give the same vector.
        pairs = ((axis, frame.manifold.projection(point, axis)) for axis in axes)
        kept = [v for axis, v in pairs if v.any() and np.abs(v).argmax() == np.abs(axis).argmax()]
        return np.array([vector / frame.norm(vector) for vector in kept])
    rng = fixed_rng("basis")
    draws = _listed(frame, [frame.random_vector(rng) for _ in range(int(frame.manifold.dim) + 2)])
    values, vectors = np.linalg.eigh([_inners(frame, draws, each) for each in draws])
    is_kept = values > 1e-10 * values[-1]
    mixtures = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T
    return _listed(frame, [_mixture(draws, shares) for shares in mixtures])


def _listed(frame: Frame, vectors: list[Vector]) -> Basis:
    return np.array(vectors) if isinstance(frame, ArrayFrame | EmbeddedFrame) else vectors


def _inners(frame: Frame, basis: Basis, vector: Vector) -> Array:
    if isinstance(basis, np.ndarray):
        return (basis.reshape(len(basis), -1) @ np.conj(vector).ravel()).real
    return np.array([frame.inner(each, vector) for each in basis])


def _mixture(basis: Basis, shares: Array) -> Vector:
    if isinstance(basis, np.ndarray):
        return (shares @ basis.reshape(len(basis), -1)).reshape(basis.shape[1:])
    terms = [share * each for share, each in zip(shares.tolist(), basis, strict=True)]
    return sum(terms[1:], terms[0])
