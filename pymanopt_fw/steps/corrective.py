"""The rule that chooses among corrective steps: cheap ones until they are slow, then Newton's."""

import math

from ..geometry.frame import Vector
from ..oracles.region import Region
from ..problems.iterates import Iterate, Move, Step
from .entering import entering_step
from .first_order import CheapSteps
from .mean_steps import MeanSteps
from .newton import Goal, Newton, price

#: A run ends when steps gain about this many powers of ten less than the first ones did.
_DIGITS = 16
#: The rate of cheap steps is not judged on fewer.
_TRIAL = 14
#: The share of a point that rounding blurs once it is nearly singular.
_COLLAPSED = 1e-8


class Corrector:
    """One run's corrective steps. ``None`` from ``step`` leaves the iteration to Frank-Wolfe.

    Attributes:
        changes: How often the method has changed.
    """

    #: The error that is allowed in the cost. The run sets it.
    goal: Goal

    def __init__(self, region: Region, start: Iterate) -> None:
        self._region, self._iterate = region, start
        self._method: CheapSteps | Newton = _cheap_steps(region, start)
        self._price, self._first_blur = price(start.frame), start.frame.blur
        self._bias: Vector | None = None
        self._proposal: Move | None = None
        self._taken: Step | None = None
        # The least gain that a cheap step has promised so far, after each, as a power of ten.
        self._gains: list[float] = []
        # Newton steps start again only well below the costs at which they began and ended.
        self._ceiling = math.inf
        self.changes = 0

    @property
    def proposal(self) -> Move:
        """The move to try from the present iterate."""
        self._proposal = self._proposal or self._method.propose()
        return self._proposal

    @property
    def is_spent(self) -> bool:
        """Whether Newton steps have gone as far as rounding lets them."""
        return isinstance(self._method, Newton) and self._method.is_spent

    @property
    def is_settled(self) -> bool:
        return isinstance(self._method, Newton) and self._method.is_settled

    @property
    def error(self) -> float:
        """How far the cost is above its least, if Newton steps can tell."""
        return self._method.error if isinstance(self._method, Newton) else math.inf

    @property
    def last_direction(self) -> Vector | None:
        """Where the run was heading: out of the barrier's hold, or along its next or last move."""
        if self._bias is not None:
            return -1.0 * self._bias
        if self._proposal and self._iterate.frame.norm(self._proposal.direction):
            return self._proposal.direction
        return self._taken and -1.0 * self._iterate.frame.difference(self._taken.origin.point)

    @property
    def is_finished(self) -> bool | None:
        """Whether the barrier has faded, with the point at its centre; ``None`` if none is up."""
        method = self._method
        return method.is_finished if isinstance(method, Newton) and method.has_barrier else None

    @property
    def is_centring(self) -> bool:
        return isinstance(self._method, Newton) and self._method.is_centring

    @property
    def has_barrier(self) -> bool:
        return self.is_finished is not None

    @property
    def is_at_a_loss(self) -> bool:
        """Whether the cheap steps are not worth proposing."""
        return isinstance(self._method, CheapSteps) and self._method.are_failing

    @property
    def has_tried_newton(self) -> bool:
        return self._ceiling < math.inf

    def step(self) -> Step | None:
        method = self._method
        is_poor = isinstance(method, CheapSteps) and (
            method.are_failing or self._is_slow() or self._is_collapsing()
        )
        if is_poor and (step := self.change()):
            return step
        self._taken = self._method.take(self.proposal)
        if self._taken is None and not is_poor and self.is_at_a_loss:  # they have just failed
            return self.change()
        return self._taken

    def observe(self, step: Step) -> None:
        if isinstance(self._method, Newton) and step is not self._taken:
            self._use(_cheap_steps(self._region, step.origin))
        self._method.observe(step)
        if isinstance(self._method, Newton):
            self._bias = self._method.bias
        self._iterate, self._proposal = step.end, None

    def change(self) -> Step | None:
        """Go over to the other method, and return its first step, if it has one."""
        iterate = self._iterate
        if isinstance(self._method, Newton):
            self._taken = self._method.step_back(iterate)
            if self._taken:
                return self._taken
            self._use(cheap := _cheap_steps(self._region, iterate))
            return self.change() if cheap.are_failing else self.step()
        if self._price == math.inf or self._method.are_newtons or not iterate.cost < self._ceiling:
            return None
        step = entering_step(self._region, iterate)
        newton = Newton.at(self._region, step.end if step else iterate, self.goal)
        if newton is None:
            self._price = math.inf
            return None
        self._use(newton)
        self._taken = step or newton.take(self.proposal)
        return self._taken

    def _use(self, method: CheapSteps | Newton) -> None:
        self._ceiling = min(self._ceiling, self._iterate.cost - 1e-6 * self._iterate.size)
        self._method, self._proposal, self._gains = method, None, []
        self.changes += 1

    def _is_collapsing(self) -> bool:
        """Whether the point is becoming singular while there is still much to gain."""
        iterate = self._iterate
        is_blurred = iterate.frame.blur > max(_COLLAPSED, 1e3 * self._first_blur)
        return is_blurred and -self.proposal.slope > 100 * _COLLAPSED * iterate.size

    def _is_slow(self) -> bool:
        """Whether, at the rate of their later half, cheap steps would cost more than Newton's."""
        gains = self._gains
        gain = math.log10(abs(self.proposal.slope) or 1e-300)
        gains.append(min([gain, *gains[-1:]]))
        if len(gains) < _TRIAL + self._price / 20:
            return False
        half = len(gains) // 2
        left = max(_DIGITS - (math.log10(self._iterate.size or 1e-300) - gains[-1]), 2)
        return left * half > (gains[-half - 1] - gains[-1]) * self._price


def _cheap_steps(region: Region, start: Iterate) -> CheapSteps:
    mean = start.objective.mean
    return MeanSteps(region, start, mean) if mean else CheapSteps(region, start)
