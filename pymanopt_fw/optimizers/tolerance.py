"""Whether an iterate is close enough to optimal. docs/results.md gives the rules in words."""

import math

from ..geometry.matrices import EPS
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
#: If Newton steps put the error below the first share of the cost, the second will do for the gap.
_SETTLED, _ENOUGH = 1e-10, 1e-6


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

    def is_slight(self, step: Step) -> bool:
        """Whether a step changes none of the digits that were asked for."""
        return False

    def useful_bound(self, iterate: Iterate) -> float:
        """A bound above this, at a converged point, says only that a limit is far away."""
        return math.inf


class Digits(Tolerance):
    """The default: the next move is a small share of the point, and the bound of the cost.

    The first test is needed because on a curved boundary the gap is quadratic in the point's error.
    """

    def __init__(self, certificate: Certificate, region: Region, share: float = DIGITS) -> None:
        self._certificate, self._share = certificate, share
        self._scale = Scale(certificate, region)
        self._first_cost: float | None = None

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
        if self._first_cost is None:
            self._first_cost = step.origin.known_cost

    def allowed_error(self, iterate: Iterate) -> float:
        scale = self._widened(iterate, self._scale.estimate(iterate))
        return self._share * _yardstick(iterate, scale)

    def is_slight(self, step: Step) -> bool:
        return max(self._scale.shares(step.origin.frame, step.vector)) <= self._share

    def useful_bound(self, iterate: Iterate) -> float:
        return 1e-6 * (abs(iterate.cost) + self._scale.total)

    def _is_gap_small(self, iterate: Iterate, share: float, is_stuck: bool) -> bool:
        """Whether it is within this share of the scale, or within what rounding the point does."""
        if self._certificate.vertex(iterate).gap < 0:
            return False
        bound = self._certificate.local_bound(iterate)
        noise = self._noise(iterate) if is_stuck else 0.0

        def passes(parts: list[Part]) -> bool:
            scale = self._widened(iterate, sum(part.scale for part in parts))
            rounding = min(noise / (scale or 1.0), iterate.frame.rounding_error, _MOST_ROUNDING)
            allowed = max(share, 10 * rounding)
            error = sum(part.gap for part in parts) if bound is None else bound
            if is_stuck:  # at a flat origin the scale vanishes, but a constant in the cost stays
                yardstick = max(scale, EPS * abs(iterate.cost))
            else:
                yardstick = scale if error > allowed * scale else _yardstick(iterate, scale)
            # A factor may have no say in the cost, as with a mixture's component of no weight.
            unseen = 1e3 * EPS * (scale + abs(iterate.cost)) if is_stuck else 0.0
            return 0 <= error <= allowed * yardstick and (
                len(parts) == 1 or all(part.gap <= allowed * part.scale + unseen for part in parts)
            )

        return self._scale.allows(passes, iterate, is_stuck)

    def _widened(self, iterate: Iterate, scale: float) -> float:
        """Near a singular point most directions change nothing, so the run's gain counts too."""
        if iterate.frame.rounding_error < self._share or self._first_cost is None:
            return scale
        return max(scale, min(abs(iterate.cost), self._first_cost - iterate.cost))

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

    def __init__(self, certificate: Certificate, digits: Tolerance, gap: float) -> None:
        self._certificate, self._digits, self._gap = certificate, digits, gap

    def is_met(self, state: State) -> bool:
        certificate, (iterate, step), move = self._certificate, state[:2], state.next_move
        # After a long step the next move will be needed. It may spare the bound, which costs more.
        is_far = step and step.origin.frame.relative_length(step.vector) > 0.01
        if is_far and move and state.may_be_optimal and -move().slope > 10 * self._gap:
            return False
        if certificate.is_within(iterate, self._gap):
            return True
        if not certificate.may_narrow or (is_far and move):
            return False
        if certificate.is_rough and not self._digits.is_met(state):
            return False
        return certificate.is_within(iterate, self._gap, near=True) and (
            certificate.is_rough or (certificate.bound(iterate) or 0.0) > 10 * self._gap
        )

    def is_met_to_rounding(self, state: State) -> bool:
        return self._certificate.is_within(state.iterate, self._gap, self._certificate.may_narrow)

    def observe(self, step: Step) -> None:
        self._digits.observe(step)

    def allowed_error(self, iterate: Iterate) -> float:
        return self._gap

    def is_slight(self, step: Step) -> bool:
        return self._digits.is_slight(step)

    def useful_bound(self, iterate: Iterate) -> float:
        return self._gap
