"""What the least of a quadratic model shows: its errors, and the constraints that hold it."""

import math

import numpy as np
import scipy.sparse

from ...geometry.matrices import Array
from ..set import Answer, Model
from .program import ROUNDING, Program, Rows
from .refinement import BELIEVED, RESOLUTION, cleaned, is_met, is_ray
from .subproblems import Minimum
from .units import SPAN, find_units

#: A row is active if multiplier times row is above this share of the objective's slopes, and its
#: slack is below this share of what a move of one unit changes it by.
_PRESSED = 1e-4


@np.errstate(all="ignore")
def described(found: Minimum, answer: Answer, rows: Rows, first: Array) -> Model:
    """``rows`` are those of the set and the manifold, and the run began at ``first``."""
    (x, duals, error, floor, scale, units), program = found.solution, found.program
    step, size, slack = x - program.origin, len(found.point), program.rows.slack(program.origin)
    error += np.abs(found.push) @ np.abs(found.point - x[:size])
    promise = step @ program.quadratic @ step / 2 + program.rows.pairing(duals, slack) + error
    # A row keeps the rounding of the way here. It has the solver's noise too, which is excused
    # over no more than that way, or than the units of the least useful level.
    way = np.abs(x - first) + np.abs(step)
    noise = (ROUNDING * way + RESOLUTION * np.minimum(way, units)) / BELIEVED
    if floor:
        noise += find_units(program.about(x), scale._replace(level=floor))[0]
    extent = 0 * found.point
    if found.is_held:
        shape = find_units(program._replace(rows=rows), scale)[0][:size]
        extent, error = shape * np.abs(step[:size] / shape).max(), math.inf
    was_met, is_now_met = (is_met(rows, each, noise) for each in (program.origin, x))
    return Model(answer, error, promise, RESOLUTION * floor, was_met, is_now_met, extent)


def held_normals(found: Minimum) -> Array:
    """A row for each constraint that holds the answer. A curved cone gives its tangent plane."""
    rows, (x, duals, error, _, _, units) = found.program.rows, found.solution
    reach = rows.terms @ units
    # Multipliers that dwarf the objective's own slopes only cancel one another.
    push = (np.abs(found.program.about(x).linear) * units).max()
    pressures = rows.largest(np.abs(duals) * reach)
    is_held = (pressures > max(_PRESSED * push, SPAN * error)) & (_PRESSED * pressures < push)
    is_held &= ~rows.is_linear | (np.abs(rows.slack(x)) <= _PRESSED * reach)
    held = np.flatnonzero(is_held | rows.is_equality)
    owners = np.unique(rows.owners[held], return_inverse=True)[1]
    entries = np.where(rows.is_linear, 1, duals)[held], (owners, held)
    sums = scipy.sparse.csr_array(entries, shape=(owners.max(initial=-1) + 1, len(duals)))
    return (sums @ rows.matrix).toarray()


def way_out(found: Minimum, penalty: Program, first: Array) -> Array | None:
    """The last step, at least as long as the way from ``first``, if nothing ever ends it."""
    x, _, error, _, _, units = found.solution
    step = cleaned(x - found.program.origin, units)
    if not (found.program.gain(x) > SPAN * error and is_ray(penalty, step, units)):
        return None
    return step * max(np.abs((x - first) / units).max() / np.abs(step / units).max(), 1)
