"""Proximal Newton steps, for sets that can minimise a quadratic model plus their own penalty.

Lee, Sun and Saunders, Proximal Newton-type methods for minimizing composite functions. In a
product such factors take turns, and first-order steps then settle the others.
"""

import math
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..geometry.basis import Basis
from ..geometry.frame import Frame, Vector, fixed_rng
from ..geometry.manifolds import frame_at
from ..geometry.matrices import Array, hermitian
from ..interior.dense import made_positive
from ..oracles.region import Answer, Region, ending_at
from ..problems.iterates import Iterate, Move, Step
from .first_order import first_order_steps
from .progress import Stall
from .state import State, Steps, follow

#: A solver's noise, as a share of the cost's scale.
_NOISE = 1e-9
#: A point may be optimal if the model foretold its gradient to this share of that scale.
_FORETOLD = 1e-7
#: So many steps in a row may neither gain nor be the shortest yet.
_PATIENCE = 2
#: Unless the model is exact, a step keeps this share of each eigenvalue, and of a positive entry.
_KEPT = 0.01
#: The shares of a step that are tried, in turn, for as long as the cost falls.
_SHARES = (1.0, 0.99, 0.9, 0.7, *(0.5**k for k in range(1, 40)))
#: The curvature of a face is measured over this share of the point.
_NUDGE = 1e-7
#: An eigenvalue that has shrunk to about this share of the start's is on its way to zero.
_VANISHED = 1e-7
#: The most steps that the other factors take in a turn, and the most unknowns that are modelled.
_OTHER_STEPS, _OTHER_UNKNOWNS = 200, 100


def proximal_steps(iterate: Iterate, region: Region) -> Steps:
    parts, start = region.parts or [region], iterate
    groups = [_Group(region, i) for i, part in enumerate(parts) if part.solves_models]
    has_others = len(groups) < len(parts)
    shortest, idle, end = math.inf, 0, _settled(iterate, region) if has_others else iterate
    while idle < _PATIENCE:
        turns = []
        for group in groups:
            turns.append(turn := group.turn(end))
            end = turn.end
        end = _settled(end, region) if has_others else end
        if end is iterate:
            return
        step = Step("newton", iterate, end, iterate.frame.difference(end.point))
        misfit = max(g.misfit(turn, end) for g, turn in zip(groups, turns, strict=True))
        error, scale = sum(turn.promise for turn in turns), sum(turn.scale for turn in turns)
        remainder = -_VANISHED * end.frame.difference(start.point)
        # A solver's error is a share of what the step gained, which may dwarf what is left.
        is_sharp = _NOISE * error < _FORETOLD * max(end.size, _NOISE**4 * start.size)
        yield State(end, step, is_sharp and misfit < _FORETOLD, None, error, remainder)
        pairs = zip(iterate.frame.factors, iterate.frame.split(step.vector), strict=True)
        length = max(factor.visible_share(part) for factor, part in pairs)
        has_gained = end.cost < iterate.cost - _NOISE * min(scale, end.size)
        idle = 0 if has_gained or length < 0.98 * shortest else idle + 1
        shortest, iterate = length if has_gained else min(shortest, length), end


def _settled(iterate: Iterate, region: Region) -> Iterate:
    """First-order steps leave the factors that solve models where they are."""
    steps = follow(State(iterate), first_order_steps(iterate, region), Stall())
    for state in islice(steps, _OTHER_STEPS):
        iterate = state.iterate
        if time.time() > iterate.objective.deadline:
            break
    return iterate


class _Turn(NamedTuple):
    origin: Iterate
    end: Iterate
    #: How much the cost varies at the origin, and the gain that the model promised.
    scale: float
    promise: float
    #: The gradient that it foretold, if the step was whole.
    gradient: Vector | None = None


class _Group:
    """The factors that one set governs: all of them, or one of a product of sets."""

    def __init__(self, region: Region, index: int) -> None:
        self._region, self._index = region, index
        self._part = region.parts[index] if region.parts else region
        self._basis = Basis(self._part.manifold)

    def turn(self, iterate: Iterate) -> _Turn:
        frame, gradient = self._frame(iterate), self._own(iterate.gradient)
        others = list(self._other_directions(iterate))
        if (model := self._model(iterate, others)) is None:
            return _Turn(iterate, iterate, 0.0, math.inf)
        hessian, response = model
        leading = self._basis.pack(frame.coordinates(frame.point))
        scale = frame.sensitivity(gradient) + (hessian.diagonal() * leading**2).max()
        answer = self._part.minimise_model(frame, gradient, hessian, min(scale, iterate.size))
        if answer is None:  # the vertex is a way down too
            answer, hessian = self._part.ask(frame, gradient), 0 * hessian
        assert answer is not None
        direction = self._basis.pack(answer.direction)
        move = self._move(iterate, answer, others, response @ direction)
        curvature = direction @ hessian @ direction
        t = _search(move, self._room(answer.direction), curvature, scale)
        if not (step := t and move.step(t)):
            return _Turn(iterate, iterate, scale, max(answer.gap - curvature / 2, 0.0))
        foretold = gradient + frame.join(self._parts(hessian @ direction)) if t == 1 else None
        return _Turn(iterate, step.end, scale, max(answer.gap - curvature / 2, 0.0), foretold)

    def misfit(self, turn: _Turn, end: Iterate) -> float:
        """How far the gradient is from the model's, whose least the point is."""
        if turn.gradient is None:
            return 0.0 if turn.end is turn.origin else math.inf
        frame = self._frame(end)
        foretold = frame.pull_back(self._frame(turn.origin), turn.gradient)
        return frame.sensitivity(self._own(end.gradient) - foretold) / (turn.scale or 1.0)

    def _model(
        self, iterate: Iterate, others: Sequence[tuple[int, Vector]]
    ) -> tuple[Array, Array] | None:
        """The Hessian, made positive, if the others follow as Newton would; and how they do."""
        frame, size = iterate.frame, self._basis.size
        columns = np.zeros((size + len(others), size + len(others)))
        # A run's first product can be only a difference of gradients, so it is taken again.
        for k in () if iterate.objective.is_linear else (0, *range(len(columns))):
            if time.time() > iterate.objective.deadline:
                return None
            if k < size:
                own = self._frame(iterate).join(self._parts(np.eye(1, size, k)[0]))
                vector = _alone(iterate, self._index, own) if self._region.parts else own
            else:
                vector = _alone(iterate, *others[k - size])
            product = iterate.hessian(vector)
            columns[k, :size] = self._basis.pack(self._own(product))
            if k >= size:
                index, along = others[k - size]
                product[index] = product[index] + self._face_curvature(iterate, index, along)
                columns[k, size:] = [frame.factors[i].inner(v, product[i]) for i, v in others]
        own, across, theirs = columns[:size, :size], columns[size:, :size], columns[size:, size:]
        response = -_inverse_where_positive(hermitian(theirs)) @ across if others else across
        reduced = hermitian(own + across.T @ response)
        return made_positive(reduced, np.zeros(size)) if reduced.any() else reduced, response

    def _other_directions(self, iterate: Iterate) -> Iterator[tuple[int, Vector]]:
        """Vectors that span the faces on which the other factors lie."""
        rng = fixed_rng("basis")
        for index, part in enumerate(self._region.parts):
            factor = iterate.frame.factors[index]
            if not part.solves_models and factor.manifold.dim <= _OTHER_UNKNOWNS:
                face = part.face(factor, iterate.gradient[index])
                for _ in range(int(factor.manifold.dim)):
                    vector = factor.random_vector(rng)
                    along = face.restrict(vector) if face else vector
                    if factor.norm(along) > 1e-6 * factor.norm(vector):
                        yield index, along

    def _face_curvature(self, iterate: Iterate, index: int, vector: Vector) -> Vector:
        """What following a curved face adds to a Hessian product."""
        part, frame = self._region.parts[index], iterate.frame.factors[index]
        gradient, t = iterate.gradient[index], _NUDGE * (frame.unit or 1.0) / frame.norm(vector)
        if face := part.face(frame, gradient):
            end = frame_at(frame.manifold, part.restore(frame.line(vector)(t)))
            if there := part.face(end, carried := end.pull_back(frame, gradient)):
                return (frame.pull_back(end, there.restrict(carried)) - face.restrict(gradient)) / t
        return 0 * vector

    def _move(
        self, iterate: Iterate, answer: Answer, others: Sequence[tuple[int, Vector]], shares: Array
    ) -> Move:
        chord = ending_at(answer.point, self._frame(iterate).chord(answer.direction))
        if not self._region.parts:
            return Move("newton", iterate, answer.direction, chord)
        frame, direction = iterate.frame, _alone(iterate, self._index, answer.direction)
        for (index, vector), share in zip(others, shares.tolist(), strict=True):
            direction[index] = direction[index] + share * vector
        lines = {i: frame.factors[i].line(direction[i]) for i in dict(others)}

        def curve(t: float) -> list[Vector]:
            moved = {i: self._region.parts[i].restore(line(t)) for i, line in lines.items()}
            moved[self._index] = chord(t)
            return [moved.get(i, part) for i, part in enumerate(iterate.point)]

        return Move("newton", iterate, direction, curve)

    def _room(self, direction: Vector) -> float:
        pairs = zip(self._basis.pieces, self._basis.split(direction), strict=True)
        falls = [
            -(np.linalg.eigvalsh(part) if piece.packing else part).min()
            for piece, part in pairs
            if piece.is_positive
        ]
        return (1 - _KEPT) / max([1 - _KEPT, *falls])

    def _frame(self, iterate: Iterate) -> Frame:
        return iterate.frame.factors[self._index] if self._region.parts else iterate.frame

    def _own(self, vector: Vector) -> Vector:
        return vector[self._index] if self._region.parts else vector

    def _parts(self, packed: Array) -> Sequence[Vector]:
        vector = self._basis.unpack(packed)
        return vector if self._basis.is_product else [vector]


def _alone(iterate: Iterate, index: int, vector: Vector) -> Vector:
    return iterate.frame.join(
        [vector if i == index else 0.0 * g for i, g in enumerate(iterate.gradient)]
    )


def _inverse_where_positive(matrix: Array) -> Array:
    roots = np.sqrt(np.abs(matrix.diagonal()))
    roots[roots == 0] = 1
    values, vectors = np.linalg.eigh(matrix / roots / roots[:, None])
    kept = values > _NOISE * np.abs(values).max()
    vectors = vectors[:, kept] / roots[:, None]
    return vectors / values[kept] @ vectors.T


def _search(move: Move, room: float, curvature: float, scale: float) -> float:
    """The share of the move to take; 0 if none gains. Costs are cheap beside a subproblem."""
    origin, end = move.origin, move.at(1.0)
    # The penalty is convex, so its chord lies above it, and needs no more evaluations.
    rise = end.penalty - origin.penalty if end else math.inf

    def change(t: float) -> float:
        return move.smooth_change(t) + t * rise if math.isfinite(rise) else move.change(t)

    if end:  # an exact model leads uphill only from a point that was a little outside the set
        noise = _NOISE * min(scale, abs(end.cost) + 1e-4 * scale) + 1e-14 * abs(origin.cost)
        if abs(change(1.0) - (move.slope + rise + curvature / 2)) <= noise < math.inf:
            return 1.0
    best, least = 0.0, 0.0
    for share in _SHARES:
        if (value := change(room * share)) < least:
            best, least = room * share, value
        elif best:
            break
    return best
