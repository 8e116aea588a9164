"""How large a step is in a flat space: a length for each entry, from the cost's derivatives.

A move of the origin or a change of units poses the same problem. So an entry's size says how large
its rounding error is, and is otherwise only a first guess.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..geometry.frame import FlatFrame, Frame, ScaledFrame, Vector, fixed_rng
from ..geometry.manifolds import with_lengths
from ..geometry.matrices import EPS, Array
from .iterates import Iterate

#: A length stays within this factor of the distance that its entry has moved. Else it would shrink
#: for ever under a cost that falls to zero, and grow for ever under one that levels off.
_OF_WAY = 1e4
#: And it is at least this share of the entry, so that a move of one length has digits.
_OF_ENTRY = 1e6 * EPS
#: Random probes give lengths only to about this factor, so closer ones are made equal.
_ALIKE = 5.0
#: A round of probes halves the logarithm of the lengths' error. The last changes less than this.
_MOST_ROUNDS, _SETTLED = 10, 10.0
#: Lengths that grow are too long if a move by them raises the cost this many times its size.
_TOO_STEEP = 1e4

#: The lower and the upper limits of a factor's entries.
Box = tuple[Array, Array]
EVERYWHERE: Box = np.array(-np.inf), np.array(np.inf)
#: An array for some of the factors, by their places.
Lengths = dict[int, Array]


def rescaled(iterate: Iterate, boxes: Sequence[Box | None], start: Iterate) -> Iterate:
    """The iterate in a frame where a move of one length in every entry changes the cost by about
    its own size. If its frame is such already, it is returned as it is.

    Args:
        boxes: One for each factor that is to have lengths.
        start: Where the run began.
    """
    chosen = {index: box for index, box in enumerate(boxes) if box}
    if not (chosen and iterate.is_sound()):
        return iterate
    factors, rng = iterate.frame.factors, fixed_rng("lengths")
    if guesses := {i: _guess(factors[i]) for i in chosen if type(factors[i]) is FlatFrame}:
        iterate = _with_lengths(iterate, guesses)
    ranges = {i: _range(factors[i], start.frame.factors[i], box) for i, box in chosen.items()}
    for _ in range(_MOST_ROUNDS):
        old = {i: cast(ScaledFrame, iterate.frame.factors[i]).lengths for i in chosen}
        with np.errstate(all="ignore"):
            new = _tamed(iterate, old, _improved(iterate, old, ranges, rng), chosen)
        if all(np.abs(np.log(new[i] / old[i])).max() < np.log(_SETTLED) for i in chosen):
            return _with_lengths(iterate, new) if guesses else iterate
        iterate = _with_lengths(iterate, new)
    return iterate


def with_own_lengths(iterate: Iterate) -> Iterate:
    """The iterate with lengths for each flat factor that has none, as if it had no limits."""
    boxes = [EVERYWHERE if type(f) is FlatFrame else None for f in iterate.frame.factors]
    return rescaled(iterate, boxes, iterate)


def _guess(frame: Frame) -> Array:
    sizes = np.abs(frame.point)
    return np.where(sizes > 0, np.maximum(sizes, 1e-100), sizes.max() or 1.0)


def _range(frame: Frame, first: Frame, box: Box) -> Box:
    way, widths = np.abs(frame.point - first.point), box[1] - box[0]
    most = np.where(widths > 0, np.minimum(widths, 1e100), 1e100)
    if isinstance(first, ScaledFrame):
        most = np.minimum(most, _OF_WAY * (first.lengths + way))
    return np.maximum(way / _OF_WAY + _OF_ENTRY * np.abs(frame.point), 1e-100), most


def _with_lengths(iterate: Iterate, lengths: Lengths) -> Iterate:
    places = range(len(iterate.frame.factors))
    return iterate.in_frame(with_lengths(iterate.frame, list(map(lengths.get, places))))


def _improved(
    iterate: Iterate, old: Lengths, ranges: dict[int, Box], rng: np.random.Generator
) -> Lengths:
    """A round of Ruiz's scaling, which gives the gradient and the Hessian's rows a like size."""
    frame, slopes = iterate.frame, iterate.frame.split(iterate.gradient)

    def probe(index: int, factor: Frame) -> Vector:
        if index not in old:
            return 0.0 * slopes[index]
        vector = factor.random_vector(rng)
        return np.sign(vector) * (0.7 + np.abs(vector) / 3)  # no entry is small, and none cancel

    probes = [frame.join([probe(*pair) for pair in enumerate(frame.factors)]) for _ in range(2)]
    first, second = (frame.split(iterate.hessian(each)) for each in probes)
    rows = {i: np.hypot(np.abs(first[i]), np.abs(second[i])) / 2**0.5 for i in old}
    # Each entry's share of the cost; or more, if that would take one below its least length.
    shares = [(rows[i] * (ranges[i][0] / old[i]) ** 2).max() for i in old]
    share = max(abs(iterate.cost) / sum(each.size for each in old.values()), *shares)
    share, new = share if share > 1e-150 else iterate.sensitivity or 1.0, {}
    for i, (least, most) in ranges.items():
        changes = np.maximum(np.sqrt(rows[i] / share), np.abs(slopes[i]) / share)
        logs = np.log(old[i] / np.where((changes > 0) & (changes < np.inf), changes, 1))
        logs -= np.clip(logs - np.median(logs), -np.log(_ALIKE), np.log(_ALIKE))
        new[i] = np.maximum(np.minimum(np.exp(logs), most), least)
    return new


def _tamed(iterate: Iterate, old: Lengths, new: Lengths, boxes: dict[int, Box]) -> Lengths:
    """Derivatives cannot see a wall ahead, as that of exp(x) from x = -30. So the cost is asked."""
    frame, growth = iterate.frame, max((new[i] / old[i]).max() for i in new)
    while growth > _SETTLED:
        ends = list(frame.split(frame.point))
        for i, lengths in new.items():
            end = ends[i] - np.sign(frame.split(iterate.gradient)[i]) * lengths
            ends[i] = np.clip(end, *boxes[i]) if np.isfinite(boxes[i]).any() else end
        there = Iterate.trial(iterate.objective, frame.join(ends))
        size = _with_lengths(iterate, new).size
        if there and there.smooth_cost - iterate.smooth_cost <= _TOO_STEEP * size:
            break
        growth = growth**0.5
        new = {i: np.minimum(new[i], growth * old[i]) for i in new}
    return new
