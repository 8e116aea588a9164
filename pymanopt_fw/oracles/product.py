"""Products of sets."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Curve, Frame, Point, Vector
from ..geometry.manifolds import joint_curve, some_point
from .projected import Face, FreeSteps, ProjectedSteps, projected_steps
from .protocol import (
    Answer,
    FrameOracle,
    LinearOracle,
    ask,
    ask_linear,
    check_callable,
    feasible_start,
    violation,
)


class ProductOracle(FrameOracle):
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

    def _answer(self, frame: Frame, gradient: Vector) -> Answer:
        answer = self._combine(ask, frame, gradient)
        assert answer is not None
        return answer

    def _linear_answer(self, frame: Frame, gradient: Vector) -> Answer | None:
        return self._combine(ask_linear, frame, gradient) if frame.has_chords else None

    def initial_point(self, manifold: Manifold) -> Point:
        """Return the factors' starts. A free vector starts at zero."""
        return [
            some_point(factor) if oracle is None else feasible_start(oracle, factor)
            for oracle, factor in self._on(manifold)
        ]

    def violation(self, manifold: Manifold, point: Point) -> str | None:
        """Return ``None`` unless some factor's oracle finds its part infeasible."""
        for index, (oracle, factor) in enumerate(self._on(manifold)):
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
            FreeSteps() if oracle is None else projected_steps(oracle, factor)
            for oracle, factor in zip(self._oracles, frame.factors, strict=True)
        ]
        able = [part for part in parts if part is not None]
        return _ProductSteps(able) if len(able) == len(parts) else None

    def _on(self, manifold: Manifold) -> Iterator[tuple[LinearOracle | None, Manifold]]:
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
        frame: Frame,
        gradient: Vector,
    ) -> Answer | None:
        answers = []
        for index, (oracle, _) in enumerate(self._on(frame.manifold)):
            factor, part = frame.factors[index], gradient[index]
            if oracle is None:
                answers.append(_free_answer(factor, part, chord=question is ask_linear))
            elif answer := question(oracle, factor, part):
                answers.append(answer)
            else:
                return None
        points, directions, gaps, bounds = zip(*answers, strict=True)
        bound = None if None in bounds else sum(bounds)
        return Answer(list(points), frame.join(directions), sum(gaps), bound)


def _free_answer(frame: Frame, gradient: Vector, *, chord: bool) -> Answer:
    """Go down the gradient by half a unit: short enough that a chord stays positive definite."""
    size = frame.norm(gradient)
    direction = gradient * (-(frame.unit or 1.0) / 2 / size if size else 0.0)
    curve = frame.chord(direction) if chord else frame.retraction(direction)
    return Answer.of(frame, gradient, curve(1.0), direction, None)


class _ProductSteps(ProjectedSteps):
    """Each factor finds its own step length, so their units need not agree."""

    def __init__(self, parts: Sequence[ProjectedSteps]) -> None:
        self._parts = parts
        for part in parts:
            part.alone = len(parts) == 1

    @property
    def rescaled(self) -> bool:
        return any(part.rescaled for part in self._parts)

    def face(self, frame: Frame, gradient: Vector) -> Face | None:
        rows = zip(self._parts, frame.factors, gradient, strict=True)
        found = [part.face(factor, slope) for part, factor, slope in rows]
        if not any(found):
            return None
        faces = [
            f or Face(0 * g, lambda point: point) for f, g in zip(found, gradient, strict=True)
        ]
        return Face(
            frame.join([face.normal for face in faces]),
            lambda point: [face.restore(part) for face, part in zip(faces, point, strict=True)],
        )

    def exit_time(self, curve: Curve) -> float:
        return min(part.exit_time(_factor_curve(curve, i)) for i, part in enumerate(self._parts))

    def observe(self, frame: Frame, gradient: Vector) -> None:
        self._frame = frame
        for part, factor, slope in zip(self._parts, frame.factors, gradient, strict=True):
            part.observe(factor, slope)

    def propose(self) -> tuple[Vector, Curve]:
        directions, curves = zip(*(part.propose() for part in self._parts), strict=True)
        return self._frame.join(directions), joint_curve(curves)


def _factor_curve(curve: Curve, index: int) -> Curve:
    return lambda t: curve(t)[index]
