"""A conic program in standard form: its cones, its rows and its objective."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...geometry.matrices import EPS, Array

LINEAR = "zero", "nonneg"
Sparse = Any
#: What rounding does to a sum, as a share of its terms; and what is within a last digit or two.
ROUNDING, _LAST_DIGITS = 50 * EPS, 4 * EPS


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


class Rows:
    """``offset - matrix @ x`` lies in the cones.

    Attributes:
        terms: The sizes of the matrix's entries.
        curved: The cones that are not linear, each with its rows.
        owners: For each row, the first of those that share its cone. A linear row stands alone.
    """

    def __init__(self, matrix: Sparse, offset: Array, cones: list[Cone]) -> None:
        self.matrix, self.offset = scipy.sparse.csr_array(matrix), offset
        self.cones, self.terms = [cone for cone in cones if cone.rows], abs(self.matrix)
        ends = np.cumsum([cone.rows for cone in self.cones], dtype=int)
        self.places = [(c, slice(e - c.rows, e)) for c, e in zip(self.cones, ends, strict=True)]
        self.curved = [(cone, place) for cone, place in self.places if cone.kind not in LINEAR]
        kinds = np.repeat([c.kind for c in self.cones], np.diff(ends, prepend=0)).astype(str)
        self.is_equality, self.is_linear = kinds == "zero", np.isin(kinds, LINEAR)
        self.entries, counts = self.matrix.tocoo(), np.diff(self.matrix.indptr)
        self.owners, self._is_free, self.is_shared = np.arange(len(offset)), counts > 0, counts > 1
        for _, place in self.curved:
            self.owners[place] = place.start

    def rounding(self, x: Array) -> Array:
        return ROUNDING * (np.abs(self.offset) + self.terms @ np.abs(x))

    def slack(self, x: Array) -> Array:
        """One that is lost in the last digits is zero, so that rounding cannot empty a thin set."""
        slack = self.offset - self.matrix @ x
        is_lost = self.is_linear & (np.abs(slack) * ROUNDING <= _LAST_DIGITS * self.rounding(x))
        return np.where(is_lost, 0, slack)

    def sizes(self, slack: Array, reach: Array | float = 0.0) -> Array:
        """How large a slack is, if each row may move by its ``reach``."""
        slack, reach = np.abs(slack), reach + np.zeros(len(slack))
        sizes = slack + reach
        for cone, place in self.curved:
            sizes[place] = cone.sizes(slack[place], reach[place], self._is_free[place])
        return np.where(sizes > 0, sizes, 1.0)

    def automorphism(self, sizes: Array) -> Sparse:
        """The map that keeps the cones, and takes a slack of these sizes to one of size 1."""
        # An exponential cone, y exp(x / y) ≤ z, has a shear: (x - ay, y, z exp(-a)).
        x = np.array([place.start for cone, place in self.curved if cone.kind == "exp"], int)
        shears, each = np.log(sizes[x + 1] / sizes[x + 2]) / sizes[x], np.arange(len(sizes))
        entries = np.append(1 / sizes, shears), (np.append(each, x), np.append(each, x + 1))
        return scipy.sparse.csr_array(entries, shape=(len(sizes),) * 2)

    def excess(self, slack: Array, sizes: Array) -> Array:
        """For each row, the share of its size by which its cone is broken."""
        shares = self.automorphism(sizes) @ slack
        excess = np.where(self.is_equality, np.abs(shares), -shares)
        for cone, place in self.curved:
            excess[place] = cone.excess(shares[place])
        return np.maximum(excess, 0)

    def largest(self, values: Array) -> Array:
        """For each row, the largest of its cone's values."""
        values = values.copy()
        np.maximum.at(values, self.owners, values)
        return values[self.owners]

    def pairing(self, duals: Array, slack: Array) -> float:
        """The complementarity gap, in which no cone makes up for another."""
        return float(np.abs(np.bincount(self.owners, duals * slack)).sum()) if len(slack) else 0.0


def stack_rows(width: int, *parts: Rows) -> Rows:
    """A part with fewer columns does not involve the last unknowns."""
    matrices = [
        scipy.sparse.csr_array((m.data, m.indices, m.indptr), shape=(m.shape[0], width))
        for m in (part.matrix for part in parts)
    ]
    offset = np.concatenate([part.offset for part in parts])
    cones = [cone for part in parts for cone in part.cones]
    return Rows(scipy.sparse.vstack(matrices, format="csr"), offset, cones)


def inequalities(matrix: Sparse, limits: Array) -> Rows:
    return Rows(matrix, limits, [Cone("nonneg", len(limits))])


def box(centre: Array, radii: Array) -> Rows:
    eye = scipy.sparse.eye_array(len(centre))
    return inequalities(scipy.sparse.vstack([eye, -eye]), np.append(radii + centre, radii - centre))


def rotation(rows: Rows) -> Sparse:
    """Takes (s₀, s₁) to (s₀ + s₁, s₀ - s₁) in each second-order cone. Twice, it doubles them."""
    first = np.array([place.start for cone, place in rows.curved if cone.kind == "soc"], int)
    each, signs = np.arange(len(rows.offset)), np.ones(len(rows.offset))
    signs[first + 1] = -1
    places = np.concatenate([each, first, first + 1]), np.concatenate([each, first + 1, first])
    values = np.append(signs, np.ones(2 * len(first)))
    return scipy.sparse.csr_array((values, places), shape=(len(each),) * 2)


def scaled(matrix: Sparse, rows: Array | None, columns: Array) -> Sparse:
    result = scipy.sparse.csr_array(matrix, copy=True)
    result.data *= columns[result.indices]
    if rows is not None:
        result.data *= np.repeat(rows, np.diff(result.indptr))
    return result


class Program(NamedTuple):
    """Minimise ``linear @ d + d @ quadratic @ d / 2``, where ``origin + d`` meets the rows."""

    linear: Array
    quadratic: Sparse
    rows: Rows
    origin: Array

    def about(self, x: Array) -> "Program":
        return self._replace(linear=self.linear + self.quadratic @ (x - self.origin), origin=x)

    def gain(self, x: Array) -> float:
        step = x - self.origin
        return -float((self.linear + self.quadratic @ step / 2) @ step)
