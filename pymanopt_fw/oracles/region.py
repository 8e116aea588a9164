"""What a run knows of its oracle: a product of one or more sets."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, Point, Vector, only
from ..geometry.manifolds import FLAT, is_a
from ..problems.lengths import Box
from ..problems.view import View
from .memo import Memo
from .set import EUCLIDEAN, GEODESIC, ActiveConstraint, Answer, Face, Ray, Set

#: Each way out takes a gradient to test, so only so many are: the steepest.
_MOST_RAYS = 8


class Region:
    """Either one part covers the whole manifold, or each factor of a ``Product`` has its own.

    Attributes:
        owners: For each factor of the manifold, the part that it belongs to.
        geometries: The paths along which every part is convex.
    """

    def __init__(self, manifold: Manifold, parts: Sequence[Set]) -> None:
        self.manifold, self.parts = manifold, parts
        self.is_split = parts[0].manifold is not manifold
        self.owners = list(parts) * (len(getattr(manifold, "manifolds", parts)) // len(parts))
        shared = [g for g in parts[0].geometries if all(g in p.geometries for p in parts)]
        if self.is_split:  # the factors may differ in their first choice
            shared = [g for g in (GEODESIC, EUCLIDEAN) if g in shared]
        self.geometries = tuple(shared) or (GEODESIC,)
        self.can_test = all(part.can_test for part in parts)
        self.can_project = all(part.projection for part in parts)
        self.is_open = any(part.rays for part in parts)
        self.penalty = self._penalty if any(part.penalty for part in parts) else None
        self._answers = [_Answers(part) for part in parts]

    def begin(self, corrective: bool) -> bool:
        """Prepare the parts for a run. Returns whether it is to take corrective steps."""
        corrective = corrective and (self.can_project or all(part.cones for part in self.parts))
        for part in self.parts:
            part.models = part.models if corrective else None
        return corrective

    @property
    def has_models(self) -> bool:
        return any(part.models for part in self.parts)

    @property
    def boxes(self) -> list[Box | None]:
        """For each factor, the limits of its entries, if it is flat and they are all of its set."""
        return [part.limits if is_a(part.manifold, *FLAT) else None for part in self.owners]

    def split(self, whole: Point | Vector) -> Sequence[Point | Vector]:
        """Each part's share of a point or a vector."""
        return whole if self.is_split else [whole]

    def join(self, points: Sequence[Point]) -> Point:
        return list(points) if self.is_split else points[0]

    def vector(self, frame: Frame, vectors: Sequence[Vector]) -> Vector:
        return frame.join(vectors) if self.is_split else vectors[0]

    def frames(self, frame: Frame) -> Sequence[Frame]:
        return frame.factors if self.is_split else [frame]

    def each(self, frame: Frame, vector: Vector) -> Iterator[tuple[Set, Frame, Vector]]:
        return zip(self.parts, self.frames(frame), self.split(vector), strict=True)

    def alone(self, frame: Frame, like: Vector, index: int, own: Vector) -> Vector:
        """The vector that moves only this part."""
        return self.vector(frame, only(index, own, self.split(like)))

    def moving(self, point: Point, curves: Mapping[int, Curve]) -> Curve:
        """The curve on which only these parts move."""
        parts = list(enumerate(self.split(point)))
        return lambda t: self.join([curves[i](t) if i in curves else x for i, x in parts])

    def start(self) -> Point:
        return self.join([part.start() for part in self.parts])

    def vertex(
        self, frame: Frame, gradient: Vector, geometry: str | None = None, rough: bool = False
    ) -> Answer | None:
        """By default each part follows its own paths. ``None`` if such paths leave a part."""
        rows = zip(self._answers, self.frames(frame), self.split(gradient), strict=True)
        answers = [found for a, f, g in rows if (found := a.vertex(f, g, geometry, rough))]
        if len(answers) < len(self.parts):
            return None
        points, directions, gaps, _ = zip(*answers, strict=True)
        return Answer(self.join(points), self.vector(frame, directions), sum(gaps))

    def bound(self, frame: Frame, gradient: Vector, sense: str) -> float | None:
        """A bound on the gap along geodesics, along chords, or along those that stay ``NEAR``."""
        if any(part.is_free for part in self.parts):
            return None
        total = 0.0
        for index, (_, own, slope) in enumerate(self.each(frame, gradient)):
            if (bound := self.part_bound(index, own, slope, sense)) is None:
                return None
            total += bound
        return total

    def part_bound(self, index: int, frame: Frame, gradient: Vector, sense: str) -> float | None:
        return self._answers[index].bound(frame, gradient, sense)

    def path(self, frame: Frame, direction: Vector, geometry: str | None = None) -> Curve:
        """The curve of a Frank-Wolfe step."""
        curves = [_path(*each, geometry) for each in self.each(frame, direction)]
        return lambda t: self.join([curve(t) for curve in curves])

    def violation(self, point: Point) -> str | None:
        for index, (part, own) in enumerate(zip(self.parts, self.split(point), strict=True)):
            if cause := part.violation(own):
                return f"in factor {index}, " * self.is_split + cause
        return None

    def contains(self, point: Point) -> bool:
        return all(part.contains(x) for part, x in zip(self.parts, self.split(point), strict=True))

    def restore(self, point: Point) -> Point:
        return self.join([p.restore(x) for p, x in zip(self.parts, self.split(point), strict=True)])

    def _penalty(self, point: Point) -> float:
        pairs = zip(self.parts, self.split(point), strict=True)
        return sum(part.penalty(own) for part, own in pairs if part.penalty)

    def face(self, frame: Frame, gradient: Vector) -> Face | None:
        """``None`` where nothing holds the point back."""
        faces = [p.boundary and p.boundary.face(f, g) for p, f, g in self.each(frame, gradient)]
        if not any(faces):
            return None

        def restrict(vector: Vector) -> Vector:
            pairs = zip(faces, self.split(vector), strict=True)
            return self.vector(frame, [face.restrict(v) if face else v for face, v in pairs])

        pairs = zip(faces, self.split(gradient), strict=True)
        return Face(
            restrict,
            self.vector(
                frame, [0.0 * g if f is None or f.push is None else f.push for f, g in pairs]
            ),
        )

    def rays(self, frame: Frame, gradient: Vector) -> Iterator[Ray]:
        found = [
            (own.inner(slope, ray.direction) + ray.slope, index, ray)
            for index, (part, own, slope) in enumerate(self.each(frame, gradient))
            for ray in (part.rays(own, slope) if part.rays else ())
        ]
        if len(found) > _MOST_RAYS:
            found = sorted(found, key=lambda each: each[0])[:_MOST_RAYS]
        for _, index, ray in found:
            yield ray._replace(direction=self.alone(frame, gradient, index, ray.direction))

    def active(self, frame: Frame, gradient: Vector, view: View) -> dict[str, ActiveConstraint]:
        found = [
            (index, name, int(np.sum(touches)), rate if np.ndim(rate) else rate + 0.0)
            for place, (part, own, slope) in enumerate(self.each(frame, gradient))
            for name, pair in (part.boundary.active(own, slope) if part.boundary else {}).items()
            for index, touches, rate in view.shares(place, *pair)
        ]
        for i, (index, name, count, rate) in enumerate(found):
            if name in ("lower", "upper") and (face := view.face(index)):
                found[i] = index, name, count, face.pushed(rate)
        return {
            f"factor {index} " * self.is_split + name: ActiveConstraint(count, rate)
            for index, name, count, rate in sorted(found, key=lambda each: each[0])
            if count
        }


class _Answers:
    """A set's vertices and bounds for the latest gradient, each found once."""

    def __init__(self, part: Set) -> None:
        self._set, self._memo = part, Memo()

    def vertex(
        self, frame: Frame, gradient: Vector, geometry: str | None, rough: bool
    ) -> Answer | None:
        part, geometry = self._set, geometry or self._set.geometries[0]
        if geometry == EUCLIDEAN and not frame.has_chords:
            return None
        find: Callable[..., Answer | None] = part.vertex
        if rough and part.shortcuts and not self._memo.known(find, frame, gradient, geometry):
            find = part.shortcuts.rough_vertex or find
        return self._memo(find, frame, gradient, geometry)

    def bound(self, frame: Frame, gradient: Vector, sense: str) -> float | None:
        part, geometry = self._set, GEODESIC if sense == GEODESIC else EUCLIDEAN
        if not (geometry in part.geometries or part.is_users):
            return None
        answer = self._memo.known(part.vertex, frame, gradient, sense)
        if part.shortcuts and not (answer and answer.gap_bound is not None):
            return self._memo(part.shortcuts.bound, frame, gradient, sense)
        answer = self.vertex(frame, gradient, geometry, rough=False)
        return answer and answer.gap_bound


def _path(part: Set, frame: Frame, direction: Vector, geometry: str | None) -> Curve:
    is_chord = (geometry or part.geometries[0]) == EUCLIDEAN
    curve = frame.chord(direction) if is_chord else frame.geodesic(direction)
    is_clipped = part.projection and part.projection.is_strict
    return part.kept(curve) if is_clipped else curve
