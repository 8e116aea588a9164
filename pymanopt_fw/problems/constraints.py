"""Smooth constraints as users state them, and the problems that are made by adding them up."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt import Problem
from pymanopt.autodiff import Function
from pymanopt.autodiff.backends._numpy import NumPyBackend
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import Point, Vector
from ..geometry.matrices import Array
from .objective import Objective, has_euclidean_gradient, is_derived
from .tape import nothing


class Constraint(NamedTuple):
    """What is ``stated`` is wanted = 0, or else ≤ 0."""

    name: str
    stated: Function | tuple[Function, Function] | Problem
    is_equality: bool

    def problem(self, manifold: Manifold) -> Problem:
        """One whose cost, which may be an array, is the constraint's value."""
        if isinstance(self.stated, tuple):
            return Problem(manifold, self.stated[0], euclidean_gradient=self.stated[1])
        return self.stated if isinstance(self.stated, Problem) else Problem(manifold, self.stated)


def read_constraints(value: Any, name: str) -> list[Constraint]:
    if value is None:
        return []
    is_list = isinstance(value, list | tuple) and not _is_pair(value)
    named = {f"{name}[{i}]": each for i, each in enumerate(value)} if is_list else {name: value}
    for label, each in named.items():
        if _is_numpy(each) or not (isinstance(each, Function | Problem) or _is_pair(each)):
            raise TypeError(
                f"{label} is {'for NumPy' if _is_numpy(each) else 'undecorated'}, so it cannot be "
                "differentiated. Write it for autograd, under @pymanopt.function.autograd(manifold)"
                ", or for JAX or PyTorch. Or pass the tuple (function, gradient), with both under "
                "@pymanopt.function.numpy(manifold)."
            )
    return [Constraint(label, each, name == "equalities") for label, each in named.items()]


def _is_numpy(value: Any) -> bool:
    return isinstance(value, Function) and isinstance(value._backend, NumPyBackend)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and all(map(_is_numpy, value))


class Term(NamedTuple):
    """The cost or a constraint, and the place of its entries among those of all."""

    name: str
    problem: Problem
    shape: tuple[int, ...]
    place: slice

    @classmethod
    def of_cost(cls, problem: Problem) -> "Term":
        return cls("the cost", problem, (), slice(0, 1))

    @classmethod
    def read(cls, name: str, problem: Problem, start: Point, first: int) -> "Term":
        with np.errstate(all="ignore"):
            value = problem.cost(start)
        if isinstance(value, list | tuple) or np.asarray(value).dtype.kind != "f":
            raise TypeError(
                f"{name} must return a real number or one real array, but gave {value!r}. "
                "Return g(x) itself for g(x) <= 0, and stack any real and imaginary parts."
            )
        if np.isinf(value).any():
            raise ValueError(
                f"{name} is infinite at the start. Leave out the entries that have no "
                "limit, or pass an initial_point at which it is finite."
            )
        return cls(name, problem, np.shape(value), slice(first, first + np.size(value)))

    @property
    def backend(self) -> type | None:
        """The kind that derives it; ``None`` if its derivatives are written by hand."""
        return type(self.problem._original_cost._backend) if is_derived(self.problem) else None

    def own(self, entries: Any) -> Any:
        return entries[self.place].reshape(self.shape)

    def written_gradient(self, point: Point) -> Any:
        """Each of its arrays has an axis in front, for the entries of the value."""

        def rows(given: Any, like: Any) -> Any:
            if isinstance(like, list | tuple):
                return [rows(*pair) for pair in zip(given, like, strict=True)]
            if np.squeeze(given).shape != tuple(n for n in self.shape + like.shape if n != 1):
                raise ValueError(
                    f"The gradient of {self.name} has shape {np.shape(given)}. Return the value's "
                    f"shape followed by the point's: {self.shape + like.shape}."
                )
            return np.reshape(given, (-1, *like.shape))

        kind = "euclidean" if has_euclidean_gradient(self.problem) else "riemannian"
        return rows(getattr(self.problem, f"{kind}_gradient")(point), point)


class Pull(NamedTuple):
    """Σ (weights·v + stiffness·v²/2) over entries v. An inequality's stops at its least."""

    weights: Array
    stiffness: Array
    is_equality: Array

    def of(self, term: Term) -> "Pull":
        return Pull(*map(term.own, self))

    def total(self, value: Any) -> Any:
        """It uses only what every backend's arrays can do."""
        like = getattr(value, "new_tensor", np.asarray)  # PyTorch does not mix with NumPy
        weights, stiffness = like(self.weights), like(self.stiffness)
        if not self.stiffness.any():
            return (value * weights).sum() if self.weights.ndim else value * float(self.weights)
        if not self.is_equality.all():
            least = like(np.where(self.is_equality, -1e300, -self.weights / self.stiffness))
            value = value * (value > least) + least * (value <= least)
        return (value * (value * (stiffness / 2) + weights)).sum()

    def slopes(self, value: Array) -> Array:
        slopes = self.weights + self.stiffness * value
        return np.where(self.is_equality, slopes, np.maximum(slopes, 0))


def pulled(terms: Sequence[Term], pull: Pull) -> Problem:
    """The problem whose cost is the pull's total over these terms."""
    manifold, problems = terms[0].problem.manifold, []
    for kind, group in by_backend(terms).items():
        if kind is None:
            problems += [_by_hand(term, pull.of(term)) for term in group]
        else:
            function = _totalled([(term, pull.of(term)) for term in group])
            cost = Function(function=function, manifold=manifold, backend=kind())
            problems.append(Problem(manifold, cost))
    return problems[0] if len(problems) == 1 and terms[0].backend else _Sum(problems)


def weighted(terms: Sequence[Term], weights: Array) -> Objective:
    return Objective(pulled(terms, Pull(weights, 0 * weights, np.ones(len(weights), bool))))


def by_backend(terms: Sequence[Term]) -> dict[type | None, list[Term]]:
    """One trace serves all the terms of a backend."""
    groups: dict[type | None, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.backend, []).append(term)
    return groups


def _totalled(pairs: Sequence[tuple[Term, Pull]]) -> Callable[..., Any]:
    def function(*point: Any) -> Any:
        values = ((term.problem._original_cost._original_function(*point), p) for term, p in pairs)
        zero = nothing(point) if len(pairs) == 1 or len(point) > 1 else 0.0
        return sum((pull.total(value) for value, pull in values), zero)

    return function


def _by_hand(term: Term, pull: Pull) -> Problem:
    if term.place.start == 0 and pull.weights:  # the cost, whose weight is 1
        return term.problem

    def gradient(point: Point) -> Vector:
        slopes = np.ravel(pull.slopes(np.asarray(term.problem.cost(point))))
        return each_array(lambda rows: np.tensordot(slopes, rows, 1), term.written_gradient(point))

    manifold = term.problem.manifold
    problem = Problem(manifold, pymanopt.function.numpy(manifold)(lambda *point: 0.0))
    problem._cost = lambda point: pull.total(np.asarray(term.problem.cost(point)))
    kind = "euclidean" if has_euclidean_gradient(term.problem) else "riemannian"
    setattr(problem, f"_{kind}_gradient", gradient)
    return problem


def each_array(function: Callable[..., Any], *vectors: Any) -> Any:
    """Apply a function to the arrays of points or vectors, which may be nested lists."""
    if isinstance(vectors[0], list | tuple):
        return [each_array(function, *parts) for parts in zip(*vectors, strict=True)]
    return function(*map(np.asarray, vectors))


class _Sum(Problem):
    #: It is smooth only to first order, which a check of its derivatives would take for a fault.
    _is_trusted = True

    def __init__(self, terms: Sequence[Problem]) -> None:
        super().__init__(terms[0].manifold, terms[0]._original_cost)
        self._terms = terms[::-1]
        self._cost = lambda x: sum(np.asarray(term.cost(x)) for term in self._terms)
        self._euclidean_hessian = lambda x, v: _total(t.euclidean_hessian(x, v) for t in terms)
        if all(map(has_euclidean_gradient, terms)):
            self._euclidean_gradient = lambda x: _total(t.euclidean_gradient(x) for t in terms)
        else:
            self._riemannian_gradient = self._tangent_total

    def _tangent_total(self, point: Point) -> Vector:
        parts = (term.riemannian_gradient(point) for term in self._terms)
        return sum(parts, self.manifold.zero_vector(point))


def _total(vectors: Any) -> Vector:
    return each_array(lambda *arrays: sum(arrays), *vectors)
