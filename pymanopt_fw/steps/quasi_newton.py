"""Quasi-Newton steps, for ``LBFGS`` and for correcting Frank-Wolfe."""

from functools import partial

from ..geometry.frame import Vector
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

    def observe(self, step: Step) -> None:
        frame = step.end.frame
        self._model.update(frame, *step.secant, partial(frame.carry, step.origin.frame))

    def propose(self, iterate: Iterate) -> Move:
        frame, gradient, direction = iterate.frame, iterate.gradient, None
        precondition = iterate.objective.preconditioner(frame) if self._preconditioned else None
        if self._model:
            direction = -self._model.solve(frame, gradient, precondition)
        elif precondition:
            direction = -precondition(gradient)
        return descent("quasi-newton", iterate, direction)


def descent(kind: str, iterate: Iterate, direction: Vector | None) -> Move:
    """The move along a direction. With none, each factor takes a trial step downhill."""
    frame = iterate.frame
    if direction is None:
        parts = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        direction = frame.join([g * (-f.trial_length / (f.norm(g) or 1.0)) for f, g in parts])
    if (length := frame.relative_length(direction)) > _LONGEST:
        direction = direction * (_LONGEST / length)
    return Move(kind, iterate, direction, frame.retraction(direction))
