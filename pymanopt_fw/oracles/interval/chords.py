"""Bounds on the gap along chords: the most that tr(S(I - W)) can be over L′ ⪯ W ⪯ U′."""

import numpy as np

from ...geometry.interval import Interval, precedes
from ...geometry.matrices import Array, adjoint, congruence, trace
from ...geometry.positive import PositiveFrame
from ..set import FAR

#: The multipliers that ``near_bound`` tries, as shares of one that is surely enough.
SHIFTS = 10.0 ** -np.arange(1, 17)


def far_above(point: Array) -> Array:
    """The stand-in for an open upper side. Even an eigenvalue near zero has room to grow."""
    return point + FAR * trace(point)[..., None, None] * np.eye(point.shape[-1])


def chord_bound(interval: Interval, frame: PositiveFrame, gradient: Array) -> float:
    if interval.upper is None:
        interval = Interval(interval.lower, far_above(frame.point))
    root = adjoint(frame.inverse @ interval.root)
    gains = _gains(congruence(root, gradient))
    return max(float((_to_floor(interval, frame, gradient)[0] + gains).sum()), 0.0)


def near_bound(interval: Interval, frame: PositiveFrame, gradient: Array) -> float:
    """The bound over those W that are also below 2I, and so have tr W ≤ 2n.

    Any multiplier δ ≥ 0 on that trace gives one: the bound for S + δI, plus nδ. A δ at the level
    of the gradient's rounding keeps a loose upper bound from magnifying that.
    """
    value, slope = _to_floor(interval, frame, gradient)
    slope = slope + gradient.shape[-1]
    enough = np.maximum(-np.linalg.eigvalsh(gradient)[..., 0], 0)
    bounds = value + enough * slope
    if interval.upper is not None and not precedes(2 * frame.point, interval.upper):
        root = adjoint(frame.inverse @ interval.root)
        deltas = np.multiply.outer(SHIFTS, enough)
        shifted = congruence(root, gradient) + deltas[..., None, None] * (root @ adjoint(root))
        bounds = np.minimum(bounds, (value + deltas * slope + _gains(shifted)).min(axis=0))
    return max(float(bounds.sum()), 0.0)


def _to_floor(interval: Interval, frame: PositiveFrame, gradient: Array) -> tuple[Array, Array]:
    """For each copy, tr(S(I - L′)) and tr(I - L′)."""
    slack = frame.coordinates(frame.point - interval.floor)
    return (gradient * slack.conj()).real.sum(axis=(-2, -1)), trace(slack)


def _gains(a: Array) -> Array:
    return np.maximum(-np.linalg.eigvalsh(a), 0).sum(axis=-1)
