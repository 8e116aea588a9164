"""Mehrotra's predictor and corrector. docs/method.md gives the method in words."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.frame import Curve, Frame, Vector
from ..geometry.matrices import Array, inner
from .block import Block
from .dense import join, split
from .equations import Direction, Equations, Hessian

#: A step uses this share of the way to the boundary, and up to the second more if it is long.
_INSIDE, _BOLDER = 0.9, 0.09
#: The most that a step lowers the weight by; and for a linear cost, whose model is exact.
_FALL, _LINEAR_FALL = 50.0, 1000.0
#: The duals are raised by this factor if their imbalance is as many times the barrier's own error;
#: or if it is the second share of that, and the boundary has cut two steps to the third.
_RAISE, _UNBALANCED, _SHORT = 10.0, 0.3, 0.5
#: A weight within this factor of the lowest that is wanted has arrived.
_CLOSE = 3.0
#: Each product of a slack and its dual is kept within this factor of the weight.
_CENTRED = 100.0
#: Conjugate gradients stop at this share of the squared residual, and never go below the second.
_FORCING, _EXACT = 1e-2, 1e-12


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
    """

    def __init__(self, blocks: Sequence[Block], weight: float | None = None) -> None:
        """By default the first weight suits the cost."""
        self.blocks, self._equations = blocks, Equations(blocks)
        self._cones = [cone for block in blocks for cone in block.cones]
        self.order = sum(cone.values.size for cone in self._cones)
        self._is_weighed, self.error = weight is not None or not self.order, np.inf
        self._short = 0  # steps in a row that the boundary has cut short
        self._weigh(weight or 1.0)

    @property
    def weight(self) -> float:
        """The mean product of a slack and its dual."""
        return sum(inner(cone.values, cone.values) for cone in self._cones) / (self.order or 1)

    def plan(
        self,
        gradients: Sequence[Vector],
        hessian: Hessian | None,
        least: Callable[[], float] = float,
    ) -> Plan:
        """The next move towards the least cost.

        Args:
            least: Gives the weight that is low enough. Moves then seek the centre, and exactly.
        """
        equations, pairs = self._equations, list(zip(self.blocks, gradients, strict=True))
        slope = sum(block.frame.sensitivity(gradient) for block, gradient in pairs)
        if not self._is_weighed:
            self._weigh((slope or 1.0) / self.order)
        equations.prepare(gradients, hessian, self.weight)
        self._read_blocks()
        if not self._is_weighed:
            self._choose_weight(gradients, 1 if hessian is None else 2)
        # While the duals are far from balancing the gradient, a low weight would pin the point to
        # a wall, along which it could only creep.
        imbalance = self._imbalance(gradients)
        excess = imbalance / (self.order * self.weight or np.inf)
        if excess > _RAISE or (excess > _UNBALANCED and self._short > 1):
            self._weigh(max(excess**0.5, _RAISE))
            self._short = 0
            self._factor()
            imbalance = self._imbalance(gradients)
        weight, downhill = self.weight, self._downhill(gradients)
        forcing = _EXACT if hessian is None else _FORCING
        if not self.order:
            direction = equations.solve(equations.begin(downhill), lambda first: forcing * first)
            self.error = abs(float(downhill @ direction.move))
            return self._finish(direction, 0.0, [])

        # The predictor aims at the answer itself. How far it gets sets the corrector's aim.
        downhill -= weight * self._drift
        predictor, floor, aim = equations.begin(downhill), least(), weight
        is_last = hessian is not None and weight < _CLOSE * floor
        if not is_last:
            predictor = equations.solve(predictor, lambda first: forcing * first)
            changes = self._predicted(predictor.move)
            left, reach = self._progress(*changes)
            aim *= max(left**2, 1 / (_FALL if hessian else _LINEAR_FALL))
        aim = max(
            aim,
            min(floor, weight),
            min(imbalance / self.order, (weight * imbalance / self.order) ** 0.5) / 3,
        )
        self.error = self.order * weight + imbalance

        def goal(first: float) -> float:
            # The gap bound is of first order in what is left of the gradient.
            last = (self.order * aim) ** 2 / (slope or 1.0) / 100 if is_last else np.inf
            return max(min(forcing * first, aim, last), _EXACT * first)

        centres, drift = self._centres(aim), (weight - aim) * self._drift
        plans = []
        for share in (0.0,) if is_last else (1.0, 0.0):
            aims = centres
            if share:
                rows = zip(self._cones, centres, *changes, strict=True)
                aims = [centre - cone.second_order(s, z) for cone, centre, s, z in rows]
            residual = predictor.residual + self._gather(aims) + drift
            plan = self._finish(
                equations.solve(predictor._replace(residual=residual), goal), aim, aims
            )
            moves = equations.each(plan.move)
            change = sum(inner(b.pull(g), v) for (b, v), g in zip(moves, gradients, strict=True))
            if hessian is None or change + plan.barrier_slope < 0 or not share:
                plans.append(plan)
                if is_last or plan.longest() > _SHORT * reach:
                    break
        plan = max(plans, key=Plan.longest)
        if floor and aim < _FALL * floor:
            equations.forgive()
        return plan._replace(is_last=weight < _CLOSE * floor)

    def plan_to_enter(self, gradients: Sequence[Vector]) -> Plan:
        """The next move towards the rows, from a point that misses them. The weight stays."""
        equations, weight = self._equations, self.weight
        equations.prepare(gradients, None, weight)
        self._read_blocks()
        aims = self._centres(weight)
        guess = equations.begin(self._downhill(gradients) + self._gather(aims), self._residual)
        return self._finish(equations.solve(guess, lambda first: _EXACT * first), weight, aims)

    def bias(self) -> list[Vector]:
        """About how far the barrier holds the point from the answer. For use within ``plan``."""
        move = self._equations.model(self._gather(self._centres(self.weight)), None).move
        return [block.lift(part) for block, part in self._equations.each(move)]

    def lift(self, plan: Plan) -> list[Vector]:
        return [block.lift(part) for block, part in self._equations.each(plan.move)]

    def curves(self, plan: Plan) -> list[Curve]:
        return [block.curve(part) for block, part in self._equations.each(plan.move)]

    def advance(self, frames: Sequence[Frame], plan: Plan, t: float) -> None:
        """Go to the frames that this share of a plan has led to. Duals go as far as they may."""
        share = _longest(self._ratios(plan.duals), 1.0)
        self._short = self._short + 1 if min(share, plan.longest()) < _SHORT else 0
        slacks, duals = [t * s for s in plan.slacks], [share * z for z in plan.duals]
        weight = self._mean_product(slacks, duals)
        for cone, slack, dual in zip(self._cones, slacks, duals, strict=True):
            cone.advance(slack, dual, weight / _CENTRED)
        changes = split(
            share * plan.multipliers, [block.multipliers.shape for block in self.blocks]
        )
        moves = self._equations.each(t * plan.move)
        for (block, move), frame, change in zip(moves, frames, changes, strict=True):
            block.multipliers = block.multipliers + change
            block.advance(frame, move)

    def _choose_weight(self, gradients: Sequence[Vector], rounds: int) -> None:
        """Seek the weight at which the barrier's own error is what a Newton step would gain."""
        for _ in range(rounds):
            gain = self._equations.model(self._downhill(gradients), None).square
            self._weigh(max((gain / self.weight / self.order) ** 0.5, 1e-6))
            self._factor()
        self._is_weighed = True

    def _imbalance(self, gradients: Sequence[Vector]) -> float:
        """What the model would gain from the part of the gradient that the duals leave over."""
        pushes = self._gather(self._centres(1.0, 1)) - self.weight * self._drift
        return self._equations.model(self._downhill(gradients) + pushes, None).square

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

    def _downhill(self, gradients: Sequence[Vector]) -> Array:
        pairs = zip(self.blocks, gradients, strict=True)
        return -join(
            [b.pull(g) + (b.push(b.multipliers) if b.multipliers.size else 0) for b, g in pairs]
        )

    def _factor(self) -> None:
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
