"""Products of sets."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, Point, Vector
from ..geometry.manifolds import frame_at, joint_curve, some_point
from .projected import GeodesicSteps, ProjectedSteps, projected_steps
from .protocol import (
    Answer,
    LinearOracle,
    Vertex,
    ask,
    ask_linear,
    check_callable,
    feasible_start,
    violation,
)


class ProductOracle:
    """One set for each factor of a ``Product`` manifold.

    Gap bounds add up. If any factor has none, as a free factor never does, the product has none.

    Args:
        oracles: An oracle for each factor, in order. ``None`` leaves that factor free.
    """

    def __init__(self, oracles: Iterable[LinearOracle | None]) -> None:
        if not isinstance(oracles, Iterable):
            raise TypeError(f"oracles must be a list, one for each factor, but got {oracles!r}.")
        self._oracles = tuple(oracles)
        for index, oracle in enumerate(self._oracles):
            if oracle is not None:
                check_callable(oracle, f"oracles[{index}]")

    def __repr__(self) -> str:
        return f"ProductOracle({list(self._oracles)})"

    def __call__(self, manifold: Manifold, point: Point, gradient: Vector) -> Vertex:
        """Return the factors' vertices. A free factor moves by its own size against its gradient."""
        vertex = self._combine(ask, manifold, point, gradient)
        assert vertex is not None
        return vertex

    def linear_vertex(self, manifold: Manifold, point: Point, gradient: Vector) -> Vertex | None:
        """Return the factors' Euclidean vertices, if all have one."""
        return self._combine(ask_linear, manifold, point, gradient)

    def initial_point(self, manifold: Manifold) -> Point:
        """Return the factors' starts. A free vector starts at zero."""
        return [
            some_point(factor) if oracle is None else feasible_start(oracle, factor)
            for oracle, factor in self._pair(manifold)
        ]

    def violation(self, manifold: Manifold, point: Point) -> str | None:
        """Return ``None`` unless some factor's oracle finds its part infeasible."""
        for index, (oracle, factor) in enumerate(self._pair(manifold)):
            if cause := violation(oracle, factor, point[index]):
                return f"in factor {index}, {cause}"
        return None

    @property
    def _free_factors(self) -> tuple[bool, ...]:
        return tuple(oracle is None for oracle in self._oracles)

    @property
    def _tests_membership(self) -> bool:
        return all(oracle is None or hasattr(oracle, "violation") for oracle in self._oracles)

    def _projected_steps(self, frame: Frame) -> ProjectedSteps | None:
        parts = [
            GeodesicSteps(None) if oracle is None else projected_steps(oracle, factor)
            for oracle, factor in zip(self._oracles, frame.factors, strict=True)
        ]
        able = [part for part in parts if part is not None]
        return _ProductSteps(able) if len(able) == len(parts) else None

    def _pair(self, manifold: Manifold) -> Iterator[tuple[LinearOracle | None, Manifold]]:
        if not isinstance(manifold, Product) or len(manifold.manifolds) != len(self._oracles):
            raise ValueError(
                f"ProductOracle has {len(self._oracles)} oracles, so it needs a Product manifold "
                f"of as many factors, but the manifold is: {manifold}. Give one oracle for each "
                "factor, and None for a free one."
            )
        return zip(self._oracles, manifold.manifolds, strict=True)

    def _combine(
        self,
        question: Callable[[LinearOracle, Frame, Vector], Answer | None],
        manifold: Manifold,
        point: Point,
        gradient: Vector,
    ) -> Vertex | None:
        pairs, frame = self._pair(manifold), frame_at(manifold, point)
        answers: list[Any] = [
            _free_answer(factor, part, chord=question is ask_linear)
            if oracle is None
            else question(oracle, factor, part)
            for (oracle, _), factor, part in zip(pairs, frame.factors, gradient, strict=True)
        ]
        if any(answer is None for answer in answers):
            return None
        points, directions, _, bounds = zip(*answers, strict=True)
        return Vertex(
            list(points), frame.tangent(directions), None if None in bounds else sum(bounds)
        )


def _free_answer(frame: Frame, gradient: Vector, *, chord: bool) -> Answer:
    slope = frame.coordinates(gradient)
    size = frame.norm(slope)
    reach = (frame.unit or 1.0) / 2  # short enough that a chord stays positive definite
    direction = slope * (-reach / size if size else 0.0)
    curve = frame.chord(direction) if chord else frame.geodesic(direction)
    return Answer(curve(1.0), direction, reach * size, None)


class _ProductSteps:
    """Each factor finds its own step length, so their units need not agree."""

    def __init__(self, parts: Sequence[ProjectedSteps]) -> None:
        self._parts = parts

    @property
    def rescaled(self) -> bool:
        return any(part.rescaled for part in self._parts)

    def observe(self, frame: Frame, gradient: Vector) -> None:
        self._frame = frame
        for part, factor, slope in zip(self._parts, frame.factors, gradient, strict=True):
            part.observe(factor, slope)

    def propose(self) -> tuple[Vector, Curve]:
        directions, curves = zip(*(part.propose() for part in self._parts), strict=True)
        return self._frame.join(directions), joint_curve(curves)
