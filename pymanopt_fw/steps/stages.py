"""Steps that are each a stage of L-BFGS on plain arrays: a matrix's factor, or a box's entries.

Between stages the oracle adds what a factor lacks, so this is Frank-Wolfe's fully corrective form.
"""

import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from ..geometry.frame import Frame, ScaledFrame, Vector, fixed_rng
from ..geometry.manifolds import is_a
from ..geometry.matrices import Array, inner
from ..geometry.positive import PositiveFrame
from ..interior.block import Fit, fit_together
from ..oracles.region import Region
from ..problems.iterates import Iterate, Step
from .factor import FactorPart, LinearFactorPart
from .lbfgs import lbfgs
from .state import Goal, State, Steps

#: With no more unknowns than this in a copy, Newton's dense model takes fewer calls.
_FEW_UNKNOWNS = 150
#: The steps of the first stage. They double, up to a most that depends on what a new stage costs.
_FIRST, _MOST, _MOST_IF_CHEAP = 5, 80, 160
#: Until the tolerance has refused a point, the error aims at this share of the run's aim.
_AIM, _LINEAR_AIM = 0.2, 0.01
#: A run of Newton steps costs about this many calls, times the root of n over the rank.
_PRICE = 500
#: While each step leaves less than this share of the error, the model needs no new fit.
_FAST = 0.8
#: Nor does it once a stage gains less than this many times the aim: the Hessian is then as it was.
_MOVING = 1e3
#: A box's lengths are measured again after a stage that gains this share of the cost.
_RESIZED = 0.1
#: Stages have stalled once so many in a row have set no new least error.
_PATIENCE = 6
#: They lower their aim at most so often, when the tolerance refuses a point that met it.
_REFUSALS = 4
#: A cost that has fallen by this many times its first size is left to steps that can tell why.
_RUNAWAY = 1e8


def has_stages(region: Region, iterate: Iterate) -> bool:
    objective, parts = iterate.objective, region.parts
    sizes = (part.manifold.dim / (part.manifold._k if part.factor else 1) for part in parts)
    if max(sizes) <= _FEW_UNKNOWNS or not objective.is_euclidean:
        return False
    if objective.is_linear:  # with no rows its least is at the floor, or there is none
        return all(part.factor and len(part.factor.limits) for part in parts)
    return all(part.factor or (part.limits and is_a(part.manifold, Euclidean)) for part in parts)


def stage_steps(iterate: Iterate, region: Region, goal: Goal) -> Steps:
    try:
        cause = yield from _stages(iterate, region, goal)
    except np.linalg.LinAlgError as error:
        cause = f"their linear algebra failed ({str(error).rstrip('.')})"
    iterate.objective.notes.append(f"Stages of L-BFGS gave up: {cause}.")


def _stages(iterate: Iterate, region: Region, goal: Goal) -> Generator[State, None, str]:
    """Returns why there is no further step."""
    objective, stage = iterate.objective, _Stage(iterate, region)
    lowest, steps, history = (
        iterate.cost - _RUNAWAY * iterate.size,
        _MOST if stage.is_linear else _FIRST,
        list[tuple[int, float]](),
    )
    share = _LINEAR_AIM if stage.is_linear else _AIM
    most = math.inf if stage.has_factors else goal.allowed_error(iterate)
    error = stage.begin(iterate, aim := min(share * goal.aim(iterate.size), most), refits=True)
    refits, refusals = True, 0
    while True:
        end = Iterate.trial(objective, stage.take(steps), iterate.frame)
        if not (end and lowest < end.cost < math.inf):
            return "the cost is not finite, or falls without end"
        gain = iterate.cost - end.cost
        if not stage.has_factors:
            end = goal.rescaled(end) if gain > _RESIZED * abs(end.cost) else end
            most = min(most * 1e4, goal.allowed_error(end))
        aim = min(share * goal.aim(end.cost), most) or aim
        before, error = error, stage.begin(end, aim, refits and gain > _MOVING * aim)
        refits = error > before * _FAST**steps
        if not error < math.inf or objective.is_linear != stage.is_linear:
            return "the gradient is not finite, or the cost is not linear after all"
        history.append((stage.calls, min([error, *(least for _, least in history[-1:])])))
        price = _PRICE * stage.thinness**0.5
        is_slow = _is_slow(history, aim, price, price / (2 if stage.has_factors else 12))
        is_shown = error <= aim or is_slow or not stage.has_factors
        step = Step("factor" if stage.has_factors else "quasi-newton", iterate, end)
        yield State(
            end,
            step,
            may_be_optimal=error <= aim or is_slow,
            error=error,
            is_vouched=not is_shown,
            ranks=stage.ranks if error <= aim else None,
            is_rough=stage.has_boxes,
        )
        if is_slow or (refusals := refusals + (error <= aim)) > _REFUSALS:
            return "Newton steps promise to be cheaper"
        if error <= aim:  # and yet the run goes on
            aim = most = min(error, goal.allowed_error(end)) / (10 if stage.has_factors else 1e3)
            stage.begin(end, aim)
        iterate, steps = end, min(2 * steps, _MOST_IF_CHEAP if stage.is_cheap else _MOST)


def _is_slow(history: Sequence[tuple[int, float]], aim: float, price: float, trial: float) -> bool:
    """Whether the calls that are left, at the rate of their later half, cost more than the price.

    That is asked only after a trial, which is long for a factor: the error rests as ranks settle.
    """
    calls, error = history[-1]
    if len(history) > _PATIENCE and error >= history[-1 - _PATIENCE][1]:
        return True
    if calls < trial or error <= aim:
        return False
    earlier, before = [history[0], *(each for each in history if each[0] <= calls / 2)][-1]
    return math.log(error / aim) * (calls - earlier) > price * math.log(before / error)


class _Stage:
    """The cost as a function of one array, which holds the unknowns of every part."""

    def __init__(self, iterate: Iterate, region: Region) -> None:
        self._objective, self._region = iterate.objective, region
        self.is_linear, self.calls = iterate.objective.is_linear, 0
        self._parts: list[FactorPart | _BoxPart] = []
        for part, frame, gradient in region.each(iterate.frame, iterate.given):
            if part.factor and isinstance(frame, PositiveFrame):
                kind = LinearFactorPart if self.is_linear else FactorPart
                self._parts.append(kind(frame, part.factor, gradient))
            elif part.limits:
                self._parts.append(_BoxPart(frame, part.limits))
        self.has_factors = any(isinstance(part, FactorPart) for part in self._parts)
        self.has_boxes = any(isinstance(part, _BoxPart) for part in self._parts)
        self.is_cheap = self.is_linear or not self.has_factors

    @property
    def thinness(self) -> float:
        return min(part.thinness for part in self._parts)

    @property
    def ranks(self) -> list[Array | None]:
        return [part.rank for part in self._parts]

    def begin(self, iterate: Iterate, aim: float, refits: bool = False) -> float:
        """Prepare the next stage, and return about how far the cost is above its least."""
        frames, gradients = self._region.frames(iterate.frame), self._region.split(iterate.given)
        for part, frame in zip(self._parts, frames, strict=True):
            part.arrive(frame)
        rows = list(zip(self._parts, gradients, strict=True))
        if not self.is_linear and refits:
            self._points = self._region.split(iterate.point)
            with suppress(np.linalg.LinAlgError):  # the last model will do
                fit_together([part.fit(g) for part, g in rows], self._product, gradients)
        self._unknowns = [part.begin(g, aim / len(rows)) for part, g in rows]
        return max(part.error for part in self._parts) * len(rows)

    def take(self, steps: int) -> Vector:
        parts, sizes, limits = self._parts, [len(each) for each in self._unknowns], None
        self._edges = np.cumsum(sizes)[:-1]
        if any(part.limits for part in parts):
            free = [np.full((2, size), [[-np.inf], [np.inf]]) for size in sizes]
            low, high = np.hstack([p.limits or f for p, f in zip(parts, free, strict=True)])
            limits = low, high
        for part in parts:
            part.prepare()
        x, enough = np.concatenate(self._unknowns), min(part.enough for part in parts)
        self._move(lbfgs(self._evaluate, x, self._evaluate(x), limits, steps, enough))
        return self._region.join([part.point() for part in parts])

    def _move(self, x: Array) -> None:
        for part, own in zip(
            self._parts, np.split(x, self._edges) if self._edges.size else [x], strict=True
        ):
            part.move(own)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        self.calls += 1
        self._move(x)
        cost = 0.0
        gradients: Sequence[Any] = [None] * len(self._parts)
        try:
            if not self.is_linear:
                point = self._region.join([part.point() for part in self._parts])
                cost = self._objective.cost(point, expects_gradient=True)
                gradients = self._region.split(self._objective.given_gradient(point, cost))
        except (ArithmeticError, ValueError):  # a trial point can be singular to the user's code
            return math.inf, 0 * x
        values, slopes = zip(
            *(p.slope(g) for p, g in zip(self._parts, gradients, strict=True)), strict=True
        )
        cost, slope = cost + sum(values), np.concatenate(slopes)
        return (cost, slope) if math.isfinite(cost + slope.sum()) else (math.inf, 0 * x)

    def _product(self, vectors: Sequence[Vector]) -> Sequence[Vector]:
        """The Hessian's, by a central difference. The parts make their probes short."""
        middles = [x + part.cushion for x, part in zip(self._points, self._parts, strict=True)]
        ends = ([x + sign * v for x, v in zip(middles, vectors, strict=True)] for sign in (1, -1))
        try:
            after, before = (self._objective.given_gradient(self._region.join(x)) for x in ends)
        except (ArithmeticError, ValueError) as error:
            raise np.linalg.LinAlgError from error
        return self._region.split((after - before) * 0.5)


class _BoxPart:
    """The unknowns are the moves of a box's entries, in units in which the curvature is about 1."""

    #: Interior steps on a large box take four times the calls that they do on a matrix.
    thinness, cushion, rank = 16.0, 0.0, None

    def __init__(self, frame: Frame, limits: tuple[Array, Array]) -> None:
        self._lower, self._upper = limits
        self._curvature: Array | float = 0.0

    def arrive(self, frame: Frame) -> None:
        assert isinstance(frame, ScaledFrame)
        self._frame = frame

    def fit(self, gradient: Array) -> Fit:
        frame, t = self._frame, 8 * self._frame.rounding_error**0.5
        rng, bends = fixed_rng("probe"), []
        for _ in range(2):
            probe = np.sign(frame.random_vector(rng))
            bends.append(frame.from_euclidean((yield frame.tangent(t * probe))) * probe / t)
        # If both probes show the same diagonal, the entries hardly interact, and each has its own.
        sizes = np.maximum(*np.abs(bends))
        is_separable = np.mean(np.abs(bends[0] - bends[1]) <= sizes / 10) > 0.8
        self._curvature = sizes if is_separable else frame.norm(bends[0]) / frame.unit

    def begin(self, gradient: Array, aim: float) -> Array:
        frame, x = self._frame, self._frame.point
        is_held = ((x <= self._lower) & (gradient > 0)) | ((x >= self._upper) & (gradient < 0))
        slopes = frame.from_euclidean(gradient * ~is_held)
        steepest = np.abs(slopes) if np.ndim(self._curvature) else np.abs(slopes).max()
        curvature = np.maximum(self._curvature, steepest)
        curvature = np.where(curvature > 0, curvature, curvature.max() or 1.0)
        self._units = frame.lengths / curvature**0.5
        self.error, self.enough = inner(slopes, slopes / curvature), aim / 4
        self.limits = tuple(
            ((side - x) / self._units).ravel() for side in (self._lower, self._upper)
        )
        return np.zeros(x.size)

    def prepare(self) -> None:
        pass

    def move(self, unknowns: Array) -> None:
        self._moves = unknowns

    def point(self) -> Array:
        x, moves = self._frame.point, self._moves
        point = np.clip(x + self._units * moves.reshape(x.shape), self._lower, self._upper)
        np.copyto(point, self._lower, where=(moves <= self.limits[0]).reshape(x.shape))
        np.copyto(point, self._upper, where=(moves >= self.limits[1]).reshape(x.shape))
        return point

    def slope(self, gradient: Array) -> tuple[float, Array]:
        return 0.0, (gradient * self._units).ravel()
