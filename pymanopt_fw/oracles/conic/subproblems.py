"""The programs that are solved over the set. Points, gradients and units are packed."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...geometry.basis import Basis, Piece
from ...geometry.matrices import Array, clip_eigenvalues, diagonal, hermitian
from ..region import FAR
from .program import Cone, Program, Rows, Solution, Sparse, inequalities, stack_rows
from .solvers import SolveError, UnboundedError, solve
from .statement import Compiled, Statement

#: The solver's noise, as a share of the units, and what an answer's eigenvalues are raised to.
_NOISE, _FLOOR = 1e-9, 1e-11
#: With an eigenvalue below this share, an answer is at the edge of the manifold.
_EDGE = 1e-6
#: A start is sought that is at least this share of a given point.
_MARGIN = 0.25
#: When auxiliary variables are fitted to a point, leaving it costs this many times the penalty.
_STIFF = 1e4


class Minimum(NamedTuple):
    solution: Solution
    #: On the manifold.
    point: Array
    #: The model's gradient there.
    slopes: Array
    #: What the manifold's own cone adds to the gradient.
    push: Array
    #: Whether only the points within a box were searched.
    is_boxed: bool
    is_at_edge: bool


class Subproblems:
    """``is_unbounded`` says that the set is known to be, so that a linear program may be too."""

    def __init__(
        self, statement: Statement, basis: Basis, constraints: Sequence[Any], solver: str | None
    ) -> None:
        self.compiled = Compiled(statement, basis, constraints)
        self._basis, self._solver, self._rows = basis, solver, self.compiled.program.rows
        self._width, self._is_at_edge = self._rows.matrix.shape[1], False
        self.is_unbounded = not self._rows.offset.any()
        self._eye = eye = scipy.sparse.eye_array(basis.size, format="csr")
        self._cone = stack_rows(basis.size, *(_cone(p, eye[p.place]) for p in basis.pieces))

    def minimise(
        self,
        x: Array,
        units: Array,
        gradient: Array,
        hessian: Array | None = None,
        *,
        is_penalised: bool,
        reach: float | None = None,
    ) -> Minimum:
        """The least of a model about x, within ``reach`` times the units of it."""
        linear, quadratic = self._objective(x, gradient, hessian, is_penalised)
        units = self._basis.units(units)  # so that dividing by them keeps a matrix definite

        def attempt(*more: Rows, is_boxed: bool = False) -> Minimum:
            rows = stack_rows(self._width, self._rows, *more)
            solution = self._solve(Program(linear, quadratic, rows), x, units, persists=is_boxed)
            z = solution.x[: len(x)]
            slopes = gradient if hessian is None else gradient + hessian @ (z - x)
            duals = solution.duals[len(self._rows.offset) :][: len(self._cone.offset)]
            push = self._cone.matrix.T @ duals if more else 0 * x
            is_at_edge = self._least(z, units) < _EDGE
            return Minimum(solution, self._inside(z, x, units), slopes, push, is_boxed, is_at_edge)

        found: Minimum | None
        # The manifold's cone can be most of the work, and Newton's point seldom needs it.
        if hessian is not None and self._cone.cones and not self._is_at_edge:
            with suppress(SolveError):
                if not (found := attempt()).is_at_edge:
                    return found
        found = None
        if not (reach or (self.is_unbounded and hessian is None)):
            with suppress(SolveError):
                found = attempt(self._cone)
        found = found or attempt(self._cone, self._box(x, (reach or FAR) * units), is_boxed=True)
        if hessian is not None:
            self._is_at_edge = found.is_at_edge
        return found

    def falls_without_end(
        self, x: Array, units: Array, gradient: Array, is_penalised: bool
    ) -> bool:
        """Whether a solver proves it of the linear model. It can miss a slight curvature."""
        linear, quadratic = self._objective(x, gradient, None, is_penalised)
        rows = stack_rows(self._width, self._rows, self._cone)
        try:
            self._solve(Program(linear, quadratic, rows), x, units, persists=False)
        except SolveError as error:
            return isinstance(error, UnboundedError) and not quadratic.nnz
        return False

    def interior(self, x: Array, units: Array) -> tuple[Array, float]:
        """A point of the set, and the share of x by which it is positive, up to a limit."""
        width, cone = self._width + 1, stack_rows(self._width, self._cone)
        matrix = scipy.sparse.hstack([cone.matrix, -(self._cone.matrix @ x)[:, None]])
        last = np.eye(1, width, width - 1)
        limit = inequalities(last, np.array([_MARGIN]))
        rows = stack_rows(width, self._rows, cone._replace(matrix=matrix), limit)
        found = self._solve(Program(-last[0], _zeros(width), rows), x, units).x
        return found[: len(x)], found[-1]

    def nearest(self, x: Array, units: Array) -> Solution:
        """The auxiliary variables of least penalty at x, or as near to it as the set comes."""
        linear, quadratic = self._objective(x, 0 * x, None, is_penalised=True)
        sizes = self._rows.completed(units)
        scale = max(np.abs(linear * sizes).max(), (quadratic.diagonal() * sizes**2).max()) or 1.0
        box = stack_rows(self._width, self._box(x, 0 * units))
        matrix = scipy.sparse.hstack([box.matrix, -np.tile(units, 2)[:, None]])
        rows = stack_rows(self._width + 1, self._rows, box._replace(matrix=matrix))
        quadratic = scipy.sparse.block_diag([quadratic, _zeros(1)])
        # The last unknown is the distance, in a unit that gives it the penalty's weight.
        program = Program(np.append(linear, _STIFF * scale), quadratic, rows)
        return self._solve(program, x, units, last_unit=1 / _STIFF)

    def _solve(
        self,
        program: Program,
        x: Array,
        units: Array,
        last_unit: float = 1.0,
        persists: bool = True,
    ) -> Solution:
        extra = len(program.linear) - self._width
        units = np.append(self._rows.completed(units), [last_unit] * extra)
        return solve(program, np.pad(x, (0, len(units) - len(x))), units, self._solver, persists)

    def _objective(
        self, x: Array, gradient: Array, hessian: Array | None, is_penalised: bool
    ) -> tuple[Array, Sparse]:
        extra = 0, self._width - len(x)
        linear, quadratic = np.pad(gradient, extra), _zeros(self._width)
        if hessian is not None:
            quadratic = scipy.sparse.csr_array(hessian)
            quadratic.resize((self._width, self._width))
        if is_penalised:
            own = self.compiled.program
            linear = linear + own.linear + own.quadratic @ np.pad(x, extra)
            quadratic = quadratic + own.quadratic
        return linear, quadratic

    def _box(self, x: Array, radii: Array) -> Rows:
        matrix = scipy.sparse.vstack([self._eye, -self._eye], format="csr")
        return inequalities(matrix, np.append(radii + x, radii - x))

    def is_positive(self, x: Array, units: Array) -> bool:
        return self._least(x, units) > 0

    def _least(self, x: Array, units: Array) -> float:
        """The least eigenvalue or entry that must be positive, as a share of the units."""
        shares = x[: len(units)] / units
        values = [
            np.linalg.eigvalsh(piece.unpack(shares)) if piece.packing else shares[piece.place]
            for piece in self._basis.pieces
            if piece.is_positive
        ]
        return min((each.min() for each in values), default=1.0)

    def _inside(self, z: Array, x: Array, units: Array) -> Array:
        """A solver's answer may be singular, or a little worse. x is on the manifold."""
        if self._least(z, units) > _NOISE:
            return z
        shares = z / units
        for piece in self._basis.pieces:
            if piece.is_definite:
                raised = _raised(piece.unpack(shares), piece.unpack(x / units))
                shares[piece.place] = piece.pack(raised)
            elif piece.is_positive:
                shares[piece.place] = np.maximum(shares[piece.place], _FLOOR)
        return shares * units


def _raised(matrix: Array, feasible: Array) -> Array:
    """Channels that are only noise become a trace of a feasible matrix, and so keep its signs."""
    is_noise, raised = diagonal(matrix) < _NOISE, np.zeros_like(matrix)
    noise, rest = np.ix_(is_noise, is_noise), np.ix_(~is_noise, ~is_noise)
    raised[noise] = feasible[noise] * (_FLOOR / diagonal(feasible[noise]).max(initial=_FLOOR))
    raised[rest] = hermitian(clip_eigenvalues(matrix[rest], _FLOOR))
    return raised


def _zeros(width: int) -> Sparse:
    return scipy.sparse.csr_array((width, width))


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
