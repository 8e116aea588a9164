"""The Frank-Wolfe optimizer: its settings. The loop is in ``solve/run.py``."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..inputs import read_choice, read_number
from ..inputs.clock import OutOfTimeError, within
from ..oracles.adapter import check_callable
from ..oracles.protocol import LinearOracle
from ..problems.objective import during_run
from ..solve.reporter import unstarted
from ..solve.result import FrankWolfeResult, IterationState
from ..solve.run import Run, Settings
from ..solve.stopping import OFF_UNLESS_PASSED, read_limits
from ..steps.step_rules import Adaptive, StepRule


class FrankWolfe(Optimizer):
    """Riemannian Frank-Wolfe (Weber and Sra): minimise a problem's cost within a set.

    Every iterate is feasible, and the result says how far from optimal it can be.

    Args:
        oracle: The set, such as ``IntervalOracle(lower, upper)``, or your own function. With
            none it is the whole manifold, and there is no gap bound.
        step_size: The rule for Frank-Wolfe steps: ``Adaptive()`` by default, ``Diminishing()``,
            ``ShortStep(...)``, ``PolyakStep(...)``, ``LineSearch()``, or a function of a
            ``Segment``.
        corrective: Try a Newton, quasi-Newton or projected step first, if the oracle can project.
            ``False`` gives plain Frank-Wolfe.
        geometry: ``"geodesic"``, or ``"euclidean"`` for straight lines: the paths that Frank-Wolfe
            steps follow, and along which the cost must be convex for ``gap_bound`` to hold. By
            default the bound holds for either kind, where the set is convex in both.
        min_gap: An absolute tolerance on ``gap_bound``, or on ``gap`` where there is no bound.
            ``None`` stops at about 8 digits, whatever the scale of the cost.
        callback: Called with an ``IterationState`` at the start and after each step. It may raise
            ``StopIteration`` to end the run.
        **options: Pymanopt's ``max_iterations``, ``max_time``, ``verbosity``, ``log_verbosity``;
            and ``min_gradient_norm``, ``min_step_size`` and ``max_cost_evaluations``, which are
            off unless passed. ``None`` turns any limit off.
    """

    def __init__(
        self,
        oracle: LinearOracle | None = None,
        *,
        step_size: StepRule | None = None,
        corrective: bool = True,
        geometry: str | None = None,
        min_gap: float | None = None,
        callback: Callable[[IterationState], object] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**(OFF_UNLESS_PASSED | options))
        read_limits(self)
        if oracle is not None:
            check_callable(oracle, "oracle")
        for name, value, example in (
            ("step_size", step_size, "a rule, such as Adaptive() or lambda segment: 0.1"),
            ("callback", callback, "a function of one argument"),
        ):
            if value is not None and (isinstance(value, type) or not callable(value)):
                raise TypeError(f"{name} must be {example}, but got {value!r}.")
        if geometry is not None:
            geometry = read_choice(geometry, "geometry", ("geodesic", "euclidean"))
        self._settings = Settings(
            oracle=oracle,
            step_size=Adaptive() if step_size is None else step_size,
            corrective=bool(corrective),
            geometry=geometry,
            min_gap=None if min_gap is None else read_number(min_gap, "min_gap", least=0),
            callback=callback,
        )

    def run(
        self,
        problem: Problem,
        *,
        initial_point: Point | None = None,
        reuse_line_searcher: bool = False,
    ) -> FrankWolfeResult:
        """Minimise the problem's cost over the oracle's set.

        Args:
            problem: Any Pymanopt problem on a manifold that the oracle serves.
            initial_point: A feasible start. By default the oracle provides one.
            reuse_line_searcher: Accepted as Pymanopt's optimizers accept it. It does nothing.

        Raises:
            ValueError: If the start is infeasible, or the oracle does not fit the manifold.

        Warns:
            RuntimeWarning: If a hand-written Hessian is wrong, or a gradient is off by a factor.
        """
        began = time.time()
        with during_run(problem), within(self._max_time), np.errstate(all="ignore"):
            try:
                run = Run(self, self._settings, problem, initial_point)
            except OutOfTimeError:
                return FrankWolfeResult(
                    **unstarted(self, problem, began), gap=math.nan, gap_bound=None
                )
            result = run.result(run.solve())
        for warning in run.objective.warnings:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        return result
