"""Smooth constraints, and the augmented Lagrangian that they make of a problem."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem
from pymanopt.autodiff import Function
from pymanopt.autodiff.backends._numpy import NumPyBackend

from ..geometry.frame import Point, Vector
from ..geometry.matrices import Array
from .objective import has_euclidean_gradient, is_derived


class Constraint(NamedTuple):
    """``function`` is wanted = 0, or else ≤ 0."""

    name: str
    function: Function
    is_equality: bool


def read_constraints(value: Any, name: str) -> list[Constraint]:
    if value is None:
        return []
    is_list = isinstance(value, list | tuple)
    named = {f"{name}[{i}]": each for i, each in enumerate(value)} if is_list else {name: value}
    for label, function in named.items():
        if not isinstance(function, Function) or isinstance(function._backend, NumPyBackend):
            got = (
                "is for NumPy, which" if isinstance(function, Function) else "is undecorated, so it"
            )
            raise TypeError(
                f"{label} {got} cannot be differentiated. Write it with autograd.numpy, under "
                "@pymanopt.function.autograd(manifold), or for JAX or PyTorch. The cost may keep "
                "its own backend."
            )
    return [Constraint(label, each, name == "equalities") for label, each in named.items()]


class Constraints:
    """All of a run's, as one flat array of values."""

    def __init__(self, constraints: Sequence[Constraint], problem: Problem, start: Point) -> None:
        self.items, self._problem = constraints, problem
        self._functions = [Problem(problem.manifold, each.function).cost for each in constraints]
        self._shapes = []
        for each, function in zip(constraints, self._functions, strict=True):
            with np.errstate(all="ignore"):
                value = function(start)
            if isinstance(value, list | tuple) or np.asarray(value).dtype.kind != "f":
                raise TypeError(
                    f"{each.name} must return a real number or one real array, but gave {value!r}. "
                    "Return g(x) itself for g(x) <= 0, and stack any real and imaginary parts."
                )
            if np.isinf(value).any():
                raise ValueError(
                    f"{each.name} is infinite at the start. Leave out the entries that have no "
                    "limit, or pass an initial_point at which it is finite."
                )
            self._shapes.append(np.shape(value))
        sizes = [int(np.prod(shape)) for shape in self._shapes]
        self.owners = np.repeat(np.arange(len(sizes)), sizes).astype(int)
        self.is_equality = np.array([constraints[i].is_equality for i in self.owners], bool)

    def values(self, point: Point) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate(
                [[], *(np.ravel(function(point)) for function in self._functions)]
            )

    def split(self, values: Array) -> list[Array]:
        """An array for each constraint, in its shape."""
        return [values[self.owners == i].reshape(shape) for i, shape in enumerate(self._shapes)]

    def excess(self, values: Array) -> Array:
        """What is past its limit."""
        return np.where(self.is_equality, values, np.maximum(values, 0))

    def augmented(self, scales: Array, shifts: Array, weight: float) -> Problem:
        """The cost plus ``weight * |excess(values / scales + shifts)|² / 2``."""
        manifold, groups = self._problem.manifold, dict[type, list[Any]]()
        for row in zip(self.items, self.split(scales), self.split(shifts), strict=True):
            groups.setdefault(type(row[0].function._backend), []).append(row)
        terms = {kind: _squares(rows, weight) for kind, rows in groups.items()}
        cost, problems = self._problem._original_cost, [self._problem]
        if is_derived(self._problem) and (ours := terms.get(type(cost._backend))):
            # One trace serves both.
            terms[type(cost._backend)] = lambda *x: cost._original_function(*x) + ours(*x)
            problems = []
        problems += [
            Problem(manifold, Function(function=term, manifold=manifold, backend=kind()))
            for kind, term in terms.items()
        ]
        return problems[0] if len(problems) == 1 else _Sum(problems)


def _squares(rows: Sequence[tuple[Constraint, Array, Array]], weight: float) -> Callable[..., Any]:
    """One scalar, so one pass of autodiff. It uses only what every backend's arrays can do."""

    def function(*point: Any) -> Any:
        total = 0.0
        for constraint, scale, shift in rows:
            value = constraint.function._original_function(*point)
            like = getattr(value, "new_tensor", np.asarray)  # PyTorch does not mix with NumPy
            value = value / like(scale) + like(shift)
            total = total + (value * value * (constraint.is_equality or value > 0)).sum()
        return total * (weight / 2)

    return function


class _Sum(Problem):
    """A user's problem, with terms of ours added."""

    #: It is smooth only to first order, which a check of its derivatives would take for a fault.
    _is_trusted = True

    def __init__(self, terms: Sequence[Problem]) -> None:
        problem = terms[0]
        super().__init__(problem.manifold, problem._original_cost)
        self._terms = terms[::-1]
        self._cost = lambda x: sum(np.asarray(term.cost(x)) for term in self._terms)
        self._euclidean_hessian = lambda x, v: _total(
            [t.euclidean_hessian(x, v) for t in self._terms]
        )
        if has_euclidean_gradient(problem):
            self._euclidean_gradient = lambda x: _total(
                [t.euclidean_gradient(x) for t in self._terms]
            )
        else:
            self._riemannian_gradient = self._tangent_total

    def _tangent_total(self, point: Point) -> Vector:
        first, *rest = (term.riemannian_gradient(point) for term in self._terms)
        return sum(rest, first)


def _total(vectors: Sequence[Vector]) -> Vector:
    if isinstance(vectors[0], list | tuple):
        return [_total(parts) for parts in zip(*vectors, strict=True)]
    return sum(map(np.asarray, vectors))
