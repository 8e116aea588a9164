"""A spectrahedron for one shape of point: what is found once, and serves every run."""

from functools import cached_property

import numpy as np

from ...geometry.interval import Interval, precedes
from ...geometry.matrices import Array, congruence, norm, stacked, trace
from ...interior.programs import find_inside, has_room
from ...interior.row_solvers import MOST_EQUATIONS, is_practical
from ...interior.rows import Conflict
from ..interval.starts import scatter
from .conflict import explain
from .constraints import Constraints

#: Of up to this many rows, each is tested for a limit on the trace; and they allow projection.
_FEW_ROWS = 20


class FeasibleSet:
    """An interval with its rows.

    Attributes:
        centre: A point strictly inside.
        enclosure: The bounds, with the upper one lowered to any limit that rows put on the trace.
        numbers: The bounds as numbers, if they are such and the rows allow a quick projection.
        is_practical: Whether the interior method's equations fit in memory.
    """

    def __init__(self, interval: Interval, constraints: Constraints, identity: Array) -> None:
        self.interval, self.constraints, self.identity = interval, constraints, identity
        self.is_practical = True
        try:
            self.rows = rows = constraints.rows()
            self.is_practical, self.numbers = is_practical(rows), self._numbers()
            if not (self.is_practical or self.numbers):
                raise Conflict
            self.centre = find_inside(interval, rows, identity, search=self.is_practical)
        except Conflict as conflict:
            if self.is_practical:
                raise explain(conflict, interval, constraints, identity) from None
            raise ValueError(
                f"The set has {len(rows):,} independent rows, and its fixed and tied entries leave "
                f"{rows.elimination.basis.shape[1]:,} unknowns. That is past the limit: one of the "
                f"two must be at most {MOST_EQUATIONS:,}. Keep only the constraints that may bind."
            ) from None
        self.enclosure = self._enclosure()

    @cached_property
    def start(self) -> Array:
        """A point near the centre, in general position."""
        factor = np.linalg.cholesky(self.centre - self.interval.floor)
        change = congruence(factor, scatter(self.centre, generic=True))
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

    def has_room(self, point: Array, share: float) -> bool:
        return has_room(self.interval, self.rows, point, share)

    def _numbers(self) -> tuple[Array, Array] | None:
        rows, identity, ends = self.rows, self.identity, []
        # Rows that share entries make its equations ill-conditioned.
        if rows.equalities < len(rows) or len(rows) > len(rows.elimination.fixed) + _FEW_ROWS:
            return None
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
