"""The factors that one set governs in a proximal step, and how a product's others follow them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.basis import Basis
from ..geometry.frame import FlatFrame, Frame, Vector, fixed_rng
from ..geometry.manifolds import frame_at
from ..geometry.matrices import Array, hermitian
from ..inputs.clock import check_time
from ..oracles.projected import ending_at
from ..oracles.region import Region
from ..oracles.set import Answer, ModelSolver
from ..problems.iterates import Iterate, Move
from ..problems.lengths import with_own_lengths

#: The curvature of a face is measured over this share of the point.
_NUDGE = 1e-7
#: Other factors enter the model up to so many unknowns in all, in the directions whose
#: curvature is above _FLAT of their largest.
_OTHER_UNKNOWNS, _FLAT = 100, 1e-9


class Reduced(NamedTuple):
    """The group's Hessian if the others follow as Newton would; how they do; what they can gain."""

    hessian: Array
    others: Sequence[tuple[int, Vector]]
    response: Array
    gain: float


class Group:
    def __init__(self, region: Region, index: int, models: ModelSolver) -> None:
        self._region, self._index, self.models = region, index, models
        self.has_others = len(region.parts) > 1
        self.basis, self._products = Basis(region.parts[index].manifold), 0

    def view(self, iterate: Iterate) -> tuple[Frame, Vector]:
        """The group's own frame and gradient."""
        return self._region.frames(iterate.frame)[self._index], self.own(iterate.gradient)

    def own(self, vector: Vector) -> Vector:
        return self._region.split(vector)[self._index]

    def vector(self, frame: Frame, packed: Array) -> Vector:
        vector = self.basis.unpack(packed)
        return frame.join(vector if self.basis.is_product else [vector])

    def reduced(self, iterate: Iterate) -> Reduced:
        frame, size, others = iterate.frame, self.basis.size, list(self._other_directions(iterate))
        columns = np.zeros((size + len(others), size + len(others)))
        hessian = self._operator(iterate)
        for k in () if iterate.objective.is_linear else range(len(columns)):
            check_time()
            if k < size:
                own = self.vector(self.view(iterate)[0], np.eye(1, size, k)[0])
                vector = self._alone(iterate, self._index, own)
            else:
                vector = self._alone(iterate, *others[k - size])
            product = hessian(vector)
            columns[k, :size] = self.basis.pack(self.own(product))
            if k >= size:
                index, along = others[k - size]
                product[index] = product[index] + self._face_curvature(iterate, index, along)
                columns[k, size:] = [frame.factors[i].inner(v, product[i]) for i, v in others]
        own, across, theirs = columns[:size, :size], columns[size:, :size], columns[size:, size:]
        inverse = _inverse_where_positive(hermitian(theirs)) if others else theirs
        slopes = np.array([frame.factors[i].inner(v, iterate.gradient[i]) for i, v in others])
        response, gain = -inverse @ across, slopes @ inverse @ slopes
        return Reduced(hermitian(own + across.T @ response), others, response, gain)

    def move(self, iterate: Iterate, answer: Answer, reduced: Reduced | None = None) -> Move:
        chord = ending_at(answer.point, self.view(iterate)[0].chord(answer.direction))
        frame, direction = iterate.frame, self._alone(iterate, self._index, answer.direction)
        others = reduced.others if reduced else []
        shares = (reduced.response @ self.basis.pack(answer.direction)).tolist() if reduced else []
        for (index, vector), share in zip(others, shares, strict=True):
            direction[index] = direction[index] + share * vector
        parts = self._region.parts
        curves = {i: parts[i].kept(frame.factors[i].line(direction[i])) for i in dict(others)}
        curve = self._region.moving(iterate.point, curves | {self._index: chord})
        return Move("newton", iterate, direction, curve)

    def _operator(self, iterate: Iterate) -> Callable[[Vector], Vector]:
        """The Hessian. Where it is differences of gradients, each entry needs its own length."""
        frame, objective = iterate.frame, iterate.objective
        probe = frame.random_vector(fixed_rng("probe"))
        for _ in range(2 * (not objective.is_linear)):  # a run's first product is a difference
            if objective.hessian_evaluations == self._products:
                iterate.hessian(probe)
        count, self._products = self._products, objective.hessian_evaluations
        if self._products > count or objective.is_linear:
            return iterate.hessian
        is_plain = [type(factor) is FlatFrame for factor in frame.factors]
        scaled = with_own_lengths(iterate)

        def divided(vector: Vector) -> Vector:
            rows = zip(is_plain, scaled.frame.factors, frame.split(vector), strict=True)
            return frame.join([factor.coordinates(v) if p else v for p, factor, v in rows])

        return lambda vector: divided(scaled.hessian(divided(vector)))

    def _other_directions(self, iterate: Iterate) -> Iterator[tuple[int, Vector]]:
        """Vectors that span the faces on which the other factors lie."""
        rng, room = fixed_rng("basis"), _OTHER_UNKNOWNS
        for index, (part, factor, slope) in enumerate(
            self._region.each(iterate.frame, iterate.gradient)
        ):
            # A set that cannot name its faces would be led through them. It only takes its turn.
            is_known = part.boundary or part.is_free or (part.cones and not part.cones.inward)
            if is_known and not part.models and factor.manifold.dim <= room:
                room -= factor.manifold.dim
                face = part.boundary and part.boundary.face(factor, slope)
                for _ in range(int(factor.manifold.dim)):
                    vector = factor.random_vector(rng)
                    along = face.restrict(vector) if face else vector
                    if factor.norm(along) > 1e-6 * factor.norm(vector):
                        yield index, along

    def _face_curvature(self, iterate: Iterate, index: int, vector: Vector) -> Vector:
        """What following a curved face adds to a Hessian product."""
        part, frame = self._region.parts[index], iterate.frame.factors[index]
        gradient, t = iterate.gradient[index], _NUDGE * (frame.unit or 1.0) / frame.norm(vector)
        if part.boundary and (face := part.boundary.face(frame, gradient)):
            end = frame_at(frame.manifold, part.restore(frame.line(vector)(t)), frame)
            if there := part.boundary.face(end, carried := end.pull_back(frame, gradient)):
                return (frame.pull_back(end, there.restrict(carried)) - face.restrict(gradient)) / t
        return 0 * vector

    def _alone(self, iterate: Iterate, index: int, vector: Vector) -> Vector:
        return self._region.alone(iterate.frame, iterate.gradient, index, vector)


def _inverse_where_positive(matrix: Array) -> Array:
    roots = np.sqrt(np.abs(matrix.diagonal()))
    roots[roots == 0] = 1
    values, vectors = np.linalg.eigh(matrix / roots / roots[:, None])
    kept = values > _FLAT * np.abs(values).max()
    vectors = vectors[:, kept] / roots[:, None]
    return vectors / values[kept] @ vectors.T
