"""The limited-memory BFGS model, for ``LBFGS`` and for corrective steps."""

import numpy as np

from ..geometry.frame import Frame, Vector
from ..oracles.projected import Face
from .iterates import Iterate, Move, Step

#: On a curved manifold, a longer step could overflow.
_LONGEST = 100.0
#: Secants of one Hessian are symmetric. A pair that is this far from it comes from too far away.
_STALE = 0.05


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
        return bool(self._pairs or self._reach)

    def forget(self) -> None:
        self._pairs, self._sizes, self._reach = [], [], None

    def observe(self, step: Step, faces: tuple[Face | None, Face | None] = (None, None)) -> None:
        """Learn from a step. On a face, the model is of the cost within the face."""
        origin, frame = step.origin.frame, step.end.frame

        def carry(vector: Vector) -> Vector:
            return _within(faces[1], frame, frame.carry(origin, vector))

        before = _within(faces[0], origin, step.origin.gradient)
        s, y = carry(step.vector), _within(faces[1], frame, step.end.gradient) - carry(before)
        sy = frame.inner(s, y)
        if not sy > 0:
            # The cost is concave here. The old model would keep the steps short.
            self.forget()
            self._reach = 3 * step.length
            return
        pair = s * sy**-0.5, y * sy**-0.5
        carried = [(carry(a), carry(b)) for a, b in self._pairs]
        kept = [
            i
            for i, (a, b) in enumerate(carried)
            if abs(frame.inner(a, pair[1]) - frame.inner(b, pair[0])) < _STALE
        ]
        sizes = [_squares(frame, part) for part in pair]
        self._pairs = [*(carried[i] for i in kept), pair][-self._memory :]
        self._sizes = [*(self._sizes[i] for i in kept), sizes][-self._memory :]

    def propose(self, iterate: Iterate, face: Face | None = None) -> Move:
        frame, direction = iterate.frame, None
        gradient = _within(face, frame, iterate.gradient)
        if self._pairs:
            direction = -self._solve(frame, gradient)
        elif self._reach:
            direction = gradient * (-self._reach / (frame.norm(gradient) or 1.0))
        return descent("quasi-newton", iterate, direction, face)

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


def descent(
    kind: str, iterate: Iterate, direction: Vector | None, face: Face | None = None
) -> Move:
    """The move along a direction. With none, each factor goes one unit down its gradient."""
    frame = iterate.frame
    if direction is None:
        parts = zip(frame.factors, frame.split(iterate.gradient), strict=True)
        direction = frame.join([g * (-(f.unit or 1.0) / (f.norm(g) or 1.0)) for f, g in parts])
    longest = 1.0 if face else _LONGEST
    if (length := frame.relative_length(direction)) > longest:
        direction = direction * (longest / length)
    curve = frame.retraction(direction)
    return Move(kind, iterate, direction, (lambda t: face.restore(curve(t))) if face else curve)


def _within(face: Face | None, frame: Frame, vector: Vector) -> Vector:
    if face is None:
        return vector
    parts = zip(frame.factors, frame.split(face.normal), frame.split(vector), strict=True)
    return frame.join([v - f.inner(normal, v) * normal for f, normal, v in parts])


def _squares(frame: Frame, vector: Vector) -> list[float]:
    return [f.inner(v, v) for f, v in zip(frame.factors, frame.split(vector), strict=True)]
