"""The programs that are solved over the set, and what their answers show.

A full point is packed, with all auxiliaries.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...geometry.basis import Basis, Piece
from ...geometry.matrices import Array, clip_eigenvalues, diagonal, hermitian
from ..set import Answer, Model
from .program import ROUNDING, Cone, Program, Rows, Sparse, box, inequalities, stack_rows
from .refinement import BELIEVED, RESOLUTION, Request, Solution, cleaned, is_met, is_ray, minimise
from .solvers import SolveError
from .statement import Compiled, Statement
from .units import SPAN, Scale, find_units

#: What an answer's eigenvalues are raised to, as a share of its diagonal.
_FLOOR = 1e-11
#: With an eigenvalue below this share, an answer is at the edge of the manifold.
_EDGE = 1e-6
#: A row is active if multiplier times row is above this share of the objective's slopes, and its
#: slack is below this share of what a move of one unit changes it by.
_PRESSED = 1e-4


class Minimum(NamedTuple):
    #: Its rows are the set's, and then any of the manifold's cone.
    program: Program
    solution: Solution
    #: On the manifold.
    point: Array
    #: What the manifold's own cone adds to the gradient.
    push: Array
    #: Whether a box holds the answer back.
    is_held: bool
    is_at_edge: bool


class Subproblems:
    """``cone`` keeps the point on the manifold, and ``rows`` are the set's followed by those."""

    def __init__(self, statement: Statement, basis: Basis, constraints: Sequence[Any]) -> None:
        self.compiled = Compiled(statement, basis, constraints)
        self._basis, self._own = basis, self.compiled.program.rows
        self.width, self._is_at_edge = self._own.matrix.shape[1], False
        eye = scipy.sparse.eye_array(basis.size, format="csr")
        self.cone = stack_rows(self.width, *(_cone(p, eye[p.place]) for p in basis.pieces))
        self.rows = stack_rows(self.width, self._own, self.cone)

    def program(
        self, origin: Array, gradient: Array, hessian: Array | None, is_penalised: bool
    ) -> Program:
        """A model about a full point."""
        linear = np.pad(gradient, (0, self.width - len(gradient)))
        quadratic = scipy.sparse.csr_array((1, 1) if hessian is None else hessian)
        quadratic.resize((self.width, self.width))
        if is_penalised:
            penalty = self.compiled.program.about(origin)
            linear, quadratic = linear + penalty.linear, quadratic + penalty.quadratic
        return Program(linear, quadratic, self.rows, origin)

    def minimise(
        self, program: Program, scale: Scale, request: Request, radii: Array | None = None
    ) -> Minimum:
        """The least of a model, with each of the point's coordinates within its radius."""
        # The manifold's cone can be most of the work, and Newton's point seldom needs it.
        if request.roughness and self.cone.curved and not self._is_at_edge:
            with suppress(SolveError):
                found = self._minimum(program._replace(rows=self._own), scale, request, radii)
                if not found.is_at_edge:
                    return found
        found = self._minimum(program, scale, request, radii)
        self._is_at_edge = found.is_at_edge if request.roughness else self._is_at_edge
        return found

    def least(self, x: Array, sizes: Array) -> float:
        """The least eigenvalue or entry that must be positive, as a share of the sizes."""
        shares = x / np.where(sizes > 0, sizes, 1)
        values = [
            np.linalg.eigvalsh(piece.unpack(shares)) if piece.packing else shares[piece.place]
            for piece in self._basis.pieces
            if piece.is_positive
        ]
        return min((each.min() for each in values), default=1.0)

    def _minimum(
        self, program: Program, scale: Scale, request: Request, radii: Array | None
    ) -> Minimum:
        size, count = self._basis.size, len(program.rows.offset)
        x, limits = program.origin[:size], np.full(self.width, np.inf)
        rows = program.rows
        if radii is not None:
            limits[:size] = radii = np.maximum(radii, SPAN * ROUNDING * np.abs(x))
            rows = stack_rows(self.width, rows, box(x, radii))
        found = minimise(program._replace(rows=rows), scale, request, limits)
        places, z = (slice(len(self._own.offset), count), slice(count, None)), found.x[:size]
        push, box_push = ((found.duals[place] @ rows.matrix[place])[:size] for place in places)
        found = found._replace(duals=found.duals[:count])
        # A channel that vanishes is judged by how far it has moved, or might have.
        sizes = self._basis.units(np.maximum(np.abs(z), np.minimum(found.units[:size], np.abs(x))))
        sizes = np.where(sizes > 0, sizes, self._basis.units(found.units[:size]))
        is_held = radii is not None and np.abs(box_push) @ radii > SPAN * found.error
        least = self.least(z, sizes)
        point = z if least > RESOLUTION else self._inside(z, x, sizes)
        return Minimum(program, found, point, push, bool(is_held), least < _EDGE)

    def _inside(self, z: Array, x: Array, sizes: Array) -> Array:
        """A solver's answer may be singular, or a little worse."""
        z = z.copy()
        for piece in self._basis.pieces:
            if piece.is_definite:
                raised = _raised(piece.unpack(z / sizes), piece.unpack(x / sizes))
                z[piece.place] = piece.pack(raised) * sizes[piece.place]
            elif piece.is_positive:
                z[piece.place] = np.maximum(z, _FLOOR * sizes)[piece.place]
        return z


def _raised(matrix: Array, feasible: Array) -> Array:
    """Channels that are only noise become a trace of a feasible matrix, and so keep its signs."""
    is_noise, raised = diagonal(matrix) < RESOLUTION, np.zeros_like(matrix)
    noise, rest = np.ix_(is_noise, is_noise), np.ix_(~is_noise, ~is_noise)
    raised[noise] = feasible[noise] * (_FLOOR / diagonal(feasible[noise]).max(initial=_FLOOR))
    raised[rest] = hermitian(clip_eigenvalues(matrix[rest], _FLOOR))
    return raised


def _cone(piece: Piece, own: Sparse) -> Rows:
    """The rows that keep a piece positive, given those that pick its coordinates."""
    if not (piece.is_positive and piece.packing):
        count = own.shape[0] * piece.is_positive
        return inequalities(-own[:count], np.zeros(count))
    # A + iB is semidefinite when the real matrix [[A, -B], [B, A]] is.
    n = piece.packing.n
    i, j = np.tril_indices(n * (1 + piece.packing.is_complex))
    factors = np.where(i == j, 1, 2**0.5) * np.where((i >= n) & (j < n), -1j, 1)
    entries = (piece.packing.traces()[j % n * n + i % n] * factors[:, None]).real
    matrix = scipy.sparse.csr_array(-entries @ own)
    return Rows(matrix, np.zeros(len(i)), [Cone("psd", len(i))])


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
