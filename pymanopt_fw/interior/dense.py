"""A dense model of the Hessian. It takes a product for each unknown, so it is for few."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from ..geometry.matrices import Array, compose, diagonal_matrix, eigh, hermitian, outer
from ..geometry.scaling import balancing
from .block import Block
from .solvers import Solution, Solver, explicit_solver, inverse_root

#: The model has no more unknowns, or it would be too slow to factor at each step.
_MOST_UNKNOWNS = 2000
#: The least eigenvalue of the model, once its rows are scaled alike.
_FLOOR = 1e-13

Shape = tuple[int, ...]


def products_needed(unknowns: int) -> float:
    return unknowns if unknowns <= _MOST_UNKNOWNS else np.inf


def split(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    ends = itertools.accumulate(k * d for k, d in shapes)
    return [
        vector[end - k * d : end].reshape(k, d) for end, (k, d) in zip(ends, shapes, strict=True)
    ]


def join(parts: Sequence[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])


class DenseModel:
    """The Hessian, with its eigenvalues made positive.

    Args:
        product: The true Hessian times a vector.
        curvature: What the barrier adds to the diagonal. It sets the scale where the cost is flat.
    """

    def __init__(self, product: Callable[[Array], Array], curvature: Array) -> None:
        hessian = hermitian(np.array(list(map(product, np.eye(len(curvature))))))
        self._matrix = _made_positive(hessian, curvature)

    def move(self, changes: Sequence[Array | None], shapes: Sequence[Shape]) -> None:
        """Go to new coordinates, given each factor's matrices that take them to the old."""
        if any(change is not None for change in changes):
            pairs = zip(changes, shapes, strict=True)
            change = _merged([np.eye(k * d)[None] if c is None else c for c, (k, d) in pairs])
            self._matrix = hermitian(change.T @ self._matrix @ change)

    def learn(self, vector: Array, image: Array) -> None:
        """The BFGS update from a true product.

        It matters where curvature changes fast: a pseudo-Huber cost far from its minimum, say.
        """
        guess = self._matrix @ vector
        true, guessed = vector @ image, vector @ guess
        if guessed > 0 and true > 1e-3 * guessed:
            columns = np.array([image / true**0.5, guess / guessed**0.5])
            self._matrix += (columns.T * [1, -1]) @ columns

    def solver(self, blocks: Sequence[Block]) -> Solver:
        """For the model plus the blocks' own diagonals."""
        owns, values = zip(*(np.split(b.diagonal, [b.size], axis=1) for b in blocks), strict=True)
        root = inverse_root((self._matrix + np.diag(join(owns)))[None])
        rows = _merged([block.rows() for block in blocks])
        # One system: the point's unknowns before the values, and the equalities before the rest.
        unknowns = _order([(b.shape, b.size) for b in blocks])
        equations = _order([(b.multipliers.shape, b.equalities) for b in blocks])
        inner = explicit_solver(root, rows[None, equations], join(values)[None])
        back, rows_back = np.argsort(unknowns), np.argsort(equations)

        def solve(vector: Array, wanted: Array | None) -> Solution:
            wanted = None if wanted is None else wanted[None, equations]
            move, multipliers, residual, square = inner(vector[None, unknowns], wanted)
            return Solution(move[0, back], multipliers[0, rows_back], residual[0, back], square)

        return solve


def _merged(stacks: Sequence[Array]) -> Array:
    return scipy.linalg.block_diag(*(each for stack in stacks for each in stack))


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


def _made_positive(block: Array, curvature: Array) -> Array:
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
