"""Pymanopt's options, as all of our optimizers read them."""

import copy
import math

from pymanopt.optimizers.optimizer import Optimizer

from ..inputs.clock import seconds_left
from ..problems.objective import Objective
from .result import Status

#: Each limit, and the value that turns it off.
_OFF = {
    "max_time": math.inf,
    "max_iterations": math.inf,
    "max_cost_evaluations": math.inf,
    "min_gradient_norm": 0.0,
    "min_step_size": 0.0,
}
#: Norms and lengths depend on the data's units, and Pymanopt's own gradient methods never limit
#: cost evaluations.
OFF_UNLESS_PASSED = {
    "min_gradient_norm": 0.0,
    "min_step_size": 0.0,
    "max_cost_evaluations": math.inf,
}


def read_limits(optimizer: Optimizer) -> None:
    """Check an optimizer's limits, and turn off those that are ``None``."""
    for name, off in _OFF.items():
        value = getattr(optimizer, f"_{name}")
        if value is None:
            setattr(optimizer, f"_{name}", off)
        elif not hasattr(value, "__float__"):
            raise TypeError(f"{name} must be a number, or None for no limit, but got {value!r}.")


def quiet(optimizer: Optimizer, **limits: float) -> Optimizer:
    """A copy for a run within a run: it reports nothing, and has only these limits."""
    other = copy.copy(optimizer)
    for name, value in (_OFF | {"verbosity": 0, "log_verbosity": 0} | limits).items():
        setattr(other, f"_{name}", value)
    return other


def limit_reached(optimizer: Optimizer, objective: Objective, iterations: int) -> Status | None:
    if iterations >= optimizer._max_iterations:
        return Status.MAX_ITERATIONS
    if seconds_left() <= 0:
        return Status.MAX_TIME
    if objective.cost_evaluations >= optimizer._max_cost_evaluations:
        return Status.MAX_COST_EVALUATIONS
    return None
