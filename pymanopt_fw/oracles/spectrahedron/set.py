"""A spectrahedron, for one run."""

import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...geometry.frame import Frame, fixed_rng
from ...geometry.interval import Interval
from ...geometry.matrices import (
    EPS,
    Array,
    compose,
    diagonal,
    eigh,
    hermitian,
    inner,
    invert_positive,
    norm,
    outer,
    trace,
)
from ...geometry.positive import PositiveFrame
from ...interior.block import Block
from ...interior.method import Interior
from ...interior.programs import minimise
from ...interior.slices import SliceBlock
from ..interval.contact import Contact, matrix_rays, touching
from ..interval.starts import Midline, toward_middle
from ..interval.vertices import chord_bound, near_bound
from ..memo import Memo
from ..set import (
    EUCLIDEAN,
    FAR,
    NEAR,
    OPEN_RANGE,
    Active,
    Answer,
    Boundary,
    Cones,
    Face,
    Factor,
    Projection,
    Ray,
    Set,
    Shortcuts,
    Starts,
)
from ..spectral import FROBENIUS, LOG_DET, REACH, Mirror, MirrorSteps, within_reach
from .dual import Dual
from .feasible_set import FeasibleSet

#: A vertex is found to this share of its gap.
_EXACT = 1e-7
#: With a bound below this share of the gradient, a rough vertex is not worth finding.
_FLAT = 1e-8
#: A nearest point is found to this share of its size.
_NEAREST = 1e-7
#: A point may be leaving if it has outgrown the centre by this factor, in a direction that changes
#: no row by more than this share of its terms.
_GROWN, _RECEDING = 1e10, 1e-7


class SliceSet(Set[PositiveFrame]):
    """Any multipliers give a bound, and those of the step that led to a point give a good one."""

    geometries = (EUCLIDEAN,)

    def __init__(self, manifold: Manifold, feasible: FeasibleSet) -> None:
        super().__init__(manifold)
        self._set, self._rows, self._memo = feasible, feasible.rows, Memo()
        self._latest = np.zeros((*feasible.identity.shape[:-2], len(feasible.rows)))
        self._learnt: weakref.WeakKeyDictionary[Frame, Array] = weakref.WeakKeyDictionary()
        self._pushed: tuple[Any, ...] = (None,)
        self._can_mirror = feasible.numbers is not None  # until a projection fails
        self.projection = Projection(
            self._project,
            lambda: MirrorSteps(self._mirror_step, True, not self._can_mirror),
            self._nearby,
            other=self._other,
        )
        if feasible.is_practical:
            growth = _diagonal_part if feasible.is_diagonal_free else None
            self.cones = Cones(self._own_block, lambda f: f.difference(self._anchor(f)), growth)
        if (sums := feasible.diagonal_sums) is not None:
            low, high = self._rows.low, self._rows.high
            self.factor = Factor(feasible.interval.lower, sums, high, low == high, self._learn)
        self.boundary = Boundary(self._active, self._face)
        self.starts = Starts(self._levels, self.start)
        self.shortcuts = Shortcuts(self._known_bound, self._rough_vertex)
        self.extent = lambda frame: feasible.interval.height(frame.point)
        if feasible.enclosure.lower is None or feasible.enclosure.upper is None:
            self.rays = self._rays

    def vertex(self, frame: PositiveFrame, gradient: Array, geometry: str) -> Answer | None:
        rough = self._rough_vertex(frame, gradient, geometry)
        if rough is None or not self._set.is_practical or self._is_stationary(frame, gradient):
            return rough
        interval, point = self._set.interval, frame.point
        if self._set.enclosure.upper is None:
            ceiling = point + trace(point)[..., None, None] * self._set.identity
            interval = Interval(interval.lower, FAR**0.5 * ceiling)
        try:
            block, slope = self._block(frame, interval), frame.to_euclidean(gradient)
        except np.linalg.LinAlgError:  # the point has run so far that rounding hides the inside
            return rough
        noise = 1e-12 * norm(gradient)
        end = minimise(block, slope, None, lambda z: noise + _EXACT * inner(slope, point - z))
        end = end + (point - end) * (bool(self.rays) / FAR)  # it stays clear of singular
        end, multipliers = self._nearby(end), block.multipliers.reshape(self._latest.shape)
        answer = Answer.of(frame, gradient, end, frame.difference(end))
        bound = rough.gap_bound
        if (other := self._bound(frame, gradient, EUCLIDEAN, multipliers)) < (bound or 0.0):
            bound = other
            self._learn(frame, multipliers)
        answer = max(answer, rough, key=lambda each: each.gap)
        return answer._replace(gap_bound=max(bound or 0.0, answer.gap))

    def _rough_vertex(self, frame: PositiveFrame, gradient: Array, geometry: str) -> Answer | None:
        """A feasible point down the slope of the Lagrangian."""
        if geometry != EUCLIDEAN:
            return None
        bound = self._known_bound(frame, gradient, EUCLIDEAN)
        if bound > _FLAT * norm(gradient):
            slope = gradient + self._push(frame)
            change = frame.tangent(slope * (-1 / (norm(slope) or 1.0)))
            change = self._rows.restore(frame.point + change) - frame.point
            for share in 0.9 * 0.1 ** np.arange(4):
                if self.contains(end := frame.point + share * change):
                    way = frame.coordinates(share * change)
                    if (answer := Answer.of(frame, gradient, end, way, bound)).gap > 0:
                        return answer
        return Answer(frame.point, 0 * gradient, 0.0, bound)

    def _known_bound(self, frame: PositiveFrame, gradient: Array, sense: str) -> float:
        return self._memo(self._quick_bound, frame, gradient, sense)

    def _quick_bound(self, frame: PositiveFrame, gradient: Array, sense: str) -> float:
        """From the multipliers that are at hand."""
        if self._rows.equalities == self._rows.packing.size:  # the set is one point
            return 0.0
        if not (self._learnt or self._latest.any()) and self._set.is_practical:
            self._estimate(frame, gradient)
        return self._bound(frame, gradient, sense, self._multipliers(frame) * bool(gradient.any()))

    def _levels(self) -> tuple[float, float] | None:
        is_loose = Midline(self._set.interval, self._set.identity).levels
        return (-OPEN_RANGE, OPEN_RANGE) if is_loose and self._set.ray else None

    def start(self, level: float | None = None) -> Array:
        feasible = self._set
        if level is not None and feasible.ray:
            base, direction = feasible.ray
            if feasible.has_room(point := base + np.exp(level) * direction, 1e-3):
                return point
        return feasible.start.copy()

    def violation(self, point: Array) -> str | None:
        if (cause := self._set.interval.violation(point)) or self._rows.contains(point):
            return cause
        miss = self._set.constraints.worst_miss(point)
        return f"{miss} (oracle.project(manifold, point) mends that)"

    def contains(self, point: Array) -> bool:
        return self._set.interval.contains(point) and self._rows.contains(point)

    def _project(self, point: Array) -> Array:
        if self.contains(point):
            return point
        frame, target = PositiveFrame(self.manifold, self._set.centre), hermitian(point)
        dual = self._dual(FROBENIUS, frame, target)
        if found := dual and dual.solve(0 * self._latest):
            return self._nearby(found[0])
        if not self._set.is_practical:
            return frame.point
        block, size = self._block(frame, self._set.interval), trace(frame.point).sum()
        return self._nearby(
            minimise(block, -target, self._set.identity, lambda z: (_NEAREST * size) ** 2)
        )

    def _nearby(self, point: Array) -> Array:
        """Meet the equalities, then mix in as little of a point inside as meets the rest."""
        point, centre = self._rows.restore(point), self._set.centre
        for share in 0.0, *10.0 ** np.arange(-14, 0), 0.3, 0.6, 0.9:
            mixed = point + share * (centre - point) if share else point
            excess = self._rows.excess(mixed)[..., self._rows.equalities :]
            if excess.max(initial=0) <= 8 * EPS and self.contains(mixed):
                return mixed
        return centre.copy()

    def _other(self, frame: PositiveFrame) -> Array:
        above = frame.point - self._set.interval.floor
        signs = fixed_rng("probe").choice([-1, 1], above.shape[:-1])
        vertex = outer(signs * np.sqrt(np.abs(diagonal(above))))  # it has the same diagonal
        if self.factor:
            return frame.point + 0.1 * (vertex - above)
        size = np.linalg.norm(frame.coordinates(vertex - above), axis=(-2, -1), keepdims=True)
        return self._nearby(frame.point + 0.1 * (vertex - above) / np.maximum(size, 1))

    def _mirror_step(
        self, frame: PositiveFrame, mirror: Mirror, target: Array, length: float
    ) -> tuple[Array, bool] | None:
        dual = self._dual(mirror, frame, target)
        if not (found := dual and dual.solve(length * self._multipliers(frame))):
            self._can_mirror = False
            return None
        self._learn(frame, found[1] / length)
        return self._nearby(found[0]), True

    def _face(self, frame: PositiveFrame, gradient: Array) -> Face:
        return Face(self._contact(frame, gradient).unpressed(), self._push(frame))

    def _own_block(self, frame: PositiveFrame) -> Block:
        is_bounded = self._set.enclosure is not self._set.interval
        return SliceBlock(frame, self._set.interval, self._rows, None, self._learn, is_bounded)

    def _rays(self, frame: PositiveFrame, gradient: Array) -> Iterator[Ray]:
        feasible, rows = self._set, self._rows
        if feasible.enclosure.upper is None:
            # The part of the point that has outgrown the centre leads out, if no row limits it.
            growths, axes = eigh(frame.from_euclidean(invert_positive(feasible.centre)))
            largest = growths[..., -1:]
            part = compose(1.0 * ((growths > _RECEDING * largest / 100) & (largest > _GROWN)), axes)
            values = rows.apply(frame.tangent(part)) / (largest * rows.scales(feasible.centre))
            is_limited = np.isfinite(np.where(values > 0, rows.high, rows.low))
            if part.any() and not (np.abs(values) > _RECEDING)[is_limited].any():
                yield Ray(True, FAR * part)
        for ray in matrix_rays(frame, feasible.enclosure.lower is None, False):
            yield ray._replace(slope=frame.inner(self._push(frame), ray.direction))

    def _active(self, frame: PositiveFrame, gradient: Array) -> Active:
        holds = self._rows.excess(frame.point) > -touching(frame)
        rows = self._set.constraints.active(self._rows.origins, self._multipliers(frame), holds)
        return self._contact(frame, gradient).active() | rows

    def _learn(self, frame: Frame, multipliers: Array) -> None:
        self._latest = self._learnt[frame] = multipliers

    def _estimate(self, frame: PositiveFrame, gradient: Array) -> None:
        """No step has led to a start. If it is an earlier answer, its slacks tell what holds it."""
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            block = SliceBlock(frame, self._set.interval, self._rows, is_bounded=True)
            found = Interior([block], weight=1.0).estimate_multipliers([gradient])
            self._learn(frame, np.nan_to_num(found, posinf=0, neginf=0).reshape(self._latest.shape))

    def _multipliers(self, frame: PositiveFrame) -> Array:
        return self._learnt.get(frame, self._latest)

    def _is_stationary(self, frame: PositiveFrame, gradient: Array) -> bool:
        return self._known_bound(frame, gradient, EUCLIDEAN) <= 1e-11 * norm(gradient)

    def _contact(self, frame: PositiveFrame, gradient: Array) -> Contact:
        return Contact(self._set.interval, frame, gradient + self._push(frame))

    def _push(self, frame: PositiveFrame, multipliers: Array | None = None) -> Array:
        """Σ yᵢAᵢ in the frame's coordinates. The last one is kept."""
        multipliers = self._multipliers(frame) if multipliers is None else multipliers
        if frame is not self._pushed[0] or not np.array_equal(multipliers, self._pushed[1]):
            self._pushed = frame, multipliers, frame.from_euclidean(self._rows.combine(multipliers))
        return self._pushed[2]

    def _bound(
        self, frame: PositiveFrame, gradient: Array, sense: str, multipliers: Array
    ) -> float:
        """The interval's bound for ∇f + Σ yᵢAᵢ, plus what the rows' slack could add."""
        rows = self._rows
        limits = np.where(multipliers > 0, rows.high, rows.low)
        multipliers = np.where(np.isfinite(limits), multipliers, 0)
        slacks = np.where(np.isfinite(limits), limits - rows.apply(frame.point), 0)
        gradient = gradient + self._push(frame, multipliers)
        bound = (near_bound if sense == NEAR else chord_bound)(self._set.enclosure, frame, gradient)
        return max(bound + float((multipliers * slacks).sum()), 0.0)

    def _dual(self, mirror: Mirror, frame: PositiveFrame, target: Array) -> Dual | None:
        if not self._set.numbers:
            return None
        (floor, ceiling), high = self._set.numbers, np.array(np.inf)
        if mirror is LOG_DET and not floor.any() and (ceiling == np.inf).all():
            # It is the same in any basis, and the point's own takes care of raw units.
            return Dual(
                self._rows, mirror, target, floor + REACH**-2, floor + REACH**2, frame.factor
            )
        if mirror is LOG_DET:
            low, high = within_reach(frame.point)
        else:  # least squares is solved in one step, so go as low as rounding allows
            size = np.linalg.norm(target, axis=(-2, -1))[..., None]
            low = 16 * EPS * target.shape[-1] ** 0.5 * size
        return Dual(self._rows, mirror, target, np.maximum(low, floor), np.minimum(high, ceiling))

    def _block(self, frame: PositiveFrame, interval: Interval) -> SliceBlock:
        start = PositiveFrame(self.manifold, (frame.point + self._anchor(frame)) / 2)
        return SliceBlock(start, interval, self._rows)

    def _anchor(self, frame: PositiveFrame) -> Array:
        """A point strictly inside, of the scale of the frame's."""
        feasible = self._set
        near = self._rows.restore(
            frame.point + frame.tangent(toward_middle(feasible.interval, frame))
        )
        if feasible.has_room(near, 1e-3):
            return near
        share = np.minimum(trace(frame.point) / trace(feasible.centre), 1)[..., None, None]
        return frame.point + share * (feasible.centre - frame.point)


def _diagonal_part(frame: PositiveFrame, growth: Array) -> Array:
    return frame.coordinates(frame.tangent(growth) * np.eye(growth.shape[-1]))
