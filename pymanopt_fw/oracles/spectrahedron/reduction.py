"""A set with no inside lies on a face of the cone, where it has one: facial reduction.

See Borwein and Wolkowicz, Facial reduction for a cone-convex programming problem. The search for a
start shows the face, as the directions and the inequalities whose slack it has to use up.
"""

from pymanopt.manifolds.manifold import Manifold

from ...geometry.embedding import Embedding
from ...geometry.interval import Interval
from ...geometry.manifolds import resized
from ...geometry.matrices import Array, stacked
from ...interior.rows import Conflict
from ..flat import FlatSet, face_of
from ..interval.oracle import IntervalSet
from ..set import EUCLIDEAN, Set
from .constraints import Constraints
from .feasible_set import FeasibleSet, explain
from .set import SliceSet

#: A point of the face must meet the user's rows to this share of their terms.
_MET = 1e-7


class Reduced:
    """An interval with its rows, on the least face that holds them.

    Attributes:
        face: ``None`` if that is the whole cone.

    Raises:
        ValueError: If the set is empty.
    """

    def __init__(self, interval: Interval, constraints: Constraints, identity: Array) -> None:
        self.face: Embedding | None = None
        given, first = (interval, constraints, identity), None
        while True:
            try:
                self.feasible = FeasibleSet(interval, constraints, identity)
                break
            except Conflict as conflict:
                first = first or conflict
                if conflict.pinned is not None:
                    constraints = constraints.pinned(conflict.pinned)
                if conflict.flat or not interval.wide.all():
                    face, interval = face_of(interval, conflict.flat)
                    self.face = self.face.then(face) if self.face else face
                    identity = identity[..., face.kept[:, None], face.kept]
                    constraints = constraints.on(face, stacked(identity)[0])
                elif conflict.pinned is None:
                    raise explain(first, *given) from None
        centre = self.face.point(self.feasible.centre) if self.face else self.feasible.centre
        if first and not given[1].are_met(centre, _MET):
            raise explain(first, *given)

    def set_on(self, manifold: Manifold) -> Set:
        own, feasible = (
            resized(manifold, len(self.face.kept)) if self.face else manifold,
            self.feasible,
        )
        found = (
            SliceSet(own, feasible) if len(feasible.rows) else IntervalSet(own, feasible.interval)
        )
        if not self.face:
            return found
        found.geometries = (EUCLIDEAN,)  # its geodesics are not those of the user's manifold
        return FlatSet(manifold, found, self.face)
