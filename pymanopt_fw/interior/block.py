"""One factor of the manifold and its set, as the interior method sees them."""

from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..geometry.frame import Curve, Frame, Vector, fixed_rng, groups
from ..geometry.matrices import Array
from .cones import Cone
from .solvers import Solver, explicit_solver

#: Fits a model of the cost in one factor: it yields vectors in the coordinates of its frame, and is
#: sent the Hessian's product with each.
Fit = Generator[Vector, Vector, None]
#: The cost's Hessian times a vector. Both are lists, with a part for each factor.
Hessian = Callable[[Sequence[Vector]], Sequence[Vector]]


class Block:
    """Unknowns, the cones that they must stay in, and the rows that they must meet.

    A move has the shape (k, d), for k copies. The first ``size`` of each copy's unknowns move the
    point. Each of the rest is the value of an inequality's row, and a row ties it to the point.

    Attributes:
        diagonal: About the curvature in each unknown, of the cones and of the model of the cost.
        model: Of the cost's Hessian. It is ``None`` if that is zero, or is modelled elsewhere.
        multipliers: Of shape (k, p): those of the equalities, and then the inequalities'.
        is_straight: Whether moves follow straight lines, within cones that are linear in them.
        scale: About the size of the cost and of its changes.
    """

    diagonal: Array
    model: Any = None
    is_straight = True
    scale = 1.0

    def __init__(
        self,
        frame: Frame,
        shape: tuple[int, int],
        cones: list[Cone],
        counts: tuple[int, int] = (0, 0),
    ) -> None:
        """``counts`` are of the equalities and the inequalities, and ``shape`` is (k, size)."""
        self.frame, self.cones, (copies, self.size) = frame, cones, shape
        self.equalities, self.shape = counts[0], (copies, self.size + counts[1])
        self.multipliers = np.zeros((copies, sum(counts)))

    def lift(self, move: Array) -> Vector:
        """The move in the frame's coordinates."""
        raise NotImplementedError

    def pull(self, gradient: Vector) -> Array:
        """The adjoint of ``lift``."""
        raise NotImplementedError

    def changes(self, move: Array) -> list[Array]:
        """What a move does to each cone's slack."""
        raise NotImplementedError

    def gather(self, changes: list[Array]) -> Array:
        """The adjoint of ``changes``."""
        raise NotImplementedError

    def fit(self, gradient: Vector, weight: float) -> Fit:
        """Bring ``model`` up to date, with a few products."""
        raise NotImplementedError

    def settle(self, gradient: Vector, weight: float) -> Callable[[], Array] | None:
        """Choose the coordinates for a step, and set ``diagonal``.

        Returns:
            If they have changed, a maker of the (k, size, size) matrices that take new to old.
        """
        raise NotImplementedError

    def stiffness(self, move: Array) -> Array:
        """The Hessian of the barrier, as the duals estimate it, times a move."""
        return self.gather(self.changes(move))

    def bend(self, move: Array, gradient: Vector) -> Array | float:
        """What a curved set adds to the cost's Hessian, times a move."""
        return 0.0

    def drift(self) -> Array | float:
        """A slope, in units of the barrier's weight, that opposes its push through an open side."""
        return 0.0

    def rows(self) -> Array:
        """Of shape (k, p, size)."""
        return np.zeros((self.shape[0], 0, self.size))

    def apply(self, move: Array) -> Array:
        """What a move adds to each row, less what it adds to that row's own unknown."""
        values = (self.rows() @ move[:, : self.size, None])[..., 0]
        values[:, self.equalities :] -= move[:, self.size :]
        return values

    def push(self, multipliers: Array) -> Array:
        """The adjoint of ``apply``."""
        slopes = (multipliers[:, None] @ self.rows())[:, 0]
        return np.hstack([slopes, -multipliers[:, self.equalities :]])

    def residual(self) -> tuple[Array, Array]:
        """What ``apply`` must give for the rows to hold after a move, and to within how much.

        The default trusts rounding not to build up. Replace it if the rows are ill-conditioned.
        """
        return 0 * self.multipliers, np.full_like(self.multipliers, np.inf)

    def solver(self) -> Solver:
        """For the equations whose matrix is ``diagonal``."""
        own, values = np.split(self.diagonal, [self.size], axis=1)
        return explicit_solver(own**-0.5, self.rows(), values)

    def curve(self, move: Array) -> Curve:
        return self.frame.line(self.lift(move))

    def advance(self, frame: Frame, move: Array) -> None:
        """Go to the frame that a move has led to. The cones have gone already."""
        self.frame = frame


def fit_together(fits: Sequence[Fit], hessian: Hessian, like: Sequence[Vector]) -> None:
    """Run a fit for each factor. Those of a group share their products."""
    rng, zeros = fixed_rng("signs"), [0.0 * part for part in like]
    for group in groups(range(len(fits)), is_interleaved=True):
        images = dict.fromkeys(group)
        while True:
            # Random signs keep the coupling between the factors of a group from adding up.
            probes, signs = {}, rng.choice([-1.0, 1.0], len(fits)).tolist()
            for i, image in images.items():
                with suppress(StopIteration):
                    probes[i] = signs[i] * fits[i].send(image)
            if not probes:
                break
            product = hessian([probes.get(i, zero) for i, zero in enumerate(zeros)])
            images = {i: signs[i] * product[i] for i in probes}
