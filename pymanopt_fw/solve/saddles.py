"""A last look before a run converges: is the point a saddle, or high on a flat valley's side?

The gap sees only slopes, at the scale of the stiffest direction. So a few Lanczos steps find the
Hessian's extremes among the directions that no constraint holds, and the cost itself judges them.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ..geometry.frame import Curve, Frame, Vector, fixed_rng, gaussian_like
from ..geometry.matrices import Array, diagonal, gram, inner, norm, outer
from ..geometry.positive import PositiveFrame
from ..oracles.region import Region
from ..oracles.set import Face
from ..problems.iterates import Iterate, Move, Step
from ..problems.scale import curvatures

#: The most Lanczos steps after a user's start, whose symmetry may have held the run on a ridge, and
#: after ours.
_THOROUGH, _BRIEF = 10, 5
#: Lanczos stops once any direction of negative curvature must have less than this share of the
#: usual 1/√dim overlap with its random start.
_HIDDEN = 0.1
#: Curvatures below this share of the largest are rounding.
_FLAT = 1e-14
#: In a curved valley, a gradient g blurs the curvature along the floor by up to this times ‖g‖ /
#: unit.
_BLUR = 10.0
#: A Newton step that moves the point by less shows nothing wrong with it.
_SHORT = 1e-5
#: From this order of matrix, the search costs more than the gradient that may show it needless.
_LARGE = 30
#: A secant that is so near to a multiple of its step is one.
_ISOTROPIC = 1e-10


def saddle_step(
    region: Region, iterate: Iterate, is_thorough: bool, least_gain: float
) -> Step | None:
    """A step that gains ``least_gain`` more than rounding could, if one is found."""
    frame, products = iterate.frame, _THOROUGH if is_thorough else _BRIEF
    if (iterate.objective.is_linear and not is_thorough) or _is_a_distance(region, iterate):
        return None
    face = region.face(frame, iterate.gradient) or Face(lambda vector: vector)
    if iterate.objective.is_linear:
        # So it has been along the run's own path, which a symmetry may have kept to a plane.
        aside = region.restore(frame.line(0.1 * face.restrict(_random_move(frame)))(1.0))
        other = Iterate.trial(iterate.objective, aside, frame)
        if not (other and other.is_sound()) or iterate.objective.is_linear:
            return None
    noise = 1e-14 * abs(iterate.cost) + 100 * iterate.noise + least_gain
    for direction, slope, bend in _suspects(iterate, face, products):
        move = Move("newton", iterate, direction, _kept(region, frame.line(direction)))
        # Where the cost is near zero, lengths are so short that the gain of one may be rounding.
        clear = (100 * noise / -bend) ** 0.5 if bend < 0 and frame.has_units else 0.0
        for t in np.unique([np.clip(clear, 1, 1e8), 1, 0.3, 0.1, 1e-2, 1e-3, 1e-4])[::-1].tolist():
            promise = t * slope + t * t * bend / 2
            if promise < -noise and move.change(t) < min(promise / 4, -noise):
                step = move.step(t)
                if step and region.contains(step.end.point):
                    return step
    return None


def _is_a_distance(region: Region, iterate: Iterate) -> bool:
    """Whether the cost is c‖X - T‖² for c > 0, as one secant in a random direction shows."""
    point, objective = iterate.point, iterate.objective
    if not (region.parts[0].factor and isinstance(iterate.frame, PositiveFrame)):
        return False
    units = np.sqrt(diagonal(point))
    step = gram((units * gaussian_like(point[..., 0], fixed_rng("probe")))[..., None]) / 10
    with suppress(ArithmeticError, ValueError):
        if objective.is_euclidean and point.shape[-1] >= _LARGE:
            ratios = (objective.given_gradient(point + step) - iterate.given) / outer(units)
            step = step / outer(units)
            c = inner(ratios, step) / inner(step, step)
            return c > 0 and norm(ratios - c * step) < _ISOTROPIC * c * norm(step)
    return False


def _suspects(iterate: Iterate, face: Face, products: int) -> Iterator[tuple[Vector, float, float]]:
    """Directions, with the cost's first and second derivative along each."""
    frame, restrict = iterate.frame, face.restrict
    gradient = restrict(iterate.gradient if face.push is None else iterate.gradient + face.push)
    start = restrict(_random_move(frame))
    scales = _scales(iterate)

    def scaled(vector: Vector) -> Vector:
        return frame.join([s * part for s, part in zip(scales, frame.split(vector), strict=True)])

    downhill = scaled(gradient)
    if size := frame.norm(downhill):
        # What is left of the gradient may be rounding, and then it is not along the face.
        share = math.copysign(frame.norm(start) / size, frame.inner(start, downhill))
        start = start + restrict(downhill * share)
    basis, matrix = _lanczos(
        iterate, lambda v: scaled(restrict(iterate.hessian(scaled(v)))), start, products
    )
    if not basis:
        return
    values, vectors = np.linalg.eigh(matrix)
    slopes = vectors.T @ [frame.inner(downhill, vector) for vector in basis]

    def mixture(shares: Array) -> Vector:
        terms = [share * v for share, v in zip((vectors @ shares).tolist(), basis, strict=True)]
        return scaled(sum(terms[1:], terms[0]))

    flat = _FLAT * np.abs(values).max()
    # Off the floor of a curved valley, what is left of the gradient blurs the curvature along it.
    if values[0] < flat + _BLUR * size * max(scales) / frame.trial_length:
        direction = mixture(np.eye(len(values))[0])
        length = 2 * max(
            f.norm(v) / f.trial_length
            for f, v in zip(frame.factors, frame.split(direction), strict=True)
        )
        bend = values[0] / length / length if length and values[0] < -flat else 0.0
        for sign in () if not length else (-1, 1) if slopes[0] > 0 else (1, -1):
            yield direction * (sign / length), float(sign * slopes[0] / length), float(bend)
    shares = np.where(values > flat, -slopes / np.maximum(values, flat or 1.0), 0)
    direction = mixture(shares)
    if (length := frame.relative_length(direction)) > _SHORT:
        shares, direction = shares / max(length, 1), direction * (1 / max(length, 1))
        yield direction, slopes @ shares, values @ shares**2


def _random_move(frame: Frame) -> Vector:
    vector = frame.random_vector(fixed_rng("probe"))
    return vector * (1 / max(frame.relative_length(vector), 1.0))


def _scales(iterate: Iterate) -> list[float]:
    """What gives each factor of a product a like curvature."""
    factors = iterate.frame.factors
    if len(factors) == 1:
        return [1.0]
    pairs = zip(factors, curvatures(iterate, [None] * len(factors)).tolist(), strict=True)
    return [bend and factor.trial_length / bend**0.5 for factor, bend in pairs]


def _lanczos(
    iterate: Iterate, operator: Callable[[Vector], Vector], vector: Vector, products: int
) -> tuple[list[Vector], Array]:
    """An orthonormal basis of a Krylov space, and the operator's matrix in it."""
    frame = iterate.frame
    basis: list[Vector] = []
    matrix, length = np.zeros((products, products)), frame.norm(vector)
    while length > 1e-15 * np.abs(matrix).max() and len(basis) < products:
        basis.append(vector * (1 / length))
        vector, count = operator(basis[-1]), len(basis)
        for _ in range(2):
            for i, each in enumerate(basis):
                share = frame.inner(each, vector)
                vector = vector - share * each
                matrix[count - 1, i] += share
        length, values = frame.norm(vector), np.linalg.eigvalsh(matrix[:count, :count])
        # This bounds the start's component along any direction whose curvature is not positive.
        unit = np.abs(values).max() or 1.0
        weight = np.prod(np.append(np.diagonal(matrix, -1)[: count - 1], length) / unit)
        dim, hidden = frame.manifold.dim, _HIDDEN * np.prod(values / unit)
        if count >= dim or (dim > products and values[0] > 0 and weight * dim**0.5 < hidden):
            break
    return basis, matrix[: len(basis), : len(basis)]


def _kept(region: Region, curve: Curve) -> Curve:
    return lambda t: region.restore(curve(t))
