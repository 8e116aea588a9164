"""A point inside the set, or the constraints that leave none."""

import bisect
from collections.abc import Callable

import numpy as np

from ...geometry.basis import Basis
from ...geometry.matrices import Array
from .solvers import InfeasibleError, SolveError
from .subproblems import Subproblems

#: A point that is positive by this share of its units will do. By the second, it is still no noise.
_ROOMY, _THIN = 1e-3, 1e-8
#: How often the units may be changed to those of the point last found.
_ROUNDS = 5
#: Among so many constraints, an error names just those that are needed for the fault.
_FEW = 12


class NoStartError(Exception):
    """Its message says what the constraints leave."""


def suggested_units(problems: Subproblems, basis: Basis) -> Array:
    """From the constraints' own numbers. Where they are silent, a unit is like its neighbours'."""
    sizes = problems.compiled.program.rows.suggested(basis.size)
    for piece in basis.pieces:
        own = sizes[piece.place]
        own[own == 0] = np.median(own[own > 0]) if own.any() else 1.0
    return basis.units(sizes)


def find_start(problems: Subproblems, basis: Basis, generic: Array) -> Array:
    """``generic`` is a point of about unit size with no symmetry, which the start leans towards."""
    units = suggested_units(problems, basis)
    is_positive = basis.is_positive
    for _ in range(_ROUNDS):
        try:
            x, margin = problems.interior(units * generic, units)
        except InfeasibleError:
            raise NoStartError("no point at all, so the set is empty") from None
        if margin > _ROOMY or not is_positive.any():
            return x
        if margin < -_ROOMY:
            break
        # The set may only look thin, in units that do not suit it.
        found = basis.units(np.maximum(np.abs(x), _THIN * units))
        units, before = np.where(is_positive, found, units), units
        if margin > _THIN and np.allclose(np.log(units / before), 0, atol=2):
            return x
    if margin < -_ROOMY:
        raise NoStartError("no positive definite point, so the set is empty")
    raise NoStartError("no positive definite point, or none that a solver can tell from singular")


def blame(count: int, start_with: Callable[[list[int]], object]) -> ValueError:
    """The error for a set with no start. ``start_with`` seeks one for some of its constraints."""

    def fault(indices: list[int]) -> str:
        try:
            start_with(indices)
        except NoStartError as error:
            return str(error)
        except SolveError:
            pass
        return ""

    last = bisect.bisect(range(count - 1), False, key=lambda i: bool(fault(list(range(i + 1)))))
    needed = list(range(min(last + 1, count)))
    names = f"constraints[{last}] and those before it leave"
    if last < _FEW:
        for index in range(last):
            needed = fewer if fault(fewer := [i for i in needed if i != index]) else needed
        names = " and ".join(f"constraints[{i}]" for i in needed) or "The domain of penalty"
        names += " leave" if len(needed) > 1 else " leaves"
    return ValueError(
        f"{names} {fault(needed)}. Loosen a constraint. If the matrix is meant to be singular, "
        "write it as B @ Y @ B.T and solve for the smaller Y."
    )
