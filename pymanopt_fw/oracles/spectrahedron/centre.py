"""A point strictly inside, or the names of the constraints that leave no room for one."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...geometry.interval import Interval
from ...geometry.matrices import (
    Array,
    compose,
    diagonal,
    diagonal_matrix,
    hermitian,
    is_positive_definite,
    norm,
    stacked,
)
from .arguments import Constraint
from .dual import Coordinates, Dual, Response
from .reduction import Conflict
from .rows import Rows

#: Room that is a smaller share of the point than this cannot be told from none.
_NO_ROOM = 1e-11
#: While a centre is sought, an open side is closed this many times the data's scale away.
_WIDTH = 1e10
_SEARCHES = 6


class Slice:
    """The set, for one shape of point.

    Raises:
        Conflict: If it has no inside.
    """

    def __init__(
        self, interval: Interval, constraints: Sequence[Constraint], identity: Array
    ) -> None:
        self.interval, self.constraints, self.identity = interval, constraints, identity
        self.rows = Rows(constraints, stacked(identity)[0])
        self.coordinates = Coordinates(interval, identity)
        self.centre = self._find_centre()

    def has_room(self, point: Array, share: float) -> bool:
        """Whether a point meets the equalities, and is inside by this share of itself."""
        margin, upper = share * diagonal_matrix(np.abs(diagonal(point))), self.interval.upper
        return (
            self.rows.contains(point)
            and is_positive_definite(point - self.interval.floor - margin)
            and (upper is None or is_positive_definite(upper - point - margin))
            and bool((self.rows.excess(point)[..., self.rows.equalities :] < -share).all())
        )

    def _find_centre(self) -> Array:
        """A search covers only some powers of ten, so it may take several, in other units."""
        floor, units = self.interval.floor, self.rows.units * diagonal(self.identity)
        guesses = [self.coordinates]
        if units.max() > 2 * units.min():
            guesses.append(self.coordinates.in_units(units, floor))
        for _ in range(_SEARCHES):
            point, reached = self._search(guesses.pop(0))
            if self.has_room(point, _NO_ROOM):
                return point
            if reached is not None:
                guesses.append(self.coordinates.in_units(np.sqrt(diagonal(reached - floor)), floor))
            if not guesses:
                break
        raise Conflict

    def _search(self, coordinates: Coordinates) -> tuple[Array, Array | None]:
        """Minimise a barrier on the set. That has a least point just if the set has an inside.

        Returns:
            A point that meets the equalities and, if the search was cut short, how far it came.
        """
        rows, count = self.rows, self.rows.equalities
        units = rows.lengths(coordinates.variances)
        limits = np.concatenate([rows.low / units, (rows.high / units)[..., count:]], axis=-1)
        scale = norm(limits[np.isfinite(limits)]) / self.identity[..., 0].size ** 0.5
        scale = np.maximum(coordinates.low, scale or float(not coordinates.low.any()))
        width = np.minimum(coordinates.high - coordinates.low, _WIDTH * scale)
        above = np.minimum(width / 2, scale) + 0 * diagonal(self.identity)
        guess = coordinates.shift + compose(
            coordinates.low + above, coordinates.push(self.identity)
        )
        if self.has_room(point := rows.restore(hermitian(guess)), 1e-3):
            return point, None

        low, high, size = rows.low[count:], rows.high[count:], rows.scales(guess)[..., count:]
        signs, ends = np.where(np.isfinite(low), 1, -1), np.where(np.isfinite(low), low, high)
        spans = np.minimum(high - low, _WIDTH * size)
        tilts = _slope(np.minimum(spans / 2, size), spans)

        def slack(multipliers: Array) -> Response:
            response = _barrier(tilts + signs * multipliers, 0.0, spans)
            total = response.total + float((multipliers * ends).sum())
            return response._replace(values=ends + signs * response.values, total=total)

        target = diagonal_matrix(_slope(above, width)).astype(self.identity.dtype)
        dual = Dual(
            rows, coordinates, target, lambda mu: _barrier(mu, coordinates.low, width), slack
        )
        for state in dual.states(np.zeros((*self.identity.shape[:-2], len(rows)))):
            point, room = rows.restore(hermitian(state.point)), np.sqrt(state.matrix.rates).min()
            is_inside = norm(state.residual / units) < 0.1 * room and self.has_room(point, _NO_ROOM)
            if is_inside or room < 1e-3 * _NO_ROOM * above.min():
                return point, None
        is_above = (diagonal(state.point - self.interval.floor) > 0).all()
        return point, state.point if is_above else None


def _slope(above: Array, width: Array) -> Array:
    return 1 / (width - above) - 1 / above


def _barrier(slopes: Array, low: Array | float, width: Array) -> Response:
    """The response for φ(x) = -log(x - low) - log(low + width - x)."""
    pull = np.abs(slopes) * width
    near = 2 * width / (2 + pull + np.hypot(2, pull))
    values = low + np.where(slopes < 0, near, width - near)
    rates = 1 / (near**-2 + (width - near) ** -2)
    total = (slopes * values + np.log(near / width) + np.log1p(-near / width)).sum()
    return Response(values, rates, rates, float(total))


def conflict(interval: Interval, constraints: Sequence[Constraint], identity: Array) -> ValueError:
    """Name the constraints at odds, by dropping each one that the conflict does not need."""

    def is_at_odds(names: list[str]) -> bool:
        sides = (getattr(interval, side) if side in names else None for side in ("lower", "upper"))
        with suppress(Conflict):
            Slice(Interval(*sides), [c for c in constraints if c.name in names], identity)
            return False
        return True

    names = [side for side in ("lower", "upper") if getattr(interval, side) is not None]
    names += dict.fromkeys(constraint.name for constraint in constraints)
    size = len(names)
    while size > 1:  # by halves first, so that many rows take few tries
        size = (size + 1) // 2
        for group in [names[i : i + size] for i in range(0, len(names), size)]:
            rest = [name for name in names if name not in group]
            names = rest if is_at_odds(rest) else names
    listed = (
        f"{', '.join(names[:-1])} and {names[-1]} are at odds"
        if names[1:]
        else f"{names[0]} cannot be met"
    )
    return ValueError(
        f"The set is empty or has no interior: {listed}. No positive definite matrix meets "
        f"{'them' if names[1:] else 'it'} with room to spare. Relax or drop a constraint. If two "
        "limits pin a value between them, give that value as one equality."
    )
