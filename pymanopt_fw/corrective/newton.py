"""Newton steps, by a primal-dual interior method whose every iterate is feasible.

Each step lowers the cost plus a weight times the sets' barriers, and the weight falls as soon as
the point is near the least of that sum. docs/method.md has the details.
"""

import math

import numpy as np

from ..geometry.frame import Frame
from ..geometry.matrices import Array
from ..oracles.region import Region
from ..oracles.slacks import Stride, longest
from ..problems.iterates import Iterate, Move, Step
from .equations import Equations
from .hessian import DENSE_LIMIT, products_needed
from .projected import LONGEST
from .unknowns import Unknowns

#: About what a run of Newton steps costs, in cheap steps, besides measuring the Hessian.
_OVERHEAD = 70
#: The share of the way to the middle of the set at which Newton steps begin.
_INSIDE = 0.05
#: The weight falls once a step would gain less than this share of the barrier's own error.
_CENTRED = 0.2
#: After this many steps at one weight, the point is creeping along a wall. It gains about the
#: weight a step, so the weight is raised.
_PATIENCE, _RAISE = 6, 5.0
#: A step this much shorter than the point ends the method.
_FINISHED = 1e-10
#: Steps that are cut to this share have met a kink, NaN, or noise in the derivatives.
_BLOCKED = 0.005
#: The shares of the way to the boundary at which the model is compared.
_SHARES = 1.01 - np.geomspace(0.01, 0.95, 24)


def price(frame: Frame) -> float:
    """About how many cheap steps Newton's would cost in all; infinite past the dense limit."""
    shapes = [(f.copies, int(f.manifold.dim) // f.copies) for f in frame.factors]
    if not 0 < max(d for _, d in shapes) <= DENSE_LIMIT:
        return math.inf
    return _OVERHEAD + products_needed(shapes) / 2


def entering_step(region: Region, iterate: Iterate) -> Step | None:
    """A short step off the boundary, if there is a boundary."""
    direction = region.inward(iterate.frame, iterate.gradient)
    move, share = Move("newton", iterate, direction, iterate.frame.line(direction)), _INSIDE
    while move.relative_length(share) > _FINISHED:
        if move.change(share) <= iterate.size and (step := move.step(share)):
            return step
        share /= 10
    return None


class Newton:
    """One run of the method, from a point strictly inside.

    Attributes:
        is_spent: Whether further steps would be lost in rounding.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._equations = unknowns, Equations(unknowns)
        self._weight = self._equations.natural_weight(_INSIDE) if unknowns.order else 0.0
        unknowns.weigh(self._weight)
        self._last: tuple[Array, Stride] | None = None
        # Steps at the present weight, and steps in a row that were blocked or gained only noise.
        self._age = self._idle = 0
        # The estimated error of the present point, and the least so far.
        self._error, self._best = math.inf, (math.inf, unknowns.iterate)
        self.is_spent = self._has_strayed = False

    def observe(self, step: Step) -> None:
        if self._last is not None:  # else it is the step in, or the step back
            try:
                self._equations.move(self._unknowns.advance(step.end, *self._last))
            except np.linalg.LinAlgError:
                self._unknowns.iterate, self.is_spent = step.end, True

    def propose(self) -> Move:
        iterate = self._unknowns.iterate
        try:
            if not self.is_spent:
                self._choose_weight()
                self._equations.solve(self._weight)
                return self._unknowns.move(self._equations.solution)
        except np.linalg.LinAlgError:
            self.is_spent = True
        return Move("newton", iterate, 0 * iterate.gradient, lambda t: iterate.point)

    def take(self, move: Move) -> Step | None:
        return (None if self.is_spent else self._search(move)) or self.step_back(move.origin)

    @property
    def is_settled(self) -> bool:
        """Whether, by its own estimate, the method has left the cost nothing to gain."""
        return self._error < _FINISHED * self._unknowns.iterate.size

    def step_back(self, iterate: Iterate) -> Step | None:
        """Noise can spoil the last steps, so the method ends at the best point that it has seen."""
        (least, best), self._last, self.is_spent = self._best, None, True
        self._best = math.inf, best  # there is only one step back
        if best is iterate or least == math.inf or not self._has_strayed:
            return None
        if best.cost > iterate.cost + 1e-9 * iterate.size:
            return None
        self._error = least
        self._unknowns.iterate = best
        return Step("newton", iterate, best, iterate.frame.difference(best.point))

    def _search(self, move: Move) -> Step | None:
        """Go where the model is least, and backtrack if the cost plus the barrier disagrees."""
        unknowns, weight, noise = self._unknowns, self._weight, 4 * move.origin.noise
        finished, gain = move.relative_length() < _FINISHED, self._equations.gain
        quiet = max(noise, 1e-13 * move.origin.sensitivity)
        self._error = abs(gain) + weight * unknowns.order
        vector, share, bent = self._plan(move)
        move, ratios, t = unknowns.move(vector), unknowns.ratios(vector), 1.0
        while move.relative_length(t) > _FINISHED / 1000:
            barrier = weight * (t * unknowns.drift @ vector - np.log1p(t * ratios).sum())
            promise, change = t * move.slope + barrier, move.change(t) + barrier
            if change <= noise + 1e-4 * min(promise, 0) and (step := move.step(t)):
                self._last = t * vector, Stride(t * share, t * bent, weight)
                if t * share >= 0.5 and self._error < self._best[0]:  # a short step belies it
                    self._best = self._error, move.origin
                idle = self._error < quiet or t * share < _BLOCKED
                self._idle = self._idle + 1 if idle else 0
                self._has_strayed = self._best[1] is not move.origin
                self.is_spent = finished or self._idle > 3
                return step
            t *= min(max(-promise / (change - promise) / 2, 0.1), 0.5) if change > promise else 0.5
        self.is_spent = True
        return None

    def _choose_weight(self) -> None:
        unknowns, share = self._unknowns, self._last[1].share if self._last else 0.0
        self._age += 1
        # A barrier that outweighed the cost's own slope would undo the progress so far.
        room = 0 < _RAISE * self._weight * unknowns.order < 2 * unknowns.iterate.sensitivity
        if self._age % _PATIENCE == 0 and room:
            self._weight *= _RAISE
            unknowns.weigh(_RAISE)
        self._equations.factor()
        error = self._weight * unknowns.order
        trusted = share >= 0.5 and unknowns.is_dual_feasible
        if trusted and self._equations.model_gain(self._weight) < _CENTRED * error:
            self._weight, self._age = self._weight / (10 if share > 0.9 else 3), 0

    def _plan(self, move: Move) -> tuple[Array, float, float]:
        """The best move by the model: along Newton's line, or an arc that bends with the wall."""
        unknowns, equations, weight = self._unknowns, self._equations, self._weight
        first, image, frame = equations.solution, equations.image, move.origin.frame
        parts = zip(frame.factors, frame.split(move.direction), strict=True)
        turns = [f.norm(v) / f.copies**0.5 for f, v in parts if not f.has_chords]
        most = LONGEST / float(np.max([LONGEST, *turns]))
        ratios = unknowns.ratios(first)
        if ratios.min(initial=0) > -0.5:
            return most * first, most, 0.0

        # Going as far as it may would leave the point against the wall, and later steps short.
        gradient = unknowns.pull(move.origin.gradient) + weight * unknowns.drift
        shares, bend = _SHARES * min(longest(ratios), most), max(float(first @ image), 0.0)
        barriers = -np.log1p(np.outer(shares, ratios)).sum(axis=1)
        values = shares * (gradient @ first) + shares**2 * bend / 2 + weight * barriers
        least = values.min()
        whole = shares[0] == 1 and values[0] < 0.7 * least
        share = 1.0 if whole else float(shares[values.argmin()])
        best = share * first, share, 0.0

        second, stiffness = equations.correction(weight)
        s = most
        while s >= share / 2:
            vector = s * first + s**2 * second
            if longest(ratios := unknowns.ratios(vector)) == 1:
                square = max(s**2 * bend + 2 * s**3 * float(second @ image) + s**4 * stiffness, 0.0)
                value = gradient @ vector + square / 2 - weight * np.log1p(ratios).sum()
                if value < least:
                    best, least = (vector, s, s**2), value
                elif best[2]:
                    break
            s = min(0.7 * s, 30 * share)
        return best
