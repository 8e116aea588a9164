"""A dense model of the Hessian, to precondition Newton's equations with."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from ..geometry.frame import fixed_rng
from ..geometry.matrices import EPS, Array, compose, eigh, hermitian, invert_lower, outer

#: No block of the model has more unknowns: a 62 × 62 symmetric matrix just fits.
DENSE_LIMIT = 2000
#: With more copies than this, each gets a block of its own, so that memory is linear in them.
_FEW_COPIES = 8
#: Copies are measured in this many interleaved groups, which tells each from its neighbours.
_GROUPS = 3
#: The least eigenvalue of the model, once its rows are scaled alike.
_FLOOR = 1e-13

Shape = tuple[int, ...]


def block_shapes(shapes: Sequence[Shape]) -> list[Shape]:
    """Given (copies, unknowns of each) for every factor, the same for the model's blocks."""
    total = sum(k * d for k, d in shapes)
    joint = total <= DENSE_LIMIT and max(k for k, _ in shapes) <= _FEW_COPIES
    return [(1, total)] if joint else list(shapes)


def products_needed(shapes: Sequence[Shape]) -> int:
    return sum(min(k, _GROUPS) * d for k, d in block_shapes(shapes))


def split(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    ends = np.cumsum([k * d for k, d in shapes]).tolist()
    return [
        vector[end - k * d : end].reshape(k, d) for end, (k, d) in zip(ends, shapes, strict=True)
    ]


def join(parts: Sequence[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])


class HessianModel:
    """The Hessian's diagonal blocks, or all of it, with eigenvalues made positive.

    Args:
        product: The true Hessian times a vector.
        curvature: What the barrier adds to the diagonal. It sets the scale where the cost is flat.
    """

    def __init__(
        self, shapes: Sequence[Shape], product: Callable[[Array], Array], curvature: Array
    ) -> None:
        self._shapes = block_shapes(shapes)
        self._is_whole = len(self._shapes) == 1 and self._shapes[0][0] == 1
        self._blocks = [
            _made_positive(self._measure(index, product), diagonal)
            for index, diagonal in enumerate(split(curvature, self._shapes))
        ]

    def move(self, changes: Sequence[Array | None], shapes: Sequence[Shape]) -> None:
        """Go to new coordinates, given each factor's matrices that take them to the old."""
        if all(change is None for change in changes):
            return
        full = [
            np.broadcast_to(np.eye(d), (k, d, d)) if change is None else change
            for change, (k, d) in zip(changes, shapes, strict=True)
        ]
        pairs = zip(self._merge(full), self._blocks, strict=True)
        self._blocks = [hermitian(change.mT @ block @ change) for change, block in pairs]

    def learn(self, vector: Array, image: Array) -> None:
        """The BFGS update from a true product. It would couple blocks, so those do without."""
        if self._is_whole:
            block = self._blocks[0][0]
            guess = block @ vector
            true, guessed = vector @ image, vector @ guess
            if guessed > 0 and true > 1e-3 * guessed:
                columns = np.array([image / true**0.5, guess / guessed**0.5])
                block += (columns.T * [1, -1]) @ columns

    def solver(self, curvature: Array, rows: Sequence[Array]) -> "Solver":
        """For the model plus a diagonal, within the null space of each factor's (k, p, d) rows."""
        pairs = zip(self._blocks, split(curvature, self._shapes), strict=True)
        return Solver([_inverse_factor(*pair) for pair in pairs], self._merge(rows))

    def _merge(self, stacks: Sequence[Array]) -> Sequence[Array]:
        if not self._is_whole or (len(stacks) == 1 and len(stacks[0]) == 1):
            return stacks
        return [scipy.linalg.block_diag(*(each for stack in stacks for each in stack))[None]]

    def _measure(self, index: int, product: Callable[[Array], Array]) -> Array:
        k, d = self._shapes[index]
        block, size = np.empty((k, d, d)), sum(k * d for k, d in self._shapes)
        # Random signs keep the coupling between the copies of a group from adding up.
        signs = fixed_rng("signs").choice([-1.0, 1.0], (k, 1))
        for group, column in np.ndindex(min(k, _GROUPS), d):
            vector, chosen = np.zeros(size), slice(group, None, _GROUPS)
            split(vector, self._shapes)[index][chosen, column] = signs[chosen, 0]
            block[chosen, column] = (signs * split(product(vector), self._shapes)[index])[chosen]
        return hermitian(block)


class Solver:
    """Solves Mv + Aᵀy = r and Av = 0, given a W with WᵀW = M⁻¹, block by block.

    It projects with an orthonormal basis of WAᵀ. The normal equations would square its condition
    number, and let the point drift off the equalities.
    """

    def __init__(self, inverses: Sequence[Array], rows: Sequence[Array]) -> None:
        self._shapes = [inverse.shape[:2] for inverse in inverses]
        self._parts = [(w, *np.linalg.qr(w @ a.mT)) for w, a in zip(inverses, rows, strict=True)]

    def __call__(self, vector: Array) -> Array:
        pairs = zip(self._parts, self._halfway(vector), strict=True)
        return join([w.mT @ column for (w, _, _), column in pairs])

    def square(self, vector: Array) -> float:
        """rᵀv, without the cancellation that the multipliers would bring to it."""
        return float(sum(np.vdot(column, column) for column in self._halfway(vector)))

    def multipliers(self, vector: Array) -> Array:
        pairs = zip(self._parts, split(vector, self._shapes), strict=True)
        return join([np.linalg.solve(r, q.mT @ (w @ v[..., None])) for (w, q, r), v in pairs])

    def _halfway(self, vector: Array) -> Iterator[Array]:
        for (w, basis, _), part in zip(self._parts, split(vector, self._shapes), strict=True):
            column = w @ part[..., None]
            for _ in range(2 if basis.size else 0):
                column = column - basis @ (basis.mT @ column)
            yield column


def _made_positive(block: Array, curvature: Array) -> Array:
    # Ruiz's scaling first, so that the outcome does not depend on the units of each unknown.
    sizes, scales = np.abs(block), np.ones_like(curvature)
    for _ in range(8):
        largest = (
            np.maximum((sizes * scales[..., None, :]).max(axis=-1), curvature * scales) * scales
        )
        scales = scales / np.sqrt(np.where(largest > 0, largest, 1))
    scaled = block * outer(scales)
    try:
        np.linalg.cholesky(scaled - _FLOOR * np.eye(block.shape[-1]))
        return block
    except np.linalg.LinAlgError:
        values, vectors = eigh(scaled)
        return compose(np.maximum(np.abs(values), _FLOOR), vectors) / outer(scales)


def _inverse_factor(block: Array, curvature: Array) -> Array:
    diagonal = np.arange(block.shape[-1])
    scales = (np.abs(block[:, diagonal, diagonal]) + curvature + 1e-300) ** -0.5
    scaled, jitter = block * scales[..., None] * scales[..., None, :], EPS
    while True:
        scaled[:, diagonal, diagonal] = 1 + jitter
        try:
            return invert_lower(np.linalg.cholesky(scaled)) * scales[..., None, :]
        except np.linalg.LinAlgError:
            if not (jitter := 100 * jitter) < 1e6:
                raise
