"""The Lagrangian y·c(x), where entry 0 of c is the cost and has the weight 1."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pymanopt import Problem

from ..geometry.frame import Frame, Point, Vector, fixed_rng
from ..geometry.manifolds import ProductFrame, with_lengths
from ..geometry.matrices import EPS, Array
from .constraints import Constraint, Term, by_backend, each_array, weighted
from .iterates import Iterate
from .objective import Objective
from .tape import traced

#: The share of a number that a short computation may lose to rounding.
ROUNDING = 16 * EPS
#: A value's rounding is its change when the point moves by so many roundings. The larger moves are
#: for a value that the first three leave unchanged.
_NUDGES = 1, 1, 1, 1e2, 1e4
#: The origin may be far away, so differences take this share of an entry for its length.
_FINE = 1e-4


#: v ↦ (Hv, Jv), for the Lagrangian's Riemannian Hessian H and the Jacobian J of all entries.
Product = Callable[[Vector], tuple[Vector, Array]]


class Lagrangian:
    """One run's cost and constraints. Arrays have an entry for the cost, then one for each row."""

    def __init__(
        self, objective: Objective, problem: Problem, constraints: Sequence[Constraint], start: Any
    ) -> None:
        self.objective, self.terms = objective, [Term.of_cost(problem)]
        kinds = [True]
        for each in constraints:
            term = Term.read(each.name, each.problem(problem.manifold), start, len(kinds))
            self.terms.append(term)
            kinds += [each.is_equality] * math.prod(term.shape)
        self.is_equality, self.cost_alone = np.array(kinds), np.eye(1, len(kinds))[0]
        self._start = start
        self._can_trace = np.max(problem.manifold.point_layout) == 1

    def rows(self, point: Point) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([[], *(np.ravel(t.problem.cost(point)) for t in self.terms[1:])])

    def gradient(self, frame: Frame, weights: Array) -> Vector:
        """Jᵀ times the weights."""
        self.objective.gradient_evaluations += 1
        terms = self.terms if weights[0] else self.terms[1:] or self.terms
        return Iterate(weighted(terms, weights), frame).gradient

    def products(self, frame: Frame, weights: Array) -> Product:
        parts = []
        for kind, terms in by_backend(self.terms).items():
            if kind and self._can_trace:
                # Backends fail in many ways on what they cannot differentiate twice.
                with suppress(Exception):
                    parts.append(_traced(terms, kind(), frame, weights))
                    self.objective.gradient_evaluations += 1
                    continue
            parts += [self._by_rows(term, frame, weights) for term in terms]

        def product(vector: Vector) -> tuple[Vector, Array]:
            vectors, rows = zip(*(part(vector) for part in parts), strict=True)
            return sum(vectors[1:], vectors[0]), sum(rows[1:], rows[0])

        return product

    def _by_rows(self, term: Term, frame: Frame, weights: Array) -> Product:
        """From each entry's gradient. The Hessian is the problem's, or a difference of those."""
        objective = self.objective if term is self.terms[0] else weighted([term], weights)
        fine = with_lengths(
            frame, list(map(_fine_lengths, frame.factors, frame.split(self._start)))
        )
        whole = Iterate(objective, fine)
        places = range(term.place.start, term.place.stop)
        if term.backend or term is self.terms[0]:
            units = (np.eye(1, len(weights), i)[0] for i in places)
            rows = [Iterate(weighted([term], unit), frame).gradient for unit in units]
        else:
            given = term.written_gradient(frame.point)
            picks = (partial(np.take, indices=i, axis=0) for i in range(len(places)))
            rows = [objective.coordinates(frame, each_array(pick, given)) for pick in picks]

        def shares(vector: Vector) -> Vector:
            pairs = zip(fine.factors, frame.split(vector), strict=True)
            return frame.join([f.coordinates(v) if f.has_units else v for f, v in pairs])

        def product(vector: Vector) -> tuple[Vector, Array]:
            slopes, image = 0 * weights, 0.0 * vector
            slopes[term.place] = [frame.inner(row, vector) for row in rows]
            if weights[term.place].any():
                image = shares(whole.hessian(shares(vector))) + frame.bend(vector, whole.gradient)
            return image, slopes

        return product


def _fine_lengths(frame: Frame, start: Point) -> Array | None:
    """With these, a difference moves each entry well past its own rounding."""
    if not frame.has_units:
        return None
    sizes = np.maximum(np.abs(frame.point), np.abs(start))
    return _FINE * np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _traced(terms: Sequence[Term], backend: Any, frame: Frame, weights: Array) -> Product:
    def function(point: Sequence[Any]) -> list[Any]:
        return [term.problem._original_cost._original_function(*point) for term in terms]

    def product(vector: Vector) -> tuple[Vector, Array]:
        pairs = zip(frame.factors, frame.split(frame.tangent(vector)), strict=True)
        embedded = [factor.manifold.embedding(factor.point, part) for factor, part in pairs]
        images, slopes = hessian(embedded), 0 * weights
        for term, image in zip(terms, images[count:], strict=True):
            slopes[term.place] = np.ravel(image)
        image = frame.hessian_from_euclidean(vector, given, frame.join(images[:count]))
        return image + frame.bend(vector, gradient), slopes

    count, point = len(frame.factors), [factor.point for factor in frame.factors]
    parts, hessian = traced(function, backend, point, [term.own(weights) for term in terms])
    given = frame.join(parts)
    gradient = frame.from_euclidean(given)
    if not frame.has_chords:  # not every manifold has a Hessian
        frame.hessian_from_euclidean(gradient, given, given)
    return product


class Site:
    """A point with its values.

    Attributes:
        excess: How far each row is past its limit, with its sign.
        blur: What is allowed to a row whose terms all vanish, as those of x ≥ 0 do at its limit.
            It has no rounding of its own, and no step lands exactly. Whoever has scales sets it.
    """

    def __init__(self, lagrangian: Lagrangian, iterate: Iterate) -> None:
        self.lagrangian, self._iterate = lagrangian, iterate
        self.frame, self.point, self.cost = iterate.frame, iterate.point, iterate.cost
        self.values = np.append(self.cost, lagrangian.rows(self.point))
        self.excess = np.where(lagrangian.is_equality, self.values, np.maximum(self.values, 0))
        self.excess[0] = 0
        self._rounding: Array | None = None
        self.blur = 0 * self.excess

    def moved(self, point: Point) -> "Site | None":
        """``None`` if anything is not finite there."""
        with suppress(ArithmeticError, ValueError):
            if iterate := Iterate.trial(self.lagrangian.objective, point):
                site = Site(self.lagrangian, iterate)
                return site if np.isfinite(site.values).all() else None
        return None

    @property
    def rounding(self) -> Array:
        """How much each value changes with the last digits of the point's entries."""
        if self._rounding is None:
            rng, found = fixed_rng("nudges"), np.zeros(len(self.values))
            for nudge in _NUDGES:
                is_open = (nudge == 1) | ((found == 0) & (self.excess != 0))
                if is_open.any():
                    found = np.fmax(found, is_open * self._change(nudge * ROUNDING, rng))
            self._rounding = found + ROUNDING * np.abs(self.values)
        own = ROUNDING * np.abs(self.values)  # a value that no entry changes is not vanishing
        is_vanishing = (self._rounding <= 1e3 * own) & ((self._rounding > own) | (own == 0))
        return self._rounding + self.blur * is_vanishing

    @property
    def is_met(self) -> Array:
        return np.abs(self.excess) <= self.rounding

    @property
    def is_feasible(self) -> bool:
        return bool(self.is_met.all())

    def _change(self, share: float, rng: np.random.Generator) -> Array:
        def nudged(is_entrywise: bool, x: Array) -> Array:
            # A retraction mixes the entries, so each is rounded like the largest.
            return x + share * (x if is_entrywise else abs(x).max()) * rng.standard_normal(x.shape)

        parts = [each_array(partial(nudged, f.has_chords), f.point) for f in self.frame.factors]
        point = parts if isinstance(self.frame, ProductFrame) else parts[0]
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            cost = self.lagrangian.objective.cost(point) + self._iterate.penalty
            changes = np.abs(np.append(cost, self.lagrangian.rows(point)) - self.values)
            return np.where(np.isfinite(changes), changes, 0)
        return 0 * self.values
