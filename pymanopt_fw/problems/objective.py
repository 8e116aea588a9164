"""The adapter for problems: what one offers is found out here, once for each run."""

import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.autodiff import Function
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold
from pymanopt.manifolds.product import _ProductTangentVector

from ..geometry.frame import Frame, Point, Vector
from ..geometry.manifolds import are_equal, is_a, is_finite
from ..inputs import brief, in_double, read_array
from .linearity import Linearity
from .tape import Map, Tape
from .view import Faces, View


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


class Objective:
    """One run's view of a problem. Vectors go in and out in the coordinates of a frame.

    Attributes:
        convexity: ``"geodesic"`` or ``"euclidean"``, if the cost is known to be convex so.
        has_written_gradient, has_written_hessian: Whether the user wrote them by hand.
        is_curved: False for as long as every Euclidean gradient has been the same.
        is_euclidean: Whether the problem gives its Euclidean gradient.
        checks_cost: Whether a point is refused where the cost, and not only its gradient, is NaN.
        penalty: What the set adds to the cost. Derivatives leave it out.
        first_size: About how large the cost's terms were at the start, if lengths are in use.
        notes: Why steps have given up, since the log was last told.
        warnings: What the user should be warned of when the run ends.
    """

    def __init__(self, problem: Problem, reuses: bool = False, view: View | None = None) -> None:
        """With ``reuses``, a linear cost's gradient is evaluated only once."""
        self.view = view or View(problem.manifold)
        self.manifold, self._is_product = self.view.manifold, is_a(problem.manifold, Product)
        self._own = problem if isinstance(problem, StructuredProblem) else None
        self.convexity = self._own._convexity if self._own else None
        self.cost_evaluations = 0
        self.gradient_evaluations = 0
        self.non_finite_values = 0
        self._problem = problem
        self._products = -self._own._hessian_products if self._own else 0
        # The Euclidean derivatives keep more digits, but Riemannian ones that the user gave stand.
        self.is_euclidean = has_euclidean_gradient(problem)
        self._euclidean_hessian = _is_pymanopts(problem.riemannian_hessian)
        self._has_hessian = self.is_euclidean or not self._euclidean_hessian
        self._tape = Tape.of(problem) if self._euclidean_hessian else None
        # The last traces: of the cost, for its gradient, and of that, for Hessian products.
        self._backward: tuple[Point, Map] | None = None
        self._second: tuple[Frame, Map] | None = None
        self._is_derived = is_derived(problem)
        is_trusted = getattr(problem, "_is_trusted", False)
        self.has_written_gradient = not is_trusted and _is_written(problem, "gradient")
        self.has_written_hessian = not is_trusted and _is_written(problem, "hessian")
        self._multiples: list[float] | None = None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.penalty: Callable[[Point], float] | None = None
        self.checks_cost, self.first_size = True, math.inf
        self._linearity = Linearity() if reuses and self.is_euclidean and not self._own else None
        self._preconditioned = not _is_pymanopts(problem.preconditioner)
        if isinstance(view, Faces):  # what is Riemannian belongs to the user's manifold
            self._has_hessian, self._preconditioned = self._euclidean_hessian, False
            if not self.is_euclidean:
                raise ValueError(
                    "The oracle's set has no inside, so the problem's riemannian_gradient does not "
                    "serve. Give it a euclidean_gradient instead, or let a backend derive one."
                )
        # autograd warns when asked for the Hessian of a linear cost, so wait for a sign of another.
        self._first_gradient: Vector | None = None
        self.is_curved = not self.is_euclidean

    @property
    def hessian_evaluations(self) -> int:
        return self._products + (self._own._hessian_products if self._own else 0)

    def count(self, other: "Objective") -> None:
        """Take over another's counts of calls."""
        self.cost_evaluations += other.cost_evaluations
        self.gradient_evaluations += other.gradient_evaluations
        self._products += other._products
        other.cost_evaluations = other.gradient_evaluations = other._products = 0

    def cost(self, point: Point, expects_gradient: bool = False) -> float:
        self.cost_evaluations += 1
        self._backward, theirs = None, self.view.theirs(point)
        if not (expects_gradient and self._tape and self._is_derived) or self.is_linear:
            return _real_number(self._problem.cost(theirs))
        (value,), backward = self._tape.forward(self._listed(theirs))
        self._backward = point, backward
        return _real_number(value)

    @property
    def is_linear(self) -> bool:
        return bool(self._linearity and self._linearity.holds and not self.is_curved)

    def coordinates(self, frame: Frame, given: Vector) -> Vector:
        """Those of a gradient as the problem gave it."""
        return frame.from_euclidean(given) if self.is_euclidean else frame.from_riemannian(given)

    @property
    def is_corrected(self) -> bool:
        return self._multiples is not None

    def correct(self, multiples: list[float]) -> None:
        """Divide each factor's gradient by the multiple of the true one that it is."""
        self._multiples, self._linearity = multiples, self._linearity and Linearity()
        listed = brief(", ".join(f"{multiple:.3g}" for multiple in multiples))
        self.warnings.append(
            f"The problem's gradient is {listed} times the cost's, so the run divided it by that. "
            "Mend the factor in one or the other."
        )

    def given_gradient(self, point: Point, cost: float | None = None) -> Vector:
        """Euclidean, unless the problem has only a Riemannian one. The cost may be known."""
        linearity = self._linearity
        if not linearity or cost is None or linearity.holds is False:
            return self._gradient(point)
        if known := linearity.gradient(self._listed(point), cost):
            return self._joined(list(known))
        given = self._gradient(point)
        linearity.record(self._listed(point), cost, self._listed(given))
        return given

    def _gradient(self, point: Point) -> Vector:
        self.gradient_evaluations += 1
        traced, self._backward = self._backward, None
        if self._tape and traced and traced[0] is point:
            given = self._joined(self._tape.gradient(traced[1]))
        else:
            kind = "euclidean" if self.is_euclidean else "riemannian"
            given = getattr(self._problem, f"{kind}_gradient")(self.view.theirs(point))
        given = _owned(self.manifold, point, self.view.inward(given))
        if self._multiples:
            given = self._joined(list(map(_divided, self._listed(given), self._multiples)))
        if self._first_gradient is None:
            self._first_gradient = given
        self.is_curved = self.is_curved or not are_equal(given, self._first_gradient)
        return given

    def hessian(self, frame: Frame, vector: Vector, gradient: Vector, given: Vector) -> Any:
        """The problem's own Hessian product, along lines; ``None`` if it has none here."""
        if not (self._has_hessian and (self.is_curved or not self._euclidean_hessian)):
            return None
        try:
            with np.errstate(all="ignore"):
                product = self._product(frame, vector, gradient, given)
        except Exception as error:  # backends fail in many ways on what they cannot differentiate
            self.drop_hessian(f"raised {error!r}")
            return None
        self._products += not self._own
        return product if is_finite(product) else None

    def drop_hessian(self, fault: str) -> None:
        """From now on, take differences of gradients in its place."""
        self._has_hessian = False
        if self.has_written_hessian:
            self.warnings.append(
                f"The problem's Hessian {fault}, so the run went on without it. Mend it for a "
                "faster run: pymanopt.tools.diagnostics.check_hessian helps."
            )

    def preconditioner(self, frame: Frame) -> Callable[[Vector], Vector] | None:
        """The problem's own, if it has one."""
        if not self._preconditioned:
            return None
        function = self._problem.preconditioner
        return lambda vector: frame.coordinates(
            self._applied(function, frame, frame.tangent(vector))
        )

    def _product(self, frame: Frame, vector: Vector, gradient: Vector, given: Vector) -> Vector:
        tangent, problem = frame.tangent(vector), self._problem
        if not self._euclidean_hessian:
            product = self._applied(problem.riemannian_hessian, frame, tangent)
            return frame.from_riemannian(product) - frame.bend(vector, gradient)
        if self._tape or self._is_product:  # Pymanopt embeds a vector, but not a product's parts
            parts = zip(frame.factors, frame.split(tangent), strict=True)
            tangent = frame.join([f.manifold.embedding(f.point, part) for f, part in parts])
        if self._tape and not (self._second and self._second[0] is frame):
            self._second = None  # one graph in memory at a time
            self._second = frame, self._tape.hessian(self._listed(self.view.theirs(frame.point)))
        function = self._taped_hessian if self._tape else problem.euclidean_hessian
        return frame.hessian_from_euclidean(vector, given, self._applied(function, frame, tangent))

    def _taped_hessian(self, point: Point, vector: Vector) -> Vector:
        assert self._second is not None
        return self._joined(self._second[1](self._listed(vector)))

    def _applied(self, function: Callable[..., Any], frame: Frame, vector: Vector) -> Vector:
        """One of the problem's operators on vectors. It may write into the one that it is given."""
        point, view = frame.point, self.view
        image = function(view.theirs(point), view.outward(_owned(self.manifold, point, vector)))
        return _owned(self.manifold, point, view.inward(image))

    def _listed(self, value: Any) -> Any:
        return value if self._is_product else [value]

    def _joined(self, parts: list[Any]) -> Any:
        return _ProductTangentVector(parts) if self._is_product else parts[0]


def has_euclidean_gradient(problem: Problem) -> bool:
    return isinstance(problem, StructuredProblem) or _is_pymanopts(problem.riemannian_gradient)


def is_derived(problem: Problem) -> bool:
    """Whether a backend makes all of the problem's derivatives from its cost."""
    return type(problem) is Problem and not any(
        _is_written(problem, d) for d in ("gradient", "hessian")
    )


def _is_pymanopts(function: Callable[..., Any]) -> bool:
    """Whether ``Problem`` made this function for want of the user's. Only its name tells."""
    name = getattr(function, "__qualname__", "")
    return name.startswith(("Problem.riemannian_", "Problem.__init__."))


def _is_written(problem: Problem, derivative: str) -> bool:
    """Whether the user gave the gradient or the Hessian, and no backend derived it."""
    name = f"euclidean_{derivative}"
    return (
        not _is_pymanopts(getattr(problem, f"riemannian_{derivative}"))
        or getattr(type(problem), name) is not getattr(Problem, name)
        or isinstance(inspect.unwrap(getattr(problem, f"_{name}")), Function)
    )


def _divided(value: Any, number: float) -> Any:
    return [part / number for part in value] if type(value) is list else value * (1 / number)


def _real_number(cost: object) -> float:
    array = np.asarray(cost)
    if array.size != 1 or array.dtype.kind not in "iufc":
        raise ValueError(f"The problem's cost must return one real number, but gave {cost!r}.")
    number = complex(array.item())
    # The logarithm of a negative number, say: not a cost that can be compared.
    return number.real if abs(number.imag) <= 1e-8 * (1 + abs(number.real)) else math.nan


def _owned(manifold: Manifold, point: Point, value: Any) -> Vector:
    """What a user's function returned, as new arrays in double precision: it may reuse a buffer."""
    if is_a(manifold, Product):
        rows = zip(manifold.manifolds, point, value, strict=True)
        return _ProductTangentVector([_owned(*row) for row in rows])
    if not isinstance(point, np.ndarray):
        parts = [np.array(part, dtype=float) for part in value]
        return (
            type(value)(*parts) if isinstance(value, tuple) and type(value) is not tuple else parts
        )
    array = in_double(read_array(value, "The problem's derivative")).copy()
    if array.shape != point.shape:
        if array.squeeze().shape != point.squeeze().shape:
            raise ValueError(
                f"The problem's derivative has shape {array.shape}. Return one of the point's "
                f"shape, {point.shape}."
            )
        array = array.reshape(point.shape)
    return array
