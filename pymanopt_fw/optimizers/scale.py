"""How much a cost varies when the point's leading digit changes.

That is ``slope * unit + curvature * unit²`` for each factor of the manifold. Unlike the cost, it
ignores added constants; unlike the first gap, it does not depend on the start. In a box each entry
changes its own leading digit, since each may have its own units.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..geometry.frame import Frame, Vector
from ..oracles.region import NEAR, Region
from ..problems.iterates import Iterate, Step
from ..steps.certificate import Certificate

#: How far a measurement of curvature goes, in units.
_PROBE = 1e-4
#: A way to a vertex is long if it has this many units for each unknown.
_LONG = 10.0
#: A free vector's unit is at least this share of its other lengths, for an answer at the origin.
_FLOOR = 0.01
#: For one in a set the share is far less, since a loose limit can put the first steps far out.
_ORIGIN = 1e-6


class Part(NamedTuple):
    """One factor's share of the gap, and the scale to judge it by."""

    gap: float
    scale: float


class Scale:
    """One run's estimates."""

    def __init__(self, certificate: Certificate, region: Region) -> None:
        self._certificate, self._region = certificate, region
        self._free = free = region.free_factors
        self._curvatures = [0.0] * len(free)
        # Of flat factors: the longest way to a vertex, and the largest point, seen so far.
        self._extents = [0.0] * len(free)
        self._largest = [0.0] * len(free)
        self._probed: Iterate | None = None
        self._known: list[float] = []
        self.total, self._has_moved = 0.0, False

    def observe(self, step: Step) -> None:
        frame, self._has_moved = step.end.frame, True
        parts = zip(frame.factors, *map(frame.split, step.secant), strict=True)
        for i, (factor, s, y) in enumerate(parts):
            self._largest[i] = max(self._largest[i], step.origin.frame.factors[i].unit)
            if length := factor.norm(s):
                # Newton steps towards a singular answer are long where the cost is flat.
                known = self._curvatures[i] * (step.kind == "newton")
                self._curvatures[i] = max(factor.norm(y) / length, known)

    def shares(self, frame: Frame, move: Vector) -> list[float]:
        """The share of each factor that a move changes, beyond rounding."""
        return [
            max(f.norm(v) - 4 * f.resolution, 0.0) / (self._unit(f, i, False) or 1.0)
            for i, (f, v) in enumerate(zip(frame.factors, frame.split(move), strict=True))
        ]

    def share(self, frame: Frame, move: Vector) -> float:
        """The largest. Free factors are left out: their gradients are linear in their errors."""
        shares = self.shares(frame, move)
        return max([s for s, free in zip(shares, self._free, strict=True) if not free] or shares)

    def allows(self, test: Callable[[list[Part]], bool], iterate: Iterate, lenient: bool) -> bool:
        """Whether a test passes, at the least cost in gradients.

        Past steps can overstate the curvature, so they say only when to measure it.
        """
        if test(self._parts(iterate, [0.0] * len(self._free), lenient)):
            return True
        if self._has_moved and not (lenient or test(self._parts(iterate, self._curvatures, False))):
            return False
        if self._probed is not iterate or self._known:
            self._known = []
            self._probed, self._curvatures = iterate, self._measure(iterate)
        return test(self._parts(iterate, self._curvatures, lenient))

    def estimate(self, iterate: Iterate) -> float:
        """The whole scale. Curvatures are measured again only if the gradient has changed much."""
        if not (
            self._probed and 0.1 < self._probed.size / (iterate.size or 1.0) < 10 and self._known
        ):
            self._probed, self._known = iterate, self._measure(iterate)
        self._parts(iterate, self._known, False)
        return self.total

    def _unit(self, factor: Frame, i: int, lenient: bool) -> float:
        """In a flat space, the point's size; but at most the set's, if that is far from zero."""
        if not factor.has_units:
            return factor.unit
        floor = (_FLOOR if self._free[i] else _ORIGIN) * self._largest[i]
        size, extent = max(factor.unit, floor), self._extents[i]
        return max(size, min(extent, 1.0)) if lenient else min(size, extent or size)

    def _part(self, i: int) -> Region:
        return self._region.parts[i] if self._region.parts else self._region

    def _leading_move(self, frame: Frame, i: int) -> Vector | None:
        move = self._part(i).leading_move(frame.factors[i])
        return move if move is not None and move.any() else None

    def _parts(self, iterate: Iterate, curvatures: Sequence[float], lenient: bool) -> list[Part]:
        frame, parts = iterate.frame, {}
        vectors = map(frame.split, (iterate.gradient, self._certificate.vertex(iterate).direction))
        rows = list(enumerate(zip(frame.factors, *vectors, curvatures, strict=True)))
        for i, (factor, gradient, direction, curvature) in rows:
            if (move := self._leading_move(frame, i)) is not None:
                gap = self._part(i).ask_bound(factor, gradient, NEAR) or 0.0
                unit = max(factor.norm(move), _ORIGIN * self._largest[i])
                parts[i] = Part(gap, factor.inner(abs(gradient), abs(move)) + curvature * unit**2)
            elif not (self._free[i] and factor.has_units):
                if factor.has_units:
                    self._extents[i] = max(self._extents[i], factor.norm(direction))
                unit = self._unit(factor, i, lenient)
                slope = factor.norm(gradient) + curvature * unit
                # The gap grows with the way to the vertex, which in a flat set can be many units.
                gap = abs(factor.inner(gradient, direction))
                parts[i] = Part(gap, slope * max(unit, self._extents[i]))
        shared = min((part.scale for part in parts.values()), default=0.0)
        for i, (factor, gradient, _, curvature) in rows:
            if i not in parts:
                # A free vector's size may say nothing of its scale. So its unit is kept near the
                # distance over which it changes the cost as much as the other factors do.
                unit = self._unit(factor, i, lenient)
                reach = curvature and (shared / curvature) ** 0.5
                if lenient:
                    unit = max(unit, reach or 1.0)
                else:
                    unit = min(max(unit, _FLOOR * reach), reach or unit) or 1.0
                parts[i] = Part(factor.norm(gradient) * unit, curvature * unit**2)
        self.total = sum(part.scale for part in parts.values())
        return list(parts.values())

    def _measure(self, iterate: Iterate) -> list[float]:
        """Each factor's curvature along the oracle's direction or its leading move."""
        frame, curvatures = iterate.frame, []
        directions = list(frame.split(self._certificate.vertex(iterate).direction))
        slopes = frame.split(iterate.gradient)
        for i, (factor, slope) in enumerate(zip(frame.factors, slopes, strict=True)):
            # An inexact oracle may find no way down, and a long chord may see one direction only.
            if not 0 < factor.relative_length(directions[i]) < _LONG * factor.manifold.dim:
                inward = self._part(i).inward(factor, slope)
                directions[i] = inward if factor.norm(inward) else directions[i]
            reach = factor.norm(directions[i])
            distance = min(_PROBE * self._unit(factor, i, False), reach)
            if (move := self._leading_move(frame, i)) is not None:
                directions[i], reach = move, factor.norm(move)
                distance = _PROBE * reach
            if self._free[i] and factor.has_units and factor.norm(slope):  # it may be all but zero
                distance = max(distance, 1e-12 * iterate.sensitivity / factor.norm(slope))
            share = reach and distance / reach
            vector = frame.join([(share if j == i else 0.0) * d for j, d in enumerate(directions)])
            step = share and self._certificate.along(iterate, vector).step(1, with_cost=False)
            curvatures.append(
                max(step.end.frame.inner(*step.secant), 0.0) / distance / distance if step else 0.0
            )
        return curvatures
