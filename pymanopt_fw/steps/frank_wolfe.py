"""The paper's algorithm: Weber and Sra, Riemannian Optimization via Frank-Wolfe Methods."""

import math
from collections.abc import Callable

from ..problems.iterates import NEGLIGIBLE, Iterate, Move, Step
from .certificate import Certificate
from .state import State, Steps
from .step_rules import SHORTEST

#: Given the geodesic to the vertex and the gap, how far to go along it, from 0 to 1.
StepSize = Callable[[Move, float], float]


def frank_wolfe_steps(iterate: Iterate, certificate: Certificate, step_size: StepSize) -> Steps:
    while True:
        vertex = certificate.vertex(iterate, exact=True)  # minimises ⟨grad f(X), Log_X Z⟩
        if not math.isfinite(vertex.gap):
            iterate.objective.non_finite_values += 1
            return
        geodesic = certificate.path_to(iterate, vertex)
        step = _finite_step(geodesic, step_size(geodesic, vertex.gap))
        if step is None:
            return
        iterate = step.end
        yield State(iterate, step)


def _finite_step(move: Move, t: float) -> Step | None:
    """The step to t, halved until it leads to no NaN or infinity."""
    while t > SHORTEST and move.relative_length(t) > NEGLIGIBLE:
        if step := move.step(t, with_cost=move.origin.objective.checks_cost):
            return step
        t /= 2
    return None
