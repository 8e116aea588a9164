"""The set of a ``CvxpyOracle``, for one run."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...geometry.basis import Basis
from ...geometry.embedding import Embedding
from ...geometry.frame import Frame, Point, Vector, only
from ...geometry.manifolds import resized
from ...geometry.matrices import Array, outer
from ...geometry.positive import PositiveFrame
from ..interval.contact import matrix_rays
from ..memo import Memo
from ..set import (
    EUCLIDEAN,
    FAR,
    GEODESIC,
    NEAR,
    OPEN_RANGE,
    Active,
    Answer,
    Boundary,
    Model,
    Projection,
    Ray,
    Set,
    Shortcuts,
    Starts,
)
from .members import Members
from .program import ROUNDING, Program
from .reduction import on_face
from .refinement import Request, is_met
from .solvers import SolveError, UnboundedError
from .start import start_or_blame
from .statement import Statement
from .subproblems import Minimum, Subproblems, described, held_normals, way_out
from .units import Scale, find_units

#: A box of this many times the point's entries, about the point, holds every matrix up to twice it.
_NEARBY = 1.5
#: A vertex at the edge of the manifold is taken this share of the way there.
_SHORT = 0.99
#: A Newton step's program is solved to _ROUGH of its gain. The next gain is guessed at _SHRINKING
#: of this one.
_ROUGH, _SHRINKING = 1e-3, 0.1
#: A bound is this multiple of Newton's estimate, which falls short where curvature vanishes.
_MARGIN = 10


class ConicSet(Set):
    """It is its own ``ModelSolver``."""

    def __init__(
        self,
        manifold: Manifold,
        constraints: Callable | None,
        penalty: Callable | None,
        solver: str | None,
    ) -> None:
        super().__init__(manifold)
        self._basis, self._solver = Basis(manifold), solver
        self._statement = statement = Statement(self._basis, constraints, penalty)
        self._problems = Subproblems(statement, self._basis, statement.constraints)
        self._members = members = Members(self._basis, statement, self._problems, solver)
        self.penalty = penalty and (lambda point: members.penalty(self._basis.pack(point)))
        self._is_flat = not self._basis.is_positive.any()
        self._is_cone = not self._problems.rows.offset.any()
        self.geometries = (EUCLIDEAN, GEODESIC) if self._is_flat else (EUCLIDEAN,)
        self.models, self.projection, self.rays = self, Projection(self._project), self._rays
        self.boundary, self.starts = Boundary(self._active), Starts(self._levels, self.start)
        self.shortcuts, self._memo = Shortcuts(self._bound, self._rough_vertex), Memo()
        self._start: Array | None = None
        # The first full point that was asked about, and the last Newton subproblem.
        self._first = np.zeros(0)
        self._newton: Minimum | None = None
        if len(self._basis.pieces) == 1 and self._basis.pieces[0].packing:
            self.reduced = (
                None if self._basis.is_product else partial(self._on_face, constraints, penalty)
            )
        # A point with its gradient, at which Newton steps have found so little left to gain.
        self._settled = b"", math.inf

    def _on_face(self, *functions: Callable | None) -> tuple[Set, Embedding] | None:
        rows = self._problems.compiled.program.rows
        if not (found := on_face(self._statement, self._basis, rows, *functions)):
            return None
        face, constraints, penalty = found
        manifold = resized(self.manifold, len(face.kept))
        return ConicSet(manifold, constraints, penalty, self._solver), face

    def start(self, level: float | None = None) -> Point:
        if self._start is None:
            request = Request(self._solver, feasible=self._members.admits)
            full = start_or_blame(self._statement, self._problems, self._basis, request)
            self._start = full[: self._basis.size]
            if self._statement.penalty is None:
                self._members.lifted[self._start.tobytes()] = full
        return self._basis.unpack(self._start * math.exp(level or 0.0))

    def _levels(self) -> tuple[float, float] | None:
        def furthest(sign: float) -> float:
            levels = [sign * OPEN_RANGE / 2**k for k in range(6)]
            if not self.contains(self.start(levels[-1])):
                return 0.0
            return next(level for level in levels if self.contains(self.start(level)))

        if self._is_flat:  # a vector has no scale, only an origin
            return None
        span = (-OPEN_RANGE, OPEN_RANGE) if self._is_cone else (furthest(-1), furthest(1))
        return span if any(span) else None

    def vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer | None:
        if geometry not in self.geometries:
            return None
        found = self._linear(frame, gradient) or self._linear(frame, gradient, FAR)
        answer = self._answer(frame, gradient, found)
        if found and found.is_held and self.models and not self._basis.is_positive.all():
            answer = answer._replace(gap_bound=self._estimate(frame, gradient))
        if not (found and found.is_at_edge):
            return answer
        # What is left of a vanished eigenvalue is the solver's noise, so stop a little short.
        direction = _SHORT * answer.direction
        return Answer(frame.chord(direction)(1.0), direction, _SHORT * answer.gap, answer.gap_bound)

    def _rough_vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer | None:
        if geometry in self.geometries and self._estimate(frame, gradient) < math.inf:
            return Answer(frame.point, 0 * gradient, 0.0)  # no point is lower
        return self.vertex(frame, gradient, geometry)

    def _bound(self, frame: Frame, gradient: Vector, sense: str) -> float | None:
        estimate = self._estimate(frame, gradient)
        is_open = sense == NEAR or self._is_cone
        if estimate < math.inf and (is_open or not self._linear(frame, gradient)):
            return estimate
        if sense == NEAR and self._basis.is_positive.all():
            return self._answer(frame, gradient, self._linear(frame, gradient, _NEARBY)).gap_bound
        answer = self.vertex(frame, gradient, EUCLIDEAN)
        return answer and answer.gap_bound

    def minimise_model(
        self,
        frame: Frame,
        gradient: Vector,
        hessian: Array,
        aim: float,
        allowed: float,
        radii: Array | None,
    ) -> Model | None:
        whitening, last = self._basis.whitening(frame), self._newton
        curvatures = whitening.T @ hessian @ whitening
        roots = np.sqrt(np.abs(curvatures.diagonal()))
        curvatures[np.abs(curvatures) < ROUNDING * outer(roots)] = 0  # solvers gain by zeros
        program = self._program(frame, gradient, curvatures)
        request = Request(self._solver, aim, _ROUGH, allowed, self._members.admits)
        scale = Scale()
        if last:
            level, forces = last.solution.scale
            scale = Scale(max(_SHRINKING * level, last.solution.floor), forces)
        try:
            try:
                found = self._problems.minimise(program, scale, request, radii)
            except UnboundedError:
                radii = FAR * find_units(program, scale)[0][: self._basis.size]
                found = self._problems.minimise(program, scale, request, radii)
        except SolveError:
            return None
        self._newton = found
        answer = self._answer(frame, gradient, found)._replace(gap_bound=None)
        self._members.lifted[self._basis.pack(answer.point).tobytes()] = found.solution.x
        return described(found, answer, self._problems.rows, self._first)

    def normals(self, frame: Frame) -> Array:
        size = self._basis.size
        normals = held_normals(self._newton) if self._newton else np.zeros((0, size))
        normals[:, :size] = np.linalg.solve(self._basis.whitening(frame).T, normals[:, :size].T).T
        return normals

    def settle(self, frame: Frame, gradient: Vector, error: float) -> None:
        self._settled = self._key(frame, gradient), _MARGIN * error

    def violation(self, point: Point) -> str | None:
        return self._members.violation(self._basis.pack(point))

    def _project(self, point: Point) -> Point:
        x, size = self._basis.pack(point), self._basis.size
        is_plain = self._problems.width == size  # so the rows can tell a miss from rounding
        if self.contains(point) and (not is_plain or is_met(self._problems.rows, x, 0 * x)):
            return point
        program = self._problems.program(self._full(x), 0 * x, np.eye(size), is_penalised=False)
        request = Request(self._solver, feasible=self._members.admits)
        with suppress(SolveError):
            return self._basis.unpack(self._problems.minimise(program, Scale(), request).point)
        return self.start()

    def _rays(self, frame: Frame, gradient: Vector) -> Iterator[Ray]:
        if self._newton and self._estimate(frame, gradient) == math.inf:
            penalty = self._program(frame, 0 * gradient)
            if (way := way_out(self._newton, penalty, self._first)) is not None:
                direction = frame.coordinates(self._basis.unpack(FAR * way))
                yield Ray(True, direction, FAR * float(penalty.linear @ way))
        for index, (factor, slope) in enumerate(
            zip(frame.factors, frame.split(gradient), strict=True)
        ):
            rays = matrix_rays(factor, True, False) if isinstance(factor, PositiveFrame) else ()
            for ray in rays:
                if found := self._at_answer(frame, gradient):
                    # The cost, the penalty and the constraints together balance the cone's push.
                    push = factor.from_euclidean(frame.split(self._basis.unpack(found.push))[index])
                    way = frame.join(only(index, ray.direction, frame.split(gradient)))
                    yield Ray(False, way, -factor.inner(push + slope, ray.direction))

    def _active(self, frame: Frame, gradient: Vector) -> Active:
        if not (found := self._at_answer(frame, gradient)):
            return {}
        self._problems.compiled.publish(found.solution.x, found.solution.duals)
        counts = self._members.touching(self._basis.pack(frame.point))
        return {
            f"constraints[{i}]": (count, _multiplier(self._statement.constraints[i]))
            for i, count in enumerate(counts)
            if count
        }

    def _program(self, frame: Frame, gradient: Vector, hessian: Array | None = None) -> Program:
        origin = self._full(self._basis.pack(frame.point))
        self._first = self._first if self._first.size else origin
        slopes = self._basis.pack(gradient) @ self._basis.whitening(frame)
        return self._problems.program(origin, slopes, hessian, bool(self.penalty))

    def _linear(self, frame: Frame, gradient: Vector, reach: float = 0.0) -> Minimum | None:
        """The vertex, within so many of the point's lengths if ``reach`` is given."""
        return self._memo(self._solve_linear, frame, gradient, reach)

    def _solve_linear(self, frame: Frame, gradient: Vector, reach: float) -> Minimum | None:
        program = self._program(frame, gradient)
        request = Request(self._solver, feasible=self._members.admits)
        scale = Scale(0.0, self._newton.solution.scale.forces if self._newton else 0.0)
        radii = reach * self._lengths(program) if reach else None
        with suppress(SolveError):
            return self._problems.minimise(program, scale, request, radii)
        return None

    def _lengths(self, program: Program) -> Array:
        """A positive point's sizes. For a vector, they are how far it has come, or is to go."""
        x, size = program.origin, self._basis.size
        lengths = np.maximum(np.abs(x - self._first), find_units(program, Scale())[0])
        if not self.models:  # no curvature is known, so the bound answers for the points nearby
            lengths = np.full(size, np.abs(x[:size]).max() or 1.0)
        return np.where(self._basis.is_positive, self._basis.units(x[:size]), lengths[:size])

    def _key(self, frame: Frame, gradient: Vector) -> bytes:
        return self._basis.pack(frame.point).tobytes() + self._basis.pack(gradient).tobytes()

    def _estimate(self, frame: Frame, gradient: Vector) -> float:
        """A bound that needs no solve, where Newton steps have found nothing left to gain."""
        return self._settled[1] if self._settled[0] == self._key(frame, gradient) else math.inf

    def _at_answer(self, frame: Frame, gradient: Vector) -> Minimum | None:
        """A subproblem whose duals are this point's multipliers, if the point is optimal."""
        last, x = self._newton, self._basis.pack(frame.point)
        is_last = last and np.allclose(last.point, x, rtol=ROUNDING, atol=0)
        if is_last or self._estimate(frame, gradient) < math.inf:
            return last
        return self._linear(frame, gradient) or self._linear(frame, gradient, FAR)

    def _answer(self, frame: Frame, gradient: Vector, found: Minimum | None) -> Answer:
        if found is None:
            return Answer(frame.point, 0 * gradient, math.inf, math.inf)
        point, relief = self._basis.unpack(found.point), 0.0
        direction = frame.difference(point)
        if self.penalty:
            there = self._problems.compiled.penalty_of(found.solution.x)
            relief = self.penalty(frame.point) - there
        exact = frame.difference(self._basis.unpack(found.solution.x))
        bound = relief - frame.inner(gradient, exact) + found.solution.error
        gap = relief - frame.inner(gradient, direction)
        if min(gap, found.solution.error) > _ROUGH * found.solution.scale.level:
            bound = math.inf  # the solver stopped part of the way, so its multipliers prove nothing
        return Answer(point, direction, max(gap, 0.0), max(bound, gap, 0.0))

    def _full(self, x: Array) -> Array:
        """With the auxiliary variables that were found for it, or that lie along the last step."""
        full = self._members.lifted.get(x.tobytes())
        if full is None and (last := self._newton):
            origin, units = last.program.origin, last.solution.units[: len(x)]
            step = last.solution.x - origin
            along = step[: len(x)] / units
            share = along @ ((x - origin[: len(x)]) / units) / (along @ along or 1.0)
            full = origin + np.clip(share, 0, 1) * step
        return np.append(x, (np.zeros(self._problems.width) if full is None else full)[len(x) :])


def _multiplier(constraint: object) -> Array | float:
    value = constraint.dual_value  # type: ignore[attr-defined]
    if isinstance(value, list):  # a cone has a part for each of its arguments
        value = np.concatenate([np.ravel(part) for part in value])
    value = np.array(math.nan if value is None else value)
    return value if value.ndim or np.iscomplexobj(value) else float(value)
