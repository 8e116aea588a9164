"""A dense model of the Hessian. It takes a product for each unknown, so it is for few."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from ..geometry.frame import fixed_rng
from ..geometry.matrices import Array, compose, diagonal_matrix, eigh, hermitian, outer
from ..geometry.scaling import balancing
from .block import Block
from .solvers import Solution, Solver, explicit_solver, inverse_root

#: No block of the model has more unknowns.
_MOST_UNKNOWNS = 2000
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
    joint = total <= _MOST_UNKNOWNS and max(k for k, _ in shapes) <= _FEW_COPIES
    return [(1, total)] if joint else list(shapes)


def products_needed(shapes: Sequence[Shape]) -> float:
    """Infinite if the model would be too large to factor at each step."""
    blocks = block_shapes(shapes)
    if any(k * d**3 > _MOST_UNKNOWNS**3 for k, d in blocks):
        return np.inf
    return sum(min(k, _GROUPS) * d for k, d in blocks)


def split(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    ends = itertools.accumulate(k * d for k, d in shapes)
    return [
        vector[end - k * d : end].reshape(k, d) for end, (k, d) in zip(ends, shapes, strict=True)
    ]


def join(parts: Sequence[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])


class DenseModel:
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
            made_positive(self._measure(index, product), diagonal)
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
        """The BFGS update from a true product. It would couple blocks, so those do without.

        It matters where curvature changes fast: a pseudo-Huber cost far from its minimum, say.
        """
        if self._is_whole:
            block = self._blocks[0][0]
            guess = block @ vector
            true, guessed = vector @ image, vector @ guess
            if guessed > 0 and true > 1e-3 * guessed:
                columns = np.array([image / true**0.5, guess / guessed**0.5])
                block += (columns.T * [1, -1]) @ columns

    def solver(self, blocks: Sequence[Block]) -> Solver:
        """For the model plus the blocks' own diagonals."""
        owns, values = zip(*(np.split(b.diagonal, [b.size], axis=1) for b in blocks), strict=True)
        pairs = zip(self._blocks, split(join(owns), self._shapes), strict=True)
        roots = [inverse_root(block + diagonal_matrix(own)) for block, own in pairs]
        rows = [block.rows() for block in blocks]
        if not self._is_whole:
            return side_by_side(blocks, list(map(explicit_solver, roots, rows, values)))
        # One system: the point's unknowns before the values, and the equalities before the rest.
        unknowns = _order([(b.shape, b.size) for b in blocks])
        equations = _order([(b.multipliers.shape, b.equalities) for b in blocks])
        inner = explicit_solver(roots[0], self._merge(rows)[0][:, equations], join(values)[None])
        back, rows_back = np.argsort(unknowns), np.argsort(equations)

        def solve(vector: Array, wanted: Array | None) -> Solution:
            wanted = None if wanted is None else wanted[None, equations]
            move, multipliers, residual, square = inner(vector[None, unknowns], wanted)
            return Solution(move[0, back], multipliers[0, rows_back], residual[0, back], square)

        return solve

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


def side_by_side(blocks: Sequence[Block], solvers: Sequence[Solver]) -> Solver:
    """One solver for flat vectors, from one for each block."""
    shapes, counts = [b.shape for b in blocks], [b.multipliers.shape for b in blocks]

    def solve(vector: Array, wanted: Array | None) -> Solution:
        aims = [None] * len(blocks) if wanted is None else split(wanted, counts)
        each = [s(v, aim) for s, v, aim in zip(solvers, split(vector, shapes), aims, strict=True)]
        moves, multipliers, residuals, squares = zip(*each, strict=True)
        return Solution(join(moves), join(multipliers), join(residuals), sum(squares))

    return solve


def _order(parts: Sequence[tuple[Shape, int]]) -> Array:
    """For arrays of these shapes laid end to end: the first columns of all, and then the rest."""
    is_late = [np.broadcast_to(np.arange(shape[1]) >= first, shape) for shape, first in parts]
    return np.argsort(join(is_late), kind="stable")


def made_positive(block: Array, curvature: Array) -> Array:
    """Reflect negative eigenvalues. Rows are scaled first, so that no unit changes the outcome."""
    scales = balancing(
        np.maximum(np.abs(block), diagonal_matrix(curvature)), np.ones_like(curvature)
    )
    scaled = block * outer(scales)
    try:
        np.linalg.cholesky(scaled - _FLOOR * np.eye(block.shape[-1]))
        return block
    except np.linalg.LinAlgError:
        values, vectors = eigh(scaled)
        return compose(np.maximum(np.abs(values), _FLOOR), vectors) / outer(scales)
