"""Newton steps: the interior method's plans, tried on the user's cost."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from ..geometry.frame import Frame, Vector
from ..geometry.manifolds import joint_curve
from ..interior.block import Block
from ..interior.dense import products_needed
from ..interior.method import Interior, Plan
from ..oracles.region import Region
from ..problems.iterates import Iterate, Move, Step
from .projected import LONGEST

#: About what a run of Newton steps costs, in cheap steps, and the most that its products add.
_OVERHEAD, _PRODUCTS = 50, 100
#: A step this much shorter than the point ends the method.
_FINISHED = 1e-10
#: Steps that are cut to this share have met a kink, NaN, or noise in the derivatives.
_BLOCKED = 0.005
#: A quadratic cost gains half of what its slope promises. One that gains this is flattening out,
#: as a logarithm does, so steps this many times longer are tried.
_FLATTENING, _FURTHER = 0.6, 4.0
#: Steps aim at this share of the error allowed in the cost, and at this share of the point.
_CAUTION, _POINT = 0.1, 1e-7
#: For the point's sake the weight falls at most by this share more, and while rounding blurs the
#: point by less than the second.
_NEARLY, _MOST_BLUR = 1e-4, 1e-5
#: After a whole step that changes no slack by more than this share, the point is at the centre.
_CENTRED = 0.1
#: A cost creeps if it falls steadily over two windows of steps, by a small share of its whole fall.
#: It is then expected to go on so for many windows.
_WINDOW, _CREEP, _AHEAD = 6, 1e-2, 30.0

#: Gives the error that is allowed in the cost at a point.
Goal = Callable[[Iterate], float]


def price(frame: Frame) -> float:
    """About how many cheap steps Newton's would cost in all."""
    shapes = [(f.copies, int(f.manifold.dim) // f.copies) for f in frame.factors]
    return _OVERHEAD + min(products_needed(shapes) / 2, _PRODUCTS)


class Newton:
    """One run of the method, from a point strictly inside.

    Attributes:
        is_spent: Whether further steps would be lost in rounding.
        error: About how far the present cost is above the least.
        bias: Near the end, about how far the barrier holds the point from the answer.
    """

    def __init__(self, iterate: Iterate, blocks: Sequence[Block], goal: Goal) -> None:
        self._goal, self._largest, self._caution = goal, 0.0, _CAUTION
        self.is_finished = self._has_finished = False
        self._iterate, self._blocks, self._method = iterate, blocks, Interior(blocks)
        self.has_barrier = bool(self._method.order)
        self.bias: Vector | None = None
        self._plan: Plan | None = None
        self._costs: list[float] = []  # the least so far, after each step
        self._taken: float | None = None
        # Steps in a row that were blocked or gained only noise.
        self._idle, self._allowed = 0, 0.0
        self.error, self._best = math.inf, (math.inf, iterate)
        self.is_spent = self._has_strayed = False

    @classmethod
    def at(cls, region: Region, iterate: Iterate, goal: Goal) -> "Newton | None":
        """``None`` if some set cannot describe itself to the method."""
        pairs = list(zip(region.parts or [region], iterate.frame.factors, strict=False))
        try:
            blocks = [block for part, frame in pairs if (block := part.block(frame))]
        except np.linalg.LinAlgError:
            return None
        return cls(iterate, blocks, goal) if len(blocks) == len(pairs) else None

    def observe(self, step: Step) -> None:
        self._iterate, plan, method = step.end, self._plan, self._method
        if plan and self._taken:  # else it is the step in, or the step back
            try:
                method.advance(step.end.frame.factors, plan, self._taken)
                self.error = min(self.error, max(method.order * method.weight, self.error / 1000))
                is_centred = self._taken == 1 and np.abs(plan.ratios).max(initial=0) < _CENTRED
                is_close = step.end.objective.is_linear and self.error < 5 * self._allowed
                self.is_finished = is_close or (plan.is_last and is_centred)
            except np.linalg.LinAlgError:
                self.is_spent = True

    def propose(self) -> Move:
        iterate, frame, method = self._iterate, self._iterate.frame, self._method
        is_linear = iterate.objective.is_linear and all(b.is_straight for b in self._blocks)
        if self.is_finished:  # yet the run goes on
            self._caution /= 30 if self._has_finished else 1
            self.is_finished, self._has_finished = False, True
        for block in self._blocks:
            block.scale = iterate.size or 1.0
        try:
            if not self.is_spent:
                with np.errstate(all="ignore"):
                    hessian = None if is_linear else self._hessian
                    method.prepare(frame.split(iterate.gradient), hessian)
                    plan = method.plan(self._least_weight(), self._outlook())
                    curves = method.curves(plan)
                curve = curves[0] if frame.factors[0] is frame else joint_curve(curves)
                if np.isfinite(plan.move).all():
                    self._plan, self.error = plan, method.error
                    return Move("newton", iterate, frame.join(method.lift(plan)), curve)
        except (np.linalg.LinAlgError, TimeoutError):
            pass
        self.is_spent = True
        return Move("newton", iterate, 0 * iterate.gradient, lambda t: iterate.point)

    def take(self, move: Move) -> Step | None:
        return (None if self.is_spent else self._search(move)) or self.step_back(move.origin)

    @property
    def is_centring(self) -> bool:
        """Whether the barrier is low enough, and the last step was a whole one to its centre."""
        return bool(self._plan and self._plan.is_last and self._taken == 1)

    @property
    def is_settled(self) -> bool:
        """Whether, by its own estimate, the method has left the cost nothing to gain."""
        return self.error < _FINISHED * self._iterate.size

    def step_back(self, iterate: Iterate) -> Step | None:
        """Noise can spoil the last steps, so the method ends at the best point that it has seen."""
        (least, best), self._taken, self.is_spent = self._best, None, True
        self._best = math.inf, best  # there is only one step back
        if best is iterate or not (self._has_strayed and 2 * least < self.error):
            return None
        if best.cost > iterate.cost + 1e-9 * iterate.size:
            return None
        self.error, self._iterate = least, best
        return Step("newton", iterate, best, iterate.frame.difference(best.point))

    def _least_weight(self) -> float:
        """The weight at which the barrier spoils neither the cost nor the point."""
        iterate, method, frame = self._iterate, self._method, self._iterate.frame
        error, self._largest = method.order * method.weight, max(self._largest, iterate.size)
        if not 0 < error <= _NEARLY * self._largest:
            return 0.0
        self._allowed = self._caution * self._goal(iterate)
        share = self._allowed / error
        self.bias = frame.join(method.bias())
        if share > _NEARLY and not iterate.objective.is_linear:
            pairs = zip(frame.factors, frame.split(self.bias), strict=True)
            bias = max(factor.visible_share(part) for factor, part in pairs) or _POINT
            lowest = max(_NEARLY * share, frame.blur / _MOST_BLUR * self._caution / _CAUTION)
            share = min(share, max(self._caution * _POINT / bias, lowest))
        return share * method.weight

    def _outlook(self) -> float:
        """What the cost has yet to fall, if it is creeping."""
        costs = self._costs
        costs.append(min([self._iterate.cost, *costs[-1:]]))
        if len(costs) <= 2 * _WINDOW:
            return 0.0
        earlier, lately = -np.diff(costs[-2 * _WINDOW - 1 :: _WINDOW])
        if (
            not max(earlier / 10, 100 * self._iterate.noise)
            < lately
            < _CREEP * (costs[0] - costs[-1])
        ):
            return 0.0
        self._best, self._idle = (math.inf, self._iterate), 0
        return _AHEAD * lately

    def _hessian(self, parts: Sequence[Vector]) -> Sequence[Vector]:
        iterate = self._iterate
        if time.time() > iterate.objective.deadline:
            raise TimeoutError
        return iterate.frame.split(iterate.hessian(iterate.frame.join(parts)))

    def _search(self, move: Move) -> Step | None:
        """Go nearly to the boundary, and backtrack if the cost plus the barrier does not fall."""
        plan, origin, frame = self._plan, move.origin, move.origin.frame
        assert plan is not None
        parts = zip(frame.factors, frame.split(move.direction), strict=True)
        turn = max([f.norm(v) / f.copies**0.5 for f, v in parts if not f.has_chords], default=0.0)
        longest, noise = plan.longest(LONGEST / turn if turn else math.inf), 4 * origin.noise
        t, slope = min(longest, 1.0), move.slope + plan.barrier_slope
        slack = noise + _CENTRED**2 * plan.weight  # far less than the barrier's own error
        while move.relative_length(t) > _FINISHED / 1000:
            change = move.change(t) + plan.barrier(t)
            is_exact = origin.objective.is_linear and change < math.inf and move.step(t)
            if (is_exact and origin.objective.is_linear) or change <= slack + 1e-4 * t * min(
                slope, 0
            ):
                if t == 1 and change < _FLATTENING * slope < -1e3 * noise and not is_exact:
                    t = self._stretched(move, plan, longest, change)
                if step := move.step(t):
                    self._record(move, t, noise)
                    return step
            excess = change - t * slope
            t *= min(max(-t * slope / excess / 2, 0.1), 0.5) if excess > 0 else 0.5
        self.is_spent = True
        return None

    def _stretched(self, move: Move, plan: Plan, longest: float, change: float) -> float:
        t = 1.0
        while _FURTHER * t <= min(longest, _FURTHER**5):
            further = move.change(_FURTHER * t) + plan.barrier(_FURTHER * t)
            if not further < change:
                break
            t, change = _FURTHER * t, further
        return t

    def _record(self, move: Move, t: float, noise: float) -> None:
        self._taken = t
        assert self._plan is not None
        least, best = self._best
        if best.cost - move.origin.cost > least / 10 + 10 * noise:  # the cost is still falling
            least = math.inf
        # A short step belies the estimate too.
        is_record = self._plan.longest() >= 0.5 and self.error < least
        self._best = (self.error, move.origin) if is_record else (least, best)
        is_circling = self._best[0] < min(self.error, 1000 * self._allowed)
        is_idle = (
            self.error < max(noise, 1e-13 * move.origin.sensitivity) or t < _BLOCKED or is_circling
        )
        self._idle = self._idle + 1 if is_idle else 0
        self._has_strayed = self._best[1] is not move.origin
        is_spoilt = self._best[0] < self._allowed and t < _CENTRED  # by noise, with the goal met
        self.is_spent = move.relative_length() < _FINISHED or self._idle > 3 or is_spoilt
