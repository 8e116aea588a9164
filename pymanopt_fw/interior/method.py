"""Mehrotra's predictor and corrector. docs/method.md gives the method in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.frame import Curve, Frame, Vector
from ..geometry.matrices import Array, inner
from .block import Block, Hessian
from .dense import join, split
from .equations import Direction, Equations

#: A step goes this share of the way to the boundary.
_INSIDE = 0.9
#: A step that is nearly whole may go _INSIDE + _BOLDER of the way.
_BOLDER = 0.09
#: The most that a step lowers the weight by; and for a linear cost, whose model is exact.
_FALL, _LINEAR_FALL = 50.0, 1000.0
#: The imbalance is what the model would gain from the dual residual. If it is this many times
#: weight times order, the duals are raised, at least by this factor.
_RAISE = 10.0
#: After two short steps in a row, they are raised at this ratio already.
_UNBALANCED = 0.3
#: A step is short if the boundary cuts it to this share.
_SHORT = 0.5
#: A weight within this factor of the lowest that is wanted has arrived.
_CLOSE = 3.0
#: Conjugate gradients stop at this share of the squared residual.
_FORCING = 1e-2
#: For a linear cost they go on to this share, and no system is solved further.
_EXACT = 1e-12


class Plan(NamedTuple):
    """Newton's move for the point and for the duals. Changes are listed cone by cone."""

    move: Array
    multipliers: Array
    slacks: list[Array]
    duals: list[Array]
    #: The weight that it aims at, and the shares by which it changes the slacks.
    weight: float
    ratios: Array
    #: The slope along it of the drift, times the weight.
    drift: float
    #: Whether the weight was low enough already.
    is_last: bool = False

    def longest(self, most: float = 1.0) -> float:
        return _longest(self.ratios, most)

    def barrier(self, t: float) -> float:
        """What a step of this length adds to the weighted barrier."""
        return t * self.drift - self.weight * float(np.log1p(t * self.ratios).sum())

    @property
    def barrier_slope(self) -> float:
        return self.drift - self.weight * float(self.ratios.sum())


class Interior:
    """One run of the method, on the product of some blocks.

    Attributes:
        order: The number of inequalities, a matrix counting as its size.
        error: About how far the cost is above its least, by the last plan.
        imbalance: The part of that which is not the barrier's.
    """

    def __init__(self, blocks: Sequence[Block], weight: float | None = None) -> None:
        """By default the first weight suits the cost."""
        self.blocks, self._equations = blocks, Equations(blocks)
        self._cones = [cone for block in blocks for cone in block.cones]
        self.order = sum(cone.values.size for cone in self._cones)
        self._is_weighed, self.error = weight is not None or not self.order, np.inf
        self.imbalance, self._trust = (
            0.0,
            1.0,
        )  # the share of the last step that the cost's own search allowed
        self._short = 0  # steps in a row that the boundary has cut short
        self._weigh(weight or 1.0)

    @property
    def weight(self) -> float:
        """The mean product of a slack and its dual."""
        return sum(inner(cone.values, cone.values) for cone in self._cones) / (self.order or 1)

    @property
    def is_convex(self) -> bool:
        """Whether the cost has been so along every direction that was tried."""
        return self._equations.is_convex

    @property
    def gap(self) -> float:
        """The error that the barrier leaves in the cost, at its centre."""
        return self.order * self.weight

    def prepare(
        self, gradients: Sequence[Vector], hessian: Hessian | None, scale: float = 1.0
    ) -> None:
        """Set up Newton's equations at the blocks' point. A linear cost has no Hessian.

        Args:
            scale: About the size of the cost and of its changes.
        """
        for block in self.blocks:
            block.scale = scale
        self._gradients, self._is_linear = gradients, hessian is None
        pairs = zip(self.blocks, gradients, strict=True)
        self._slope = sum(block.frame.sensitivity(gradient) for block, gradient in pairs) or 1.0
        if not self._is_weighed:
            self._weigh(self._slope / self.order)
        self._equations.prepare(gradients, hessian, self.weight)
        self._read_blocks()
        # The first weight is that at which the barrier's own error is what a step would gain.
        for _ in range(0 if self._is_weighed else 2 - self._is_linear):
            gain = self._equations.model(self._downhill(), None).square
            self._reweigh(max((gain / self.weight / self.order) ** 0.5, 1e-6))
        self._is_weighed = True

    def plan(self, least: float = 0.0, outlook: float = 0.0) -> Plan:
        """The next move towards the least cost. At the ``least`` weight, it seeks the centre.

        The barrier's error is kept above ``outlook``, which the cost is expected to fall yet. In a
        valley that follows a curved edge, a step is only as long as the root of the slack.
        """
        equations, forcing = self._equations, _EXACT if self._is_linear else _FORCING
        if not self.order:
            downhill = self._downhill()
            direction = equations.solve(equations.begin(downhill), lambda first: forcing * first)
            self.error = self.imbalance = abs(float(downhill @ direction.move))
            return self._finish(direction, 0.0, [])
        if (floor := outlook / self.order) > 2 * self.weight:
            self._reweigh(floor / self.weight)
        imbalance, weight = self._balance(), self.weight
        self.error, is_last = self.order * weight + imbalance, max(weight, floor) < _CLOSE * least
        self.imbalance, share = imbalance, self._trust * imbalance / self.order
        lowest = max(floor, min(least, weight), min(share, (weight * share) ** 0.5) / 3)
        guess = equations.begin(self._downhill() - weight * self._drift)
        if is_last and not self._is_linear:
            # The gap bound is of first order in what is left of the gradient.
            aim = max(weight, lowest)
            scale = max(self._slope, *(block.scale for block in self.blocks))
            enough = (self.order * aim) ** 2 / scale / 100
            plan = self._corrected(guess, aim, self._centres(aim), enough)
        else:
            plan = self._mehrotra(equations.solve(guess, lambda first: forcing * first), lowest)
        if plan.weight < _FALL * least:
            equations.keep_model()
        return plan._replace(is_last=is_last)

    def plan_to_enter(self) -> Plan:
        """The next move towards the rows, from a point that misses them. The weight stays."""
        equations, aims = self._equations, self._centres(self.weight)
        guess = equations.begin(self._downhill() + self._gather(aims), self._residual)
        return self._finish(equations.solve(guess, lambda first: _EXACT * first), self.weight, aims)

    def estimate_multipliers(self, gradients: Sequence[Vector]) -> Array:
        """Those of the rows that best balance a gradient, weighing each direction by its slack."""
        self.prepare(gradients, None)
        return self._equations.model(self._downhill(), None).multipliers

    def remainder(self) -> list[Vector]:
        """About the move to the answer, from which the barrier holds the point."""
        move = -self._equations.model(self._gather(self._centres(self.weight)), None).move
        return [block.lift(part) for block, part in self._equations.each(move)]

    def lift(self, plan: Plan) -> list[Vector]:
        return [block.lift(part) for block, part in self._equations.each(plan.move)]

    def curves(self, plan: Plan) -> list[Curve]:
        return [block.curve(part) for block, part in self._equations.each(plan.move)]

    def advance(self, frames: Sequence[Frame], plan: Plan, t: float) -> None:
        """Go to the frames that this share of a plan has led to. Duals go as far as they may."""
        share, self._trust = _longest(self._ratios(plan.duals), 1.0), min(t / plan.longest(), 1.0)
        self._short = self._short + 1 if min(share, plan.longest()) < _SHORT else 0
        slacks, duals = [t * s for s in plan.slacks], [share * z for z in plan.duals]
        for cone, slack, dual in zip(self._cones, slacks, duals, strict=True):
            cone.advance(slack, dual)
        changes = split(
            share * plan.multipliers, [block.multipliers.shape for block in self.blocks]
        )
        moves = self._equations.each(t * plan.move)
        for (block, move), frame, change in zip(moves, frames, changes, strict=True):
            block.multipliers = block.multipliers + change
            block.advance(frame, move)

    def _balance(self) -> float:
        """What the model would gain from the part of the gradient that the duals leave over.

        While that is large, a low weight would pin the point to a wall, along which it could only
        creep. So the duals are raised, unless the cost has just shown that the model overstates.
        """

        def imbalance() -> float:
            pushes = self._gather(self._centres(1.0, 1)) - self.weight * self._drift
            return self._equations.model(self._downhill() + pushes, None).square

        excess = (gain := imbalance()) / (self.order * self.weight)
        is_due = excess > _RAISE or (excess > _UNBALANCED and self._short > 1)
        if is_due and self._trust > _SHORT:
            self._reweigh(max(excess**0.5, _RAISE))
            self._short, gain = 0, imbalance()
        return gain

    def _mehrotra(self, predictor: Direction, lowest: float) -> Plan:
        """The predictor aims at the answer itself. How far it gets sets the corrector's aim."""
        slacks, duals = self._predicted(predictor.move)
        left, reach = self._progress(slacks, duals)
        fall = _LINEAR_FALL if self._is_linear else _FALL
        aim = max(self.weight * max(left**2, 1 / fall), lowest)
        centres = self._centres(aim)
        rows = zip(self._cones, centres, slacks, duals, strict=True)
        plan = self._corrected(
            predictor, aim, [c - cone.second_order(s, z) for cone, c, s, z in rows]
        )
        # From a poor predictor, the second-order term can turn the move uphill, or into a wall.
        descends = self._is_linear or self._cost_slope(plan) + plan.barrier_slope < 0
        if descends and plan.longest() > _SHORT * reach:
            return plan
        plain = self._corrected(predictor, aim, centres)
        return max(plan, plain, key=Plan.longest) if descends else plain

    def _corrected(
        self, guess: Direction, weight: float, aims: list[Array], enough: float = np.inf
    ) -> Plan:
        """From a guess at the predictor, the move that aims at these scaled duals."""
        forcing = _EXACT if self._is_linear else _FORCING
        residual = guess.residual + self._gather(aims) + (self.weight - weight) * self._drift
        direction = self._equations.solve(
            guess._replace(residual=residual),
            lambda first: max(min(forcing * first, weight, enough), _EXACT * first),
        )
        return self._finish(direction, weight, aims)

    def _cost_slope(self, plan: Plan) -> float:
        pairs = zip(self._equations.each(plan.move), self._gradients, strict=True)
        return sum(inner(block.pull(gradient), move) for (block, move), gradient in pairs)

    def _finish(self, direction: Direction, weight: float, aims: list[Array]) -> Plan:
        move, multipliers, _ = direction
        for _ in range(2 if multipliers.size else 0):  # mend what rounding has done to the rows
            made = join([block.apply(part) for block, part in self._equations.each(move)])
            if not (np.abs(self._residual - made) > self._rounding).any():
                break
            mend = self._equations.model(0 * move, self._residual - made)
            move, multipliers = move + mend.move, multipliers + mend.multipliers
        slacks = self._changes(move)
        rows = zip(self._cones, aims or self._centres(0.0), slacks, strict=True)
        duals = [aim - cone.diagonal(cone.values) - slack for cone, aim, slack in rows]
        drift = weight * float(self._drift @ move)
        return Plan(move, multipliers, slacks, duals, weight, self._ratios(slacks), drift)

    def _predicted(self, move: Array) -> tuple[list[Array], list[Array]]:
        slacks = self._changes(move)
        pairs = zip(self._cones, slacks, strict=True)
        return slacks, [-cone.diagonal(cone.values) - slack for cone, slack in pairs]

    def _progress(self, slacks: list[Array], duals: list[Array]) -> tuple[float, float]:
        """If the predictor goes to the boundary: the share of the weight left, and of it taken."""
        ratios = self._ratios(slacks)  # those of the duals are -1 less these
        primal, dual = (1 / max(-r.min(), 1.0) for r in (ratios, -1 - ratios))
        left = self._mean_product([primal * s for s in slacks], [dual * z for z in duals])
        return min(max(left / self.weight, 0.0), 1.0), (primal * dual) ** 0.5

    def _mean_product(self, slacks: list[Array], duals: list[Array]) -> float:
        rows = zip(self._centres(1.0, 1), slacks, duals, strict=True)
        return sum(inner(here + s, here + z) for here, s, z in rows) / (self.order or 1)

    def _centres(self, weight: float, power: int = -1) -> list[Array]:
        return [cone.diagonal(weight * cone.values**power) for cone in self._cones]

    def _downhill(self) -> Array:
        pairs = zip(self.blocks, self._gradients, strict=True)
        return -join(
            [b.pull(g) + (b.push(b.multipliers) if b.multipliers.size else 0) for b, g in pairs]
        )

    def _reweigh(self, factor: float) -> None:
        self._weigh(factor)
        self._equations.factor(self.weight)
        self._read_blocks()

    def _read_blocks(self) -> None:
        self._drift = join([np.broadcast_to(block.drift(), block.shape) for block in self.blocks])
        residuals = zip(*(block.residual() for block in self.blocks), strict=True)
        self._residual, self._rounding = map(join, residuals)

    def _changes(self, move: Array) -> list[Array]:
        return [each for block, part in self._equations.each(move) for each in block.changes(part)]

    def _gather(self, changes: list[Array]) -> Array:
        rest = iter(changes)
        return join([block.gather([next(rest) for _ in block.cones]) for block in self.blocks])

    def _ratios(self, changes: list[Array]) -> Array:
        pairs = zip(self._cones, changes, strict=True)
        return join([np.zeros(0), *(cone.ratios(change) for cone, change in pairs)])

    def _weigh(self, factor: float) -> None:
        for cone in self._cones:
            cone.weigh(factor)


def _longest(ratios: Array, most: float) -> float:
    """The longest step, given the shares by which a whole one changes each slack."""
    fall = -float(ratios.min(initial=0))
    return min((_INSIDE + _BOLDER / max(fall, 1.0)) / fall, most) if fall > 0 else most
