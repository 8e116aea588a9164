"""A run may work on another manifold than the user's, whose points map linearly onto theirs."""

from collections.abc import Iterator, Sequence
from typing import Any

from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Point, Vector
from ..inputs import read_array


class View:
    """This one changes nothing. ``manifold`` is the run's."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def outward(self, point: Point | Vector) -> Point | Vector:
        """A point or a tangent vector, as the user's functions take it."""
        return point

    def inward(self, vector: Point | Vector) -> Point | Vector:
        """The adjoint of ``outward``, for derivatives. It also undoes it, for points."""
        return vector

    def shares(self, index: int, *values: Any) -> Iterator[tuple[Any, ...]]:
        """Of values that describe a factor of ours: each factor of the user's, with its share."""
        yield index, *values


class Stacks(View):
    """Like factors of a product, as the copies of one. ``members`` are those of each of ours."""

    def __init__(self, manifold: Manifold, members: Sequence[Sequence[int]]) -> None:
        self.manifold, self.members = manifold, members

    def outward(self, point: Point | Vector) -> Point | Vector:
        parts = dict(pair for each in enumerate(point) for pair in self.shares(*each))
        return [parts[index] for index in range(len(parts))]

    def inward(self, vector: Point | Vector) -> Point | Vector:
        return [
            read_array([vector[i] for i in own], "The problem's derivative")
            if own[1:]
            else vector[own[0]]
            for own in self.members
        ]

    def shares(self, index: int, *values: Any) -> Iterator[tuple[Any, ...]]:
        own = self.members[index]
        return zip(own, *(value if own[1:] else [value] for value in values), strict=True)
