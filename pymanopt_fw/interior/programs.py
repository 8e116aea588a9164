"""What the method finds without the user's cost: a point inside, a vertex, a nearest point."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..geometry.interval import Interval
from ..geometry.matrices import (
    Array,
    adjoint,
    congruence,
    diagonal,
    diagonal_matrix,
    inner,
    invert_positive,
    is_positive_definite,
    stacked,
)
from ..geometry.positive import PositiveFrame
from ..inputs.clock import check_time, seconds_left
from .faces import Stop, flatness, is_clear
from .method import Interior
from .rows import Conflict, Rows
from .slices import SliceBlock

#: Room that is a smaller share of the point than this cannot be told from none.
_NO_ROOM = 2e-13
#: A guess with this much room needs no search.
_AMPLE = 1e-3
#: A set is empty if it has no point up to this many times those that the search has met.
_HORIZON = 1e12
#: If the search removes all but this share of the rows' misses, the set is flat and not empty.
_MET = 1e-7
#: Each search starts this many times further out than the last, whose steps were below this length.
_SEARCHES, _LARGER, _JAMMED = 5, 1e3, 0.1
#: Several times what the method takes on a hard problem.
_MOST_STEPS = 100


def minimise(
    block: SliceBlock, slope: Array, metric: Array | None, allowed: Callable[[Array], float]
) -> Array:
    """The least point of ⟨slope, X⟩ + ½ ⟨X, metric X metric⟩, from a block's point.

    Args:
        allowed: Given a point, how far its cost may be above the least.
    """
    method, frame = Interior([block]), block.frame
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # rounding has ended it
        for _ in range(_MOST_STEPS):
            gradient, hessian = frame.from_euclidean(slope), None
            if metric is not None:
                gradient = frame.from_euclidean(slope + congruence(metric, frame.point))
                hessian = _congruence_by(frame.from_euclidean(metric))
            method.prepare([gradient], hessian)
            plan = method.plan()
            is_done = method.error < allowed(frame.point) or seconds_left() <= 0
            if is_done or not (t := plan.longest()) > 1e-8:
                break
            if not np.isfinite(point := method.curves(plan)[0](t)).all():
                break
            end = PositiveFrame(frame.manifold, point)
            method.advance([end], plan, t)
            frame = end
    return frame.point


def _congruence_by(factor: Array) -> Callable[..., list[Array]]:
    return lambda vectors: [congruence(factor, vectors[0])]


def has_room(interval: Interval, rows: Rows, point: Array, share: float) -> bool:
    """Whether a point meets the equalities, and is inside by this share of itself."""
    margin, upper = share * diagonal_matrix(np.abs(diagonal(point))), interval.upper
    return (
        is_positive_definite(point - interval.floor - margin)
        and (upper is None or is_positive_definite(upper - point - margin))
        and rows.contains(point)
        and bool((rows.excess(point)[..., rows.equalities :] < -share).all())
    )


def find_inside(interval: Interval, rows: Rows, identity: Array, search: bool = True) -> Array:
    """A point strictly inside. Without ``search``, only a few guesses are tried.

    Raises:
        Conflict: If there is none.
    """
    if not interval.wide.all():
        raise Conflict
    guesses = _guesses(interval, rows, identity)
    for guess in guesses:
        if has_room(interval, rows, point := rows.restore(guess), _AMPLE):
            return point
    if not search:
        raise Conflict
    floor, guess, searches = interval.floor, guesses[0], 0
    while True:
        # From a guess that is too small the steps jam, while one too large costs only a few.
        guess = _within(interval, _LARGER * (guess - floor))
        end, conflict = _search(interval, rows, guess, searches >= 2)
        if conflict is None:
            return end
        if not (conflict.is_jammed or conflict.is_early) or (searches := searches + 1) == _SEARCHES:
            raise conflict
        if conflict.is_jammed:
            guess = guess + end - floor
        else:  # in the channels' own sizes
            guess = floor + diagonal_matrix(diagonal(end - floor)).astype(end.dtype)


def _within(interval: Interval, room: Array) -> Array:
    """A point about so far above the lower bound, but at most halfway to the upper."""
    if interval.upper is not None:
        width = interval.upper - interval.floor
        room = invert_positive(invert_positive(room) + 2 * invert_positive(width))
    return interval.floor + room


def _guesses(interval: Interval, rows: Rows, identity: Array) -> list[Array]:
    """Points inside the interval, of the sizes that the rows' limits suggest."""
    variances, packing, known = rows.units**2, rows.packing, rows.elimination
    sizes = np.abs([rows.low, rows.high]) / rows.scales(np.diag(variances))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    floor, fixed = interval.floor + 0 * identity, np.zeros(packing.size)
    fixed[known.fixed] = known.values
    fixed = diagonal(packing.unpack(fixed) - floor)
    guesses = []
    for size in (np.median(sizes), sizes.min() / 2, 2 * sizes.max()) if sizes.size else (0.0,):
        above = np.maximum(size * variances, diagonal(floor))
        room = diagonal_matrix(np.where(fixed > 0, fixed, np.where(above > 0, above, variances)))
        guesses.append(_within(interval, room.astype(identity.dtype)))
    return guesses


def _search(
    interval: Interval, rows: Rows, guess: Array, is_final: bool
) -> tuple[Array, Conflict | None]:
    """Step from inside the cones towards the rows. If the set has an inside, one step arrives."""
    count, frame = rows.equalities, PositiveFrame(None, guess)
    values, low, high = rows.apply(stacked(guess))[:, count:], rows.low[count:], rows.high[count:]
    misses = np.maximum(np.maximum(low - values, values - high), 0)
    margins = np.minimum(
        np.maximum(rows.scales(stacked(guess))[:, count:], misses), (high - low) / 2
    )
    block = SliceBlock(
        frame, interval, rows, np.clip(values, low + margins, high - margins), None, True
    )
    method, left, lengths, is_empty = Interior([block], weight=1.0), 1.0, [], False
    path = [Stop(left, stacked(guess)[0], np.zeros(len(rows)))]
    slope = invert_positive(guess - interval.floor)  # it holds the point near the guess
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            check_time()
            method.prepare([frame.from_euclidean(slope)], None)
            plan = method.plan_to_enter()
            end = PositiveFrame(None, method.curves(plan)[0](t := plan.longest()))
            method.advance([end], plan, t)
            frame, left = end, left * (1 - t)
            lengths.append(t)
            if left > _MET**0.5 or (left and is_clear(interval, frame.point)):
                path.append(Stop(left, stacked(frame.point)[0], block.multipliers[0].copy()))
            if not left and has_room(interval, rows, point := rows.restore(end.point), _NO_ROOM):
                return point, None
            is_empty = _separates(interval, rows, block.multipliers, guess + end.point)
            is_jammed = max(lengths[-4:]) < _JAMMED and len(lengths) > 4 and method.weight < _LARGER
            if is_empty or is_jammed or 0 < left < _NO_ROOM**2 or lengths.count(1.0) > 4:
                break
    blame = np.zeros(rows.given)
    blame[rows.origins] = np.nan_to_num(
        np.abs(block.multipliers) * rows.scales(stacked(guess))
    ).max(0)
    if is_empty or left >= _MET**2:
        return frame.point, Conflict(blame, is_jammed=not is_empty)
    return frame.point, flatness(interval, rows, path, blame, is_final)


def _separates(interval: Interval, rows: Rows, multipliers: Array, reach: Array) -> bool:
    """Farkas's test: whether a mixture of the rows is one that the interval cannot meet."""
    limits = np.where(multipliers > 0, rows.high, rows.low)
    multipliers = np.where(np.isfinite(limits), multipliers, 0)
    most = (multipliers * np.where(np.isfinite(limits), limits, 0)).sum(axis=-1)
    mixture, floor = rows.combine(multipliers), stacked(interval.floor + 0 * reach)
    root = _HORIZON**0.5 * np.linalg.cholesky(reach) if interval.upper is None else interval.root
    falls = np.minimum(np.linalg.eigvalsh(congruence(adjoint(stacked(root)), mixture)), 0)
    least = np.array(list(map(inner, mixture, floor))) + falls.sum(axis=-1)
    return bool(
        (least - most > _MET * (np.abs(multipliers) * rows.scales(stacked(reach))).sum(-1)).any()
    )
