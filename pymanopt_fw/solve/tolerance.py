"""The test of convergence. docs/results.md gives the rule in words."""

import math

from ..geometry.frame import FlatFrame, ScaledFrame
from ..geometry.matrices import EPS
from ..oracles.region import Region
from ..oracles.set import NEAR
from ..problems.iterates import Iterate, Move, Step
from ..problems.lengths import rescaled
from ..problems.scale import NEAR_ZERO, Scale
from ..steps.certificate import Certificate
from ..steps.state import State
from .divergence import is_extreme

#: The default relative tolerance, on the cost and on the point.
DIGITS = 1e-8
#: A computed cost is taken to be off by 16 roundings. 16² are allowed once no step helps. They are
#: at a start too, so that an answer which passed in that way passes again as an initial_point.
_ROUNDINGS = 16.0
#: Where the gap alone judges a run, its own rounding may raise the tolerance only to this.
_UNCONFIRMED = 1e-6


class Tolerance:
    """One run's test. Only ``is_met`` is required."""

    def __init__(self, certificate: Certificate, region: Region, start: Iterate) -> None:
        self._certificate, self._region, self._start = certificate, region, start

    def is_met(self, state: State) -> bool:
        raise NotImplementedError

    def is_met_to_rounding(self, state: State) -> bool:
        """Whether the state will do, given that no step can improve it."""
        return self.is_met(state)

    def is_met_at_edge(self, iterate: Iterate) -> bool:
        """Whether a point that is too nearly singular to go on from is the answer."""
        return False

    def observe(self, step: Step) -> None:
        """Take note of a step."""

    def allowed_error(self, iterate: Iterate) -> float:
        """About how far above its least the cost may be left."""
        return 0.0

    def aim(self, cost: float) -> float:
        """Roughly the same, from the cost alone."""
        return DIGITS * abs(cost)

    def noise(self, iterate: Iterate) -> float:
        """The part of that which is lost in rounding."""
        return 0.0

    def useful_bound(self, iterate: Iterate) -> float:
        """A bound above this, at a converged point, says only that a limit is far away."""
        return math.inf

    def rescaled(self, iterate: Iterate) -> Iterate:
        """Plain steps on a closed set need no lengths, and spend no gradients on them."""
        is_needed = self._certificate.is_corrective or self._region.is_open
        return rescaled(iterate, self._region.boxes, self._start) if is_needed else iterate


class Digits(Tolerance):
    """The default: what is left to gain is below ``allowed_error``, about 1e-8 of the cost.

    The gap proves that. But an error δ in the gradient adds δ to the gap, and only δ² to a step's
    gain. So where the gap is within its own rounding error, the next step's predicted gain decides.
    """

    def __init__(
        self, certificate: Certificate, region: Region, start: Iterate, share: float = DIGITS
    ) -> None:
        super().__init__(certificate, region, start)
        self._share, self._has_newton = share, False
        self._has_models = region.has_models
        self._parts = region.owners
        self._step: Step | None = None
        self._measured: Scale | None = None

    def is_met(self, state: State) -> bool:
        iterate = state.iterate
        if not state.may_be_optimal:
            return False
        if not self._certificate.is_corrective:  # plain steps predict nothing, so the gap decides
            return self._may_pass(iterate) and self._is_gap_enough(iterate, self._roundings)
        if self._has_models:  # a proximal step's prediction is exact, where a vertex takes a solve
            return state.error <= self.allowed_error(iterate)
        move = state.next_move and state.next_move()
        is_short = not move or self._is_short(move)
        # A start in a box is excused: its first move has a trial length, and no secant to go by.
        if not (is_short or (self._step is None and _is_scaled(iterate))):
            return False
        gain, is_proved = self._gap(iterate), self._is_gap_small(iterate)
        if is_proved or not state.is_rough:
            gain = min(gain, state.error)
        # The move's slope, gᵀg / h, has the largest curvature h in it, so it understates the gain
        # along flat directions. It counts only if the gap bounds those, or lengths even out h.
        if move and is_short and (is_proved or _is_scaled(iterate)):
            gain = min(gain, -move.slope)
        allowed = self.allowed_error(iterate)
        # A cost that is all rounding, as an exact fit's is, has nothing left to gain.
        is_done = gain <= allowed or abs(iterate.cost) <= allowed
        return is_done and (is_proved or self._is_gap_small(iterate, self._roundings))

    def is_met_to_rounding(self, state: State) -> bool:
        iterate, roundings = state.iterate, _ROUNDINGS**2
        scale = self._scale(iterate)
        if not (self._has_newton or self._has_models):
            return self._is_gap_enough(iterate, roundings)
        allowed = self._share * scale.yardstick(iterate) + scale.noise(iterate, roundings)
        if self._has_models:
            return state.error <= allowed
        # Near a minimum, gain ≈ gap² / size. A gap far above that disproves Newton's estimate.
        gap, most = self._gap(iterate), 10 * (allowed * scale.size(iterate)) ** 0.5
        return gap <= allowed or (state.error <= allowed and gap <= most)

    def is_met_at_edge(self, iterate: Iterate) -> bool:
        # The bound must be below 1e-8 of the cost's size. In whitened coordinates the gradient is
        # X^½ G X^½, which vanishes as X turns singular. So the size is Σ|G||X|, which is noise / ε.
        # With a term such as log det X that grows without end, so the usual size caps it.
        self._certificate.vertex(iterate, exact=self._step is None)  # it may improve the bound
        bound, scale = self._certificate.bound(iterate), self._scale(iterate)
        is_exact_fit = abs(iterate.cost) <= scale.noise(iterate, _ROUNDINGS**2)
        if is_exact_fit and self._is_gap_small(iterate, _ROUNDINGS**2):
            return True
        size = min(
            iterate.noise / EPS, scale.size(iterate) if iterate.objective.is_curved else math.inf
        )
        # If the answer is X = 0, as for the cost tr X, that size vanishes too. Use the start's.
        size += self._share * self._start.size * is_extreme(iterate.frame)
        return bound is not None and 0 <= bound <= self._share * size + self.allowed_error(iterate)

    def observe(self, step: Step) -> None:
        self._step, self._has_newton = step, self._has_newton or step.kind == "newton"

    def allowed_error(self, iterate: Iterate) -> float:
        scale = self._scale(iterate)
        # In a flat space nothing tells a cost from a constant added to it, so only rounding counts.
        is_flat = all(factor.has_units for factor in iterate.frame.factors) and not self._has_models
        share = 0.0 if is_flat and self._share <= DIGITS else self._share
        yardstick = scale.yardstick(iterate)
        if self._has_models:  # a conic solver is exact only to a share of the cost
            yardstick = max(yardstick, abs(iterate.cost))
        # For 1e6 + f, the yardstick is f's change over a large move, which can be far above f at
        # the answer. Since f itself is hidden, ask for up to two digits more.
        if yardstick < abs(iterate.cost):
            yardstick *= max(yardstick / abs(iterate.cost), 1e-2)
        return share * yardstick + self.noise(iterate)

    def aim(self, cost: float) -> float:
        return max(self._share, DIGITS) * abs(cost)

    def noise(self, iterate: Iterate) -> float:
        return self._scale(iterate).noise(iterate, self._roundings)

    def useful_bound(self, iterate: Iterate) -> float:
        scale = self._scale(iterate)
        blur = scale.blur(iterate, _ROUNDINGS).sum() if scale.is_near_zero(iterate) else 0.0
        return 100 * (self._share * scale.yardstick(iterate) + self.allowed_error(iterate) + blur)

    @property
    def _roundings(self) -> float:
        return _ROUNDINGS if self._step else _ROUNDINGS**2

    def _is_short(self, move: Move) -> bool:
        """On a curved boundary the gap is quadratic in the point's error, so it is not enough."""
        frame = move.origin.frame
        rows = zip(self._parts, frame.factors, frame.split(move.direction), strict=True)
        # A free factor's gradient is linear in its error, so its gap is enough.
        return all(
            f.relative_length(v)
            <= self._share * (part.extent(f) if part.extent else 1.0) + 4 * f.rounding_error
            for part, f, v in rows
            if not part.is_free
        )

    def _is_gap_small(self, iterate: Iterate, roundings: float = 0.0) -> bool:
        """In a product, each factor must pass by itself too, unless lengths have weighed it."""
        scale = self._scale(iterate)
        blur = scale.blur(iterate, roundings)
        if not self._gap(iterate) <= self._share * scale.yardstick(iterate) + blur.sum():
            return False
        allowed = self._share * scale.variations(iterate) + blur
        allowed[[type(factor) is ScaledFrame for factor in iterate.frame.factors]] = math.inf
        return len(self._region.parts) == 1 or bool((self._gaps(iterate) <= allowed).all())

    def _is_gap_enough(self, iterate: Iterate, roundings: float) -> bool:
        """With no Newton step to confirm it, a gap that rounding excuses must still be small.

        In 1e15 x² + y², one rounding of x moves the gap by more than all that y has to gain.
        """
        scale = self._scale(iterate)
        most = max(self._share, _UNCONFIRMED) * scale.yardstick(iterate)
        noise = scale.noise(iterate, roundings)
        is_small = self._gap(iterate) <= most + noise or abs(iterate.cost) <= noise
        return is_small and self._is_gap_small(iterate, roundings)

    def _may_pass(self, iterate: Iterate) -> bool:
        """A rough test for plain steps, so that they make no ``Scale`` until the end is near.

        The gap, less its rounding, must be below 1e-8 of both the cost and (|g| + h·d)·d. Here d is
        the way to the vertex, and h the curvature along the last step.
        """
        frame, gap, stiffness = iterate.frame, self._gap(iterate), 0.0
        if self._step and (length := self._step.origin.frame.norm(self._step.vector)):
            stiffness = self._step.end.frame.norm(self._step.secant[1]) / length
        way = frame.norm(self._certificate.vertex(iterate).direction)
        way = way if any(factor.has_units for factor in frame.factors) else 1.0
        slope = frame.norm(iterate.gradient) + stiffness * way
        gap -= _ROUNDINGS**2 * slope * max(frame.resolution, self._start.frame.resolution)
        return gap <= self._share * slope * way and (
            gap <= self._share * max(abs(iterate.cost), NEAR_ZERO * iterate.sensitivity)
        )

    def _gap(self, iterate: Iterate) -> float:
        """Over the points nearby. One that is negative says only that the oracle is faulty."""
        bound = self._certificate.local_bound(iterate)
        gap = sum(self._gaps(iterate)) if bound is None else bound
        return gap if gap >= 0 and self._certificate.vertex(iterate).gap >= 0 else math.inf

    def _gaps(self, iterate: Iterate) -> list[float]:
        """One for each part of the region."""
        vertex, region = self._certificate.vertex(iterate), self._region
        if len(region.parts) == 1:
            return [vertex.gap]
        rows = zip(iterate.frame.factors, iterate.gradient, vertex.direction, strict=True)
        return [
            (type(frame) is ScaledFrame and region.part_bound(index, frame, slope, NEAR))
            or abs(frame.inner(slope, way))
            for index, (frame, slope, way) in enumerate(rows)
        ]

    def _scale(self, iterate: Iterate) -> Scale:
        if not (self._measured and self._measured.suits(iterate)):
            frame, parts = iterate.frame, self._parts
            ways = [None] * len(parts)
            for i, factor in enumerate(frame.factors if not self._has_models else ()):
                if type(factor) is FlatFrame or not self._certificate.is_corrective:
                    ways[i] = frame.split(self._certificate.vertex(iterate).direction)[i]
            self._measured = Scale(iterate, ways, self._start.point, [p.extent for p in parts])
        return self._measured


def _is_scaled(iterate: Iterate) -> bool:
    return all(type(factor) is ScaledFrame for factor in iterate.frame.factors)


class MinGap(Tolerance):
    """The gap bound is at most an absolute tolerance.

    A loose limit can keep it above that for good. So once the default's digits are found, the bound
    over nearby points will do.
    """

    def __init__(
        self, certificate: Certificate, region: Region, start: Iterate, gap: float
    ) -> None:
        super().__init__(certificate, region, start)
        self._digits, self._gap = Digits(certificate, region, start), gap

    def aim(self, cost: float) -> float:
        return max(self._gap, super().aim(cost) / 100)

    def is_met(self, state: State) -> bool:
        certificate, (iterate, step), move = self._certificate, state[:2], state.next_move
        # If the next move promises to gain more than the gap, the bound need not be computed.
        is_far = step and step.origin.frame.relative_length(step.vector) > 0.01
        if is_far and move and state.may_be_optimal and -move().slope > 10 * self._gap:
            return False
        if certificate.is_within(iterate, self._gap):
            return True
        if not certificate.may_narrow:
            return False
        if certificate.is_corrective:
            return self._digits.is_met(state) and certificate.is_within(iterate, self._gap, True)
        # Plain steps would never find the digits. For them, the wide bound must be far larger.
        is_near = certificate.is_within(iterate, self._gap, near=True)
        return is_near and (certificate.bound(iterate) or 0.0) > 10 * self._gap

    def is_met_to_rounding(self, state: State) -> bool:
        return self._certificate.is_within(state.iterate, self._gap, self._certificate.may_narrow)

    def is_met_at_edge(self, iterate: Iterate) -> bool:
        return self._certificate.is_within(iterate, self._gap)

    def observe(self, step: Step) -> None:
        self._digits.observe(step)

    def allowed_error(self, iterate: Iterate) -> float:
        return self._gap

    def noise(self, iterate: Iterate) -> float:
        return self._digits.noise(iterate)

    def useful_bound(self, iterate: Iterate) -> float:
        return self._gap
