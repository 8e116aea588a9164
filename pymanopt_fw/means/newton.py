"""Newton's method for means, one or many at once.

It has no line search, and its certificates come from the residual, so a step costs few calls.
A mean that it cannot finish is left to Frank-Wolfe.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..geometry.matrices import Array
from .clipped import Clipped
from .cost import MeanCost, select, some, where
from .stacks.stack import Stack

#: A step counts as progress if it leaves this share of the residual, or else of the cost.
_RESIDUAL_SHARE, _COST_SHARE = 0.9, 1 - 1e-6
#: A step that fails is halved. After this many failures in a row, the mean is given up.
_MOST_FAILURES = 3
#: Several times what a hard mean takes. Past it, the steps are crawling.
_MOST_STEPS = 60


class Progress(NamedTuple):
    """For each mean, its best point so far and how it stands there."""

    point: Array
    #: What the tolerance is on, or a bound on that; infinite until a point has been evaluated.
    residual: Array
    steps: Array


Mean = MeanCost | Clipped
#: Is told the number of steps, a cost and a residual.
Report = Callable[[int, float, float], None]


def begin(mean: MeanCost, start: Array, max_steps: int, report: Report | None = None) -> Progress:
    """As far as the kernel gets by itself, if it holds the whole stack."""
    if not (found := mean.compiled_steps(start, min(max_steps, _MOST_STEPS))):
        return unmeasured(start)
    if report:  # it cannot report as it goes, so a copy of the cost stops at each step in turn
        copy = mean.on(mean.stack)
        for steps in range(int(found[2]) + 1):
            best = begin(copy, start, steps)
            report(steps, float(copy.evaluate(best.point).cost), float(best.residual))
    return Progress(*map(np.asarray, found))


def unmeasured(start: Array) -> Progress:
    return Progress(start.copy(), np.full(start.shape[:-2], np.inf), np.zeros(start.shape[:-2]))


def improve(
    mean: Mean,
    best: Progress,
    max_steps: int,
    part: Callable[[Array], Stack] | None = None,
    report: Report | None = None,
) -> None:
    """Step until each residual is within the tolerance, or stops falling. ``best`` is changed.

    Args:
        part: In a batch, gives the stack of some of its means from their indices.
    """
    if not some(going := best.residual > mean.tolerance):
        return
    trial, places, own = best.point.copy(), np.arange(going.size), best
    cost, failures = np.full(going.shape, np.inf), np.zeros(going.shape, int)
    with suppress(np.linalg.LinAlgError):  # a wild step only fails
        while some(going):
            if part and 2 * going.sum() <= going.size:  # the slow means go on alone
                _copy(best, places, own)
                places, trial, cost, failures = (x[going] for x in (places, trial, cost, failures))
                mean, own = mean.on(part(places)), Progress(*(field[going] for field in own))
                going = going[going]
            (at, size), (point, residual, steps) = mean.measure(trial), own
            # On graded data the cost cannot see the small channels, but the residual can.
            better = size <= np.maximum(_RESIDUAL_SHARE * residual, mean.tolerance)
            better = going & (better | (at.cost < _COST_SHARE * cost))
            np.copyto(point, at.point, where=better[..., None, None])
            np.copyto(residual, size, where=better)
            cost, failures = where(better, at.cost, cost), (failures + 1) * ~better
            if report:
                report(int(steps), float(cost), float(residual))
            going = going & (residual > mean.tolerance) & (failures < _MOST_FAILURES)
            if not some(going := going & (steps < min(max_steps, _MOST_STEPS))):
                break
            steps += going
            end, bound = (
                mean.newton(at, ahead) if some(ahead := going & better) else (point, np.inf)
            )
            trial = select(ahead, end, (point + trial) / 2) if some(~ahead) else end
            del at  # one decomposition in memory at a time
            if some(is_done := ahead & (bound <= mean.tolerance)):  # which spares the last pass
                np.copyto(point, trial, where=is_done[..., None, None])
                np.copyto(residual, bound, where=is_done)
                going = going & ~is_done
    _copy(best, places, own)


def _copy(best: Progress, places: Array, own: Progress) -> None:
    for field, values in zip(best, own, strict=True):
        if values is not field:
            field[places] = values
