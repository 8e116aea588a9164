"""The user's constraints as real rows on one size of matrix, and the way back to their names."""

import copy
import math

import numpy as np
import scipy.sparse

from ...geometry.embedding import Embedding
from ...geometry.matrices import Array, diagonal, stacked
from ...geometry.packing import packing_of
from ...interior.elimination import Matrix
from ...interior.gram import dense
from ...interior.rows import Rows, channel_units, independent
from ..set import Active
from .arguments import Arguments

#: A part of a row or of its value that is this small a share is rounding, even in single precision.
_ROUNDING = 1e-6
#: On a face, terms that cancel to this share would cancel wholly if the face were exact.
_CANCELLED = 1e-8
_KINDS = "trace", "diagonal", "entries", "linear"


class Constraints:
    """low ≤ matrix · X ≤ high, for a packed X.

    Attributes:
        owners: For each row, the number of its argument; from 3 on, of its matrix in ``linear``.
    """

    def __init__(self, arguments: Arguments, identity: Array) -> None:
        self.packing, n = packing_of(identity), len(identity)
        none = np.zeros(0)
        parts: list[tuple[Matrix, ...]] = [
            (scipy.sparse.csr_array((0, self.packing.size)), none, none, none, none)
        ]
        if arguments.trace is not None:
            row = scipy.sparse.csr_array(self.packing.pack(identity)[None])
            parts.append((row, *np.reshape(arguments.trace, (2, 1)), np.zeros(1), np.ones(1)))
        if arguments.diagonal is not None:
            _check_shape(arguments.diagonal.shape, "diagonal", (n,) * arguments.diagonal.ndim)
            parts.append(self._fixing(np.where(np.eye(n), arguments.diagonal, np.nan), 1))
        if (entries := arguments.entries) is not None:
            _check_shape(entries.shape, "entries", (n, n))
            if not self.packing.is_complex and np.nan_to_num(entries).imag.any():
                raise ValueError(
                    "entries is complex, but the manifold is real. Pass its real part, or pose "
                    "the problem on HermitianPositiveDefinite."
                )
            parts.append(self._fixing(entries if self.packing.is_complex else entries.real, 2))
        if arguments.linear is not None:
            parts += self._linear(*arguments.linear)
        matrices, *columns = zip(*parts, strict=True)
        self.matrix = scipy.sparse.vstack(matrices, format="csr")
        self.matrix.eliminate_zeros()
        self.matrix.sort_indices()
        self.low, self.high, owners, self._turns = map(np.concatenate, columns)
        self.owners, self._given = owners.astype(int), (self.matrix, self.packing)
        self._is_equality = self.low == self.high

    def pinned(self, sides: Array) -> "Constraints":
        """With some rows held at their upper limit, for a side of 1, or at their lower."""
        other = copy.copy(self)
        other.low = np.where(sides > 0, self.high, self.low)
        other.high = np.where(sides < 0, self.low, self.high)
        return other

    def on(self, face: Embedding, identity: Array) -> "Constraints":
        """The rows on a face's Y. One that vanishes, or that others now settle, is set free."""
        other, (n, rank), count = copy.copy(self), face.basis.shape, len(self.low)
        other.packing, basis = packing_of(identity), scipy.sparse.csr_array(face.basis)
        matrices = (self.matrix @ self.packing.traces().conj().T).reshape(-1, n).tocsr()

        def pulled(matrices: Matrix, basis: Matrix, traces: Matrix) -> Matrix:
            left = scipy.sparse.kron(scipy.sparse.eye_array(count), basis.conj().T, "csr")
            return ((left @ (matrices @ basis)).reshape(count, rank**2).tocsr() @ traces).real

        rows = pulled(matrices, basis, other.packing.traces())
        terms = pulled(abs(matrices), abs(basis), abs(other.packing.traces()))
        other.matrix = scipy.sparse.csr_array(rows.multiply(abs(rows) > _CANCELLED * terms))
        other.matrix.eliminate_zeros()
        other.matrix.sort_indices()
        base = self.packing.pack(face.base)
        shift, slack = self.matrix @ base, _CANCELLED * (abs(self.matrix) @ np.abs(base))
        low, high = (
            np.where(np.abs(b - shift) > slack, b - shift, 0) for b in (self.low, self.high)
        )
        equal, sizes = np.flatnonzero(low == high), other.packing.products(face.units)
        scaled = other.matrix[equal] * sizes
        lengths = np.sqrt((terms[equal] * sizes).power(2).sum(axis=1)) + 1e-300
        kept = independent(scipy.sparse.diags_array(1 / lengths) @ scaled, _CANCELLED)
        is_free = np.isin(np.arange(count), np.delete(equal, kept))
        is_free |= np.diff(other.matrix.indptr) == 0
        other.low, other.high = np.where(is_free, -np.inf, low), np.where(is_free, np.inf, high)
        return other

    def are_met(self, point: Array, share: float) -> bool:
        """To within a share of their terms."""
        point = stacked(point)[0]
        units = np.sqrt(np.abs(diagonal(point)))
        values = self.matrix @ self.packing.pack(point)
        slack = share * (abs(self.matrix) @ self.packing.products(units))
        return bool(((self.low - slack <= values) & (values <= self.high + slack)).all())

    def rows(self, chosen: Array | None = None) -> Rows:
        if chosen is None:
            return Rows(self.matrix, self.low, self.high, self.packing)
        return Rows(self.matrix[chosen], self.low[chosen], self.high[chosen], self.packing)

    @staticmethod
    def name(owner: int) -> str:
        return _KINDS[owner] if owner < 3 else f"linear[{owner - 3}]"

    def worst_miss(self, point: Array) -> str:
        packed = self.packing.pack(point).reshape(-1, self.packing.size)
        values = (self.matrix @ packed.T).T
        misses = np.maximum(self.low - values, values - self.high).max(axis=0)
        worst = (misses / (np.sqrt(self.matrix.power(2).sum(axis=1)) + 1e-300)).argmax()
        return f"it misses {self.name(self.owners[worst])} by {misses[worst]:.3g}"

    def active(self, origins: Array, rates: Array, holds: Array) -> Active:
        """From the multipliers of some rows, and whether each is at a limit. Others' are zero."""
        shape, found = (*rates.shape[:-1], len(self.low)), {}
        multipliers, counts = np.zeros(shape), np.zeros(shape, bool) | self._is_equality
        multipliers[..., origins], counts[..., origins] = rates * holds, holds
        for kind, name in enumerate(_KINDS):
            own = np.flatnonzero(np.minimum(self.owners, 3) == kind)
            # The two parts of a complex equation count as one.
            if not (touches := counts[..., own[self._turns[own] == 1]]).any():
                continue
            if name in ("diagonal", "entries"):
                flat = multipliers[..., own].reshape(-1, len(own)) @ self._given[0][own]
                matrix = self._given[1].unpack(flat.reshape(*shape[:-1], -1))
                rate = diagonal(matrix) if name == "diagonal" else matrix
            else:
                places, turns = self.owners[own] - kind, np.real_if_close(self._turns[own])
                rate = np.zeros((*shape[:-1], places.max() + 1), turns.dtype)
                np.add.at(rate.T, places, (multipliers[..., own] * turns).T)
            found[name] = touches, rate[..., 0] if name == "trace" else rate
        return found

    def _fixing(self, values: Array, owner: int) -> tuple[Array, ...]:
        packing = self.packing
        values = values[packing.first, packing.second]
        places = np.flatnonzero(~np.isnan(values))
        weights, count = packing.weights[places], len(places)
        turns = np.where(weights.imag, 1j, 1)
        entries = 0.5 / np.abs(weights), places, np.arange(count + 1)
        rows = scipy.sparse.csr_array(entries, shape=(count, packing.size))
        values = (values[places] / turns).real
        return rows, values, values, np.full(count, owner), turns

    def _linear(self, given: Matrix, limits: Array) -> list[tuple[Array, ...]]:
        """tr(AX) is complex unless A is Hermitian. Its two parts are then two real equations."""
        n, (low, high) = self.packing.n, limits
        if given.shape == (n, n) and n > 1 and (limits == limits[:, :1]).all():  # one sparse matrix
            given, low, high = given.reshape(1, -1).tocsr(), low[:1], high[:1]
        if (size := math.isqrt(given.shape[1])) ** 2 != given.shape[1]:
            _check_shape(given.shape, "linear's A", (given.shape[0], n * n))
        _check_shape((size, size), "Each matrix of linear", (n, n))
        rows, owners = given @ self.packing.traces(), 3 + np.arange(len(low))
        if rows.dtype.kind != "c" and not low.imag.any():
            return [(rows, low.real, high.real, owners, np.ones(len(low)))]
        sizes = self.packing.products(channel_units(rows, self.packing))
        parts = [rows.real.copy(), rows.imag.copy()]
        real, imaginary = (dense((abs(part) * sizes).max(axis=1)).ravel() for part in parts)
        is_complex = imaginary > _ROUNDING * real
        if (bad := is_complex & (low != high) & np.isfinite([low, high]).any(axis=0)).any():
            raise ValueError(
                f"linear[{bad.argmax()}] is not Hermitian, so tr(AX) is complex and cannot lie "
                "between limits. To limit its real part, pass (A + A.conj().T) / 2."
            )
        largest = np.abs(limits[np.isfinite(limits)]).max(initial=0)
        second = (low == high) & (is_complex | (np.abs(low.imag) > _ROUNDING * largest))
        parts = [
            scipy.sparse.diags_array(1.0 * kept) @ part
            for part, kept in zip(parts, (real > _ROUNDING * imaginary, is_complex), strict=True)
        ]
        values = low.imag[second]
        return [
            (parts[0], low.real, high.real, owners, np.ones(len(low))),
            (parts[1][second], values, values, owners[second], np.full(len(values), 1j)),
        ]


def _check_shape(shape: tuple[int, ...], name: str, wanted: tuple[int, ...]) -> None:
    if shape != wanted:
        raise ValueError(
            f"{name} has shape {shape}, but the manifold needs {wanted}. Make the sizes agree."
        )
