"""Whether a packed point is in the set, by the user's own constraints; and its penalty."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ...geometry.basis import Basis
from ...geometry.matrices import Array
from ...inputs.clock import grace
from .program import ROUNDING
from .refinement import RESOLUTION, Request
from .solvers import SolveError
from .statement import Statement
from .subproblems import Subproblems
from .units import SPAN, Scale

#: As shares of a constraint's terms: how far past its limit a point may be, as another solver's
#: answer can be; and within how much of the limit it is active.
_FEASIBLE, _TOUCHING = 1e-7, 1e-6
#: The distance to the set is solved for in units of this share of the point, which resolves
#: _FEASIBLE well.
_NEAR = 1e-4


class Members:
    """``lifted`` holds the full points that solves have found, under their points' bytes."""

    def __init__(
        self, basis: Basis, statement: Statement, problems: Subproblems, solver: str | None
    ) -> None:
        self._basis, self._statement, self._problems = basis, statement, problems
        self._request = Request(solver)
        self.lifted: dict[bytes, Array | None] = {}

    def violation(self, x: Array) -> str | None:
        if not self._problems.least(x, self._basis.units(x)) > 0:
            return "it has an eigenvalue or an entry that must be positive, and is not"
        cause = self._broken(x, self._statement.direct)
        if cause or not self._statement.has_auxiliaries:
            return cause
        if (full := self._lift(x)) is None:
            return "no solver finds values of the other variables for it"
        if (np.abs(full[: len(x)] - x) <= _FEASIBLE * self._sizes(x)).all():
            return None
        self._problems.compiled.publish(full)
        return self._broken(x, self._statement.mixed) or "no values of the other variables fit it"

    def admits(self, full: Array) -> bool:
        """Whether a solver's answer meets the constraints, with its own auxiliary variables."""
        if mixed := self._statement.mixed:
            self._problems.compiled.publish(full)
        return not any(
            self._broken(full[: self._basis.size], c) for c in (self._statement.direct, mixed)
        )

    def penalty(self, x: Array) -> float:
        if not self._statement.has_auxiliaries:
            value = self._statement.penalty_at(x)
            if math.isfinite(value) or self.lifted.get(x.tobytes()) is None:
                return value  # else rounding has taken an answer just out of an atom's domain
        full = self._lift(x)
        return math.inf if full is None else self._problems.compiled.penalty_of(full)

    def touching(self, x: Array) -> list[int]:
        """For each constraint, how many of its entries or eigenvalues are at their limits."""
        excesses = self._statement.excesses(x, self._sizes(x), self._statement.constraints)
        return [int((each > -_TOUCHING).sum()) for each in excesses]

    def _lift(self, x: Array) -> Array | None:
        """The nearest full point, with the auxiliary variables of least penalty there."""
        if (key := x.tobytes()) not in self.lifted:
            problems, sizes, self.lifted[key] = self._problems, self._sizes(x), None
            request, full = self._request, np.pad(x, (0, problems.width - len(x)))
            is_penalised, radii = self._statement.penalty is not None, SPAN * ROUNDING * sizes
            with suppress(SolveError), grace():
                if self._statement.mixed or not is_penalised:
                    program = problems.program(full, 0 * x, np.diag((_NEAR * sizes) ** -2), False)
                    found = problems.minimise(
                        program, Scale(1.0), request._replace(accuracy=RESOLUTION)
                    )
                    self.lifted[key] = full = found.solution.x
                if is_penalised:
                    program = problems.program(full, 0 * x, None, is_penalised)
                    self.lifted[key] = problems.minimise(
                        program, Scale(), request, radii
                    ).solution.x
        return self.lifted[key]

    def _broken(self, x: Array, named: dict[str, list[Any]]) -> str | None:
        """The first constraint that is broken. Its terms are probed only if its sides say so."""
        for name, constraints in named.items():
            for sizes in 0 * x, self._sizes(x):
                excesses = self._statement.excesses(x, sizes, constraints)
                if (share := max(each.max(initial=0) for each in excesses)) <= _FEASIBLE:
                    break
            else:
                return f"it breaks {name}, by {share:.2g} of the size of its terms"
        return None

    def _sizes(self, x: Array) -> Array:
        """For rounding alone. An entry that may well be zero has that of the largest beside it."""
        sizes = self._basis.units(x)
        for piece in self._basis.pieces:
            if not (piece.is_positive and sizes[piece.place].all()):
                sizes[piece.place] = sizes[piece.place].max() or 1.0
        return sizes
