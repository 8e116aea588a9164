"""The slacks of inequalities with their duals: the state of a primal-dual interior method.

Both kinds are kept from step to step, and not found anew by subtraction, which would cost a small
slack its digits. With the weight t, the method steers each slack times its dual towards t.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.matrices import (
    Array,
    adjoint,
    congruence,
    diagonal_matrix,
    hermitian,
    invert_lower,
    outer,
    outer_sum,
    svd,
)
from ..geometry.packing import Packing

#: A step uses at most this share of the way to the boundary.
MOST = 0.99


#: A dual is kept from falling below this share of its aim, or the next step would not see the wall.
_LEAST_PRODUCT = 0.1


class Stride(NamedTuple):
    """How a move was made: ``share`` times Newton's, plus ``bent`` times the second move."""

    share: float
    bent: float
    weight: float


def longest(ratios: Array) -> float:
    """The longest step up to 1, given the shares by which a full one changes each slack."""
    return MOST / max(MOST, -float(ratios.min(initial=0)))


class ScalarSlacks:
    """Numbers between limits. An infinite slack stands for no limit."""

    def __init__(self, below: Array, above: Array) -> None:
        self.slacks = np.stack([below, above])
        self._duals = 1 / self.slacks
        self.is_dual_feasible = False
        self.order = int(np.isfinite(self.slacks).sum())

    @property
    def curvature(self) -> Array:
        return (self._duals / self.slacks).sum(axis=0)

    @property
    def slope(self) -> Array:
        """The gradient of -Σ log slack."""
        return 1 / self.slacks[1] - 1 / self.slacks[0]

    def ratios(self, move: Array) -> Array:
        return np.stack([move, -move]) / self.slacks

    def weigh(self, weight: float) -> None:
        self._duals = weight * self._duals

    def advance(self, move: Array, stride: Stride) -> None:
        ratios, limited = self.ratios(move), self._duals > 0
        products = self.slacks * np.where(limited, self._duals, 1)
        growth = stride.weight / products - 1 - ratios / stride.share
        self.slacks = self.slacks * (1 + ratios)
        dual_share = longest(growth[limited])
        self.is_dual_feasible, duals = dual_share == 1, self._duals * (1 + dual_share * growth)
        self._duals = np.maximum(duals, _LEAST_PRODUCT * stride.weight / self.slacks)


class MatrixSlacks:
    """One or two positive definite slacks of a (k, n, n) stack, scaled as by Nesterov and Todd.

    A move V stands for the change ``basis V basis*`` of a slack. For each slack a congruence takes
    both it and its dual to one diagonal matrix. The basis is turned so that those congruences have
    orthogonal columns: then the barrier's Hessian is diagonal, and its huge entries do no harm.

    Args:
        factors: A factor of each slack, in the basis.
    """

    def __init__(self, basis: Array, factors: list[Array]) -> None:
        self.packing, self.basis = Packing(basis), basis
        self.order = len(factors) * basis[..., 0].size
        self._maps = [invert_lower(factor) for factor in factors]
        self._values = [np.ones(basis.shape[:-1]) for _ in factors]
        self._bends = [np.zeros(basis.shape) for _ in factors]
        self.is_dual_feasible = False
        self._align()

    @property
    def curvatures(self) -> list[Array]:
        return [self.packing.entries(outer(_squares(each))) for each in self._maps]

    @property
    def slopes(self) -> list[Array]:
        """The gradient of -log det of each slack."""
        pairs = zip(self._maps, self._values, strict=True)
        return [-self.packing.pack(adjoint(m) @ (m / values[..., None])) for m, values in pairs]

    def ratios(self, moves: list[Array]) -> Array:
        pairs = zip(self._scaled(moves), self._values, strict=True)
        return np.array([_ratios(change, values) for change, values in pairs])

    def first(self, move: Array) -> Array:
        """The first slack after a move, in the point's own coordinates."""
        back = self.basis @ adjoint(self._maps[0] / _squares(self._maps[0])[..., None, :])
        return congruence(back, diagonal_matrix(self._values[0]) + self._scaled([move])[0])

    def weigh(self, weight: float) -> None:
        self._maps = [weight**0.25 * each for each in self._maps]
        self._values = [weight**0.5 * each for each in self._values]

    def bends(self, moves: list[Array], weight: float) -> list[Array]:
        """What to add to the slopes for a second move that follows the boundary's curve.

        It is Mehrotra's term, the product of the changes of a slack and its dual.
        """
        self._bends = [
            2 * hermitian(change @ (_to_centre(values, weight) - change)) / outer_sum(values)
            for change, values in zip(self._scaled(moves), self._values, strict=True)
        ]
        pairs = zip(self._maps, self._bends, strict=True)
        return [self.packing.pack(congruence(adjoint(each), bend)) for each, bend in pairs]

    def advance(self, moves: list[Array], stride: Stride) -> Array:
        """Make the moves. Returns the matrix that takes the old basis to the new."""
        changes, (share, bent, weight) = self._scaled(moves), stride
        duals = [
            _to_centre(values, weight) - (change + bent * bend) / share
            for values, change, bend in zip(self._values, changes, self._bends, strict=True)
        ]
        ratios = np.array([*map(_ratios, duals, self._values)])
        dual_share = longest(ratios)
        self.is_dual_feasible = dual_share == 1
        for i, before in enumerate(map(diagonal_matrix, self._values)):
            dual = adjoint(np.linalg.cholesky(before + dual_share * duals[i]))
            left, values, _ = svd(dual @ np.linalg.cholesky(before + changes[i]))
            boost = np.maximum(_LEAST_PRODUCT * weight / values**2, 1) ** 0.5
            self._maps[i] = (
                adjoint(left * np.sqrt(boost / values)[..., None, :]) @ dual @ self._maps[i]
            )
            self._values[i] = values * boost
        return self._align()

    def _scaled(self, moves: list[Array]) -> list[Array]:
        return list(map(congruence, self._maps, map(self.packing.unpack, moves)))

    def _align(self) -> Array:
        turn = np.linalg.inv(self._maps[0])
        if len(self._maps) > 1:
            _, singular, right = svd(self._maps[1] @ turn)
            turn = turn @ adjoint(right / np.hypot(1, singular)[..., None])
        self.basis, self._maps = self.basis @ turn, [each @ turn for each in self._maps]
        return turn


def _to_centre(values: Array, weight: float) -> Array:
    return diagonal_matrix(weight / values - values)


def _squares(columns: Array) -> Array:
    return (np.abs(columns) ** 2).sum(axis=-2)


def _ratios(change: Array, values: Array) -> Array:
    return np.linalg.eigvalsh(change / outer(np.sqrt(values)))
