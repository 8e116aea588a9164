"""What each kind of step reports, and how small a gain ends a run."""

from typing import NamedTuple

import numpy as np

from ...geometry.frame import Vector
from ...geometry.matrices import EPS, Array
from ...problems.lagrangian import Site
from ..tolerance import DIGITS


class State(NamedTuple):
    """A site with the Lagrangian's weights and gradient, and the length of the step to it."""

    site: Site
    weights: Array
    gradient: Vector
    length: float = 0.0
    is_optimal: bool = False

    @classmethod
    def after(cls, origin: Site, site: Site, weights: Array, gradient: Vector) -> "State":
        return cls(site, weights, gradient, origin.frame.norm(origin.frame.difference(site.point)))


class Progress:
    """The range of the costs that a run has seen."""

    def __init__(self, cost: float) -> None:
        self._low = self._high = cost

    def allowed(self, site: Site, weights: Array, is_stuck: bool = False) -> float:
        """The gain that may be left. A least cost of 0 at the origin has no rounding to end at."""
        self._low, self._high = min(self._low, site.cost), max(self._high, site.cost)
        span, noise = self._high - self._low, np.abs(weights) @ site.rounding
        return noise + EPS**2 * span + is_stuck * (10 * noise + DIGITS * min(abs(site.cost), span))

    def has_vanished(self, site: Site) -> bool:
        return abs(site.cost) <= EPS * (self._high - self._low)
