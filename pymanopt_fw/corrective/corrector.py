"""Steps that are tried before the Frank-Wolfe step, which remains their safeguard."""

from collections import deque

from ..oracles.projected import Face, ProjectedSteps
from ..oracles.protocol import LinearOracle, violation
from ..problems.iterates import Iterate, Move, Step
from .line_search import Backtracking
from .quasi_newton import QuasiNewton


class Corrector:
    """Proposes a Newton or quasi-Newton step where it is feasible, else a projected one.

    A problem offers Newton steps by ``_newton_step(frame)``, which returns a direction and a
    curve along it, and ``_residual(point)``, which those steps drive to zero.
    """

    def __init__(self, oracle: LinearOracle, projected: ProjectedSteps, start: Iterate) -> None:
        self._oracle = oracle
        self._projected = projected
        self._problem = start.objective.problem
        self._newton = hasattr(self._problem, "_newton_step")
        self._model = QuasiNewton()
        self._can_test = getattr(oracle, "_tests_membership", hasattr(oracle, "violation"))
        self._iterate = start
        self._face: Face | None = None
        self._unseen = deque([start], maxlen=2)
        self._proposal: Move | None = None
        self._search = Backtracking(window=10)
        self._least_residual = float("inf")
        # On the boundary, unconstrained steps keep failing, so they are tried ever less often.
        self._failures = 0
        self._pause = 0

    def observe(self, step: Step) -> None:
        self._iterate, self._proposal = step.end, None
        self._unseen.append(step.end)
        if self._can_test and not self._newton:
            before, self._face = self._face, self._projected.face(step.end.frame, step.end.gradient)
            if (before is None) == (self._face is None):
                self._model.observe(step, (before, self._face))
            else:
                self._model.forget()
                self._pause = self._failures = 0

    @property
    def proposal(self) -> Move:
        """The move to try from the present iterate. It costs no gradient."""
        if self._proposal is None:
            self._proposal = self._unconstrained() or self._project()
        return self._proposal

    def step(self) -> Step | None:
        """Take the proposal, or part of it; ``None`` leaves the iteration to Frank-Wolfe."""
        move = self.proposal
        if move.kind == "newton" and (step := self._halves_residual(move)):
            self._search.forget()
            return step
        step = self._search(move, monotone=move.kind != "projected")
        if step and (step.end is move.at(1.0) or self._holds(step.end)):
            return step
        self._model.forget()
        self._search.forget()
        self._pause = 2
        return None

    def _halves_residual(self, move: Move) -> Step | None:
        """On graded data the cost cannot see the small channels, but the residual can."""
        self._least_residual = min(self._least_residual, self._problem._residual(move.origin.point))
        step = move.step(1.0)
        if step and self._problem._residual(step.end.point) < self._least_residual / 2:
            return step
        return None

    def _unconstrained(self) -> Move | None:
        iterate = self._iterate
        self._pause -= 1
        if not self._can_test or self._pause > 0:
            return None
        if self._newton:
            move = Move("newton", iterate, *self._problem._newton_step(iterate.frame))
        else:
            self._catch_up()
            if not self._model.ready or self._projected.rescaled:
                return None
            move = self._model.propose(iterate, self._face)
        if self._holds(move.at(1.0)):
            self._failures = 0
            return move
        # Down a long valley, stopping at the edge beats projecting, which leaves the valley.
        end = self._projected.exit_time(move.curve) if move.at(1.0) else 1.0
        if 1e-6 < end < 1 and self._holds((move := move.until(end)).at(1.0)):
            return move
        self._failures += 1
        self._pause = min(self._failures, 8)
        return None

    def _project(self) -> Move:
        self._catch_up()
        return Move("projected", self._iterate, *self._projected.propose())

    def _catch_up(self) -> None:
        # Put off until needed, so that a run of Newton steps pays nothing for it.
        while self._unseen:
            iterate = self._unseen.popleft()
            self._projected.observe(iterate.frame, iterate.gradient)

    def _holds(self, iterate: Iterate | None) -> bool:
        return iterate is not None and not violation(
            self._oracle, self._problem.manifold, iterate.point
        )
