"""Slacks with their duals, scaled as by Nesterov and Todd so that both are the same ``values``.

A change of a slack or of a dual is always in those scaled terms. Slacks are carried from step to
step, and not found anew by subtraction, which would cost a small one its digits.
"""

from typing import Protocol

import numpy as np

from ..geometry.matrices import (
    Array,
    adjoint,
    diagonal_matrix,
    eigh,
    hermitian,
    invert_lower,
    outer,
    outer_sum,
)


class Cone(Protocol):
    #: Its size counts the inequalities. The squares are the products of slacks and duals.
    values: Array

    def diagonal(self, values: Array) -> Array:
        """The change that has these eigenvalues, and commutes with the slack."""

    def ratios(self, change: Array) -> Array:
        """The shares by which a change alters the slack, or the dual."""

    def second_order(self, slack: Array, dual: Array) -> Array:
        """Mehrotra's term: the product of two changes, over ``values``."""

    def weigh(self, factor: float) -> None:
        """Multiply the duals."""

    def advance(self, slack: Array, dual: Array) -> None:
        """Make the changes."""


class Limits:
    """Numbers between limits, any of which may be infinite."""

    def __init__(self, numbers: Array, low: Array, high: Array, least: Array | float) -> None:
        """``least`` stands in for a slack that rounding has made smaller."""
        self._shape = numbers.shape
        sides = [np.broadcast_to(side, self._shape).ravel() for side in (low, high)]
        places = [np.flatnonzero(np.isfinite(side)) for side in sides]
        self._places = np.concatenate(places)
        self._signs = np.repeat([1.0, -1.0], [len(each) for each in places])
        self._limits = np.concatenate([s[each] for s, each in zip(sides, places, strict=True)])
        self._slacks = np.maximum(self._measured(numbers), self._picked(least + 0 * numbers))
        self.values = np.ones_like(self._slacks)

    @property
    def curvature(self) -> Array:
        return self._summed((self.values / self._slacks) ** 2)

    def numbers(self, otherwise: Array) -> Array:
        """The numbers, each from its nearer limit; ``otherwise`` where that is far from it."""
        numbers = otherwise.ravel().copy()
        order = np.argsort(-self._slacks)
        order = order[(self._slacks < 10 * np.abs(self._picked(otherwise)))[order]]
        numbers[self._places[order]] = (self._limits + self._signs * self._slacks)[order]
        return numbers.reshape(self._shape)

    def measure(self, numbers: Array, rounding: Array | float) -> None:
        """Take the slacks from the numbers, wherever rounding allows."""
        slacks = self._measured(numbers)
        slacks = np.where(slacks > self._picked(rounding + 0 * numbers), slacks, self._slacks)
        self.values, self._slacks = self.values * np.sqrt(slacks / self._slacks), slacks

    def change(self, move: Array) -> Array:
        return self._signs * self._picked(move) * (self.values / self._slacks)

    def gather(self, change: Array) -> Array:
        """The adjoint of ``change``."""
        return self._summed(self._signs * change * (self.values / self._slacks))

    def diagonal(self, values: Array) -> Array:
        return values

    def ratios(self, change: Array) -> Array:
        return change / self.values

    def second_order(self, slack: Array, dual: Array) -> Array:
        return slack * dual / self.values

    def weigh(self, factor: float) -> None:
        self.values = self.values * factor**0.5

    def advance(self, slack: Array, dual: Array) -> None:
        self._slacks = self._slacks * (1 + slack / self.values)
        self.values = np.sqrt((self.values + slack) * (self.values + dual))

    def _measured(self, numbers: Array) -> Array:
        return self._signs * (self._picked(numbers) - self._limits)

    def _picked(self, array: Array) -> Array:
        return array.ravel()[self._places]

    def _summed(self, terms: Array) -> Array:
        return np.bincount(self._places, terms, np.prod(self._shape)).reshape(self._shape) + 0.0


class Semidefinite:
    """A (k, n, n) stack of positive definite slacks.

    Attributes:
        scaling: The congruence that takes a slack, in its block's basis, to diag(values).
    """

    def __init__(self, factor: Array) -> None:
        self.scaling, self.values = invert_lower(factor), np.ones(factor.shape[:-1])

    def diagonal(self, values: Array) -> Array:
        return diagonal_matrix(values)

    def ratios(self, change: Array) -> Array:
        return np.linalg.eigvalsh(change / outer(np.sqrt(self.values)))

    def second_order(self, slack: Array, dual: Array) -> Array:
        return 2 * hermitian(slack @ dual) / outer_sum(self.values)

    def weigh(self, factor: float) -> None:
        self.scaling, self.values = self.scaling * factor**0.25, self.values * factor**0.5

    def advance(self, slack: Array, dual: Array) -> None:
        before = diagonal_matrix(self.values)
        factor = np.linalg.cholesky(before + dual)
        products, axes = eigh(adjoint(factor) @ (before + slack) @ factor)
        if not products.min() > 0:
            raise np.linalg.LinAlgError("Rounding has used up a slack.")
        self.values = np.sqrt(products)
        turn = factor @ axes / np.sqrt(self.values)[..., None, :]
        self.scaling = adjoint(turn) @ self.scaling
