"""The set of a ``CvxpyOracle``, for one run."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...geometry.basis import Basis
from ...geometry.frame import Frame, Point, Vector, fixed_rng
from ...geometry.manifolds import some_point
from ...geometry.matrices import Array, outer
from ...geometry.positive import PositiveFrame
from ..interval.contact import matrix_rays
from ..region import (
    EUCLIDEAN,
    FAR,
    GEODESIC,
    NEAR,
    OPEN_RANGE,
    ActiveConstraint,
    Answer,
    Ray,
    Region,
)
from .solvers import SolveError
from .start import NoStartError, blame, find_start, suggested_units
from .statement import Statement
from .subproblems import Minimum, Subproblems

#: A point is feasible if it is past no limit by this share of the terms, and touches by the second.
_FEASIBLE, _TOUCHING = 1e-7, 1e-6
#: Every point up to twice the present one lies within so many of its units.
_NEARBY = 1.5
#: A vertex at the edge of the manifold is taken this share of the way there.
_SHORT = 0.99
#: A bound of this share of the cost's scale is about as small as a solver can prove.
_PROVED = 3e-9
#: A unit is at least the move that changes the cost by this share of its scale.
_NOTICED = 1e-2
#: Entries of a Hessian that are this share of its diagonal are rounding. Solvers gain by zeros.
_ROUNDING = 1e-13


class ConicRegion(Region):
    solves_models = is_open = True

    def __init__(
        self,
        manifold: Manifold,
        constraints: Callable | None,
        penalty: Callable | None,
        solver: str | None,
    ) -> None:
        super().__init__(manifold)
        self._basis = basis = Basis(manifold)
        self._statement = statement = Statement(basis, constraints, penalty)
        self._solver = solver
        self._problems = Subproblems(statement, basis, statement.constraints, solver)
        self.penalty = self._penalty if penalty else None
        is_flat = not basis.is_positive.any()
        self.geometries = (EUCLIDEAN, GEODESIC) if is_flat else (EUCLIDEAN,)
        # A solver sees only what is not far below its units. Those of the whole set are the largest
        # that a coordinate has had, and those of the last Newton step are the ones the cost feels.
        self._first = self._largest = self._felt = suggested_units(self._problems, basis)
        stated = self._problems.compiled.program.rows.suggested(basis.size)
        self._widest = np.where(basis.is_positive, 0, np.where(stated > 0, FAR * stated, np.inf))
        self._start: Array | None = None
        # The points that a solve has shown to be feasible, with their penalties.
        self._feasible: dict[bytes, float] = {}
        # The last Newton subproblem, with the point and the scale that it started from.
        self._newton: Minimum | None = None
        self._origin, self._scale = None, 0.0

    def start(self, level: float | None = None, generic: bool = False) -> Point:
        if self._start is None:
            self._start = self._find_start()
        return self._basis.unpack(self._start * math.exp(level or 0.0))

    def levels(self) -> tuple[float, float] | None:
        def furthest(sign: float) -> float:
            levels = [sign * OPEN_RANGE / 2**k for k in range(6)]
            if not self.contains(self.start(levels[-1])):
                return 0.0
            return next(level for level in levels if self.contains(self.start(level)))

        is_cone = not self._problems.compiled.program.rows.offset.any()
        span = (-OPEN_RANGE, OPEN_RANGE) if is_cone else (furthest(-1), furthest(1))
        if not self._basis.is_positive.any():  # near the origin, a vector's gradient is constant
            span = (
                max(span[0], -math.log(max(np.abs(self._basis.pack(self.start())).max(), 1))),
                span[1],
            )
        self._problems.is_unbounded |= span[1] == OPEN_RANGE
        return span if any(span) else None

    def vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer | None:
        if geometry not in self.geometries:
            return None
        answer = self._answer(frame, gradient, found := self._linear(frame, gradient))
        if not (found and found.is_at_edge):
            return answer
        # What is left of a vanished eigenvalue is the solver's noise, so stop a little short.
        direction = _SHORT * answer.direction
        return Answer(frame.chord(direction)(1.0), direction, _SHORT * answer.gap, answer.gap_bound)

    def rough_vertex(self, frame: Frame, gradient: Vector, geometry: str) -> Answer | None:
        is_open = self._problems.is_unbounded and geometry in self.geometries
        if is_open and self._newton_bound(frame, gradient):  # so no point is lower
            return Answer(self._origin, frame.difference(self._origin), 0.0, None)
        return self.ask(frame, gradient, geometry)

    def bound(self, frame: Frame, gradient: Vector, sense: str) -> float | None:
        if (sense == NEAR or self._problems.is_unbounded) and (
            parts := self._newton_bound(frame, gradient)
        ):
            return parts[0] + parts[1] * (_NEARBY if sense == NEAR else FAR)
        if sense != NEAR:
            return super().bound(frame, gradient, sense)
        x, found = self._basis.pack(frame.point), self._linear(frame, gradient)
        near = _NEARBY * self._near_units(x)
        is_sharp = (self._largest <= FAR * near).all()
        if not (found and is_sharp and (np.abs(found.point - x) <= near).all()):
            found = self._linear(frame, gradient, near=True)
        return self._answer(frame, gradient, found).gap_bound

    def minimise_model(
        self, frame: Frame, gradient: Vector, hessian: Array, scale: float
    ) -> Answer | None:
        x, whitening = self._seen(frame), self._basis.whitening(frame)
        slopes, curvatures = (
            self._basis.pack(gradient) @ whitening,
            whitening.T @ hessian @ whitening,
        )
        roots = np.sqrt(np.abs(curvatures.diagonal()))
        curvatures[np.abs(curvatures) < _ROUNDING * outer(roots)] = 0
        # An entry that is small only because a constraint presses it keeps a larger unit.
        self._origin, self._scale, gain = frame.point, scale, _NOTICED * scale
        with np.errstate(all="ignore"):
            felt = np.nan_to_num(gain / (np.abs(slopes) + gain**0.5 * roots), nan=np.inf)
        felt = np.where(felt > 0, np.minimum(felt, self._largest), self._largest)
        if self._newton is None or self._newton.is_boxed:
            # A vector's size may say nothing of its scale, so look as far as Newton would go.
            with np.errstate(all="ignore"):
                far = np.nan_to_num(np.abs(slopes) / roots**2, posinf=0)
            felt = np.maximum(felt, np.minimum(far, self._widest))
        self._felt = self._basis.units(np.maximum(felt, np.abs(x)))
        try:
            self._newton = None
            self._newton = self._problems.minimise(
                x, self._felt, slopes, curvatures, is_penalised=bool(self.penalty)
            )
        except SolveError:
            return None
        return self._answer(frame, gradient, self._newton)._replace(gap_bound=None)

    def violation(self, point: Point) -> str | None:
        x, statement = self._basis.pack(point), self._statement
        if x.tobytes() in self._feasible:
            return None
        units = self._sizes(x)
        if not self._problems.is_positive(x, units):
            return "it has an eigenvalue or an entry that must be positive, and is not"
        cause = self._worst(x, units, statement.direct)
        if cause or not statement.has_auxiliaries:
            return cause
        try:
            nearest = self._problems.nearest(x, units)
        except SolveError:
            return "no solver finds auxiliary variables for it"
        if nearest.x[-1] <= _FEASIBLE:
            self._feasible[x.tobytes()] = self._problems.compiled.penalty_of(nearest.x)
            return None
        self._problems.compiled.publish(nearest)
        return self._worst(x, units, statement.mixed) or "no auxiliary variables fit it"

    def project(self, point: Point) -> Point:
        if self.contains(point):
            return point
        x = self._basis.pack(point)
        units = np.maximum(self._sizes(x), self._largest)
        return self._nearest(self._basis.pack(self.start()), x, units)

    def inward(self, frame: Frame, gradient: Vector) -> Vector:
        return 0 * gradient  # a vertex from an interior-point solver is never the point itself

    def rays(self, frame: Frame, gradient: Vector) -> Iterator[Ray]:
        x = self._seen(frame)
        if (np.abs(x) > FAR / 10 * self._first).any() and (found := self._linear(frame, gradient)):
            slopes = self._basis.pack(gradient) @ self._basis.whitening(frame)
            if self._problems.falls_without_end(x, self._largest, slopes, bool(self.penalty)):
                _, direction, gap, _ = self._answer(frame, gradient, found)
                yield Ray(True, direction, -gap - frame.inner(gradient, direction))
        for index, (factor, slope) in enumerate(
            zip(frame.factors, frame.split(gradient), strict=True)
        ):
            rays = matrix_rays(factor, True, False) if isinstance(factor, PositiveFrame) else ()
            for ray in rays:
                if found := self._at_answer(frame, gradient):
                    # The cost, the penalty and the constraints together balance the cone's push.
                    push = factor.from_euclidean(frame.split(self._basis.unpack(found.push))[index])
                    parts = [0 * part for part in frame.split(gradient)]
                    parts[index] = ray.direction
                    yield Ray(False, frame.join(parts), -factor.inner(push + slope, ray.direction))

    def active(self, frame: Frame, gradient: Vector) -> dict[str, ActiveConstraint]:
        if not (found := self._at_answer(frame, gradient)):
            return {}
        x, constraints = self._basis.pack(frame.point), self._statement.constraints
        self._problems.compiled.publish(found.solution)
        units = np.maximum(self._sizes(x), self._near_units(x))
        excesses = self._statement.excesses(x, units, range(len(constraints)))
        counts = [int((each > -_TOUCHING).sum()) for each in excesses.values()]
        return {
            f"constraints[{index}]": ActiveConstraint(count, _multiplier(constraints[index]))
            for index, count in enumerate(counts)
            if count
        }

    def _nearest(self, feasible: Array, x: Array, units: Array) -> Point:
        with suppress(SolveError):
            eye = np.eye(len(x))
            feasible = self._problems.minimise(
                feasible, units, feasible - x, eye, is_penalised=False
            ).point
        return self._basis.unpack(feasible)

    def _worst(self, x: Array, units: Array, indices: list[int]) -> str | None:
        excesses = self._statement.excesses(x, units, indices)
        share, index = max(
            ((each.max(initial=0), i) for i, each in excesses.items()), default=(0, 0)
        )
        if share > _FEASIBLE:
            return f"it breaks constraints[{index}], by {share:.2g} of the size of its terms"
        return None

    def _penalty(self, point: Point) -> float:
        x = self._basis.pack(point)
        if not self._statement.has_auxiliaries:
            return self._statement.penalty_at(x)
        self.violation(point)  # which finds the best auxiliary variables, if there are any
        return self._feasible.get(x.tobytes(), math.inf)

    def _linear(self, frame: Frame, gradient: Vector, near: bool = False) -> Minimum | None:
        known, key = self._known(frame, gradient), ("linear", near)
        if key not in known:
            x, known[key] = self._seen(frame), None
            slopes = self._basis.pack(gradient) @ self._basis.whitening(frame)
            units, reach = (self._near_units(x), _NEARBY) if near else (self._largest, None)
            with suppress(SolveError):
                known[key] = self._problems.minimise(
                    x, units, slopes, is_penalised=bool(self.penalty), reach=reach
                )
        return known[key]

    def _newton_bound(self, frame: Frame, gradient: Vector) -> tuple[float, float] | None:
        """The gap of a point that minimises a model, and what each unit of distance can add.

        The model's duals prove it, with no solve. It is given only if it is as good as a solve's.
        """
        x, last = self._basis.pack(frame.point), self._newton
        if not last or last.is_boxed:
            return None
        if not np.array_equal(x, self._basis.pack(self._basis.unpack(last.point))):
            return None
        slopes = self._basis.pack(gradient) @ self._basis.whitening(frame)
        misfit = np.abs(slopes - last.slopes) @ self._near_units(x)
        raised = np.abs(last.push) @ np.abs(x - last.solution.x[: len(x)])
        return (last.solution.error + raised, misfit) if misfit <= _PROVED * self._scale else None

    def _at_answer(self, frame: Frame, gradient: Vector) -> Minimum | None:
        """A subproblem whose duals are this point's multipliers, if the point is optimal."""
        x, last = self._basis.pack(frame.point), self._newton
        if last and (np.abs(last.point - x) <= _FEASIBLE * self._felt).all():
            return last
        return self._linear(frame, gradient)

    def _answer(self, frame: Frame, gradient: Vector, found: Minimum | None) -> Answer:
        if found is None:
            return Answer(frame.point, 0 * gradient, math.inf, math.inf)
        point, relief = self._basis.unpack(found.point), 0.0
        direction = frame.difference(point)
        there = self._problems.compiled.penalty_of(found.solution.x) if self.penalty else 0.0
        if self.penalty:
            relief = self.penalty(frame.point) - there
        self._feasible[self._basis.pack(point).tobytes()] = there
        exact = frame.difference(self._basis.unpack(found.solution.x))
        bound = relief - frame.inner(gradient, exact) + found.solution.error
        gap = relief - frame.inner(gradient, direction)
        return Answer(point, direction, max(gap, 0.0), max(bound, gap, 0.0))

    def _seen(self, frame: Frame) -> Array:
        """The packed point, which may enlarge the units of the set."""
        x = self._basis.pack(frame.point)
        self._largest = np.maximum(self._largest, self._basis.units(x))
        return x

    def _near_units(self, x: Array) -> Array:
        if self._newton is None:
            return self._sizes(x)
        return np.maximum(self._basis.units(x), self._felt)

    def _sizes(self, x: Array) -> Array:
        """Those of a point. An entry that may well be zero has that of the largest beside it."""
        sizes = self._basis.units(x)
        for piece in self._basis.pieces:
            if not (piece.is_positive and sizes[piece.place].all()):
                sizes[piece.place] = sizes[piece.place].max() or self._first[piece.place]
        return sizes

    def _find_start(self) -> Array:
        basis, statement = self._basis, self._statement
        generic = basis.pack(some_point(self.manifold))
        generic = np.where(basis.is_positive, generic, fixed_rng("free").normal(0, 0.1, basis.size))
        if not statement.constraints and math.isfinite(self._penalty(basis.unpack(generic))):
            return generic

        leaning = basis.unpack(generic * self._first)
        if not basis.is_positive.any() and self.contains(leaning):
            return basis.pack(leaning)  # a solver would stop at the origin, which has no scale

        def start_with(indices: list[int]) -> Array:
            some = [statement.constraints[index] for index in indices]
            return find_start(Subproblems(statement, basis, some, self._solver), basis, generic)

        try:
            x = find_start(self._problems, basis, generic)
        except NoStartError:
            raise blame(len(statement.constraints), start_with) from None
        except SolveError:
            raise ValueError(
                "No solver could find a point that meets the constraints. Check that they leave "
                "some room, and scale their data to sizes near 1."
            ) from None
        if not basis.is_positive.any() and (np.abs(x) < _FEASIBLE * self._first).all():
            x = basis.pack(self._nearest(0 * x, basis.pack(leaning), self._first))
        for piece in basis.pieces:  # what is only the solver's noise would pass for a scale
            if not piece.is_positive and (np.abs(x) < _FEASIBLE * self._first)[piece.place].all():
                x[piece.place] = 0
        self._first = self._largest = self._felt = self._sizes(x)
        return x


def _multiplier(constraint: object) -> Array | float:
    value = constraint.dual_value  # type: ignore[attr-defined]
    if isinstance(value, list):  # a cone has a part for each of its arguments
        value = np.concatenate([np.ravel(part) for part in value])
    value = np.array(math.nan if value is None else value)
    return value if value.ndim or np.iscomplexobj(value) else float(value)
