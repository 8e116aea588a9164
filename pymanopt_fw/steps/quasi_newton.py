"""Quasi-Newton steps, for ``LBFGS`` and for correcting Frank-Wolfe."""

from ..geometry.frame import Vector
from ..oracles.region import Face
from ..problems.iterates import Iterate, Move, Step
from .secants import InverseHessian

#: On a curved manifold, a longer step could overflow.
_LONGEST = 100.0


class QuasiNewton:
    """Proposes steps from the last few secants of a run."""

    def __init__(self, memory: int = 30, preconditioned: bool = False) -> None:
        self._preconditioned = preconditioned
        self._model = InverseHessian(memory)

    @property
    def ready(self) -> bool:
        return bool(self._model)

    def forget(self) -> None:
        self._model.forget()

    def observe(self, step: Step, faces: tuple[Face | None, Face | None] = (None, None)) -> None:
        """Learn from a step. On a face, the model is of the cost within the face."""
        origin, frame = step.origin.frame, step.end.frame

        def carry(vector: Vector) -> Vector:
            return _within(faces[1], frame.carry(origin, vector))

        before = _within(faces[0], step.origin.gradient)
        s, y = carry(step.vector), _within(faces[1], step.end.gradient) - carry(before)
        self._model.update(frame, s, y, carry)

    def propose(self, iterate: Iterate, face: Face | None = None) -> Move:
        frame, direction = iterate.frame, None
        gradient = _within(face, iterate.gradient)
        precondition = iterate.objective.preconditioner(frame) if self._preconditioned else None
        if self._model:
            direction = -self._model.solve(frame, gradient, precondition)
        elif precondition:
            direction = -precondition(gradient)
        return descent("quasi-newton", iterate, direction, face)


def descent(
    kind: str, iterate: Iterate, direction: Vector | None, face: Face | None = None
) -> Move:
    """The move along a direction. With none, each factor takes a trial step downhill."""
    frame = iterate.frame
    if direction is None:
        parts = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        direction = frame.join([g * (-f.trial_length / (f.norm(g) or 1.0)) for f, g in parts])
    longest = 1.0 if face else _LONGEST
    if (length := frame.relative_length(direction)) > longest:
        direction = direction * (longest / length)
    curve = frame.retraction(direction)
    return Move(kind, iterate, direction, (lambda t: face.restore(curve(t))) if face else curve)


def _within(face: Face | None, vector: Vector) -> Vector:
    return face.restrict(vector) if face else vector
