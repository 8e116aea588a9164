"""Curvature learnt from secants: steps s, and the changes of gradient y over them."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..geometry.frame import Frame, Vector


class SpectralLength:
    """Barzilai-Borwein lengths: the long one if s and y line up, else a recent short one."""

    def __init__(self, value: float = 0.0) -> None:
        self.value = value
        self._short: deque[float] = deque(maxlen=4)

    def update(self, ss: float, sy: float, yy: float) -> None:
        """Learn from the inner products of a step s and the change of gradient y."""
        if not ss > 0:
            return
        if not yy > 0:
            self.value = 4 * self.value
        elif sy <= 0:  # no curvature holds the step back
            self.value = max((ss / yy) ** 0.5, 2 * self.value)
        else:
            self._short.append(sy / yy)
            self.value = ss / sy if self._short[-1] > 0.5 * ss / sy else min(self._short)

    def at(self, gradient_norm: float, first: float, longest: float) -> float:
        """The factor on the gradient, given how long a first step and any step may be."""
        if not gradient_norm:
            return 0.0
        self.value = min(self.value or first / gradient_norm, longest / gradient_norm)
        return self.value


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
