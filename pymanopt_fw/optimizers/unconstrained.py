"""L-BFGS and Barzilai-Borwein for any manifold. Pymanopt has neither."""

import functools
import time
from collections import deque
from typing import Any, Protocol

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..geometry.frame import Point
from ..inputs import read_count, read_point
from ..problems.iterates import Iterate, Move, Step
from ..problems.objective import Objective, during_run
from ..solve.reporter import Output
from ..solve.result import CountedResult
from ..solve.stopping import read_limits
from ..steps.line_search import Backtracking
from ..steps.quasi_newton import QuasiNewton, SpectralDescent


class _Model(Protocol):
    def observe(self, step: Step) -> None: ...
    def propose(self, iterate: Iterate) -> Move: ...
    def forget(self) -> None: ...


class _Descent(Optimizer):
    """Propose, backtrack, learn from the secant, repeat."""

    #: A step must fall below the highest of this many earlier costs, besides the present one.
    _window = 0

    @functools.wraps(Optimizer.__init__, assigned=())  # type: ignore[misc]  # for help()
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        read_limits(self)

    def _model(self) -> _Model:
        raise NotImplementedError

    def _parameters(self) -> dict[str, Any]:
        return {}

    def run(
        self,
        problem: Problem,
        *,
        initial_point: Point | None = None,
        reuse_line_searcher: bool = False,
    ) -> CountedResult:
        """Minimise the problem's cost, from a random point unless a start is given.

        It uses ``problem.preconditioner``. ``reuse_line_searcher`` is accepted as Pymanopt's
        optimizers accept it, and does nothing: no state lasts from one run to the next.

        Returns:
            Pymanopt's ``OptimizerResult``, with ``gradient_evaluations`` besides.
        """
        with during_run(problem), np.errstate(all="ignore"):
            return self._run(problem, initial_point)

    def _run(self, problem: Problem, initial_point: Point | None) -> CountedResult:
        began, manifold, objective = time.time(), problem.manifold, Objective(problem)
        if initial_point is None:
            iterate = Iterate.at(objective, manifold.random_point())
        else:
            iterate = Iterate.at(objective, read_point(initial_point, manifold, "initial_point"))
        report, model = Output(self, self._parameters()), self._model()
        search = Backtracking(self._window)
        iteration, lengths = 0, deque([float("inf")], maxlen=5)
        while True:
            row = {
                "point": iterate.point,
                "cost": iterate.cost,
                "gradient_norm": iterate.gradient_norm,
            }
            report.record(iteration=iteration, **row)
            if report.shows:
                report.show(
                    iteration=iteration, cost=iterate.cost, gradient_norm=iterate.gradient_norm
                )
            # A few short steps may only have settled a stiff direction.
            if reason := self._stop(iterate, began, iteration, max(lengths)):
                break
            before = objective.non_finite_values
            step = search(model.propose(iterate))
            if step is None:
                model.forget()
                step = search(model.propose(iterate))
            blocked = objective.non_finite_values > before
            if step is None or (blocked and step.length < self._min_step_size):
                cause = "NaN or infinity" if blocked else "rounding"
                reason = f"Terminated - {cause} allows no step after {iteration} iterations."
                break
            model.observe(step)
            iterate, iteration = step.end, iteration + 1
            lengths.append(step.length)
        report.finish(reason)
        return CountedResult(
            **row,
            iterations=iteration,
            stopping_criterion=reason,
            time=time.time() - began,
            cost_evaluations=objective.cost_evaluations,
            gradient_evaluations=objective.gradient_evaluations,
            step_size=lengths[-1] if iteration else 0.0,
            log=report.log,
        )

    def _stop(self, iterate: Iterate, began: float, iteration: int, step_size: float) -> str | None:
        if not iterate.is_sound():
            return (
                "Terminated - the cost or the gradient is NaN or infinite at the start. "
                "Pass an initial_point where neither is."
            )
        reason = self._check_stopping_criterion(
            start_time=began,
            iteration=iteration,
            gradient_norm=iterate.gradient_norm,
            step_size=step_size,
            cost_evaluations=iterate.objective.cost_evaluations,
        )
        if reason is None and iterate.gradient_norm == 0:
            return f"Terminated - the gradient is zero after {iteration} iterations."
        return reason


class LBFGS(_Descent):
    """Riemannian limited-memory BFGS, without constraints.

    Args:
        memory: How many secants to keep.
        **options: Those of every Pymanopt optimizer, with the same defaults.
    """

    def __init__(self, *, memory: int = 30, **options: Any) -> None:
        super().__init__(**options)
        self._memory = read_count(memory, "memory")

    def _model(self) -> _Model:
        return QuasiNewton(self._memory, preconditioned=True)

    def _parameters(self) -> dict[str, Any]:
        return {"memory": self._memory}


class BarzilaiBorwein(_Descent):
    """Gradient descent with Barzilai-Borwein steps and a non-monotone search, without constraints.

    It takes the options of every Pymanopt optimizer, with the same defaults.
    """

    _window = 10

    def _model(self) -> _Model:
        return SpectralDescent()
