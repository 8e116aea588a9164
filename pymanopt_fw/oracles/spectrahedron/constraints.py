"""The user's constraints as real rows on one size of matrix, and the way back to their names."""

import math

import numpy as np
import scipy.sparse

from ...geometry.matrices import Array, diagonal
from ...geometry.packing import packing_of
from ...interior.elimination import Matrix
from ...interior.gram import dense
from ...interior.rows import Rows, channel_units
from ..set import Active
from .arguments import Arguments

#: A part of a row or of its value that is this small a share is rounding, even in single precision.
_ROUNDING = 1e-6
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
        self.owners = owners.astype(int)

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
        multipliers, counts = np.zeros(shape), np.zeros(shape, bool) | (self.low == self.high)
        multipliers[..., origins], counts[..., origins] = rates * holds, holds
        for kind, name in enumerate(_KINDS):
            own = np.flatnonzero(np.minimum(self.owners, 3) == kind)
            # The two parts of a complex equation count as one.
            if not (touches := counts[..., own[self._turns[own] == 1]]).any():
                continue
            if name in ("diagonal", "entries"):
                flat = multipliers[..., own].reshape(-1, len(own)) @ self.matrix[own]
                matrix = self.packing.unpack(flat.reshape(*shape[:-1], -1))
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
