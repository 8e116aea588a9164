"""Rounds of the augmented Lagrangian method, for any size and any oracle.

A round's least value is below the constrained optimum, and the cost at a feasible point is above
it. The rounds have converged when those two meet.
"""

import math

import numpy as np

from ...geometry.matrices import Array
from ...problems.constraints import Pull, pulled
from ...problems.lagrangian import Site
from ..result import Status
from ..tolerance import DIGITS
from .descent import Aim, Descent, Found
from .rows import Rows
from .state import Progress, State

#: The penalty's weight grows by _GROWTH unless a round cuts the violation to _PROGRESS of what it
#: was.
_GROWTH, _PROGRESS = 10.0, 0.25
#: The rounds end after so many without a gain, or at this weight.
_PATIENCE, _HEAVIEST = 6, 1e14
#: Constraints are infeasible if they are this many roundings off, and stay so under a penalty of
#: this many times the cost's own gain.
_HOPELESS = 1e4
#: A round's limit of steps at first and at most, and its first relative tolerance. Early rounds are
#: short and rough, since their scales soon go stale.
_FIRST_STEPS, _MOST_STEPS, _ROUGH = 50, 1600, 1e-2
#: A row whose slope has changed by this factor in a round has learnt nothing of its multiplier.
_STALE = 100.0
#: Multipliers have settled once a round changes them by less than this share.
_SETTLED = 0.1


class Rounds:
    """``state`` is where the next round begins, and ``status`` why there is none."""

    def __init__(self, state: State, descent: Descent, progress: Progress) -> None:
        self._descent, self._progress = descent, progress
        self.status: Status | None = None
        self._weight, self._steps, self._stuck, self._idle = _GROWTH, _FIRST_STEPS, 0, 0
        self._record, self._was_idle = math.inf, False
        self.begin(state)

    def begin(self, state: State) -> None:
        """From a state that is or seems optimal, the first round is the audit."""
        site, weights, gradient, _, self._is_last = state
        self._rows = Rows(site, weights, self._descent.region)
        may_be_optimal = site.is_feasible and not state.is_optimal
        if may_be_optimal and (found := self._rows.balancing(site, gradient)) is not None:
            weights, self._is_last = found, True
            self._rows = Rows(site, weights, self._descent.region, self._rows.gain)
        self.state, self._slack = State(site, weights, gradient), site.excess
        self._share = DIGITS if self._is_last else _ROUGH

    def take(self) -> State:
        """Minimise the augmented Lagrangian, and learn from where that ends."""
        (site, weights, gradient, *_), rows = self.state, self._rows
        stiffness = np.append(0, self._weight / rows.scales[1:] ** 2)
        pull = Pull(weights, stiffness, site.lagrangian.is_equality)
        problem = pulled(site.lagrangian.terms, pull)
        gain = self._progress.allowed(site, weights)
        aim = Aim(
            self._share,
            gain if self._is_last else self._share**2 * rows.gain * _GROWTH / self._weight,
            self._steps,
        )
        found = self._descent(problem, rows.scaled(site.frame), aim, self._is_last)
        end = site.moved(found.point)
        if end and found.status is Status.UNBOUNDED:
            far = rows.restored(end, gradient, weights != 0)
            if far and far.cost < (site.cost + end.cost) / 2:
                self.status = Status.UNBOUNDED
                return State.after(site, far, weights, gradient)
        elif end:
            return self._learn(pull, found, end)
        return self._retreat(found)

    def _learn(self, pull: Pull, found: Found, end: Site) -> State:
        (site, weights, *_), rows, lagrangian = self.state, self._rows, end.lagrangian
        moved, is_alike = pull.slopes(end.values), np.ones(len(weights), bool)
        if not end.frame.norm(lagrangian.gradient(end.frame, lagrangian.cost_alone)):
            moved = lagrangian.cost_alone  # no row need pull against a constant cost
        fall = pull.total(site.values) - found.cost
        has_travelled = fall > rows.gain / 20
        before, after = rows.distance(site.excess), rows.distance(end.excess)
        far = after * (found.status is not Status.CONVERGED)
        if has_travelled:
            ratios = rows.slopes(end.frame, lagrangian.products(end.frame, moved)) / rows.scales
            is_alike[1:] = (np.abs(np.log(ratios)) < np.log(_STALE))[1:]
            far = max(far, rows.distance(np.nan_to_num(end.excess / ratios)) / _STALE)
        if after > 2 * before and far > rows.gain**0.5:
            return self._retreat(found)
        if has_travelled:
            self._rows = Rows(
                end, moved * is_alike, self._descent.region, max(rows.gain, fall / _GROWTH)
            )
        end.blur = self._rows.blur
        is_cut = found.status is Status.MAX_ITERATIONS and self._steps < _MOST_STEPS
        self._steps *= 1 + (is_cut and fall < _GROWTH * rows.gain)
        self._weight *= _GROWTH if is_cut and after > 2 * before else 1
        gradient = lagrangian.gradient(end.frame, moved)
        self.state = State.after(site, end, (weights if is_cut else moved) * is_alike, gradient)
        if not is_cut and is_alike[moved != 0].all():
            self._judge(found, moved - weights, pull.stiffness)
        if found.status is Status.MAX_ITERATIONS and found.iterations > _FIRST_STEPS:
            # So many steps that gain nothing are circling a kink, and more would only cost time.
            is_idle = fall <= self._progress.allowed(end, moved, is_stuck=True)
            self.status = Status.STALLED if is_idle and self._was_idle else self.status
            self._was_idle = is_idle
        return self.state

    def _judge(self, found: Found, change: Array, stiffness: Array) -> None:
        (site, weights, gradient, *_), rows = self.state, self._rows
        # The violation, or the room that is left where a multiplier pulls.
        slack = np.where(change == 0, site.excess, np.append(0, change[1:] / stiffness[1:]))
        gap = (change[1:] ** 2 / stiffness[1:]).sum() / 2  # what meeting the rows would add
        allowed = self._progress.allowed(site, weights, self._idle >= 2)
        # Multipliers that are noise bend the round's cost so much that any point seems its least.
        moved, pull = (np.sum((each * rows.scales)[1:] ** 2) for each in (change, weights))
        is_settled = moved <= _SETTLED**2 * pull + _GROWTH**2 * allowed
        if found.is_audited and is_settled and self._share == DIGITS and gap <= allowed:
            last = rows.restored(site, gradient, weights != 0)
            if last and last.cost - found.cost <= 2 * allowed:
                self.state = self.state._replace(site=last, is_optimal=True)
                return
        error = (gap / self._weight) ** 0.5
        has_gained = error < self._record / 2 or self._share > DIGITS
        self._record, self._idle = (error, 0) if has_gained else (self._record, self._idle + 1)
        self._share = max(min(self._share / 3, error / rows.gain**0.5 / 10), DIGITS)
        before, after = rows.distance(self._slack), rows.distance(slack)
        is_stuck = after > 0.9 * before > 0 and not site.is_feasible
        self._slack, self._stuck = slack, (self._stuck + 1) * is_stuck
        self._is_last = (
            self._stuck > 1 or self._share == DIGITS and (gap <= allowed or self._idle > 0)
        )
        if after > _PROGRESS * before > 0 and gap > allowed:
            self._weight *= _GROWTH
        is_over = self._weight > _HEAVIEST or self._idle > _PATIENCE
        is_far = (np.abs(site.excess) > _HOPELESS * site.rounding).any()
        # A round that has not found its least says nothing of what a harder pull can do.
        is_dear = gap > _HOPELESS * max(rows.gain, allowed) or (is_over and found.is_audited)
        if self._stuck > 3 and is_far and is_dear:
            self.status = Status.INFEASIBLE
        elif is_over:
            self.status = Status.STALLED

    def _retreat(self, found: Found) -> State:
        """The cost has drawn the point away from the constraints."""
        self._weight, self._steps = self._weight * _GROWTH, max(found.iterations // 2, 1)
        self.status = Status.STALLED if self._weight > _HEAVIEST else None
        return self.state._replace(length=0.0)
