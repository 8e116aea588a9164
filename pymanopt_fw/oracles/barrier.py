"""A set as Newton steps see it: coordinates, and a barrier whose Hessian is diagonal in them."""

import numpy as np

from ..geometry.frame import Curve, Frame, Vector, fixed_rng
from ..geometry.matrices import Array, inner, svd
from ..geometry.packing import Packing
from ..geometry.rotations import RotationFrame
from .slacks import Stride


class Barrier:
    """One factor's unknowns, as a (k, d) array: d for each of k copies.

    Attributes:
        order: The number of inequalities, a matrix counting as its size.
        slope: The gradient of -Σ log slack.
        drift: That of a linear term, without which the barrier would push the point out for ever
            where the set is wide open and the cost is flat.
        curvature: The diagonal Hessian of the weighted barrier, as the duals estimate it.
        is_dual_feasible: Whether the duals took a whole step, and so vouch for the error.
        rows: Of shape (k, p, d), if there are equalities: a move must be orthogonal to them.
    """

    order = 0
    is_dual_feasible = True
    rows: Array | None = None

    def __init__(self, frame: Frame, shape: tuple[int, ...]) -> None:
        self.frame = frame
        self.slope = self.drift = self.curvature = np.zeros(shape)

    def lift(self, move: Array) -> Vector:
        """The move in the frame's coordinates."""
        raise NotImplementedError

    def pull(self, gradient: Vector) -> Array:
        """The adjoint of ``lift``."""
        raise NotImplementedError

    def ratios(self, move: Array) -> Array:
        """The shares by which a move changes the slacks."""
        return np.zeros(0)

    def bend(self, move: Array, weight: float) -> Array:
        """What to add to the slope for a second move that follows the boundary's curve."""
        return np.zeros_like(move)

    def curve(self, move: Array) -> Curve:
        return self.frame.line(self.lift(move))

    def weigh(self, weight: float) -> None:
        """Scale the duals, which begin as those of a barrier of weight 1."""

    def advance(self, frame: Frame, move: Array, stride: Stride) -> Array | None:
        """Go to the frame that a move has led to.

        Returns:
            If the coordinates have changed, the (k, d, d) matrices that take new ones to old.
        """
        self.frame = frame
        return None

    def learn(self, multipliers: Array) -> None:
        """Take note of the multipliers of the rows."""


def no_barrier(frame: Frame) -> Barrier | None:
    """Coordinates for a factor that nothing constrains, unless its metric is beyond us."""
    if isinstance(frame, RotationFrame):
        return _Turns(frame)
    if not isinstance(frame.point, np.ndarray):
        return None
    rng = fixed_rng("basis")
    vectors = [frame.random_vector(rng) for _ in range(int(frame.manifold.dim) + 1)]
    stretches = [frame.inner(vector, vector) / inner(vector, vector) for vector in vectors[:3]]
    if not np.allclose(stretches, 1):
        return None
    if frame.manifold.dim == frame.point.size and frame.point.dtype == float:
        return _Entries(frame, (1, frame.point.size))
    return _Embedded(frame, vectors)


class _Entries(Barrier):
    def lift(self, move: Array) -> Array:
        return move.reshape(self.frame.point.shape)

    def pull(self, gradient: Array) -> Array:
        return gradient.reshape(1, -1)


class _Turns(Barrier):
    def __init__(self, frame: Frame) -> None:
        self._packing = Packing(frame.point, skew=True)
        super().__init__(frame, (frame.copies, self._packing.size))

    def lift(self, move: Array) -> Array:
        return self._packing.unpack(move).reshape(self.frame.point.shape)

    def pull(self, gradient: Array) -> Array:
        return self._packing.pack(gradient).reshape(self.slope.shape)


class _Embedded(Barrier):
    """An orthonormal basis of the tangent space, carried along from point to point."""

    def __init__(self, frame: Frame, vectors: list[Array]) -> None:
        self._dtype = np.result_type(*vectors[:1])
        _, singular, basis = svd(np.array([self._flat(vector) for vector in vectors]))
        self._basis = basis[singular > 1e-8 * singular[0]]
        super().__init__(frame, (1, len(self._basis)))

    def lift(self, move: Array) -> Array:
        return (move @ self._basis).view(self._dtype).reshape(self.frame.point.shape)

    def pull(self, gradient: Array) -> Array:
        return (self._basis @ self._flat(gradient))[None]

    def advance(self, frame: Frame, move: Array, stride: Stride) -> None:
        if not frame.has_units:
            vectors = map(self.lift, np.eye(len(self._basis)))
            left, _, right = svd(
                np.array([self._flat(frame.carry(self.frame, v)) for v in vectors])
            )
            self._basis = left @ right
        self.frame = frame

    def _flat(self, vector: Array) -> Array:
        return np.asarray(vector, self._dtype).ravel().view(float)
