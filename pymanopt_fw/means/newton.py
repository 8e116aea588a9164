"""Newton's method for means without bounds, one or many at once.

It has no line search and no certificate but the residual, so a step costs few calls of NumPy.
A mean that it cannot finish is left to Frank-Wolfe.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..geometry.matrices import Array
from .cost import MeanCost, norms, select

#: A step counts as progress if it leaves this share of the residual, or else of the cost.
_RESIDUAL_SHARE, _COST_SHARE = 0.9, 1 - 1e-6
#: A step that fails is halved. After this many failures in a row, the mean is given up.
_MOST_FAILURES = 3
#: Several times what a hard mean takes. Past it, the steps are crawling.
_MOST_STEPS = 60


class Progress(NamedTuple):
    """For each mean, its best point so far and how it stands there."""

    point: Array
    #: The norm; infinite until a point has been evaluated.
    residual: Array
    cost: Array
    steps: Array
    failures: Array


def newton_means(
    mean: MeanCost,
    start: Array,
    max_steps: int,
    subset: Callable[[Array], MeanCost] | None = None,
    report: Callable[[Progress], None] | None = None,
) -> Progress:
    """Step until each residual is within the cost's tolerance, or stops falling.

    Args:
        subset: In a batch, makes the cost of some of its means from their indices.
        report: Is told of each pass over the stack.
    """
    shape = start.shape[:-2]
    best = Progress(start.copy(), *np.full((2, *shape), np.inf), *np.zeros((2, *shape), int))
    best = Progress(*map(np.asarray, best))
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # a wild step only fails
        _iterate(mean, start, best, min(max_steps, _MOST_STEPS), subset, report)
    return best


def _iterate(
    mean: MeanCost,
    trial: Array,
    best: Progress,
    max_steps: int,
    subset: Callable[[Array], MeanCost] | None,
    report: Callable[[Progress], None] | None = None,
) -> None:
    """Improve ``best`` in place."""
    point, residual, cost, steps, failures = best
    going = np.ones(residual.shape, bool)
    while True:
        at = mean.evaluate(trial)
        size = norms(at.residual)
        # On graded data the cost cannot see the small channels, but the residual can.
        better = size <= np.maximum(_RESIDUAL_SHARE * residual, mean.tolerance)
        better = going & (better | (at.cost < _COST_SHARE * cost))
        np.copyto(point, trial, where=better[..., None, None])
        np.copyto(residual, size, where=better)
        np.copyto(cost, at.cost, where=better)
        failures[...] = np.where(better, 0, failures + going)
        if report:
            report(best)
        going = (residual > mean.tolerance) & (failures < _MOST_FAILURES) & (steps < max_steps)
        if not going.any():
            return
        steps += going
        ahead = going & better
        if ahead.all():
            trial = mean.advance(at, mean.newton(at))
            continue
        halved = select(going, (point + trial) / 2, point)
        trial = select(ahead, mean.advance(at, mean.newton(at, ahead)), halved)
        if subset and 2 * going.sum() <= going.size:  # the slow means go on alone
            left, rest = np.flatnonzero(going), Progress(*(field[going] for field in best))
            del at
            _iterate(subset(left), trial[left], rest, max_steps, _within(subset, left))
            for field, values in zip(best, rest, strict=True):
                field[left] = values
            return


def _within(subset: Callable[[Array], MeanCost], left: Array) -> Callable[[Array], MeanCost]:
    return lambda indices: subset(left[indices])
