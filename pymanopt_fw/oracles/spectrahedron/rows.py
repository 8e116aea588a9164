"""The linear constraints as rows of length 1, with those that are redundant left out."""

from collections.abc import Sequence

import numpy as np

from ...geometry.matrices import EPS, Array, diagonal, outer
from ...geometry.packing import Packing
from ..region import ActiveConstraint
from .arguments import Constraint, Fixed, Linear
from .reduction import CONSISTENT, DEPENDENT, Conflict, channel_units, independent_rows

#: A point may miss a constraint by this share of its size.
_ROUNDING = 5e-13


class Rows:
    """Fixed entries first, then other equalities, then inequalities, on packed matrices.

    Attributes:
        equalities: How many of the rows are equalities.
        units: The scale of each channel, as the rows suggest it.

    Raises:
        Conflict: If the equalities contradict one another or an inequality.
    """

    def __init__(self, constraints: Sequence[Constraint], identity: Array) -> None:
        self.packing = packing = Packing(identity)
        self._constraints = constraints
        values = np.full(packing.size, np.nan)
        for fixed in (packing.pack(c.values) for c in constraints if isinstance(c, Fixed)):
            if (np.abs(fixed - values) > CONSISTENT * np.abs(fixed)).any():
                raise Conflict
            values = np.where(np.isnan(values), fixed, values)
        self._free = np.isnan(values)
        self._fixed = np.flatnonzero(~self._free)

        # The user's rows, in units that suit them and of length 1.
        self._linear = [c for c in constraints if isinstance(c, Linear)]
        matrices = np.reshape([c.matrix for c in self._linear], (-1, *identity.shape))
        self.units = channel_units(matrices)
        given = packing.pack(matrices * outer(self.units))
        norms = np.linalg.norm(given, axis=1)
        self._norms = np.where(norms > 0, norms, 1)
        self._given = given / self._norms[:, None]
        limits = np.reshape([(c.low, c.high) for c in self._linear], (-1, 2)).T / self._norms
        self._equal = limits[0] == limits[1]

        entries = packing.entries(outer(self.units))
        rows = independent_rows(self._given, limits, values / entries)
        dense = np.reshape([row.vector for row in rows], (-1, packing.size)) / entries
        lengths = np.linalg.norm(dense, axis=1)
        self._dense = dense / lengths[:, None]
        self.low = np.append(values[self._fixed], [row.low for row in rows] / lengths)
        self.high = np.append(values[self._fixed], [row.high for row in rows] / lengths)
        count = sum(self._equal[row.origin] for row in rows)
        self.equalities = len(self._fixed) + int(count)
        self._origins, self._lengths = [row.origin for row in rows[count:]], lengths[count:]

    def __len__(self) -> int:
        return len(self.low)

    def apply(self, matrices: Array) -> Array:
        packed = self.packing.pack(matrices)
        return np.concatenate([packed[..., self._fixed], packed @ self._dense.T], axis=-1)

    def combine(self, multipliers: Array) -> Array:
        """The adjoint of ``apply``."""
        count = len(self._fixed)
        packed = multipliers[..., count:] @ self._dense
        packed[..., self._fixed] = multipliers[..., :count]
        return self.packing.unpack(packed)

    def weigh(self, weights: Array) -> Array:
        """Each row's squared norm, under entrywise weights."""
        entries = self.packing.entries(weights)
        return np.concatenate([entries[..., self._fixed], entries @ self._dense.T**2], axis=-1)

    def restore(self, matrices: Array) -> Array:
        """Matrices nearby that meet the equalities.

        Each entry moves in proportion to its channels' scale. Otherwise the rounding of a large
        variance would be taken out of a small one.
        """
        packed, count = self.packing.pack(matrices), len(self._fixed)
        packed[..., self._fixed] = self.low[:count]
        basis, wanted = self._dense[: self.equalities - count], self.low[count : self.equalities]
        if len(basis):
            sizes = np.sqrt(self.packing.entries(outer(np.abs(diagonal(matrices)))))
            sizes = sizes / (sizes.max() or 1.0) + EPS**2
            scaled = basis * sizes[..., None, :]
            lengths = np.linalg.norm(scaled, axis=-1, keepdims=True)
            moves = (self._free * sizes)[..., None] * np.linalg.pinv(scaled / lengths) / lengths.mT
            for _ in range(2):  # the second time mends the rounding of a large first move
                packed = packed + (moves @ (wanted - packed @ basis.T)[..., None])[..., 0]
        return self.packing.unpack(packed)

    def along(self, vectors: Array) -> Array:
        """The part of a change that keeps the equalities."""
        packed = self.packing.pack(vectors) * self._free
        basis = np.linalg.qr(self._dense[: self.equalities - len(self._fixed)].T).Q
        return self.packing.unpack(packed - packed @ basis @ basis.T)

    def lengths(self, variances: Array) -> Array:
        """For each row, the size of the entries that it involves, in channels of these scales."""
        return np.sqrt(self.weigh(outer(np.abs(variances)))) + 1e-300

    def scales(self, matrices: Array) -> Array:
        """How large each row's value can be, for matrices like these."""
        scales = self.lengths(diagonal(matrices))
        scales[..., len(self._fixed) :] *= matrices.shape[-1] ** 0.5
        return scales

    def excess(self, matrices: Array) -> Array:
        """How far each row is outside its limits, as a share of its scale."""
        values = self.apply(matrices)
        return np.maximum(self.low - values, values - self.high) / self.scales(matrices)

    def contains(self, matrices: Array) -> bool:
        return not self.excess(matrices).max(initial=0) > _ROUNDING

    def violation(self, matrices: Array) -> str | None:
        if self.contains(matrices):
            return None
        misses = {}
        for constraint in self._constraints:
            if isinstance(constraint, Fixed):
                miss = size = np.nan_to_num(np.abs(matrices - constraint.values)).max()
            else:
                values = np.einsum("jk,...kj->...", constraint.matrix, matrices).real
                miss = np.maximum(constraint.low - values, values - constraint.high).max()
                size = miss / (np.linalg.norm(constraint.matrix) or 1.0)
            misses[size] = f"it misses {constraint.name} by {miss:.3g}"
        return f"{misses[max(misses)]} (oracle.project(manifold, point) mends that)"

    def active(self, point: Array, multipliers: Array, slack: float) -> dict[str, ActiveConstraint]:
        """The multipliers of the user's own constraints. Redundant ones share theirs."""
        touches = self.excess(point)[..., self.equalities :] > -slack
        counts = np.zeros((*point.shape[:-2], len(self._linear))) + self._equal
        counts[..., self._origins] = touches
        shares = np.zeros_like(counts)
        shares[..., self._origins] = touches * multipliers[..., self.equalities :] / self._lengths
        units = outer(self.units)
        left = self.packing.pack(self.combine(multipliers) * units) - shares @ self._given
        if self._equal.any():
            inverse = np.linalg.pinv(self._given[self._equal] * self._free, DEPENDENT)
            shares[..., self._equal] = (left * self._free) @ inverse
        entries = self.packing.unpack(left - (shares * self._equal) @ self._given) / units
        found, shares = {}, shares / self._norms
        for kind in "trace", "linear":
            own = np.array([row.name.startswith(kind) for row in self._linear], dtype=bool)
            if count := int(counts[..., own].sum()):
                rows = [row for row in self._linear if row.name.startswith(kind)]
                places = np.eye(rows[-1].place + 1)[[row.place for row in rows]]
                rates = shares[..., own] * [row.part for row in rows] @ places
                found[kind] = ActiveConstraint(
                    count, rates[..., 0][()] if kind == "trace" else rates
                )
        for constraint in self._constraints:
            if isinstance(constraint, Fixed) and (mask := ~np.isnan(constraint.values)).any():
                rates, entries = entries * mask, entries * ~mask
                rates = diagonal(rates) if constraint.name == "diagonal" else rates
                copies = int(np.prod(point.shape[:-2]))
                found[constraint.name] = ActiveConstraint(copies * int(np.triu(mask).sum()), rates)
        return found
