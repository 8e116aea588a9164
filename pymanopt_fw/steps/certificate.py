"""The oracle's answer at an iterate, with a bound that holds for the problem at hand."""

from ..geometry.frame import Vector
from ..inputs import brief
from ..oracles.free import fenced
from ..oracles.projected import ending_at
from ..oracles.region import Region
from ..oracles.set import EUCLIDEAN, NEAR, Answer
from ..problems.iterates import Iterate, Move, Step
from ..problems.objective import Objective


class Certificate:
    """A bound on the gap bounds the error only if the cost is convex along the same paths.

    Those are the ones that the problem knows of, or else the user's ``geometry``. With neither,
    the bound is the largest over all the paths that the set has.

    Attributes:
        may_narrow: Whether a run may converge with a bound that covers only nearby points.
    """

    def __init__(
        self, region: Region, objective: Objective, geometry: str | None, is_corrective: bool
    ) -> None:
        """With corrective steps, a costly vertex is found only for a step towards it."""
        self._region, self._geometry, self.is_corrective = region, geometry, is_corrective
        known = objective.convexity or geometry
        self._senses = (known,) if known else region.geometries
        self._refutable = not objective.convexity and EUCLIDEAN in region.geometries
        self.may_narrow = EUCLIDEAN in self._senses and (not known or region.is_open)

    def vertex(self, iterate: Iterate, exact: bool = False) -> Answer:
        rough = self.is_corrective and not exact
        answer = self._region.vertex(iterate.frame, iterate.gradient, self._geometry, rough)
        if answer is None:
            other = "geodesic" if self._geometry == EUCLIDEAN else EUCLIDEAN
            paths = "chords" if self._geometry == EUCLIDEAN else "geodesics"
            raise ValueError(
                f"geometry={self._geometry!r} steps along {paths}, and those leave the oracle's "
                f"set on this manifold ({brief(iterate.frame.manifold)}). Use geometry={other!r}, "
                "or none."
            )
        return answer._replace(gap=_rounded_up(answer.gap, iterate))

    def bound(self, iterate: Iterate, near: bool = False) -> float | None:
        """The bound to report. With ``near``, chords end at twice the point."""
        first, *rest = (self._bound(iterate, sense, near) for sense in self._senses)
        return None if first is None else max([first, *(b for b in rest if b is not None)])

    def local_bound(self, iterate: Iterate) -> float | None:
        """A bound that a loose limit does not inflate."""
        return self._bound(iterate, self._senses[0], near=True)

    def is_within(self, iterate: Iterate, tolerance: float, near: bool = False) -> bool:
        """Whether the bound, or with none the gap, is so small. A negative one says nothing."""
        for sense in self._senses if near else sorted(self._senses):  # the chord's is the cheaper
            bound = self._bound(iterate, sense, near)
            if bound is not None and not 0 <= bound <= tolerance:
                return False
        gap = self.vertex(iterate).gap
        return gap >= 0 and (gap <= tolerance or self.bound(iterate, near) is not None)

    def is_inflated(self, iterate: Iterate, useful: float) -> bool:
        """Whether a loose limit leaves only the bound over nearby points worth reporting."""
        wide = self.bound(iterate) if self.may_narrow else None
        return bool(wide and wide > max(useful, self.bound(iterate, near=True) or 0.0))

    def has_poor_vertex(self, iterate: Iterate) -> bool:
        gap, sense = self.vertex(iterate).gap, self._geometry or self._region.geometries[0]
        bound = self._bound(iterate, sense, near=False)
        return gap < 0 or (bound is not None and gap < 1e-3 * bound)

    def path_to(self, iterate: Iterate, vertex: Answer) -> Move:
        curve = self._region.path(iterate.frame, vertex.direction, self._geometry)
        return Move("frank-wolfe", iterate, vertex.direction, ending_at(vertex.point, curve))

    def along(self, iterate: Iterate, direction: Vector) -> Move:
        """A path of the same kind in another direction."""
        curve = self._region.path(iterate.frame, direction, self._geometry)
        return Move("probe", iterate, direction, curve)

    def refutation(self, iterate: Iterate, harmless: float) -> Step | None:
        """A step that gains more than the local bound allows, if a long chord has one.

        That bound shrinks with the point's least eigenvalue, however far away the optimum of, say,
        a least-squares cost is. A gain that is ``harmless`` is not looked for.
        """
        if not (self._refutable and iterate.frame.has_chords):
            return None
        wide = self._bound(iterate, EUCLIDEAN, near=False)
        if wide is not None and wide <= harmless:
            return None
        local = self.local_bound(iterate)
        error = self.vertex(iterate).gap if local is None else local
        margin = 2 * error + 1e-10 * iterate.size
        # The exact vertex may be costly. It is needed only at a start, which no step has tested.
        rough = self.is_corrective and iterate.is_trial
        answer = fenced(self._region).vertex(iterate.frame, iterate.gradient, EUCLIDEAN, rough)
        if answer is None:
            return None
        move = Move("frank-wolfe", iterate, answer.direction, iterate.frame.chord(answer.direction))
        t = min(1.0, 1e16 / max(move.relative_length(), 1.0))
        while t * answer.gap > margin and move.relative_length(t) > 0.5:
            if move.change(t) < -margin and (step := move.step(t)):
                return step if self._region.contains(step.end.point) else None
            t /= 10
        return None

    def _bound(self, iterate: Iterate, sense: str, near: bool) -> float | None:
        frame, gradient = iterate.frame, iterate.gradient
        if sense not in self._region.geometries and sense != self._geometry:
            return None
        if near and frame.has_units and EUCLIDEAN in self._region.geometries:
            sense = EUCLIDEAN  # in a flat space they are one
        bound = self._region.bound(frame, gradient, sense)
        if near and sense == EUCLIDEAN and bound:
            bound = min(bound, self._region.bound(frame, gradient, NEAR) or 0.0)
        return None if bound is None else _rounded_up(bound, iterate)


def _rounded_up(gap: float, iterate: Iterate) -> float:
    """At a stationary point on the boundary, rounding decides the sign."""
    return 0.0 if gap < 0 and gap >= -1e-10 * iterate.sensitivity - iterate.noise else gap
