"""Why a set has no inside, in the user's terms."""

import numpy as np

from ...geometry.interval import Interval
from ...geometry.matrices import Array
from ...inputs.clock import OutOfTimeError
from ...interior.programs import find_inside
from ...interior.rows import Conflict
from ..conflict import in_words, needed
from .constraints import Constraints

#: Each try at a shorter list of names is a search. They may take about this many operations in all.
_BUDGET = 1e9
#: However small it is, a search counts as this many operations.
_OVERHEAD = 4e7
#: A constraint with less than this share of the largest blame has no part in the conflict.
_INNOCENT = 1e-6
_LOWER, _UPPER = -2, -1


def explain(
    conflict: Conflict, interval: Interval, constraints: Constraints, identity: Array
) -> ValueError:
    names = [
        {_LOWER: "lower", _UPPER: "upper"}.get(owner) or constraints.name(owner)
        for owner in sorted(_at_odds(conflict, interval, constraints, identity))
    ]
    listed = in_words(names) + (" are at odds" if names[1:] else " cannot be met")
    them = "them" if names[1:] else "it"
    cause = (
        f"No positive definite matrix meets {them} with room to spare. Relax or drop a constraint. "
        "If two limits pin a value between them, give that value as one equality."
    )
    if conflict.flat:
        side, directions = conflict.flat
        first = directions[:, 0] / directions[np.abs(directions[:, 0]).argmax(), 0]
        shown = np.array2string(
            first.round(3) + 0.0, threshold=30, max_line_width=10**4, separator=", "
        )
        slack = f"(X - {side})" if getattr(interval, side) is not None else "X"
        more = f", one of {directions.shape[1]} such directions" * (directions.shape[1] > 1)
        cause = (
            f"The set is flat: every X in it has {slack} v = 0 for v = {shown}{more}. Relax a "
            f"constraint; or write {slack.strip('()')} = {'-' * (side == 'upper')}B Y B*, where "
            "B's columns are a basis orthogonal to such directions, and solve for the smaller Y."
        )
    return ValueError(f"The set is empty or has no interior: {listed}. {cause}")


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
