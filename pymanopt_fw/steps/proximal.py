"""Proximal Newton steps, for sets that can minimise a quadratic model plus their own penalty.

Lee, Sun and Saunders, Proximal Newton-type methods for minimizing composite functions. In a
product such factors take turns, and first-order steps then settle the others.
"""

import copy
import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..geometry.matrices import EPS, Array
from ..inputs.clock import check_time
from ..oracles.region import Region
from ..oracles.set import FAR, Model
from ..problems.iterates import Iterate, Move, Step
from .curvature import Curvature
from .first_order import first_order_steps
from .group import Group, Reduced
from .state import Goal, Stall, State, Steps, follow

#: A model's misfit is |actual - predicted change| / |predicted change|. Below _EXACT the cost is
#: quadratic, and below _CLOSE the new gradient can judge what is left.
_EXACT, _CLOSE = 1e-7, 0.1
#: The steps end after _PATIENCE in a row that neither gain nor halve the error, or after _ADAPTING
#: if the damping or the trust region is still changing.
_PATIENCE, _ADAPTING = 3, 30
#: Unless the model is exact, a step keeps this share of each eigenvalue, and of a positive entry.
_KEPT = 0.01
#: The shares of a step that are tried, in turn, for as long as the cost falls.
_SHARES = (1.0, 0.99, 0.9, 0.7, *(0.5**k for k in range(1, 100)))
#: If the search cuts a step to less than _CUT of itself, the next Hessian is multiplied to match.
#: Each good step divides that damping by _EASING.
_CUT, _EASING = 0.01, 10.0
#: Errors that fall at the rate r leave error / (1 - r) to gain. This caps r, which noise takes to
#: 1.
_SLOWEST = 0.999
#: The most steps that the other factors take in a turn.
_OTHER_STEPS = 200


def proximal_steps(iterate: Iterate, region: Region, goal: Goal) -> Steps:
    """They aim at an error that is lost in rounding, which no constant in the cost can hide."""
    parts, start = region.parts, iterate
    players = [
        _Player(Group(region, i, part.models)) for i, part in enumerate(parts) if part.models
    ]
    has_others = len(players) < len(parts)
    least, idle, end = math.inf, 0.0, _settled(iterate, region, goal)[0] if has_others else iterate
    last = math.inf
    while idle < 1:
        turns = []
        for player in players:
            turns.append(player.turn(end, goal))
            end = turns[-1].end
        end, error = _settled(end, region, goal) if has_others else (end, 0.0)
        error += sum(turn.error for turn in turns)
        # Turns, and curvature that the model has reflected, leave a geometric series of gains.
        rate = error / last if error < min(last, 2 * (iterate.cost - end.cost)) else 0.0
        last, error = error if error < math.inf else last, error / (1 - min(rate, _SLOWEST))
        aim = _aim(end, goal) + sum(turn.resolution for turn in turns)
        if iterate is start and start.cost - end.cost <= _EASING * aim:
            aim *= _EASING  # so that an earlier answer passes, whatever the solver's last digits
        if error <= FAR * aim:
            for player in players:
                player.group.models.settle(*player.group.view(end), error)
        step = Step("newton", iterate, end)
        is_still, is_adapting = end is iterate, any(turn.is_adapting for turn in turns)
        yield State(end, None if is_still else step, error <= aim, None, error)
        if is_still and not is_adapting:
            return
        has_gained = iterate.cost - end.cost > aim
        idle += 1 / (_ADAPTING if is_adapting else _PATIENCE)
        idle = 0 if has_gained or error < least / 2 else idle
        least, iterate = error if has_gained else min(least, error), end


def _aim(iterate: Iterate, goal: Goal) -> float:
    """The rounding of the way from the start excuses only an exact fit."""
    noise, cost = goal.noise(iterate), abs(iterate.cost)
    return noise if cost < FAR * noise else min(noise, FAR * (EPS * cost + iterate.noise))


def _settled(iterate: Iterate, region: Region, goal: Goal) -> tuple[Iterate, float]:
    """After first-order steps, which leave alone the factors that solve models; and their gain."""
    end = goal.rescaled(iterate)
    steps = follow(State(end), first_order_steps(end, region), Stall())
    for state in islice(steps, _OTHER_STEPS):
        end = state.iterate
        check_time()
    return end, math.inf if next(steps, None) else max(iterate.cost - end.cost, 0.0)


class _Turn(NamedTuple):
    end: Iterate
    #: What is left to gain there, and how much of that a solver could not resolve.
    error: float = math.inf
    resolution: float = 0.0
    #: Whether the step was damped or held, so that the next will differ.
    is_adapting: bool = False


class _Player:
    """One group's steps. Its Hessian is multiplied by a damping, which no origin or unit changes.

    Where the model has no least value, a trust region takes the place of curvature.
    """

    def __init__(self, group: Group) -> None:
        self.group, self._damping = group, 1.0
        self._radii: Array | None = None

    def turn(self, iterate: Iterate, goal: Goal) -> _Turn:
        group, damping, allowed = self.group, self._damping, goal.allowed_error(iterate)
        reduced = group.reduced(iterate)
        (frame, gradient), noise = group.view(iterate), min(_aim(iterate, goal), allowed)
        slopes = group.basis.pack(gradient)
        curvature = Curvature(reduced.hessian, slopes, lambda: group.models.normals(frame))
        matrix, was_plain = curvature.damped(damping), damping == 1 and self._radii is None
        model = group.models.minimise_model(frame, gradient, matrix, noise, allowed, self._radii)
        if model is None:
            iterate.objective.notes.append(
                "A proximal step gave up: no solver minimised its model."
            )
            self._damping, self._radii = 1.0, None
            return _Turn(iterate, is_adapting=not was_plain)
        noise += model.resolution
        move = group.move(iterate, model.answer, reduced)
        t, misfit = self._search(move, model, reduced, noise)
        end = step.end if t and (step := move.step(t)) else iterate
        if damping != 1 or model.error == math.inf:
            return _Turn(end, is_adapting=True)
        error = model.promise if model.was_feasible else math.inf
        if end is not iterate and t == 1:
            error = model.promise if model.is_feasible else math.inf
            if model.is_feasible and misfit < _CLOSE and not group.has_others:
                error = min(error, model.error + 2 * curvature.gain(self._misfit(move, matrix)))
        if error <= FAR * noise and not curvature.is_convex:
            curvature = Curvature(reduced.hessian, slopes, lambda: group.models.normals(frame))
            if lower := self._escape(end, curvature, error + noise):
                return _Turn(lower)
        return _Turn(end, error + reduced.gain, model.resolution)

    def _search(
        self, move: Move, model: Model, reduced: Reduced, noise: float
    ) -> tuple[float, float]:
        """The share of the move to take, and the share of its gain by which the model was off."""
        origin, end = move.origin, move.at(1.0)
        # The penalty is convex, so its chord lies above it, and needs no more evaluations.
        rise = end.penalty - origin.penalty if end else math.inf

        def change(t: float) -> float:
            return move.smooth_change(t) + t * rise if math.isfinite(rise) else move.change(t)

        direction = self.group.basis.pack(model.answer.direction)
        slope, bend = move.slope + rise, direction @ reduced.hessian @ direction
        is_sound = end is not None and change(1.0) < math.inf and end.is_sound()
        foretold, misfit = slope + bend / 2, math.inf
        if is_sound:
            misfit = max(abs(change(1.0) - foretold) - noise, 0) / (abs(foretold) or noise or 1.0)
        # A model leads uphill only from a point that is a little outside the set, or by noise.
        if misfit <= _EXACT or (is_sound and not model.was_feasible and foretold > -noise):
            t = room = 1.0
        else:
            room = min(self._room(model.answer.direction), 1.0 if is_sound else 1 - _KEPT)
            t, least = 0.0, 0.0
            for share in _SHARES:
                if (value := change(room * share)) < least:
                    t, least = room * share, value
                elif t or share * model.promise < noise:
                    break
        if 0 < t < (1 if self._damping > 1 else _CUT) * room:
            self._damping = max(self._damping * room / t / 2, 1.0)
        elif t == 1 >= self._damping and bend < 0 and change(1.0) < min(slope, -noise):
            self._damping /= 2  # a concave cost falls ever faster
        else:
            self._damping = max(self._damping / _EASING * bool(t), 1.0)
        growth = FAR if misfit <= _EXACT else _EASING
        self._radii = growth * t * model.extent if t and model.error == math.inf else None
        return t, misfit

    def _room(self, direction: Array) -> float:
        pairs = zip(self.group.basis.pieces, self.group.basis.split(direction), strict=True)
        falls = [
            -(np.linalg.eigvalsh(part) if piece.packing else part).min()
            for piece, part in pairs
            if piece.is_positive
        ]
        return (1 - _KEPT) / max([1 - _KEPT, *falls])

    def _misfit(self, move: Move, matrix: Array) -> Array:
        """How far the gradient at the end is from the model's, which its multipliers balance."""
        origin, end, group = move.origin, move.at(1.0), self.group
        assert end is not None
        change = origin.frame.pull_back(end.frame, end.gradient) - origin.gradient
        return group.basis.pack(group.own(change)) - matrix @ group.basis.pack(
            group.own(move.direction)
        )

    def _escape(self, iterate: Iterate, curvature: Curvature, noise: float) -> Iterate | None:
        """A lower point, from models that trust an indefinite Hessian less.

        One is nearly linear, since reflected curvature can hide a slope. The others' gradients are
        tilted along negative curvature: far, to find a corner, and a little, to follow a boundary.
        """
        (frame, gradient), matrix = self.group.view(iterate), curvature.matrix
        trials = [(gradient, matrix / FAR**4)]
        if curvature.way_down is not None:
            tilt = self.group.vector(frame, matrix @ curvature.way_down)
            for gain in FAR**7 * noise or 1.0, FAR**2 * noise or 1.0:
                trials += [(gradient + sign * gain**0.5 * tilt, matrix) for sign in (1, -1)]
            trials += [(gradient + sign * gain**0.5 * tilt, matrix / FAR**8) for sign in (1, -1)]
        for slope, bend in trials:
            # A copy, so that the set keeps the true model's multipliers.
            models = copy.copy(self.group.models)
            if model := models.minimise_model(frame, slope, bend, noise, math.inf, None):
                move = self.group.move(iterate, model.answer)
                for t in _SHARES[:40:3]:
                    if move.change(t) < -10 * noise and (step := move.step(t)):
                        return step.end
        return None
