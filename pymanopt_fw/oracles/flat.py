"""A set with no inside. A run works on its face, where it has one."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ..geometry.embedding import Embedding
from ..geometry.frame import Point
from ..geometry.interval import Interval
from ..geometry.manifolds import POSITIVE, is_a
from ..geometry.matrices import (
    Array,
    adjoint,
    diagonal,
    diagonal_matrix,
    eigh,
    hermitian,
    is_positive_definite,
    outer,
    stacked,
)
from ..inputs import read_point
from ..problems.view import Faces
from .region import Region
from .set import Projection, Set

#: A point may be off the face by this share of its channels' sizes.
_OFF = 1e-9


class FlatSet(Set):
    """It can only test a point, and name the set that stands in for it."""

    def __init__(self, manifold: Manifold, inner: Set, face: Embedding) -> None:
        super().__init__(manifold)
        self._inner, self._face, self.reduced = inner, face, lambda: (inner, face)
        self.projection = Projection(self.vertex)

    def vertex(self, *arguments: Any) -> NoReturn:
        raise ValueError(
            "The set is flat: it lies on a face of the cone, and has no inside. Only "
            "FrankWolfe.run and the oracle's violation serve such a set. Use those, or relax a "
            "constraint."
        )

    start = vertex

    def violation(self, point: Array) -> str | None:
        return off_face(self._face, point) or self._inner.violation(
            _inside(self._inner, self._face.small(point))
        )


def _inside(inner: Set, point: Array) -> Array:
    """An exact answer may be singular on the face too. A hair towards the middle, it is not."""
    if is_positive_definite(point) or not is_a(inner.manifold, *POSITIVE):
        return point
    return point + _OFF * (inner.start() - point)


def face_of(
    interval: Interval, flat: tuple[str, Array, Array] | None
) -> tuple[Embedding, Interval]:
    """The face that a search has found, or else the interval's own; and the bounds on its Y."""
    bounds = [bound for bound in (interval.lower, interval.upper) if bound is not None]
    if any((bound != stacked(bound)[0]).any() for bound in bounds):
        raise ValueError(
            "The set has no inside, and its copies differ in lower or upper. Give all copies the "
            "same bounds, or make each a factor of a Product."
        )
    lower: Any = None if interval.lower is None else stacked(interval.lower)[0]
    upper: Any = None if interval.upper is None else stacked(interval.upper)[0]
    width = upper if lower is None or upper is None else upper - lower
    if flat is None:
        units = np.sqrt(diagonal(upper))
        units = np.where(units > 0, units, units.max() or 1.0)
        axes = eigh(width / outer(units))[1][:, ~interval.wide.reshape(-1, len(width))[0]]
        side, normals = "lower", axes / units[:, None]
    else:
        side, normals, units = flat
        if width is not None:  # the part of it that lies on the face: a Schur complement
            image = width @ normals
            width = hermitian(
                width - image @ np.linalg.solve(adjoint(normals) @ image, adjoint(image))
            )
    if normals.shape[1] == len(normals):
        raise ValueError(
            "The constraints leave only one matrix, on a bound, so there is nothing to optimise. "
            "Relax or drop a constraint."
        )
    face = Embedding.across(normals, units)
    least, most = (None if each is None else face.small(each) for each in (lower, width))
    base = upper - face.move(face.small(width)) if side == "upper" else face.base
    if least is not None:  # Y keeps a lower bound, so that it is singular only if X is
        base, most = (
            (base if side == "upper" else lower) - face.move(least),
            most if most is None else most + least,
        )
    face = face._replace(base=base, nullity=normals.shape[1] * (side == "lower" and lower is None))
    copies = (*bounds[0].shape[:-2], 1, 1) if bounds else ()
    return face, Interval(
        *(None if each is None else np.tile(each, copies) for each in (least, most))
    )


def off_face(face: Embedding, point: Array) -> str | None:
    units = np.sqrt(np.abs(diagonal(point)))
    units = np.where(units > 0, units, units.max())
    is_off = (np.abs(face.point(face.small(point)) - point) > _OFF * outer(units)).any()
    return "it is off the face of the cone that holds the whole set" if is_off else None


def on_faces(
    region: Region, point: Point | None, cost: Callable[[Point], Any]
) -> tuple[Region, Point | None, Faces | None]:
    """The region and the start that a run works with, and its view of the user's manifold."""
    found = [part.reduced and part.reduced() for part in region.parts]
    if not any(found):
        return region, point, None
    parts = [each[0] if each else part for each, part in zip(found, region.parts, strict=True)]
    manifold = Product([part.manifold for part in parts]) if region.is_split else parts[0].manifold
    reduced = Region(manifold, parts)
    view = Faces(manifold, [each[1] if each else None for each in found])
    if point is not None:
        point = read_point(point, region.manifold, "initial_point", definite=False)
        for face, own in zip(view.faces, region.split(point), strict=True):
            if face and (cause := off_face(face, own)):
                raise ValueError(
                    f"initial_point is not feasible: {cause}. Give a point in the set, or give "
                    "none."
                )
        rows = zip(view.faces, parts, reduced.split(view.ours(point)), strict=True)
        point = reduced.join([_inside(part, own) if face else own for face, part, own in rows])
    _check_finite(cost, region, view, view.theirs(reduced.start()))
    return reduced, point, view


def _check_finite(cost: Callable[[Point], Any], region: Region, view: Faces, point: Point) -> None:
    """On a singular matrix, log det or an inverse gives rounding, which would pass for a cost."""
    if not any(
        face and face.nullity and is_a(part.manifold, *POSITIVE)
        for face, part in zip(view.faces, region.parts, strict=True)
    ):
        return

    def lifted(x: Any, share: float) -> Any:
        sizes = diagonal(x)
        return x + share * diagonal_matrix(np.where(sizes > 0, sizes, sizes.max()))

    pairs = list(zip(view.faces, region.split(point), strict=True))
    near, close, far = (
        np.real(cost(region.join([lifted(x, share) if face else x for face, x in pairs])))
        for share in (1e-13, 1e-9, 0.1)
    )
    if abs(near - close) > abs(close - far) / 20 + 1e-9 * abs(close):
        raise ValueError(
            "The oracle's set holds only singular matrices, and the cost is not finite at those. "
            "Relax a constraint, or write the cost without a determinant or an inverse."
        )
