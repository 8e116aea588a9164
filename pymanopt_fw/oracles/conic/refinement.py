"""Solving a program again, about its last answer and in the units which that answer shows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...geometry.matrices import EPS, Array
from .program import ROUNDING, Program, Rows
from .solvers import SolveError, UnboundedError, solve, ways_for
from .units import SPAN, Scale, find_units

#: In a program scaled to size 1, the error that a solver can reach, and the most at which its
#: answer is accepted.
RESOLUTION, BELIEVED = 1e-9, 1e-8
#: Magnifying a curved cone lowers its floor by at most this factor. The rest is rounding.
_MAGNIFIED = 1e-7
#: The noise in the direction of a step, and in a solver's proof that there is no least value.
_CLEAN, _RAY_NOISE = 1e-6, 1e-4
#: An answer's multipliers are worth keeping if its error is this share of what is at stake.
_CLEAR = 1e-3
_MOST_SOLVES = 10


class Solution(NamedTuple):
    x: Array
    duals: Array
    #: How far the objective may be above its least, or below it.
    error: float
    #: The least level that is of use: the multipliers times curved cones' slacks, and rounding.
    floor: float
    #: What the step shows, and what it was found in.
    scale: Scale
    units: Array


class Request(NamedTuple):
    """An answer will do if it is ``feasible``, and its error is at most the ``accuracy``."""

    solver: str | None
    accuracy: float = 0.0
    #: If this is not zero, an error of this share of the gain will do too.
    roughness: float = 0.0
    #: An error above this will not do, even if it is at the floor.
    needed: float = math.inf
    feasible: Callable[[Array], bool] = lambda x: True


@np.errstate(all="ignore")
def minimise(
    program: Program, scale: Scale, request: Request, radii: Array | float = np.inf
) -> Solution:
    """The best answer that is believed. ``radii`` are what the rows are known to limit steps to."""
    ways, best, first = ways_for(program, request.solver), None, 0.0
    retries = 2  # a solver finds no way to the set if that is very many units away
    for _ in range(_MOST_SOLVES):
        units, level = find_units(program, scale, radii)
        first = first or level
        try:
            step, duals = solve(program, units, level, ways[0])
        except SolveError as error:
            is_open = isinstance(error, UnboundedError)
            if is_open and all(is_ray(program, ray, units, _RAY_NOISE) for ray in error.args):
                raise
            if is_open or (retries := retries - 1) >= 0:
                scale = Scale(level * SPAN**2)
            elif not (ways := ways[1:]):
                break
            continue
        found = _judged(program, step, duals, units, level, radii)
        found = _floored(found, program.rows, level, request)
        gain, lengths = program.gain(found.x), SPAN * np.maximum(units, np.abs(step))
        if is_met(program.rows, found.x, lengths) and request.feasible(found.x):
            best = found if best is None or found.error < best.error else best
            share = request.roughness * gain or BELIEVED * found.scale.level
            is_idle = not (program.linear.any() or program.quadratic.nnz)
            if is_idle or found.error <= max(request.accuracy, BELIEVED * found.floor, share):
                return found
        scale = _next_scale(found, level, gain, np.abs(step / units).max())
        if best and gain < -10 * best.error and found.error > SPAN * max(level, best.error):
            scale = best.scale._replace(level=level)  # the solver has only lost its way
        if best and found.error < 10 * gain < 100 * found.error and request.feasible(found.x):
            program, scale = program.about(found.x), Scale(found.scale.level)  # part of a long way
            best = found if is_met(program.rows, found.x, lengths) else best
            continue
        if scale.level == level and not (ways := ways[1:]):
            break
        if abs(gain) > 10 * found.error or not is_met(program.rows, program.origin, units):
            program = program.about(found.x)
    else:  # zero has no rounding to end the search, but no level has found a gain
        if best and program.gain(best.x) == 0 and best.error < BELIEVED * level < EPS * first:
            return Solution(best.x, best.duals, 0.0, 0.0, Scale(), units)
    if best is None or best.error == math.inf:
        raise SolveError
    return best


def _next_scale(found: Solution, level: float, gain: float, length: float) -> Scale:
    """The one that an answer shows. It keeps the level only if the solver must be at fault."""
    is_clear = found.error < _CLEAR * max(level, gain)
    following = float(
        np.clip(found.scale.level, level / SPAN**3, level * SPAN ** (2 + 2 * is_clear))
    )
    if 1 / SPAN < following / level < SPAN:  # on a flat face, a step is as long as it is allowed
        is_low = length > SPAN or found.floor > level / 10 or not is_clear
        following = level if is_low else max(level / SPAN**2, found.floor)
    return Scale(following, found.scale.forces if is_clear or length < SPAN else 0.0)


def is_met(rows: Rows, x: Array, lengths: Array) -> bool:
    """Whether each row holds to its own rounding, or to a solver's noise over these lengths."""
    slack = rows.slack(x)
    sizes = rows.sizes(slack, rows.terms @ lengths + rows.rounding(x) / BELIEVED)
    return bool((rows.excess(slack, sizes) <= BELIEVED).all())


def is_ray(program: Program, direction: Array, units: Array, noise: float = 0.0) -> bool:
    """Whether neither a row, however far away, nor a curvature ever ends a move that way."""
    direction, rows = cleaned(direction, units), program.rows
    lengths = np.abs(direction) + noise / _CLEAN * np.abs(direction / units).max() * units
    slack = -(rows.matrix @ direction)
    excess = rows.excess(slack, rows.sizes(slack, rows.terms @ lengths))
    bend = direction @ program.quadratic @ direction
    is_straight = bend <= RESOLUTION**2 * program.quadratic.diagonal() @ direction**2
    return bool(direction.any() and is_straight and (excess <= _CLEAN).all())


def cleaned(direction: Array, units: Array) -> Array:
    """Without the entries that are only a solver's noise."""
    shares = np.abs(direction / units)
    return np.where(shares > _CLEAN * shares.max(), direction, 0)


def _judged(
    program: Program, step: Array, duals: Array, units: Array, level: float, radii: Array | float
) -> Solution:
    """An answer with its error, whatever the solver thought of it."""
    linear, quadratic, rows, origin = program
    x = origin + step
    # A row of zeros has no rounding in which to hide the solver's noise.
    x[(np.abs(x) < RESOLUTION * units) & ((origin == 0) | (np.abs(x) < np.abs(origin) / 10))] = 0
    slack, step = rows.slack(x), np.where(x == 0, -origin, step)
    forces = rows.sizes(duals) * rows.largest(np.abs(duals) > 0) @ rows.terms
    slopes = np.abs(linear) + forces
    residual = np.abs(linear + quadratic @ step + duals @ rows.matrix)
    # A force that is left over would move its unknown by a unit, unless a curvature stops it.
    moves = np.zeros_like(x)
    if (is_left := residual > BELIEVED * slopes).any():
        ahead = find_units(program.about(x), Scale(level, forces), radii)[0]
        moves[is_left] = np.minimum(residual / np.abs(quadratic.diagonal()), ahead)[is_left]
    error = rows.pairing(duals, slack) + residual @ (np.abs(step) + moves)
    sizes = rows.sizes(slack)  # with no inside, a set repays the least violation richly
    error += (np.abs(duals) * sizes * rows.excess(slack, sizes))[~rows.is_linear].max(initial=0)
    error = error if error >= 0 else math.inf
    floor = float(np.abs(duals * slack)[~rows.is_linear].sum())
    scale = Scale(max((slopes * np.abs(step)).max(), error), forces)
    return Solution(x, duals, error, floor, scale, units)


def _floored(found: Solution, rows: Rows, level: float, request: Request) -> Solution:
    """A level below what is asked for would only magnify the rounding in redundant rows."""
    floor = min(found.floor, max(request.needed / BELIEVED, _MAGNIFIED * found.floor))
    rounding = np.abs(found.duals) @ rows.rounding(found.x) * EPS / ROUNDING
    floor += min(rounding / RESOLUTION, SPAN * level)
    least = max(found.scale.level, floor, min(level / SPAN**2, request.accuracy / BELIEVED))
    return found._replace(floor=floor, scale=found.scale._replace(level=least))
