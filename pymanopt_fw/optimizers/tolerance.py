"""Whether an iterate is close enough to optimal. docs/results.md gives the rules in words."""

import math

from ..oracles.region import Region
from ..problems.iterates import Iterate, Step
from ..steps.certificate import Certificate
from ..steps.state import State
from .scale import Part, Scale

#: The default asks for this share of the cost, and of the point.
DIGITS = 1e-8
#: A cost counts as zero below this share of its scale.
NEAR_ZERO = 1e-4
#: However large the rounding error is, it counts as at most this share.
_MOST_ROUNDING = 1e-4
#: Newton steps have nothing left to gain if they put the error below this share of the cost.
_SETTLED = 1e-10
#: The tolerance on the gap is then this.
_ENOUGH = 1e-6


class Tolerance:
    """One run's test of convergence. Only ``is_met`` is required."""

    def is_met(self, state: State) -> bool:
        raise NotImplementedError

    def is_met_to_rounding(self, state: State) -> bool:
        """Whether the state will do, given that no step can improve it."""
        return self.is_met(state)

    def observe(self, step: Step) -> None:
        """Take note of a step."""

    def allowed_error(self, iterate: Iterate) -> float:
        """About how far above its least the cost may be left."""
        return 0.0

    def useful_bound(self, iterate: Iterate) -> float:
        """A bound above this, at a converged point, says only that a limit is far away."""
        return math.inf


class Digits(Tolerance):
    """The default: the next move is small beside the point, and the gap bound beside the cost.

    The first test is needed because on a curved boundary the gap is quadratic in the point's error.
    """

    def __init__(self, certificate: Certificate, region: Region, share: float = DIGITS) -> None:
        self._certificate, self._share = certificate, share
        self._scale = Scale(certificate, region)

    def is_met(self, state: State) -> bool:
        frame, move = state.iterate.frame, state.next_move
        if not state.may_be_optimal:
            return False
        if move and self._scale.share(frame, move().direction) > self._share:
            return False
        return self._is_gap_small(state.iterate, self._share, is_stuck=False)

    def is_met_to_rounding(self, state: State) -> bool:
        # The gap is of first order in the gradient's noise, but Newton's estimate of second.
        is_settled = state.error < _SETTLED * state.iterate.size
        share = 10 * max(self._share, _ENOUGH * is_settled)
        return self._is_gap_small(state.iterate, share, is_stuck=True)

    def observe(self, step: Step) -> None:
        self._scale.observe(step)

    def allowed_error(self, iterate: Iterate) -> float:
        return self._share * _yardstick(iterate, self._scale.estimate(iterate))

    def useful_bound(self, iterate: Iterate) -> float:
        return 1e-6 * (abs(iterate.cost) + self._scale.total)

    def _is_gap_small(self, iterate: Iterate, share: float, is_stuck: bool) -> bool:
        """Whether the gap bound is within this share of the cost's scale, and of the cost itself.

        A run that is stuck needs only the first, and may add the share that rounding explains.
        """
        if self._certificate.vertex(iterate).gap < 0:
            return False
        bound = self._certificate.local_bound(iterate)
        noise = self._noise(iterate) if is_stuck else 0.0

        def passes(parts: list[Part]) -> bool:
            scale = sum(part.scale for part in parts)
            rounding = min(noise / (scale or 1.0), iterate.frame.rounding_error, _MOST_ROUNDING)
            allowed = max(share, 10 * rounding)
            error = sum(part.gap for part in parts) if bound is None else bound
            if not 0 <= error <= allowed * scale:
                return False
            if len(parts) > 1 and any(part.gap > allowed * part.scale for part in parts):
                return False  # in a product, each factor must pass by itself too
            return is_stuck or error <= allowed * _yardstick(iterate, scale)

        return self._scale.allows(passes, iterate, is_stuck)

    def _noise(self, iterate: Iterate) -> float:
        """What rounding the point does to the cost and its slope: if it is singular, little."""
        if iterate.frame.rounding_error < self._share:
            return 0.0
        return iterate.noise + iterate.frame.norm(iterate.hessian(iterate.rounding()))


def _yardstick(iterate: Iterate, scale: float) -> float:
    """The cost, unless it is near zero or has a large constant in it."""
    return min(max(abs(iterate.cost), NEAR_ZERO * scale), scale)


class MinGap(Tolerance):
    """The gap bound is at most an absolute tolerance.

    A loose limit can keep it above that for good. So once the default's digits are found, the bound
    over nearby points will do.
    """

    def __init__(
        self, certificate: Certificate, digits: Tolerance, gap: float, is_corrective: bool
    ) -> None:
        self._is_corrective = is_corrective
        self._certificate, self._digits, self._gap = certificate, digits, gap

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
        if self._is_corrective:
            return self._digits.is_met(state) and certificate.is_within(iterate, self._gap, True)
        # Plain steps would never find the digits. For them, the wide bound must be far larger.
        is_near = certificate.is_within(iterate, self._gap, near=True)
        return is_near and (certificate.bound(iterate) or 0.0) > 10 * self._gap

    def is_met_to_rounding(self, state: State) -> bool:
        return self._certificate.is_within(state.iterate, self._gap, self._certificate.may_narrow)

    def observe(self, step: Step) -> None:
        self._digits.observe(step)

    def allowed_error(self, iterate: Iterate) -> float:
        return self._gap

    def useful_bound(self, iterate: Iterate) -> float:
        return self._gap
