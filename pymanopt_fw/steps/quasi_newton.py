"""Quasi-Newton steps and their line search, for ``LBFGS`` and for correcting Frank-Wolfe."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..geometry.frame import Frame, Vector
from ..oracles.projected import SpectralLength
from ..problems.iterates import Iterate, Move, Step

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


class SpectralDescent:
    """The same with one number for the Hessian: Barzilai and Borwein's method."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._length = SpectralLength()

    def observe(self, step: Step) -> None:
        (s, y), origin, frame = step.secant, step.origin, step.end.frame
        ss, yy = frame.inner(s, s), frame.inner(y, y)
        if precondition := origin.objective.preconditioner(frame):
            # In the metric of P⁻¹. The step was a multiple of Pg, so P need not be inverted.
            slope = origin.frame.inner(step.vector, origin.gradient)
            ss, yy = slope**2 / self._steepness, frame.inner(y, precondition(y))
        self._length.update(ss, frame.inner(s, y), yy)

    def propose(self, iterate: Iterate) -> Move:
        value, uphill = self._length.value, iterate.gradient
        if precondition := iterate.objective.preconditioner(iterate.frame):
            value, uphill = value or 1.0, precondition(uphill)
            self._steepness = iterate.frame.inner(iterate.gradient, uphill)
        return descent("barzilai-borwein", iterate, -value * uphill if value else None)


class InverseHessian:
    """The limited-memory BFGS model, kept in the frame of the latest point."""

    def __init__(self, memory: int = 30) -> None:
        self._memory = memory
        # Scaled so that <s, y> = 1.
        self._pairs: list[tuple[Vector, Vector]] = []
        # For each pair, the squared norms of s and y in each factor of the manifold.
        self._sizes: list[list[list[float]]] = []

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def forget(self) -> None:
        self._pairs, self._sizes = [], []

    def update(self, frame: Frame, s: Vector, y: Vector, carry: Callable[[Vector], Vector]) -> None:
        """Add a secant in ``frame``, to which ``carry`` brings the older ones."""
        sy = frame.inner(s, y)
        if not sy > 0:  # the cost is concave here, and the old model would keep the steps short
            self.forget()
            return
        s, y = s * sy**-0.5, y * sy**-0.5
        carried = [(carry(a), carry(b)) for a, b in self._pairs]
        sizes = [_squares(frame, s), _squares(frame, y)]
        self._pairs = [*carried, (s, y)][-self._memory :]
        self._sizes = [*self._sizes, sizes][-self._memory :]

    def solve(
        self, frame: Frame, vector: Vector, precondition: Callable[[Vector], Vector] | None = None
    ) -> Vector:
        """The two-loop recursion."""
        shares = []
        for s, y in reversed(self._pairs):
            shares.append(frame.inner(s, vector))
            vector = vector - shares[-1] * y
        if precondition:
            change = self._pairs[-1][1]
            vector = precondition(vector) * (1 / frame.inner(change, precondition(change)))
        else:
            vector = self._guess(frame, vector)
        for s, y in self._pairs:
            vector = vector + (shares.pop() - frame.inner(y, vector)) * s
        return vector

    def _guess(self, frame: Frame, vector: Vector) -> Vector:
        """A multiple of the vector for each factor of a product, whose units may differ."""
        steps, changes = np.sum(self._sizes, axis=0)
        scales = np.divide(steps**0.5, changes**0.5, out=np.zeros_like(steps), where=changes > 0)
        scales /= scales @ self._sizes[-1][1] or 1.0
        # A factor that began with no slope has not moved, and with a scale of zero never would.
        scales[steps == 0] = 1 / sum(self._sizes[-1][1])
        parts = zip(scales.tolist(), frame.split(vector), strict=True)
        return frame.join([scale * part for scale, part in parts])


def _squares(frame: Frame, vector: Vector) -> list[float]:
    return [f.inner(v, v) for f, v in zip(frame.factors, frame.split(vector), strict=True)]
