"""A spectrahedron, for one run."""

from collections import deque
from collections.abc import Iterator
from functools import partial

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...geometry.frame import Frame
from ...geometry.interval import Interval, precedes
from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    congruence,
    diagonal,
    gram,
    hermitian,
    norm,
    outer,
    svd,
    trace,
)
from ...geometry.positive import PositiveFrame
from ..barrier import Barrier
from ..interval.barrier import toward_middle
from ..interval.chords import chord_bound, near_bound
from ..interval.contact import Contact, matrix_escapes, touching, unpressed
from ..interval.starts import Starts, scatter
from ..region import EUCLIDEAN, NEAR, ActiveConstraint, Answer, Escape, Face, Region
from ..spectral import FROBENIUS, LOG_DET, REACH, Mirror, SpectralSet, within_reach
from .arguments import Linear
from .barrier import SliceBarrier
from .centre import Slice
from .dual import Coordinates, Dual, Response

#: An inequality's value moves this much more easily than the matrix, so it barely slows a step.
_SLACK_SOFTNESS = 1e4
#: The vertex is the projection of ever longer steps, until it has this share of the bound.
_ENOUGH, _LENGTHS = 0.99, 10.0 ** np.arange(6)
#: A projection that misses its constraints by a larger share has failed.
_FOUND = 1e-6
#: Past this ratio of variances, an eigendecomposition would blur the small channels.
_GRADED = 1e3
#: A face is followed exactly if its rows have fewer entries than this in all.
_MOST_ENTRIES = 1e5


class SliceRegion(Region, SpectralSet):
    """Any multipliers give a bound, and those of the latest step give a good one."""

    geometries = (EUCLIDEAN,)

    def __init__(self, manifold: Manifold, cut: Slice) -> None:
        super().__init__(manifold)
        self.form, self._cut, self._rows = self, cut, cut.rows
        self._multipliers = np.zeros((*cut.identity.shape[:-2], len(cut.rows)))
        self._is_found = True  # the last projection
        self._lengths = _LENGTHS
        self._enclosure = _enclosure(cut)
        self.is_open = self._enclosure.lower is None or self._enclosure.upper is None

    def vertex(self, frame: Frame, gradient: Array, geometry: str) -> Answer | None:
        assert isinstance(frame, PositiveFrame)
        if geometry != EUCLIDEAN:
            return None
        best = Answer(frame.point, 0 * gradient, 0.0, None)
        if not norm(gradient):  # an earlier step's multipliers would only add to the bound
            self._multipliers = np.zeros_like(self._multipliers)
            return best._replace(gap_bound=0.0)
        bound, multipliers = self.ask_bound(frame, gradient, EUCLIDEAN) or 0.0, self._multipliers
        if bound <= 1e-11 * norm(gradient):
            return best._replace(gap_bound=bound)
        position, slope = self.position(frame, gradient)
        if self._is_graded(position):
            mirror, image, unit = LOG_DET, -gram(adjoint(frame.inverse)), 1 / norm(gradient)
        else:
            mirror, image, unit = FROBENIUS, position, norm(position) / (norm(slope) or np.inf)
        # Near a stationary point, longer steps would only magnify rounding.
        near = min(bound, self.ask_bound(frame, gradient, NEAR) or 0.0)
        lengths = self._lengths if near > 1e-6 * norm(gradient) else _LENGTHS[:1]
        for index, length in enumerate(unit * lengths if unit else []):
            target = image - length * slope
            end, multipliers = self._step(frame, mirror, target, position, length, multipliers)
            answer = Answer.of(frame, gradient, end, frame.difference(end), None)
            best = answer if answer.gap > best.gap else best
            if (other := self._bound(frame, gradient, EUCLIDEAN, multipliers)) < bound:
                bound, self._multipliers = other, multipliers
            if not self._is_found:  # longer ones are harder still, and will be at the next point
                self._lengths = _LENGTHS[: max(index, 1)]
            if best.gap >= _ENOUGH * bound or not self._is_found:
                break
        return best._replace(gap_bound=max(bound, best.gap))

    def bound(self, frame: Frame, gradient: Array, sense: str) -> float | None:
        assert isinstance(frame, PositiveFrame)
        chord = sense in (EUCLIDEAN, NEAR)
        return self._bound(frame, gradient, sense, self._multipliers) if chord else None

    def levels(self) -> tuple[float, float] | None:
        cut = self._cut
        scale_is_free = norm(self._rows.along(cut.centre)) > 0.5 * norm(cut.centre)
        return Starts(cut.interval, cut.identity).levels if scale_is_free else None

    def start(self, level: float | None = None, generic: bool = False) -> Array:
        cut = self._cut
        if level is not None:
            point = self._rows.restore(Starts(cut.interval, cut.identity).at(level, generic=True))
            if cut.has_room(point, 1e-3):
                return point
        factor = np.linalg.cholesky(cut.centre - cut.interval.floor)
        change = congruence(factor, scatter(cut.centre, generic=True))
        for share in 0.25 ** np.arange(12):
            if cut.has_room(self._rows.restore(cut.centre + 2 * share * change), 0.0):
                return self._rows.restore(cut.centre + share * change)
        return cut.centre.copy()

    def violation(self, point: Array) -> str | None:
        return self._cut.interval.violation(point) or self._rows.violation(point)

    def contains(self, point: Array) -> bool:
        return self._cut.interval.contains(point) and self._rows.contains(point)

    def project(self, point: Array) -> Array:
        if self.contains(point):
            return point
        frame, coordinates = PositiveFrame(self.manifold, self._cut.centre), self._cut.coordinates
        target, centre = coordinates.position(hermitian(point)), coordinates.position(frame.point)
        low, high = within_reach(centre)
        reach = low / REACH, high + norm(target)
        end, _ = self._project(frame, coordinates, FROBENIUS, target, reach, 0 * self._multipliers)
        return self._repair(frame, end)

    def position(self, frame: PositiveFrame, gradient: Array) -> tuple[Array, Array]:
        coordinates = self._cut.coordinates
        return coordinates.position(frame.point), coordinates.pull(frame.to_euclidean(gradient))

    def nearest(
        self, frame: PositiveFrame, mirror: Mirror, target: Array, position: Array, length: float
    ) -> tuple[Array, bool]:
        guess = self._multipliers
        end, self._multipliers = self._step(frame, mirror, target, position, length, guess)
        self.failures += not self._is_found
        return end, True

    def face(self, frame: Frame, gradient: Array) -> Face:
        assert isinstance(frame, PositiveFrame)
        restrict, rows = unpressed(self._contact(frame, gradient).pressure), self._rows
        if len(rows) * gradient.size > _MOST_ENTRIES:
            return Face(restrict, self.project, self._push(frame))
        held = rows.excess(frame.point) > -touching(frame)
        each = np.eye(len(rows)).reshape(len(rows), *[1] * (held.ndim - 1), -1) * held
        normals = rows.packing.pack(frame.from_euclidean(rows.combine(each)))
        scales = np.linalg.norm(normals, axis=-1, keepdims=True) + 1e-300
        normals = rows.packing.pack(restrict(rows.packing.unpack(normals / scales)))
        _, singular, basis = svd(np.moveaxis(normals, 0, -2))
        basis = basis * (singular > 1e-8)[..., None]

        def within(vector: Array) -> Array:
            packed = rows.packing.pack(restrict(vector))[..., None]
            return rows.packing.unpack((packed - basis.mT @ (basis @ packed))[..., 0])

        return Face(within, self.project)

    def inward(self, frame: Frame, gradient: Array) -> Array:
        assert isinstance(frame, PositiveFrame)
        return frame.difference(self._anchor(frame))

    def barrier(self, frame: Frame) -> Barrier:
        assert isinstance(frame, PositiveFrame)
        return SliceBarrier(self._cut, frame, partial(self._repair, frame), self._learn)

    def escapes(self, frame: Frame, gradient: Array) -> Iterator[Escape]:
        assert isinstance(frame, PositiveFrame)
        push = self._push(frame)
        sides = self._enclosure.lower is None, self._enclosure.upper is None
        for escape in matrix_escapes(frame, *sides):
            yield escape._replace(slope=frame.inner(push, escape.direction))

    def active(self, frame: Frame, gradient: Array) -> dict[str, ActiveConstraint]:
        assert isinstance(frame, PositiveFrame)
        rows = self._rows.active(frame.point, self._multipliers, touching(frame))
        return self._contact(frame, gradient).active() | rows

    def _learn(self, multipliers: Array) -> None:
        self._multipliers = multipliers

    def _contact(self, frame: PositiveFrame, gradient: Array) -> Contact:
        known = self._known(frame, gradient)
        if Contact not in known:
            known[Contact] = Contact(self._cut.interval, frame, gradient + self._push(frame))
        return known[Contact]

    def _push(self, frame: Frame) -> Array:
        return frame.from_euclidean(self._rows.combine(self._multipliers))

    def _bound(
        self, frame: PositiveFrame, gradient: Array, sense: str, multipliers: Array
    ) -> float:
        """The interval's bound for ∇f + Σ yᵢAᵢ, plus what the rows' slack could add."""
        rows = self._rows
        limits = np.where(multipliers > 0, rows.high, rows.low)
        multipliers = np.where(np.isfinite(limits), multipliers, 0)
        slacks = np.where(np.isfinite(limits), limits - rows.apply(frame.point), 0)
        gradient = gradient + frame.from_euclidean(rows.combine(multipliers))
        bound = (near_bound if sense == NEAR else chord_bound)(self._enclosure, frame, gradient)
        return max(bound + float((multipliers * slacks).sum()), 0.0)

    def _is_graded(self, position: Array) -> bool:
        variances = diagonal(position)
        return self._cut.coordinates.root is None and variances.max() > _GRADED * variances.min()

    def _step(
        self,
        frame: PositiveFrame,
        mirror: Mirror,
        target: Array,
        position: Array,
        length: float,
        guess: Array,
    ) -> tuple[Array, Array]:
        """A mirror step's end and its multipliers, given a guess at those."""
        coordinates, guess, end = self._cut.coordinates, length * guess, None
        if mirror is LOG_DET and self._is_graded(position):
            # This mirror is the same in any units, and only bounds need the point's own.
            scales = np.sqrt(diagonal(position))
            reach, units = within_reach(position / outer(scales)), coordinates.in_units(scales)
            end, found = self._project(frame, units, mirror, target * outer(scales), reach, guess)
        if end is None or not self._cut.interval.contains(end):
            reach = within_reach(position)
            end, found = self._project(frame, coordinates, mirror, target, reach, guess)
        return self._repair(frame, end), found / length

    def _project(
        self,
        frame: PositiveFrame,
        coordinates: Coordinates,
        mirror: Mirror,
        target: Array,
        reach: tuple[Array, Array],
        multipliers: Array,
    ) -> tuple[Array, Array]:
        """A mirror step's end, up to rounding, and its multipliers, given a guess at those."""
        rows, count = self._rows, self._rows.equalities
        low, high = np.maximum(reach[0], coordinates.low), np.minimum(reach[1], coordinates.high)
        units = rows.lengths(coordinates.variances)[..., count:]
        present = rows.apply(frame.point)[..., count:]
        ease = _SLACK_SOFTNESS * units**2 * mirror.softness(reach[1] / REACH)

        def matrix(slopes: Array) -> Response:
            ends = mirror.invert(slopes, low, high)
            softness, total = mirror.softness(ends), (slopes * ends - mirror.value(ends)).sum()
            return Response(ends, softness * ((ends > low) & (ends < high)), softness, float(total))

        def slack(slopes: Array) -> Response:
            ends = np.clip(present + ease * slopes, rows.low[count:], rows.high[count:])
            inside = (ends > rows.low[count:]) & (ends < rows.high[count:])
            total = (slopes * ends - (ends - present) ** 2 / ease / 2).sum()
            return Response(ends, ease * inside, 0 * ease, float(total))

        state = deque(Dual(rows, coordinates, target, matrix, slack).states(multipliers), 1)[0]
        self._is_found = np.abs(state.residual / rows.scales(state.point)).max() < _FOUND
        return hermitian(state.point), state.multipliers

    def _repair(self, frame: PositiveFrame, point: Array) -> Array:
        """Meet the equalities, then mix in as little of a point inside as meets the rest."""
        point = self._rows.restore(point)
        if self._holds(point):
            return point
        anchor = self._anchor(frame)
        for share in 10.0 ** np.arange(-14, 0):
            if self._holds(mixed := point + share * (anchor - point)):
                return mixed
        return anchor

    def _holds(self, point: Array) -> bool:
        excess = self._rows.excess(point)[..., self._rows.equalities :]
        return excess.max(initial=0) <= 8 * EPS and self._cut.interval.contains(point)

    def _anchor(self, frame: PositiveFrame) -> Array:
        """A point strictly inside, of the scale of the frame's."""
        cut = self._cut
        near = self._rows.restore(frame.point + frame.tangent(toward_middle(cut.interval, frame)))
        if cut.has_room(near, 1e-3):
            return near
        centre = self.start()
        share = np.minimum(trace(frame.point) / trace(centre), 1)[..., None, None]
        return frame.point + share * (centre - frame.point)


def _enclosure(cut: Slice) -> Interval:
    """The bounds, with the upper one lowered to any limit that the rows put on the trace."""
    identity, upper = cut.identity, cut.interval.upper
    fixed = norm(cut.rows.along(identity)) < 1e-12
    ceilings = [trace(cut.centre).max() if fixed else np.inf]
    for row in cut.constraints:
        if isinstance(row, Linear):
            values = np.linalg.eigvalsh(row.matrix)
            ceilings += [row.high / values[0]] if values[0] > 1e-9 * values[-1] > 0 else []
            ceilings += [row.low / values[-1]] if values[-1] < 1e-9 * values[0] < 0 else []
    ceiling = min(ceilings) * (1 + 1e-6)
    if ceiling < np.inf and (upper is None or precedes(ceiling * identity, upper)):
        return Interval(cut.interval.lower, ceiling * identity)
    return cut.interval
