"""The augmented Lagrangian optimizer: its settings. The loop is in ``solve/lagrangian/run.py``."""

import math
import time
from typing import Any

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..inputs.clock import OutOfTimeError, within
from ..oracles.adapter import check_callable
from ..oracles.protocol import LinearOracle
from ..problems.constraints import read_constraints
from ..problems.objective import during_run
from ..solve.lagrangian.run import LagrangianRun
from ..solve.reporter import unstarted
from ..solve.result import LagrangianResult
from ..solve.stopping import OFF_UNLESS_PASSED, read_limits


class AugmentedLagrangian(Optimizer):
    """Minimise a problem's cost under smooth constraints, convex or not, on any manifold.

    Only the last iterate is feasible, the minimum is a local one, and there is no gap bound. An
    iteration is a Newton step on the optimality conditions, or a round of the augmented Lagrangian.

    Args:
        equalities: A function that is wanted = 0, or a list of them. Each returns a number or an
            array, and is decorated like a cost, for autograd, JAX or PyTorch. With a gradient
            written by hand it is a tuple ``(function, gradient)`` for NumPy, or a ``Problem``.
        inequalities: Likewise, but wanted ≤ 0.
        oracle: A set that every iterate stays in, as for ``FrankWolfe``.
        **options: As for ``FrankWolfe``. ``min_gradient_norm`` is for the Lagrangian's gradient.
    """

    def __init__(
        self,
        *,
        equalities: Any = None,
        inequalities: Any = None,
        oracle: LinearOracle | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**(OFF_UNLESS_PASSED | options))
        read_limits(self)
        if oracle is not None:
            check_callable(oracle, "oracle")
        self._oracle = oracle
        self._constraints = read_constraints(equalities, "equalities")
        self._constraints += read_constraints(inequalities, "inequalities")

    def run(
        self,
        problem: Problem,
        *,
        initial_point: Point | None = None,
        reuse_line_searcher: bool = False,
    ) -> LagrangianResult:
        """Minimise the problem's cost.

        Args:
            problem: Any Pymanopt problem.
            initial_point: It may break the constraints, but must be in the oracle's set. The
                default start is the same each time.
            reuse_line_searcher: Accepted as Pymanopt's optimizers accept it. It does nothing.
        """
        began = time.time()
        with during_run(problem), within(self._max_time):
            try:
                run = LagrangianRun(self, problem, initial_point)
            except OutOfTimeError:
                fields = unstarted(self, problem, began)
                return LagrangianResult(**fields, violation=math.nan, active={})
            return run.solve()
