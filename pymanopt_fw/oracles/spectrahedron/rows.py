"""The linear constraints as orthonormal rows, with those that are redundant left out."""

from collections.abc import Sequence

import numpy as np

from ...geometry.matrices import Array, diagonal, outer, svd
from ...geometry.packing import Packing
from ..region import ActiveConstraint
from .arguments import Constraint, Fixed, Linear

#: Rows that are this near to dependent are so, and values this near to consistent.
_DEPENDENT, _CONSISTENT = 1e-12, 1e-10
#: A point may miss a constraint by this share of its size.
_ROUNDING = 5e-13


class Conflict(Exception):
    """No matrix meets the constraints, or none does with room to spare."""


class Rows:
    """Fixed entries first, then other equalities, then inequalities, on packed matrices.

    The inequalities are orthogonal to the equalities, but not to each other.

    Attributes:
        equalities: How many of the rows are equalities.

    Raises:
        Conflict: If the equalities contradict one another or an inequality.
    """

    def __init__(self, constraints: Sequence[Constraint], identity: Array) -> None:
        self.packing = packing = Packing(identity)
        self._constraints = constraints
        values = np.full(packing.size, np.nan)
        for fixed in (packing.pack(c.values) for c in constraints if isinstance(c, Fixed)):
            if (np.abs(fixed - values) > _CONSISTENT * np.abs(fixed)).any():
                raise Conflict
            values = np.where(np.isnan(values), fixed, values)
        self._free, known = np.isnan(values), np.nan_to_num(values)
        self._fixed = np.flatnonzero(~self._free)

        self._linear = [c for c in constraints if isinstance(c, Linear)]
        given = np.reshape([packing.pack(c.matrix) for c in self._linear], (-1, packing.size))
        norms = np.linalg.norm(given, axis=1)
        self._norms = np.where(norms > 0, norms, 1)
        self._given = given / self._norms[:, None]
        self._limits = np.reshape([(c.low, c.high) for c in self._linear], (-1, 2)).T / self._norms
        self._equal = self._limits[0] == self._limits[1]

        basis, solution = np.zeros((0, packing.size)), known
        if self._equal.any():
            left, singular, right = svd(self._given[self._equal] * self._free)
            kept, wanted = (
                singular > _DEPENDENT,
                (self._limits[0] - self._given @ known)[self._equal],
            )
            basis = right[kept] * self._free
            solution = known + (wanted @ left[:, kept] / singular[kept]) @ basis
        rest = self._given * self._free
        rest = rest - rest @ basis.T @ basis
        lengths, offsets = np.linalg.norm(rest, axis=1), self._given @ solution
        self._varies = ~self._equal & (lengths > _DEPENDENT) & np.isfinite(self._limits).any(axis=0)
        excess = np.maximum(self._limits[0] - offsets, offsets - self._limits[1])
        if (excess > _CONSISTENT * np.linalg.norm(solution))[~self._varies].any():
            raise Conflict

        self._lengths = lengths[self._varies]
        self._dense = np.vstack([basis, rest[self._varies] / self._lengths[:, None]])
        self.equalities = len(self._fixed) + len(basis)
        levels = np.concatenate([known[self._fixed], basis @ solution])
        limits = (self._limits - offsets)[:, self._varies] / self._lengths
        self.low, self.high = (np.concatenate([levels, limit]) for limit in limits)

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
        """The nearest matrices that meet the equalities."""
        packed, count = self.packing.pack(matrices), len(self._fixed)
        basis = self._dense[: self.equalities - count]
        for _ in range(2):  # the second time mends the rounding of a large first move
            packed = packed + (self.low[count : self.equalities] - packed @ basis.T) @ basis
        packed[..., self._fixed] = self.low[:count]
        return self.packing.unpack(packed)

    def along(self, vectors: Array) -> Array:
        """The part of a change that keeps the equalities."""
        return self.restore(vectors) - self.restore(0 * vectors)

    def scales(self, matrices: Array) -> Array:
        """For each row, the size of the entries that it involves."""
        scales = np.sqrt(self.weigh(outer(np.abs(diagonal(matrices))))) + 1e-300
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
        counts[..., self._varies] = touches
        shares = np.zeros_like(counts)
        shares[..., self._varies] = touches * multipliers[..., self.equalities :] / self._lengths
        left = self.packing.pack(self.combine(multipliers)) - shares @ self._given
        if self._equal.any():
            inverse = np.linalg.pinv(self._given[self._equal] * self._free, _DEPENDENT)
            shares[..., self._equal] = (left * self._free) @ inverse
        entries = self.packing.unpack(left - (shares * self._equal) @ self._given)
        found, shares = {}, shares / self._norms
        for kind in "trace", "linear":
            own = np.array([row.name.startswith(kind) for row in self._linear], dtype=bool)
            if count := int(counts[..., own].sum()):
                rates = shares[..., own]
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
