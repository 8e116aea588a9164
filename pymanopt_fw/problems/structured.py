"""How a problem that knows its own structure can help a run."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from pymanopt import Problem

if TYPE_CHECKING:
    from .iterates import Iterate, Move, Step


class Model:
    """One run's source of moves that ignore the set. Each is tried before a projected step.

    ``is_clear`` says that the set did not hold the last step back, so such a move may well fit.
    """

    def propose(self, iterate: "Iterate", is_clear: bool) -> "Move | None":
        raise NotImplementedError

    def accept(self, move: "Move") -> "Step | None":
        """The whole step, if it is known to be good. Otherwise a line search judges it."""
        return None

    def observe(self, step: "Step", is_clear: bool) -> None:
        """Learn from a step of any kind."""

    def forget(self) -> None:
        """Start afresh, since a move has failed."""


class StructuredProblem(Problem):
    """Its derivatives are trusted, and its ``euclidean_gradient`` is used."""

    _is_trusted = True
    #: ``"geodesic"`` or ``"euclidean"``: the paths along which the cost is convex.
    _convexity: str

    @property
    def _hessian_products(self) -> int:
        """How many the calling thread has taken, its model's included."""
        raise NotImplementedError

    def _model(self) -> Model:
        raise NotImplementedError

    def _during_run(self) -> AbstractContextManager[None]:
        raise NotImplementedError


def during_run(problem: Problem) -> AbstractContextManager[None]:
    """The context in which a problem asks to be solved, if it asks for one."""
    return problem._during_run() if isinstance(problem, StructuredProblem) else nullcontext()
