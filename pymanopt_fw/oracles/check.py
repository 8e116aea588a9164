"""A test for oracles, in the spirit of Pymanopt's ``check_gradient``."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, Point, Vector, fixed_rng
from ..geometry.manifolds import are_equal, frame_at, some_point
from ..inputs import read_count, read_point
from .adapter import BadVertexError, bind, check_callable, read_start, read_vertex
from .protocol import LinearOracle, Vertex
from .set import EUCLIDEAN, Answer

#: Faults smaller than this, beside the gradient's norm or the point's size, are rounding.
_SLACK = 1e-6
#: With no bound, the gap decides convergence. So it should typically be this share of the best.
_FAIR_SHARE = 0.7
#: The steps of one walk towards a target.
_WALK = (0.9, 0.7, 0.5, 0.3, 0.2)
#: How many gradients are tried at each corner.
_CORNER_TRIES = 16


@dataclass(frozen=True)
class OracleReport:
    """What ``check_oracle`` found. It is true if the oracle passed, and prints as plain words.

    Attributes:
        faults: For each kind of fault found, its worst case in words. The kinds are
            ``"feasible"``, ``"direction"``, ``"descent"``, ``"bound"``, ``"optimal"`` and
            ``"arguments"``.
        cases: How many pairs of a point and a gradient were tried.
        worst_share: The least ratio of the vertex's gap to that of the best feasible point found.
        median_share: The median of that ratio, at random points and gradients.
        tested_membership: Whether there was a way to tell if a point is in the set.
    """

    faults: dict[str, str]
    cases: int
    worst_share: float
    median_share: float
    tested_membership: bool

    @property
    def passed(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"The oracle {'passed' if self.passed else 'FAILED'} on {self.cases} cases."]
        lines += [f"- {fault}" for fault in self.faults.values()]
        if np.isfinite(self.median_share):
            lines.append(
                f"Its vertex reached a median {self.median_share:.0%} of the best gap found, and "
                f"{self.worst_share:.0%} at worst."
            )
        if not self.tested_membership:
            lines.append("Membership of the set was not tested: pass contains= to test it.")
        return "\n".join(lines)


def check_oracle(
    oracle: LinearOracle,
    manifold: Manifold,
    *,
    initial_point: Point | None = None,
    contains: Callable[[Point], bool] | None = None,
    samples: int = 12,
    seed: int = 0,
    verbosity: int = 1,
) -> OracleReport:
    """Test an oracle on sampled points and gradients, and say what is wrong with it.

    The vertex must be feasible, its direction must lead to it and descend, any gap bound must
    hold, and other feasible points should not beat it by much. Sampling can find faults, but
    cannot prove that there are none.

    Args:
        oracle: The oracle to test.
        manifold: A manifold with ``exp`` and ``log``.
        initial_point: A feasible point. By default the oracle provides one.
        contains: Tells whether a point is in the set. By default the oracle's ``violation``.
        samples: How many short walks through the set to take.
        seed: For the sampling.
        verbosity: 0 prints nothing.
    """
    check_callable(oracle, "oracle")
    checker = _Checker(oracle, manifold, contains, fixed_rng(f"check {seed}"))
    try:
        report = checker.run(initial_point, read_count(samples, "samples"))
    except NotImplementedError as error:
        raise ValueError(
            f"manifold must have exp and log to check an oracle on it ({error}). On a product, "
            "check each factor's oracle by itself."
        ) from error
    if verbosity:
        print(report)
    return report


class _Case(NamedTuple):
    frame: Frame
    gradient: Vector
    answer: Answer


class _Checker:
    def __init__(
        self,
        oracle: LinearOracle,
        manifold: Manifold,
        contains: Callable[[Point], bool] | None,
        rng: np.random.Generator,
    ) -> None:
        self._oracle, self._manifold, self._contains, self._rng = oracle, manifold, contains, rng
        self._region = bind(oracle, manifold)
        self._can_test = contains is not None or self._region.can_test
        self._worst: dict[str, tuple[float, str]] = {}
        self._count = 0

    def run(self, initial_point: Point | None, samples: int) -> OracleReport:
        try:
            given = initial_point is not None
            start = read_start(self._region, initial_point) if given else self._region.start()
        except BadVertexError:
            start = some_point(self._manifold)  # the walks will meet the fault, and describe it
        frame = frame_at(self._manifold, start)
        walks = [walk for _ in range(samples) if (walk := list(self._walk(frame)))]
        known = [walk[0].answer.point for walk in walks]
        shares = []
        for walk in walks:
            # The same gradient, most of the way to the vertex, shows if the oracle stops short.
            onward = self._ask(*self._carry(walk[0], 0.9))
            points = known + [case.answer.point for case in (*walk, onward) if case]
            shares.append([self._compare(case, points) for case in walk])
            for case in self._corner(walk[0]):
                self._compare(case, points)
        median = float(np.median([row[0] for row in shares])) if shares else np.nan
        if median < _FAIR_SHARE and any(walk[0].answer.gap_bound is None for walk in walks):
            self._note(
                "optimal",
                1,
                f"Other feasible points beat the vertex: its gap is typically only {median:.0%} of "
                "theirs. With no gap bound, runs would understate their error.",
            )
        faults = {kind: text for kind, (_, text) in self._worst.items()}
        worst = min(map(min, shares), default=np.nan)
        return OracleReport(faults, self._count, worst, median, self._can_test)

    def _walk(self, start: Frame) -> Iterator[_Case]:
        """From a random feasible point, take Frank-Wolfe steps towards a random target."""
        frame = start
        for _ in range(3):
            if case := self._ask(frame, frame.random_vector(self._rng)):
                frame = self._step(case, self._rng.uniform(0.2, 0.8))
        gradient, target = frame.random_vector(self._rng), None
        for share in _WALK:
            case = self._ask(frame, gradient)
            if case is None:
                return
            yield case
            if target is None:
                reach = frame.norm(case.answer.direction) * self._rng.uniform(1, 3)
                reach = reach if frame.has_units else min(reach, 4.0)  # keeps it well conditioned
                target = frame.geodesic(-1.0 * case.gradient)(reach)
            frame = self._step(case, share)
            gradient = -1.0 * self._way(frame, target)

    def _corner(self, first: _Case) -> Iterator[_Case]:
        """At a vertex, turn the gradient until no feasible point is downhill.

        Runs end at such pairs, and an oracle that is only roughly right points uphill there.
        """
        frame, gradient = self._carry(first, 1.0)
        for _ in range(_CORNER_TRIES):
            case = self._ask(frame, gradient)
            if case is None:
                return
            _, direction, gap, _ = case.answer
            if gap <= _SLACK * frame.norm(direction):
                break
            gradient = case.gradient + 1.5 * gap / frame.inner(direction, direction) * direction
        assert case is not None
        yield case

    def _carry(self, case: _Case, share: float) -> tuple[Frame, Vector]:
        frame = self._step(case, share)
        return frame, frame.carry(case.frame, case.gradient)

    def _step(self, case: _Case, share: float) -> Frame:
        _, _, (point, direction, _, _) = case
        point = point if share == 1 else self._path(case.frame, direction)(share)
        frame = frame_at(self._manifold, point)
        if frame.resolution > 1e-10 * frame.unit:  # there, rounding would pass for a fault
            return self._step(case, share / 2) if share > 0.01 else case.frame
        if cause := self._outside(point):
            self._note(
                "feasible", 0, f"The way to the vertex leaves the set: {cause}. Is it convex?"
            )
            return case.frame
        return frame

    def _ask(self, frame: Frame, gradient: Vector) -> _Case | None:
        """Call the oracle, and check all that needs no other point to compare with."""
        # No vertex can be right or wrong along a factor that is left free.
        free = [part.is_free for part in self._region.owners]
        gradient = frame.join(
            [g * (not f) for g, f in zip(frame.split(gradient), free, strict=True)]
        )
        if not frame.norm(gradient):
            return None
        gradient = gradient * (1 / frame.norm(gradient))
        self._count += 1
        # Gradients of many sizes, since the vertex should not depend on the size.
        size = 10 ** self._rng.uniform(-3, 3)
        arguments = frame.point, frame.tangent(size * gradient)
        copies = copy.deepcopy(arguments)
        vertex = self._oracle(self._manifold, *copies)
        if not are_equal(arguments, copies):
            self._note("arguments", 1, "The oracle writes into its point or gradient. Copy them.")
        try:
            point = vertex.point if isinstance(vertex, Vertex) else vertex
            read_point(point, self._manifold, "The vertex")
        except ValueError as error:
            self._note("feasible", 2, str(error))
            return None
        answer = read_vertex(vertex, frame, gradient, chord=self._region.geometries[0] == EUCLIDEAN)
        if cause := self._outside(answer.point):
            self._note("feasible", 1, f"The vertex is not in the set: {cause}.")
            return None
        end = frame_at(self._manifold, answer.point)
        miss = end.norm(self._way(end, self._path(frame, answer.direction)(1.0)))
        if not miss <= _SLACK * (frame.norm(answer.direction) + frame.unit) + 1000 * end.resolution:
            self._note(
                "direction",
                miss,
                f"The direction does not lead to the vertex: it ends {miss:.3g} away.",
            )
            return None
        if answer.gap_bound is not None:
            answer = answer._replace(gap_bound=answer.gap_bound / size)
        return _Case(frame, gradient, answer)

    def _compare(self, case: _Case, points: list[Point]) -> float:
        """Check a vertex against other feasible points. Returns its share of the best gap."""
        frame, gradient, (_, direction, gap, bound) = case
        if self._can_test:  # the same direction further on, and the gradient's own
            length = frame.norm(direction)
            for curve in self._path(frame, direction), self._path(frame, -length * gradient):
                ends = map(curve, (0.01, 0.1, 0.5, 1.0, 1.1, 1.5, 1.95))
                points = points + [end for end in ends if not self._outside(end)]
        logs = [self._way(frame, point) for point in points]
        if self._region.is_open and not any(part.is_free for part in self._region.parts):
            # Beyond an open side, a vertex and its bound answer only for the points nearby.
            near = [log for log in logs if frame.norm(log) <= 3 * frame.unit]
            logs = [direction, *near]
        rounding = max(frame_at(self._manifold, point).resolution for point in points)
        best = max(0.0, gap, *(-frame.inner(gradient, log) for log in logs))
        slack = _SLACK * max(map(frame.norm, logs)) + 100 * rounding
        if gap < -slack or (gap <= slack and best > 1000 * slack):
            self._note(
                "descent",
                best - gap,
                f"The vertex does not descend: for a gradient of norm 1, the slope towards it is "
                f"{-gap:+.3g}, where another feasible point gives {-best:+.3g}. Runs will stall.",
            )
        if bound is not None and not bound >= best - slack:
            self._note(
                "bound",
                best - bound,
                f"The gap bound does not hold: for a gradient of norm 1 it is {bound:.3g}, but a "
                f"feasible point has a gap of {best:.3g}.",
            )
        return gap / best if best > 1000 * slack else 1.0

    def _path(self, frame: Frame, direction: Vector) -> Curve:
        return self._region.path(frame, direction)

    def _way(self, frame: Frame, point: Point) -> Vector:
        """The direction of the path to a point: a chord, in a set that geodesics can leave."""
        rows = self._region.each(frame, point)
        ways = [f.difference(x) if p.geometries[0] == EUCLIDEAN else f.log(x) for p, f, x in rows]
        return self._region.vector(frame, ways)

    def _outside(self, point: Point) -> str | None:
        if self._contains is not None:
            return None if self._contains(point) else "contains() is false there"
        return self._region.violation(point)

    def _note(self, kind: str, size: float, text: str) -> None:
        if kind not in self._worst or size > self._worst[kind][0]:
            self._worst[kind] = size, text
