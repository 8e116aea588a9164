"""A point inside the set, or the constraints that leave none."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from ...geometry.basis import Basis
from ...geometry.frame import fixed_rng
from ...geometry.manifolds import some_point
from ...geometry.matrices import Array
from ...inputs.clock import check_time
from ..conflict import in_words, needed
from .program import Program, Rows, box, inequalities, stack_rows
from .refinement import Request, is_met
from .solvers import InfeasibleError, SolveError, solve, ways_for
from .statement import Statement
from .subproblems import Subproblems
from .units import SPAN, completed

#: The search maximises t with X ⪰ t·aim. A t above _ROOMY will do at once, and one above _THIN once
#: the units suit the point.
_ROOMY, _THIN = 1e-3, 1e-8
#: How often the units may be changed to those of the point last found.
_ROUNDS = 8
#: The largest t that is sought.
_MARGIN = 0.25
#: On an open side an interior-point solver drifts, so the search is kept within so many units.
_NEARBY = 1e1


class NoStartError(Exception):
    """Its message says what the constraints leave."""


def start_or_blame(
    statement: Statement, problems: Subproblems, basis: Basis, request: Request
) -> Array:
    """A full point. It leans towards one of about unit size that has no symmetry."""
    generic = basis.pack(some_point(basis.manifold))
    generic = np.where(basis.is_positive, generic, fixed_rng("free").normal(0, 0.1, basis.size))
    full = np.pad(generic, (0, problems.width - basis.size))
    if not statement.constraints and request.feasible(full):
        return full

    def start_with(indices: list[int]) -> Array:
        some = Subproblems(statement, basis, [statement.constraints[index] for index in indices])
        return _find_start(some, basis, generic, Request(request.solver))

    try:
        return _find_start(problems, basis, generic, request)
    except NoStartError as error:
        raise _blame(len(statement.constraints), start_with, str(error)) from None
    except SolveError:
        check_time()
        raise ValueError(
            "No solver found a point that meets the constraints. Check that they leave some "
            "room, or pass an initial_point."
        ) from None


def _find_start(problems: Subproblems, basis: Basis, generic: Array, request: Request) -> Array:
    rows, size, retries = problems.rows, basis.size, 4
    x = np.zeros(problems.width)
    units = _first_units(rows, basis, x)
    x[:size], margin = generic * units, -np.inf
    if _is_inside(rows, x):
        return x
    for _ in range(_ROUNDS):
        try:
            x, margin = _interior(problems, x, units, generic * units, request)
        except InfeasibleError:
            if (retries := retries - 1) < 0:
                raise NoStartError("no point at all, so the set is empty") from None
            units = units * SPAN ** (4 - retries)
            continue
        # The set may only look thin, or be missed, in units that do not suit it.
        before, own = units, basis.units(np.maximum(np.abs(x[:size]), _THIN * units))
        units = np.where(basis.is_positive, own, units / SPAN)
        is_settled = np.allclose(np.log(units / before)[basis.is_positive], 0, atol=2)
        if margin > (_THIN if is_settled else _ROOMY) and request.feasible(x):
            return x
        if not basis.is_positive.any() and is_met(rows, x, 0 * x) and units.max() < _THIN:
            x[:size], units = generic, np.ones(size)  # those offsets were only rounding
        if margin < -_ROOMY:
            raise NoStartError("no positive definite point, so the set is empty")
    if margin > _THIN or margin == -np.inf:
        raise SolveError
    raise NoStartError("no positive definite point, or none that a solver can tell from singular")


def _first_units(rows: Rows, basis: Basis, zero: Array) -> Array:
    """The shortest move that would mend a broken row; or else 1, if no limit is nearer."""
    slack, entries = rows.slack(zero), rows.terms.tocoo()
    is_broken = rows.excess(slack, rows.sizes(slack)) > 0
    lengths = np.abs(np.where(slack != 0, slack, np.inf))[entries.row] / entries.data
    mending, nearest = np.full(len(zero), np.inf), np.ones(len(zero))
    np.minimum.at(mending, entries.col, np.where(is_broken[entries.row], lengths, np.inf))
    np.minimum.at(nearest, entries.col, lengths)
    return basis.units(np.where(mending < np.inf, mending, nearest)[: basis.size])


def _is_inside(rows: Rows, x: Array) -> bool:
    slack = rows.slack(x)
    return bool(slack[~rows.is_equality].all() and not rows.excess(slack, rows.sizes(slack)).any())


def _interior(
    problems: Subproblems, x: Array, units: Array, aim: Array, request: Request
) -> tuple[Array, float]:
    """A point of the set, and the share of ``aim`` by which it is positive, up to a limit."""
    width, cone = problems.width + 1, problems.cone
    column = -(cone.matrix[:, : len(aim)] @ aim)[:, None]
    cone = Rows(scipy.sparse.hstack([cone.matrix, column]), cone.offset, cone.cones)
    last = np.eye(1, width, width - 1)
    limit = inequalities(last, np.array([_MARGIN]))
    near = box(x[: len(units)], _NEARBY * units)
    rows = stack_rows(width, problems.compiled.program.rows, cone, limit, near)
    program = Program(-last[0], scipy.sparse.csr_array((width, width)), rows, np.append(x, 0))
    units = np.pad(units, (0, width - len(units))) + last[0]
    units = completed(rows, rows.slack(program.origin), units)
    for way in ways_for(program, request.solver):
        try:
            found = program.origin + solve(program, units, 1.0, way)[0]
            return found[:-1], found[-1]
        except InfeasibleError:
            raise
        except SolveError:
            continue
    raise SolveError


def _blame(count: int, start_with: Callable[[list[int]], object], cause: str) -> ValueError:
    """The error for a set with no start. ``start_with`` seeks one for some of its constraints."""

    def fault(indices: list[int]) -> str:
        try:
            start_with(indices)
        except NoStartError as error:
            return str(error)
        except SolveError:
            pass
        return ""

    guilty = needed(list(range(count)), lambda indices: bool(fault(indices)))
    names = in_words([f"constraints[{i}]" for i in guilty]) or "The domain of penalty"
    names += " leave" if len(guilty) > 1 else " leaves"
    return ValueError(
        f"{names} {fault(guilty) or cause}. Loosen a constraint. If the matrix is meant to be "
        "singular, say so by linear constraints, with the oracle on that one matrix."
    )
