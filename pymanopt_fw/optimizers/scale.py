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
#: A free vector's unit is at least this share of the distance over which it changes the cost.
_FLOOR = 0.01
#: For an answer at the origin, a unit is at least this share of the largest point so far.
_ORIGIN = 1e-6


class Part(NamedTuple):
    """One factor's share of the gap, and the scale to judge it by."""

    gap: float
    scale: float


class Scale:
    """One run's estimates.

    Attributes:
        total: The whole scale, at the point that was last judged.
    """

    def __init__(self, certificate: Certificate, region: Region) -> None:
        self._certificate, self._region = certificate, region
        self._free = free = region.free_factors
        # For each factor: the curvature that steps have shown, and the one last measured.
        self._secants: list[float] | None = None
        self._measured: tuple[Iterate, list[float]] | None = None
        # Of flat factors: the longest step or way to a vertex, and the largest point, seen so far.
        self._extents = [0.0] * len(free)
        self._largest = [0.0] * len(free)
        self.total = 0.0

    def observe(self, step: Step) -> None:
        frame = step.end.frame
        secants = self._secants = list(self._secants or [0.0] * len(self._free))
        parts = zip(frame.factors, *map(frame.split, step.secant), strict=True)
        for i, (factor, s, y) in enumerate(parts):
            self._largest[i] = max(self._largest[i], step.origin.frame.factors[i].unit)
            if length := factor.norm(s):
                if factor.has_units and not self._free[i]:
                    self._extents[i] = max(self._extents[i], length)
                # Newton steps towards a singular answer are long where the cost is flat.
                secants[i] = max(factor.norm(y) / length, secants[i] * (step.kind == "newton"))

    def share(self, frame: Frame, move: Vector) -> float:
        """The largest share of a factor that a move changes, beyond rounding.

        Free factors are left out if there are others: their gradients are linear in their errors.
        """
        shares = [
            max(f.norm(v) - 4 * f.resolution, 0.0) / (self._unit(f, i) or 1.0)
            for i, (f, v) in enumerate(zip(frame.factors, frame.split(move), strict=True))
        ]
        return max([s for s, free in zip(shares, self._free, strict=True) if not free] or shares)

    def allows(self, test: Callable[[list[Part]], bool], iterate: Iterate, is_last: bool) -> bool:
        """Whether a test passes, at the least cost in gradients.

        Secants can overstate the curvature, so they say only when to measure it. At the run's last
        point it is measured whatever they say.
        """
        if test(self._parts(iterate, [0.0] * len(self._free))):
            return True
        if self._secants and not (is_last or test(self._parts(iterate, self._secants))):
            return False
        if not (self._measured and self._measured[0] is iterate):
            self._measured = iterate, self._measure(iterate)
        self._secants = self._measured[1]
        return test(self._parts(iterate, self._secants))

    def estimate(self, iterate: Iterate) -> float:
        """The whole scale. Curvatures are measured again only if the cost's size changes much."""
        if not (self._measured and 0.1 < self._measured[0].size / (iterate.size or 1.0) < 10):
            self._measured = iterate, self._measure(iterate)
        return sum(part.scale for part in self._parts(iterate, self._measured[1]))

    def _unit(self, factor: Frame, i: int) -> float:
        """In a flat space, the point's size; but at most the set's, if that is far from zero."""
        if not factor.has_units:
            return factor.unit
        size = max(factor.unit, _ORIGIN * self._largest[i])
        return min(size, self._extents[i] or size)

    def _part(self, i: int) -> Region:
        return self._region.parts[i] if self._region.parts else self._region

    def _leading_move(self, frame: Frame, i: int) -> Vector | None:
        move = self._part(i).leading_move(frame.factors[i])
        return move if move is not None and move.any() else None

    def _parts(self, iterate: Iterate, curvatures: Sequence[float]) -> list[Part]:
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
                unit = self._unit(factor, i)
                slope = factor.norm(gradient) + curvature * unit
                # The gap grows with the way to the vertex, which in a flat set can be many units.
                gap = abs(factor.inner(gradient, direction))
                extent = 0.0 if self._part(i).solves_models else self._extents[i]
                parts[i] = Part(gap, slope * max(unit, extent))
        shared = min((part.scale for part in parts.values()), default=0.0)
        for i, (factor, gradient, _, curvature) in rows:
            if i not in parts:
                # A free vector's size may say nothing of its scale. So its unit is kept near the
                # distance over which it changes the cost as much as the other factors do.
                unit = self._unit(factor, i)
                reach = curvature and (shared / curvature) ** 0.5
                unit = min(max(unit, _FLOOR * reach), reach or unit) or 1.0
                parts[i] = Part(factor.norm(gradient) * unit, curvature * unit**2)
        self.total = sum(part.scale for part in parts.values())
        # A penalty, or a constraint that couples factors, makes a gap more than their own slopes.
        if self._region.solves_models:
            return [Part(self._region.ask_bound(frame, iterate.gradient, NEAR) or 0.0, self.total)]
        for i, (factor, gradient, _, _) in rows:
            if self._part(i).solves_models:
                parts[i] = Part(
                    self._part(i).ask_bound(factor, gradient, NEAR) or 0.0, parts[i].scale
                )
        return list(parts.values())

    def _measure(self, iterate: Iterate) -> list[float]:
        """Each factor's curvature along the oracle's direction or its leading move."""
        frame, curvatures = iterate.frame, []
        directions = list(frame.split(self._certificate.vertex(iterate).direction))
        slopes = frame.split(iterate.gradient)
        for i, (factor, slope) in enumerate(zip(frame.factors, slopes, strict=True)):
            # An inexact oracle may find no way down.
            if not factor.norm(directions[i]):
                inward = self._part(i).inward(factor, slope)
                directions[i] = inward if factor.norm(inward) else directions[i]
            reach = factor.norm(directions[i])
            distance = min(_PROBE * self._unit(factor, i), reach)
            if (move := self._leading_move(frame, i)) is not None:
                directions[i], reach = move, factor.norm(move)
                distance = _PROBE * reach
            share = reach and distance / reach
            vector = frame.join([(share if j == i else 0.0) * d for j, d in enumerate(directions)])
            step = share and self._certificate.along(iterate, vector).step(1, with_cost=False)
            curvatures.append(
                max(step.end.frame.inner(*step.secant), 0.0) / distance / distance if step else 0.0
            )
        return curvatures
