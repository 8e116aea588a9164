"""The oracle's answer at an iterate, with a bound that holds for the problem at hand."""

import math

from ..geometry.frame import Curve, Vector
from ..oracles.projected import ending_at
from ..oracles.protocol import Answer, LinearOracle, ask, ask_linear, violation
from ..problems.iterates import Iterate, Move, Step


class Certifier:
    """Asks the oracle at most once for each iterate.

    A bound on the gap bounds the error only if the cost is convex along the same paths. A problem
    that knows which those are says so in ``_convexity``; otherwise they are the run's own.
    """

    def __init__(self, oracle: LinearOracle, geometry: str) -> None:
        self._oracle = oracle
        self._geometry = geometry
        self._last: tuple[Iterate, Answer] | None = None

    def __call__(self, iterate: Iterate) -> Answer:
        if self._last is None or self._last[0] is not iterate:
            self._last = iterate, self._certify(iterate)
        return self._last[1]

    def error(self, iterate: Iterate) -> float:
        """What a tolerance applies to. A negative gap says nothing, so it counts as infinite."""
        answer = self(iterate)
        error = answer.gap if answer.gap_bound is None else answer.gap_bound
        return error if answer.gap >= 0 and error >= 0 else math.inf

    def move(self, iterate: Iterate) -> Move:
        """The path to the vertex."""
        answer = self(iterate)
        curve = ending_at(answer.point, self._curve(iterate, answer.direction))
        return Move("frank-wolfe", iterate, answer.direction, curve)

    def refutation(self, iterate: Iterate) -> Step | None:
        """A step that gains more than the gap says there is to gain, if a long chord has one.

        The geodesic gap of a least-squares cost, say, shrinks with the point's least eigenvalue,
        however far away the optimum is. No geodesically convex cost has such a step.
        """
        known = hasattr(iterate.objective.problem, "_convexity") or self._geometry == "euclidean"
        if known or not hasattr(self._oracle, "linear_vertex"):
            return None
        answer = self._ask(iterate, "euclidean")
        if answer is None:
            return None
        move = Move("frank-wolfe", iterate, answer.direction, iterate.frame.chord(answer.direction))
        margin = 2 * self.error(iterate) + 1e-10 * (abs(iterate.cost) + iterate.sensitivity)
        t = min(1.0, 1e16 / max(move.relative_length(), 1.0))
        while t * answer.gap > margin and move.relative_length(t) > 1:
            if move.change(t) < -margin and (step := move.step(t)):
                outside = violation(self._oracle, iterate.frame.manifold, step.end.point)
                return None if outside else step
            t /= 10
        return None

    def along(self, iterate: Iterate, direction: Vector) -> Move:
        """A path of the same kind in another direction."""
        return Move("probe", iterate, direction, self._curve(iterate, direction))

    def _curve(self, iterate: Iterate, direction: Vector) -> Curve:
        frame = iterate.frame
        return (frame.chord if self._geometry == "euclidean" else frame.geodesic)(direction)

    def _certify(self, iterate: Iterate) -> Answer:
        answer = self._ask(iterate, self._geometry)
        if answer is None:
            raise ValueError(
                f"geometry='euclidean' steps along chords, and those leave the set of "
                f"{self._oracle!r} on this manifold ({iterate.frame.manifold}). "
                "Use geometry='geodesic'."
            )
        convexity = getattr(iterate.objective.problem, "_convexity", self._geometry)
        if convexity != self._geometry:
            other = (
                self._ask(iterate, convexity) if hasattr(self._oracle, "linear_vertex") else None
            )
            answer = answer._replace(gap_bound=other.gap_bound if other else None)
        # At a stationary point on the boundary, rounding decides the sign.
        rounding = -1e-10 * iterate.sensitivity
        if rounding <= answer.gap < 0:
            answer = answer._replace(gap=0.0)
        if answer.gap_bound is not None and rounding <= answer.gap_bound < 0:
            answer = answer._replace(gap_bound=0.0)
        return answer

    def _ask(self, iterate: Iterate, geometry: str) -> Answer | None:
        if geometry == "geodesic":
            return ask(self._oracle, iterate.frame, iterate.gradient)
        if not iterate.frame.has_chords:
            return None
        return ask_linear(self._oracle, iterate.frame, iterate.gradient)
