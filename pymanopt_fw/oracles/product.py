"""Products of sets."""

from collections.abc import Iterable, Iterator, Sequence

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, Point, Vector
from ..geometry.manifolds import joint_curve
from .adapter import OwnOracle, bind, check_callable
from .free import FreeRegion
from .protocol import LinearOracle
from .set import EUCLIDEAN, GEODESIC, ActiveConstraint, Answer, Face, Ray, Region


class ProductOracle(OwnOracle):
    """One set for each factor of a ``Product`` manifold.

    Gap bounds add up. If any factor has none, as a free factor never does, the product has none.

    Args:
        oracles: An oracle for each factor, in order. ``None`` leaves that factor free.
    """

    def __init__(self, oracles: Iterable[LinearOracle | None]) -> None:
        if not isinstance(oracles, Iterable) or isinstance(oracles, set | frozenset):  # no order
            raise TypeError(f"oracles must be a list, one for each factor, but got {oracles!r}.")
        self._oracles = tuple(oracles)
        for index, oracle in enumerate(self._oracles):
            if oracle is not None:
                check_callable(oracle, f"oracles[{index}]")
        self._has_penalty = any(getattr(oracle, "_has_penalty", False) for oracle in self._oracles)

    def __repr__(self) -> str:
        return f"ProductOracle({list(self._oracles)})"

    def _region(self, manifold: Manifold) -> Region:
        if not isinstance(manifold, Product) or len(manifold.manifolds) != len(self._oracles):
            raise ValueError(
                f"ProductOracle has {len(self._oracles)} oracles, so it needs a Product manifold "
                f"of as many factors, but the manifold is: {manifold}. Give one oracle for each "
                "factor, and None for a free one. To put several constraints on one factor, or one "
                "on several, use CvxpyOracle."
            )
        pairs = zip(self._oracles, manifold.manifolds, strict=True)
        return _Product(manifold, [FreeRegion(m) if o is None else bind(o, m) for o, m in pairs])


class _Product(Region):
    def __init__(self, manifold: Manifold, parts: Sequence[Region]) -> None:
        super().__init__(manifold)
        self.parts = parts
        shared = [g for g in (GEODESIC, EUCLIDEAN) if all(g in p.geometries for p in parts)]
        self.geometries = tuple(shared) or (GEODESIC,)
        self.can_test = all(part.can_test for part in parts)
        self.can_project = all(part.can_project for part in parts)
        self.is_open = any(part.is_open for part in parts)
        if any(part.penalty for part in parts):
            self.penalty = lambda point: sum(
                part.penalty(each) for part, each in zip(parts, point, strict=True) if part.penalty
            )

    def ask(
        self, frame: Frame, gradient: Vector, geometry: str | None = None, rough: bool = False
    ) -> Answer | None:
        if self.own_vertex:
            return super().ask(frame, gradient, geometry)
        asked = [part.ask(f, g, geometry, rough) for part, f, g in self._each(frame, gradient)]
        answers = [answer for answer in asked if answer]
        if len(answers) < len(asked):
            return None
        points, directions, gaps, bounds = zip(*answers, strict=True)
        # By default each factor follows its own paths, but a bound must be for one kind.
        mixed = geometry is None and any(
            part.geometries[0] != self.geometries[0] and not factor.has_units
            for part, factor in zip(self.parts, frame.factors, strict=True)
        )
        bound = None if None in bounds else sum(bounds)
        if mixed:
            bound = self.bound(frame, gradient, self.geometries[0])
        return Answer(list(points), frame.join(directions), sum(gaps), bound)

    def path(self, frame: Frame, direction: Vector, geometry: str | None = None) -> Curve:
        return joint_curve([p.path(f, v, geometry) for p, f, v in self._each(frame, direction)])

    def bound(self, frame: Frame, gradient: Vector, sense: str) -> float | None:
        geometry, total = GEODESIC if sense == GEODESIC else EUCLIDEAN, 0.0
        if any(part.is_free or geometry not in part.geometries for part in self.parts):
            return None
        for part, factor, slope in self._each(frame, gradient):
            if (bound := part.ask_bound(factor, slope, sense)) is None:
                return None
            total += bound
        return total

    def start(self, level: float | None = None, generic: bool = False) -> Point:
        return [part.ask_start(generic) for part in self.parts]

    def violation(self, point: Point) -> str | None:
        for index, part in enumerate(self.parts):
            if cause := part.violation(point[index]):
                return f"in factor {index}, {cause}"
        return None

    def contains(self, point: Point) -> bool:
        return all(part.contains(each) for part, each in zip(self.parts, point, strict=True))

    def project(self, point: Point) -> Point:
        return [part.project(each) for part, each in zip(self.parts, point, strict=True)]

    def restore(self, point: Point) -> Point:
        return [part.restore(each) for part, each in zip(self.parts, point, strict=True)]

    def face(self, frame: Frame, gradient: Vector) -> Face | None:
        faces = [part.face(f, g) for part, f, g in self._each(frame, gradient)]
        if not any(faces):
            return None
        return Face(
            lambda v: frame.join([f.restrict(v[i]) if f else v[i] for i, f in enumerate(faces)]),
            lambda x: [f.restore(x[i]) if f else x[i] for i, f in enumerate(faces)],
        )

    def inward(self, frame: Frame, gradient: Vector) -> Vector:
        return frame.join([part.inward(f, g) for part, f, g in self._each(frame, gradient)])

    def rays(self, frame: Frame, gradient: Vector) -> Iterator[Ray]:
        for index, (part, factor, slope) in enumerate(self._each(frame, gradient)):
            for ray in part.rays(factor, slope):
                parts = [ray.direction if i == index else 0 * g for i, g in enumerate(gradient)]
                yield ray._replace(direction=frame.join(parts))

    def active(self, frame: Frame, gradient: Vector) -> dict[str, ActiveConstraint]:
        return {
            f"factor {index} {name}": constraint
            for index, (part, factor, slope) in enumerate(self._each(frame, gradient))
            for name, constraint in part.active(factor, slope).items()
        }

    @property
    def fenced(self) -> Region:
        return self if self.own_vertex else _Product(self.manifold, [p.fenced for p in self.parts])

    def _each(self, frame: Frame, vector: Vector) -> Iterator[tuple[Region, Frame, Vector]]:
        return zip(self.parts, frame.factors, vector, strict=True)
