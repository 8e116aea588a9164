"""Pymanopt's options, as all of our optimizers read them."""

import math

from pymanopt.optimizers.optimizer import Optimizer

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
