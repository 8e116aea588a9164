"""When a run has converged. docs/results.md gives the rules in words."""

import math
from collections.abc import Callable

from ..geometry.matrices import EPS
from ..geometry.positive import PositiveFrame
from ..oracles.region import Region
from ..problems.iterates import Iterate, Step
from ..steps.certificate import Certifier
from ..steps.corrective import Corrector
from .divergence import is_extreme
from .scale import Part, Scale

#: The default rule asks for this share of the cost, and of the point.
DIGITS = 1e-8
#: A cost counts as zero below this share of its scale.
NEAR_ZERO = 1e-4
#: However much rounding blurs the point, a run converges only with about this share left.
_MOST_BLUR = 1e-4
#: And with this share, where Newton steps find nothing more to gain.
_SETTLED = 1e-6


class Rule:
    """Converged once a measure of the error is small enough."""

    def __init__(self, measure: Callable[[Iterate], float], tolerance: float) -> None:
        self.measure = measure
        self.tolerance = tolerance

    def observe(self, step: Step) -> None:
        """Take note of a step."""

    def is_met(self, iterate: Iterate) -> bool:
        return self.measure(iterate) <= self.tolerance

    def is_met_when_stuck(self, iterate: Iterate, lenient: bool) -> bool:
        """For when no step helps. ``lenient`` asks no more than rounding is sure to allow."""
        return self.is_met(iterate)

    def allowed_error(self, iterate: Iterate) -> float:
        """About how far above its least the cost may be left."""
        return 0.0

    def is_slight(self, step: Step) -> bool:
        """Whether a step changes none of the digits that were asked for."""
        return False

    def useful_bound(self, iterate: Iterate) -> float:
        """A bound above this, at a converged point, says only that a limit is far away."""
        return math.inf


class Digits(Rule):
    """The default: the bound is a small share of the cost, and the next step of the point.

    The second test is needed because on a curved boundary the gap is quadratic in the point's
    error. It comes first, since it spares a call of the oracle.
    """

    def __init__(
        self,
        certify: Certifier,
        corrector: Corrector | None,
        region: Region,
        tolerance: float = DIGITS,
    ) -> None:
        super().__init__(self._progress, tolerance)
        self._certify, self._corrector = certify, corrector
        self._scale = Scale(certify, region)
        self._first: float | None = None

    def observe(self, step: Step) -> None:
        self._scale.observe(step)
        self._first = step.origin.known_cost if self._first is None else self._first

    def is_met(self, iterate: Iterate) -> bool:
        corrector = self._corrector
        if corrector and corrector.has_barrier:
            is_ready = corrector.is_finished or (
                corrector.is_centring
                and self._certify.is_within(iterate, self.allowed_error(iterate) / 3)
            )
            return is_ready and self.is_met_when_stuck(iterate, lenient=False)
        moved = iterate.is_trial  # at the start, the length of a step is only a guess
        if corrector and moved and self._progress(iterate) > self.tolerance:
            return False
        return self.is_met_when_stuck(iterate, lenient=False)

    def allowed_error(self, iterate: Iterate) -> float:
        return self.tolerance * _yardstick(
            iterate, self._widened(iterate, self._scale.estimate(iterate))
        )

    def is_met_when_stuck(self, iterate: Iterate, lenient: bool) -> bool:
        least_share, hidden = self.tolerance, 0.0
        if lenient:
            # The gap is of first order in the gradient's noise, but Newton's estimate of second.
            settled = self._corrector and self._corrector.is_settled
            least_share, hidden = (
                10 * max(least_share, _SETTLED * bool(settled)),
                self._hidden(iterate),
            )
        bound = self._certify.local_bound(iterate)
        if (
            self._corrector
            and not (lenient or iterate.is_trial)
            and self._scale.rules_out(iterate, (bound or 0) / least_share)
        ):
            return False  # most starts fail here, without a call for the vertex
        if self._certify.vertex(iterate).gap < 0:
            return False
        bound = self._certify.local_bound(iterate)  # finding the vertex may have improved it

        def passes(parts: list[Part]) -> bool:
            scale = self._widened(iterate, sum(part.scale for part in parts))
            tolerance = max(
                least_share, 10 * min(hidden / (scale or 1.0), iterate.frame.blur, _MOST_BLUR)
            )
            error = sum(part.gap for part in parts) if bound is None else bound
            # At a flat origin the scale vanishes with the point, but a constant in the cost stays.
            least = EPS * abs(iterate.cost) if lenient else 0.0
            if not 0 <= error <= tolerance * max(scale, least):
                return False
            # A factor may have no say in the cost, as with a mixture's component of no weight.
            lost = 1e3 * EPS * (scale + abs(iterate.cost)) if lenient else 0.0
            if len(parts) > 1 and any(part.gap > tolerance * part.scale + lost for part in parts):
                return False
            return lenient or error <= tolerance * _yardstick(iterate, scale)

        return self._scale.allows(passes, iterate, lenient)

    def is_slight(self, step: Step) -> bool:
        return max(self._scale.shares(step.origin.frame, step.vector)) <= self.tolerance

    def useful_bound(self, iterate: Iterate) -> float:
        return 1e-6 * (abs(iterate.cost) + self._scale.total)

    def _widened(self, iterate: Iterate, scale: float) -> float:
        """Near a singular point most directions change nothing, so the run's gain counts too."""
        if iterate.frame.blur < self.tolerance or self._first is None:
            return scale
        return max(scale, min(abs(iterate.cost), self._first - iterate.cost))

    def _hidden(self, iterate: Iterate) -> float:
        """What rounding the point does to the cost and its slope: if it is singular, little."""
        if iterate.frame.blur < self.tolerance:
            return 0.0
        return iterate.noise + iterate.frame.norm(iterate.hessian(iterate.rounding()))

    def _progress(self, iterate: Iterate) -> float:
        if self._corrector and self._corrector.is_at_a_loss:
            return math.inf
        if self._corrector and self._corrector.has_barrier:
            return self._corrector.error
        if self._corrector is None:
            bound = self._certify.local_bound(iterate)
            return abs(self._certify.vertex(iterate).gap if bound is None else bound)
        return self._scale.share(iterate.frame, self._corrector.proposal.direction)


def _yardstick(iterate: Iterate, scale: float) -> float:
    return min(max(abs(iterate.cost), NEAR_ZERO * scale), scale)


class MinGap(Rule):
    """Converged once the gap bound is at most an absolute tolerance.

    A loose limit can keep it above that for good. Then the bound over nearby points will do.
    """

    def __init__(
        self, certify: Certifier, corrector: Corrector | None, digits: Rule, tolerance: float
    ) -> None:
        super().__init__(self._progress if corrector else digits.measure, tolerance)
        self._length = math.inf
        self._certify, self._corrector, self._digits = certify, corrector, digits

    def observe(self, step: Step) -> None:
        self._digits.observe(step)
        frame = step.origin.frame
        self._length = max(frame.relative_length(step.vector) - 4 * frame.blur, 0.0)

    def is_met(self, iterate: Iterate) -> bool:
        certify, corrector = self._certify, self._corrector
        # After a long step the next proposal is likely to be needed. If even that promises more
        # than the tolerance, the oracle need not be asked.
        if (
            corrector
            and self._length > 0.01
            and not corrector.is_at_a_loss
            and -corrector.proposal.slope > 10 * self.tolerance
        ):
            return False
        if certify.is_within(iterate, self.tolerance):
            return True
        if not certify.may_narrow:
            return False
        if corrector and (self._length > 0.01 or not self._digits.is_met(iterate)):
            return False
        return certify.is_within(iterate, self.tolerance, near=True) and bool(
            corrector or (certify.bound(iterate) or 0.0) > 10 * self.tolerance
        )

    def is_met_when_stuck(self, iterate: Iterate, lenient: bool) -> bool:
        return self._certify.is_within(
            iterate, self.tolerance, lenient and self._certify.may_narrow
        )

    def is_slight(self, step: Step) -> bool:
        return self._digits.is_slight(step)

    def allowed_error(self, iterate: Iterate) -> float:
        return self.tolerance

    def useful_bound(self, iterate: Iterate) -> float:
        return self.tolerance

    def _progress(self, iterate: Iterate) -> float:
        return self._length  # of the last step, since the next may never be needed


def has_vanished(iterate: Iterate, start: Iterate, certify: Certifier) -> bool:
    """Whether a singular point is the answer, where the cost leaves its bound no scale."""
    frame, bound = iterate.frame, certify.bound(iterate)
    if bound is None or bound < 0:
        return False
    if bound < EPS * abs(iterate.cost) or (bound < DIGITS**2 * start.size and is_extreme(frame)):
        return True
    # An exact fit: beside what a change of scale would cost, the cost and the bound are both zero.
    own = [
        f.coordinates(f.point) if isinstance(f, PositiveFrame) else 0.0 * slope
        for f, slope in zip(frame.factors, frame.split(iterate.gradient), strict=True)
    ]
    scale = frame.inner(frame.join(own), iterate.hessian(frame.join(own)))
    return max(abs(iterate.cost), certify.local_bound(iterate) or 0.0) < DIGITS * NEAR_ZERO * scale
