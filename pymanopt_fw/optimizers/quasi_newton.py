"""The limited-memory BFGS model, for ``LBFGS`` and for corrective steps."""

import numpy as np

from ..geometry.frame import Frame, Vector
from .iterates import Iterate, Move, Step

#: On a curved manifold, a longer step could overflow.
_LONGEST = 100.0


class QuasiNewton:
    """The last few secants of a run, kept in the frame of its current iterate."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        # Steps s and changes of gradient y, scaled so that <s, y> = 1.
        self._pairs: list[tuple[Vector, Vector]] = []
        # For each pair, the squared norms of s and y in each factor of the manifold.
        self._sizes: list[list[list[float]]] = []
        self._reach: float | None = None

    @property
    def ready(self) -> bool:
        return bool(self._pairs)

    def forget(self) -> None:
        self._pairs, self._sizes, self._reach = [], [], None

    def observe(self, step: Step) -> None:
        origin, frame = step.origin.frame, step.end.frame
        s, y = step.secant
        sy = frame.inner(s, y)
        if not sy > 0:
            # The cost is concave here. The old model would keep the steps short.
            self.forget()
            self._reach = 3 * step.length
            return
        pair = s * sy**-0.5, y * sy**-0.5
        carried = [(frame.carry(origin, a), frame.carry(origin, b)) for a, b in self._pairs]
        self._pairs = [*carried, pair][-self._memory :]
        self._sizes = [*self._sizes, [_squares(frame, part) for part in pair]][-self._memory :]

    def propose(self, iterate: Iterate) -> Move:
        direction = None
        if self._pairs:
            direction = -self._solve(iterate.frame, iterate.gradient)
        elif self._reach:
            direction = iterate.gradient * (-self._reach / iterate.gradient_norm)
        return descent("quasi-newton", iterate, direction)

    def _solve(self, frame: Frame, vector: Vector) -> Vector:
        """The two-loop recursion."""
        shares = []
        for s, y in reversed(self._pairs):
            shares.append(frame.inner(s, vector))
            vector = vector - shares[-1] * y
        # The first guess has a scale for each factor of a product, whose units may differ.
        steps, changes = np.sum(self._sizes, axis=0)
        scales = np.sqrt(np.divide(steps, changes, out=np.zeros_like(steps), where=changes > 0))
        scales /= scales @ self._sizes[-1][1]
        parts = zip(scales.tolist(), frame.split(vector), strict=True)
        vector = frame.join([scale * part for scale, part in parts])
        for s, y in self._pairs:
            vector = vector + (shares.pop() - frame.inner(y, vector)) * s
        return vector


def descent(kind: str, iterate: Iterate, direction: Vector | None) -> Move:
    """The move along a direction. With none, each factor goes one unit down its gradient."""
    frame = iterate.frame
    if direction is None:
        parts = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        direction = frame.join([g * (-(f.unit or 1.0) / (f.norm(g) or 1.0)) for f, g in parts])
    if (length := frame.relative_length(direction)) > _LONGEST:
        direction = direction * (_LONGEST / length)
    return Move(kind, iterate, direction, frame.retraction(direction))


def _squares(frame: Frame, vector: Vector) -> list[float]:
    return [f.inner(v, v) for f, v in zip(frame.factors, frame.split(vector), strict=True)]
