"""The subproblem of a Newton step: the least of g·d + d·Hd/2 with c + Jd = 0 or ≤ 0."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...geometry.matrices import EPS, Array

#: Rows are dependent, and curvatures or slopes are zero, if they are so but for this share.
FLAT = 1e-10
#: A Hessian whose eigenvalues are all above this is used as it is, with no loss of digits.
_CONVEX = 1e-4


class Solution(NamedTuple):
    """``held`` marks the rows that the move ends on."""

    move: Array
    multipliers: Array
    held: Array


class Quadratic(NamedTuple):
    """In units that make all entries about 1. ``slack`` is each row's rounding."""

    gradient: Array
    hessian: Array
    values: Array
    jacobian: Array
    is_equality: Array
    slack: Array

    def solve(self, held: Array, damping: float, share: float = 1.0) -> Solution | None:
        """Remove this share of each violation; ``None`` if the rows conflict.

        Args:
            held: A guess at the rows that hold the answer.
            damping: The least curvature along them.
        """
        count, root = len(self.values), self._inverse_root(held, damping)
        own = np.append(np.arange(count), np.flatnonzero(self.is_equality))  # an equality is two
        signs = np.where(np.arange(len(own)) < count, 1.0, -1.0)
        values, rows = signs * self.values[own], signs[:, None] * self.jacobian[own]
        values, free = np.minimum(values, share * values), -root @ (self.gradient @ root)
        pulls = _least_distance(rows @ root, values + rows @ free - self.slack[own] / 4)
        if pulls is None:
            return None
        # The free minimum may be far away, and its rounding large. So the move is refined.
        move, is_on = free - root @ (pulls @ rows @ root), pulls > 0
        for _ in range(4):
            inverse = root @ np.linalg.pinv(rows[is_on] @ root)
            for _ in range(2):
                move = move - inverse @ (values[is_on] + rows[is_on] @ move)
            is_broken = values + rows @ move > self.slack[own] + 1e3 * EPS * np.abs(move).max()
            if not is_broken.any():
                multipliers = np.bincount(own, signs * pulls, count)
                return Solution(move, multipliers, self.is_equality | is_on[:count])
            is_on |= is_broken
        return None

    def estimate(self, solution: Solution) -> Array:
        """The multipliers that the true Hessian gives, in place of the positive model's."""
        pulls, found = solution.multipliers != 0, 0 * solution.multipliers
        slope = self.gradient + self.hessian @ solution.move
        found[pulls] = -np.linalg.lstsq(self.jacobian[pulls].T, slope, FLAT)[0]
        return np.where(self.is_equality, found, np.maximum(found, 0))

    def is_balanced(self, solution: Solution, rounding: Array) -> bool:
        """Whether each entry of g + Hd + Jᵀy is small beside its terms: damping hides no slope."""
        move, bends, rows = solution.move, np.abs(self.hessian), self.jacobian[solution.held]
        slope, inverse = self.gradient + self.hessian @ move, np.linalg.pinv(rows.T, FLAT)
        pulls, errors = -inverse @ slope, bends @ (rounding + FLAT * np.abs(move).max())
        terms = np.abs(self.gradient) + bends @ np.abs(move) + np.abs(pulls) @ np.abs(rows)
        errors = errors + (np.abs(inverse) @ errors + FLAT * terms.max()) @ np.abs(rows)
        return bool((np.abs(slope + pulls @ rows) <= terms / 10 + errors).all())

    def concave_moves(self, solution: Solution) -> Array:
        """Moves along the rows that press on the point, each with a curvature of -1."""
        pulls = np.abs(solution.multipliers)
        along = self._spaces(self.is_equality | (pulls > EPS**0.5 * pulls.max(initial=0)))[0]
        values, vectors = np.linalg.eigh(along.T @ self.hessian @ along)
        is_concave = values < -FLAT * np.abs(self.hessian).max()
        return (along @ vectors[:, is_concave] / np.sqrt(-values[is_concave])).T

    def _spaces(self, held: Array) -> tuple[Array, Array]:
        """Orthonormal bases along the held rows, and across them."""
        _, sizes, axes = np.linalg.svd(self.jacobian[held])
        rank = np.sum(sizes > FLAT * sizes.max(initial=0))
        return axes[rank:].T, axes[:rank].T

    def _inverse_root(self, held: Array, damping: float) -> Array:
        """W, with WWᵀ the inverse of a positive model. Across the held rows any one will do."""
        values, vectors = np.linalg.eigh(self.hessian)
        if values[0] > max(damping, _CONVEX):
            return vectors / np.sqrt(values)
        roots = []
        for basis, least in zip(self._spaces(held), (damping, 1.0), strict=True):
            values, vectors = np.linalg.eigh(basis.T @ self.hessian @ basis)
            roots.append(basis @ vectors / np.sqrt(np.maximum(np.abs(values), least)))
        return np.hstack(roots)


def _least_distance(rows: Array, values: Array) -> Array | None:
    """The multipliers of the shortest z with values + rows·z ≤ 0, by Lawson and Hanson's method."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    if (farthest := (values / lengths).max(initial=0)) == 0:
        return 0 * values
    matrix = np.vstack([rows.T, values / farthest - 100 * EPS * lengths]) / lengths
    sizes, aim = np.maximum(np.linalg.norm(matrix, axis=0), 1), np.eye(len(matrix))[-1]
    try:
        found, miss = scipy.optimize.nnls(matrix / sizes, aim, maxiter=10 * len(sizes))
    except (RuntimeError, ValueError):  # too many iterations, or an overflow
        return None
    return found / sizes / lengths * (farthest / miss**2) if miss**2 > 100 * EPS else None
