"""How a problem that knows its own structure can help a run."""

from contextlib import AbstractContextManager, nullcontext

from pymanopt import Problem


class StructuredProblem(Problem):
    """Its derivatives are trusted, and its ``euclidean_gradient`` is used."""

    _is_trusted = True
    #: ``"geodesic"`` or ``"euclidean"``: the paths along which the cost is convex.
    _convexity: str

    @property
    def _hessian_products(self) -> int:
        """How many the calling thread has taken."""
        raise NotImplementedError

    def _during_run(self) -> AbstractContextManager[None]:
        raise NotImplementedError


def during_run(problem: Problem) -> AbstractContextManager[None]:
    """The context in which a problem asks to be solved, if it asks for one."""
    return problem._during_run() if isinstance(problem, StructuredProblem) else nullcontext()
