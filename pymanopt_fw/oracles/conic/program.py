"""A conic program in standard form, and its change of units."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...geometry.matrices import Array

Sparse = Any


class Cone(NamedTuple):
    """``kind`` is "zero", "nonneg", "soc", "psd", "exp" or "pow", which has exponents.

    A semidefinite cone's rows are a lower triangle's, with those off the diagonal times √2.
    """

    kind: str
    rows: int
    exponents: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        return int((2 * self.rows) ** 0.5)


class Rows(NamedTuple):
    """``offset - matrix @ x`` lies in the cones."""

    matrix: Sparse
    offset: Array
    cones: list[Cone]

    def places(self) -> Iterator[tuple[Cone, slice]]:
        first = 0
        for cone in self.cones:
            yield cone, slice(first, first := first + cone.rows)

    def sizes(self, units: Array) -> Array:
        """How large each row's terms are, evened out so that dividing by it keeps the cones."""
        sizes = abs(self.matrix) @ units + np.abs(self.offset)
        for cone, place in self.places():
            if cone.kind == "psd":
                i, j = np.tril_indices(cone.order)
                diagonal = sizes[place][i == j]
                roots = np.sqrt(np.where(diagonal > 0, diagonal, sizes[place].max()))
                sizes[place] = roots[i] * roots[j]
            elif cone.kind not in ("zero", "nonneg"):
                sizes[place] = sizes[place].max()
        return sizes

    def completed(self, units: Array) -> Array:
        """Units for the later unknowns too: each is as large as the rows that it must balance."""
        units = np.append(units, np.zeros(self.matrix.shape[1] - len(units)))
        entries = self.matrix.tocoo()
        while not units.all():
            found = np.zeros_like(units)
            np.maximum.at(found, entries.col, self.sizes(units)[entries.row] / np.abs(entries.data))
            units = np.where(units > 0, units, found if found[units == 0].any() else 1.0)
        return units

    def suggested(self, count: int) -> Array:
        """The size that the offsets suggest for each of the first unknowns; else zero."""
        sizes = abs(self.matrix[:, :count])
        totals = sizes.sum(axis=1)
        is_telling = (totals > 0) & (self.offset != 0)
        logs = np.log(np.abs(self.offset[is_telling]) / totals[is_telling])
        weights = sizes[is_telling].T * (1 / totals[is_telling])
        votes = weights.sum(axis=1)
        return np.exp(weights @ logs / np.where(votes > 0, votes, 1)) * (votes > 0)


def stack_rows(width: int, *parts: Rows) -> Rows:
    """A part with fewer columns does not involve the last unknowns."""
    matrices = [
        scipy.sparse.csr_array((m.data, m.indices, m.indptr), shape=(m.shape[0], width))
        for m in (scipy.sparse.csr_array(part.matrix) for part in parts)
    ]
    offset = np.concatenate([part.offset for part in parts])
    cones = [cone for part in parts for cone in part.cones if cone.rows]
    return Rows(scipy.sparse.vstack(matrices, format="csr"), offset, cones)


def inequalities(matrix: Sparse, limits: Array) -> Rows:
    return Rows(matrix, limits, [Cone("nonneg", len(limits))])


def scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    entries = scipy.sparse.coo_array(matrix)
    values = entries.data * rows[entries.row] * columns[entries.col]
    return scipy.sparse.csc_array((values, entries.coords), shape=matrix.shape)


class Program(NamedTuple):
    """Minimise ``linear @ x + x @ quadratic @ x / 2``, subject to the rows."""

    linear: Array
    quadratic: Sparse
    rows: Rows


class Solution(NamedTuple):
    """``duals`` has one for each row, and ``error`` bounds how far x is from optimal."""

    x: Array
    duals: Array
    error: float
