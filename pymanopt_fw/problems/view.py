"""A run may work on another manifold than the user's, whose points map affinely onto theirs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ..geometry.embedding import Embedding
from ..geometry.frame import Point, Vector
from ..inputs import read_array


class View:
    """This one changes nothing. ``manifold`` is the run's."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def outward(self, vector: Vector) -> Vector:
        """A tangent vector, as the user's functions take it."""
        return vector

    def inward(self, vector: Vector) -> Vector:
        """The adjoint of ``outward``, for derivatives."""
        return vector

    def theirs(self, point: Point) -> Point:
        return self.outward(point)

    def ours(self, point: Point) -> Point:
        return self.inward(point)

    def face(self, index: int) -> Embedding | None:
        """The one on which a factor of ours lies."""
        return None

    def places(self, index: int) -> Sequence[int]:
        """The user's factors that one of ours stands for."""
        return [index]

    def shares(self, index: int, *values: Any) -> Iterator[tuple[Any, ...]]:
        """Of values that describe a factor of ours: each factor of the user's, with its share."""
        yield index, *values


class Faces(View):
    """Matrices whose sets have no inside, as smaller ones. Other factors have no face."""

    def __init__(self, manifold: Manifold, faces: Sequence[Embedding | None]) -> None:
        self.manifold, self.faces = manifold, faces

    def outward(self, vector: Vector) -> Vector:
        return self._each(Embedding.move, vector)

    def inward(self, vector: Vector) -> Vector:
        return self._each(Embedding.pulled, vector)

    def theirs(self, point: Point) -> Point:
        return self._each(Embedding.point, point)

    def ours(self, point: Point) -> Point:
        return self._each(Embedding.small, point)

    def face(self, index: int) -> Embedding | None:
        return self.faces[index]

    def _each(self, function: Callable[[Embedding, Any], Any], value: Any) -> Any:
        is_product = isinstance(self.manifold, Product)
        parts = [
            function(face, read_array(part, "The problem's derivative")) if face else part
            for face, part in zip(self.faces, value if is_product else [value], strict=True)
        ]
        return parts if is_product else parts[0]


class Stacks(View):
    """Like factors of a product, as the copies of one. ``members`` are those of each of ours."""

    def __init__(self, manifold: Manifold, members: Sequence[Sequence[int]]) -> None:
        self.manifold, self.members = manifold, members

    def outward(self, vector: Vector) -> Vector:
        parts = dict(pair for each in enumerate(vector) for pair in self.shares(*each))
        return [parts[index] for index in range(len(parts))]

    def inward(self, vector: Vector) -> Vector:
        return [
            read_array([vector[i] for i in own], "The problem's derivative")
            if own[1:]
            else vector[own[0]]
            for own in self.members
        ]

    def places(self, index: int) -> Sequence[int]:
        return self.members[index]

    def shares(self, index: int, *values: Any) -> Iterator[tuple[Any, ...]]:
        own = self.members[index]
        return zip(own, *(value if own[1:] else [value] for value in values), strict=True)
