"""A spectrahedron for one shape of point: what is found once, or why it has no inside."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ...geometry.interval import Interval, precedes
from ...geometry.matrices import Array, congruence, diagonal, norm, outer, stacked, trace
from ...inputs.clock import OutOfTimeError
from ...interior.programs import find_inside, has_room
from ...interior.rows import Conflict
from ...interior.slices import MOST_EQUATIONS, is_practical
from ..conflict import in_words, needed
from ..interval.starts import scatter
from .constraints import Constraints

#: Of up to this many rows, each is tested for a limit on the trace. Beside fixed entries, a
#: projection can take so many ties, or so many rows where the interior method has no room.
_FEW_ROWS = 20
#: Each try at a shorter list of names is a search. They may take about this many operations in all.
_BUDGET = 1e9
#: However small it is, a search counts as this many operations.
_OVERHEAD = 4e7
#: A constraint with less than this share of the largest blame has no part in the conflict.
_INNOCENT = 1e-6
_LOWER, _UPPER = -2, -1


class FeasibleSet:
    """An interval with its rows.

    Attributes:
        centre: A point strictly inside.
        enclosure: The bounds, with the upper one lowered to any limit that rows put on the trace.
        numbers: The bounds as numbers, if they are such and the rows allow a quick projection.
        is_practical: Whether the interior method's equations fit in memory.

    Raises:
        Conflict: If it has no inside.
    """

    def __init__(self, interval: Interval, constraints: Constraints, identity: Array) -> None:
        self.interval, self.constraints, self.identity = interval, constraints, identity
        self.is_practical = True
        try:
            self.rows = rows = constraints.rows()
            self.is_practical, self.numbers = is_practical(rows), self._numbers()
            is_fixed = len(rows) <= len(rows.elimination.fixed) + _FEW_ROWS
            if not (self.is_practical or (self.numbers and is_fixed)):
                raise Conflict
            self.centre = find_inside(interval, rows, identity, search=self.is_practical)
        except Conflict:
            if self.is_practical:
                raise
            raise ValueError(
                f"The set has {len(rows):,} independent rows, and its fixed and tied entries leave "
                f"{rows.elimination.basis.shape[1]:,} unknowns. That is past the limit: one of the "
                f"two must be at most {MOST_EQUATIONS:,}. Keep only the constraints that may bind."
            ) from None
        self.enclosure = self._enclosure()

    @cached_property
    def start(self) -> Array:
        """A point near the centre, in general position."""
        room, change = self.centre - self.interval.floor, scatter(self.centre, generic=True)
        if np.count_nonzero(room) == diagonal(room).size:
            change = change * outer(np.sqrt(diagonal(room)))
        else:
            change = congruence(np.linalg.cholesky(room), change)
        change = self.rows.restore(self.centre + change) - self.centre
        for share in 0.25 ** np.arange(12):
            if self.has_room(self.centre + 2 * share * change, 0.0):
                return self.rows.restore(self.centre + share * change)
        return self.centre

    @cached_property
    def ray(self) -> tuple[Array, Array] | None:
        """If the equalities leave the scale free, a base and a direction along which it changes."""
        floor = self.interval.floor + 0 * self.identity
        base, above = self.rows.restore(floor, like=self.start), self.start - floor
        direction = self.rows.restore(above, like=self.start, share=0.0)
        return (base, direction) if norm(direction) > 0.5 * norm(above) else None

    @property
    def is_diagonal_free(self) -> bool:
        """Whether the diagonal may grow at will, as it may under a pattern of zeros."""
        on_diagonal = abs(self.rows.matrix) @ self.rows.packing.pack(stacked(self.identity)[0])
        return self.interval.upper is None and not on_diagonal.any()

    @cached_property
    def diagonal_sums(self) -> Any:
        """The rows on the diagonal alone, if they fix or cap sums of it that share no entry."""
        rows, packing = self.rows, self.rows.packing
        if len(rows) > packing.n:
            return None
        matrix = scipy.sparse.csr_array(rows.matrix)
        sums = matrix[:, np.flatnonzero(packing.first == packing.second)]
        are_sums = sums.nnz == matrix.nnz == len(set(sums.indices)) and (sums.data > 0).all()
        are_capped = ((rows.low == rows.high) | (rows.low <= 0)) & (rows.high < np.inf)
        return sums if are_sums and are_capped.all() and self.interval.upper is None else None

    def has_room(self, point: Array, share: float) -> bool:
        return has_room(self.interval, self.rows, point, share)

    def _numbers(self) -> tuple[Array, Array] | None:
        identity, elimination, ends = self.identity, self.rows.elimination, []
        if len(elimination.chosen) > len(elimination.fixed) + _FEW_ROWS:
            return None  # chains of tied entries make its equations ill-conditioned
        for bound, no_limit in (self.interval.lower, 0.0), (self.interval.upper, np.inf):
            if bound is not None and not np.array_equal(bound, bound[..., :1, :1] * identity):
                return None
            ends.append(np.array(no_limit) if bound is None else bound[..., 0, :1].real)
        return ends[0], ends[1]

    def _enclosure(self) -> Interval:
        """A definite row, or a definite sum of the rows, with a limit, limits the trace."""
        rows, identity, upper = self.rows, self.identity, self.interval.upper
        unit = rows.packing.pack(stacked(identity)[:1])
        ceilings = [trace(self.centre).max()] if rows.settles(unit)[0] else []
        signs = np.sign(rows.apply(stacked(identity)[0]))
        limits = np.where(signs > 0, rows.high, rows.low)
        weights = signs * np.isfinite(limits) / rows.scales(stacked(self.centre)[0])
        mixtures = [weights, *(np.diag(weights) if len(rows) <= _FEW_ROWS else ())]
        for mixture in mixtures if not ceilings else ():
            values = np.linalg.eigvalsh(rows.combine(mixture))
            if values[0] > 1e-9 * values[-1] > 0:
                ceilings.append(mixture @ np.where(weights, limits, 0) / values[0])
        ceiling = min(ceilings, default=np.inf) * (1 + 1e-6)
        if ceiling < np.inf and (upper is None or precedes(ceiling * identity, upper)):
            return Interval(self.interval.lower, ceiling * identity)
        return self.interval


def explain(
    conflict: Conflict, interval: Interval, constraints: Constraints, identity: Array
) -> ValueError:
    names = [
        {_LOWER: "lower", _UPPER: "upper"}.get(owner) or constraints.name(owner)
        for owner in sorted(_at_odds(conflict, interval, constraints, identity))
    ]
    listed = in_words(names) + (" are at odds" if names[1:] else " cannot be met")
    return ValueError(
        f"The set is empty, or so nearly that rounding decides: {listed}. Relax or drop a "
        "constraint."
    )


def _at_odds(
    conflict: Conflict, interval: Interval, constraints: Constraints, identity: Array
) -> list[int]:
    """The constraints with most blame, less each one that the conflict does not need."""
    count, n = len(constraints.low), identity.shape[-1]
    tries = _BUDGET / (_OVERHEAD + 300.0 * identity.size * n + 10.0 * count**3)

    def is_at_odds(owners: list[int]) -> bool:
        nonlocal tries
        if (tries := tries - 1) < 0:
            return False
        sides = (_LOWER, interval.lower), (_UPPER, interval.upper)
        try:
            rows = constraints.rows(np.flatnonzero(np.isin(constraints.owners, owners)))
            find_inside(
                Interval(*(b if key in owners else None for key, b in sides)), rows, identity
            )
        except Conflict:
            return True
        except OutOfTimeError:
            tries = 0
        return False

    sides = [
        key for key, b in ((_LOWER, interval.lower), (_UPPER, interval.upper)) if b is not None
    ]
    blame = np.bincount(
        constraints.owners, np.ones(count) if conflict.blame is None else conflict.blame
    )
    owners = [o for o in np.argsort(-blame).tolist() if blame[o] > _INNOCENT * blame.max()]
    return needed(sides + owners, is_at_odds)
