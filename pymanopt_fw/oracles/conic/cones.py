"""The cones of a program: how large a slack in each is, and how far outside it lies."""

from typing import NamedTuple

import numpy as np

from ...geometry.matrices import Array

LINEAR = "zero", "nonneg"


class Cone(NamedTuple):
    """``kind`` is "zero", "nonneg", "psd", "exp", "pow" or "soc".

    A semidefinite cone's rows are a lower triangle's, with those off the diagonal times √2. In a
    power cone, a weighted geometric mean of the first rows, its heads, is at least the norm of the
    others. A second-order cone is held in that form too, as (s₀ + s₁)(s₀ - s₁) ≥ s₂² + s₃² + ….
    """

    kind: str
    rows: int
    exponents: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        return int((2 * self.rows) ** 0.5)

    def sizes(self, slack: Array, reach: Array, is_free: Array) -> Array:
        """About ``slack + reach``, but evened out so that dividing by them keeps the cone.

        Rows that ``is_free`` marks are raised to what the others' slacks require of them.
        """
        sizes = slack + reach
        if self.kind == "psd":
            i, j = np.tril_indices(self.order)
            roots = np.sqrt(sizes[i == j])
            roots[roots == 0] = np.sqrt(sizes.max()) or 1.0
            ratios = np.zeros((self.order, self.order))
            ratios[i, j] = ratios[j, i] = slack / (roots[i] * roots[j])
            roots *= np.sqrt(np.maximum(ratios.max(axis=0) * is_free[i == j], 1))
            return roots[i] * roots[j]
        if self.kind == "exp":
            middle = sizes[1] or sizes[0] or sizes[2] or 1.0
            return np.array([middle, middle, sizes[2] or middle])
        count, powers = len(self.exponents), np.array(self.exponents)
        heads = np.where(sizes[:count] > 0, sizes[:count], sizes.max() or 1.0)
        if weight := powers @ is_free[:count]:
            lack = max(slack[count:].max(initial=0) / np.prod(heads**powers), 1)
            heads *= lack ** (is_free[:count] / weight)
        return np.append(heads, np.full(self.rows - count, np.prod(heads**powers)))

    def _matrix(self, slack: Array) -> Array:
        i, j = np.tril_indices(self.order)
        matrix = np.zeros((self.order, self.order))
        matrix[i, j] = matrix[j, i] = slack / np.where(i == j, 1, 2**0.5)
        return matrix

    def excess(self, slack: Array) -> float:
        """About the distance from the cone, for a slack whose entries are at most about 1."""
        if self.kind == "psd":
            return -np.linalg.eigvalsh(self._matrix(slack))[0]
        if self.kind == "exp":
            x, (y, z) = slack[0], np.maximum(slack[1:], 1e-300)
            sideways = x - y * (np.log(z) - np.log(y))
            upwards = y * np.exp(min(x / max(y, 1e-100), 200)) - z
            return max(min(sideways, upwards), -slack[1], -slack[2])
        heads, tail = np.split(slack, [len(self.exponents)])
        lack = np.linalg.norm(tail)
        # The mean is steep where a head vanishes, and there it is the head that should move.
        mean = np.prod(np.maximum(heads, 0) ** np.array(self.exponents))
        if lack <= mean:
            return max(lack - mean, -heads.min())
        least, powers = heads.argmin(), np.array(self.exponents)
        others = np.prod(np.delete(np.maximum(heads, 1e-16) ** powers, least))
        rise = min(lack / others, 1.0 + lack) ** (1 / powers[least]) - heads[least]
        return max(min(lack - mean, rise), -heads[least])
