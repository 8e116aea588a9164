"""A small problem near a site, as dense matrices in units that its derivatives give."""

import numpy as np

from ...geometry.frame import ArrayFrame, EmbeddedFrame, Frame, Vector, fixed_rng
from ...geometry.matrices import Array
from ...geometry.scaling import fitted_units
from ...oracles.region import Region
from ...problems.lagrangian import ROUNDING, Site
from .quadratic import Quadratic

#: Vectors, stacked in one array if their coordinates are orthonormal.
Basis = Array | list[Vector]
#: For units, a derivative counts as at least this share of what it was a step ago. A slope that an
#: exact step has just removed would otherwise shrink them all.
_MEMORY = 0.1


class Chart:
    """An orthonormal basis. Where a factor's entries may have their own units, it follows them."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._bases = frame, [_basis(factor) for factor in frame.factors]
        self.counts = [len(basis) for basis in self._bases]
        self._ends = np.cumsum([0, *self.counts])
        self.size = int(self._ends[-1])
        #: Which coordinates belong to curved factors, whose metric has no unit.
        self.is_curved = np.repeat([not f.has_units for f in frame.factors], self.counts)

    def sizes(self) -> Array:
        """Of the point's coordinates, which set their rounding. A curved one has the size 1."""
        pairs = zip(self._frame.factors, self._bases, strict=True)
        sizes = [_inners(f, b, f.point) if f.has_units else np.ones(len(b)) for f, b in pairs]
        return np.abs(np.concatenate(sizes))

    def pack(self, vector: Vector) -> Array:
        rows = zip(self._frame.factors, self._bases, self._frame.split(vector), strict=True)
        return np.concatenate([_inners(*row) for row in rows])

    def unpack(self, values: Array) -> Vector:
        rows = zip(self._bases, self._ends, self._ends[1:], strict=False)
        return self._frame.join([_mixture(basis, values[i:j]) for basis, i, j in rows])


def _basis(frame: Frame) -> Basis:
    point = frame.point
    if frame.has_chords:
        axes = np.eye(point.size).reshape(-1, *point.shape)
        if frame.manifold.dim == point.size and np.isrealobj(point):
            return axes
        axes = np.concatenate([axes, 1j * axes]) if np.iscomplexobj(point) else axes
        # An entry and its mirror image give the same vector.
        pairs = ((axis, frame.project(axis)) for axis in axes)
        kept = [v for axis, v in pairs if v.any() and np.abs(v).argmax() == np.abs(axis).argmax()]
        return np.array([vector / frame.norm(vector) for vector in kept])
    rng = fixed_rng("basis")
    draws = _listed(frame, [frame.random_vector(rng) for _ in range(int(frame.manifold.dim) + 2)])
    values, vectors = np.linalg.eigh([_inners(frame, draws, each) for each in draws])
    is_kept = values > 1e-10 * values[-1]
    mixtures = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T
    return _listed(frame, [_mixture(draws, shares) for shares in mixtures])


def _listed(frame: Frame, vectors: list[Vector]) -> Basis:
    return np.array(vectors) if isinstance(frame, ArrayFrame | EmbeddedFrame) else vectors


def _inners(frame: Frame, basis: Basis, vector: Vector) -> Array:
    if isinstance(basis, np.ndarray):
        return (basis.reshape(len(basis), -1) @ np.conj(vector).ravel()).real
    return np.array([frame.inner(each, vector) for each in basis])


def _mixture(basis: Basis, shares: Array) -> Vector:
    if isinstance(basis, np.ndarray):
        return (shares @ basis.reshape(len(basis), -1)).reshape(basis.shape[1:])
    terms = [share * each for share, each in zip(shares.tolist(), basis, strict=True)]
    return sum(terms[1:], terms[0])


class Model:
    """Its rows are the constraints', and then a box's limits.

    Attributes:
        rounding: That of each coordinate of the point.

    Raises:
        numpy.linalg.LinAlgError: If a derivative is not finite.
    """

    def __init__(self, site: Site, region: Region, weights: Array, last: "Model | None") -> None:
        self.site, self.weights, self._region = site, weights, region
        self._chart = chart = Chart(site.frame)
        self._jacobian, hessian = jacobian, _ = self._derivatives()
        self._sizes: Array = np.abs(np.vstack([jacobian, hessian]))
        if last:
            self._sizes = np.maximum(self._sizes, _MEMORY * last._sizes)
        slopes, rows, bends = np.split(self._sizes, [1, len(weights)])
        self._units, _, self.cost = units, _, cost = fitted_units(slopes[0], bends, rows)
        self._is_limit = np.isfinite(self._limits(site))
        sides = np.vstack([-np.eye(chart.size), np.eye(chart.size)])[self._is_limit]
        rows, gradient = np.vstack([jacobian[1:], sides]) * units, jacobian[0] * units / cost
        lengths = np.linalg.norm(rows, axis=1)
        self._scales = np.where(lengths > 0, lengths, 1)
        self.rounding = ROUNDING * chart.sizes() / units
        reach = max(ROUNDING * np.abs(gradient).max(), self.rounding.max())
        blurs = ROUNDING * reach * np.append(cost * np.linalg.norm(gradient), lengths)
        site.blur, count = blurs[: len(weights)], len(weights) - 1
        slack = np.append(
            site.rounding[1:], np.abs(rows[count:]) @ (self.rounding + ROUNDING * reach)
        )
        self.quadratic = Quadratic(
            gradient,
            hessian * np.outer(units, units) / cost,
            self.values(site),
            rows / self._scales[:, None],
            self.padded(site.lagrangian.is_equality),
            slack / self._scales,
        )

    def padded(self, entries: Array) -> Array:
        """The Lagrangian's entries as rows, with zeros for the limits."""
        return np.append(entries[1:], np.zeros(self._is_limit.sum(), entries.dtype))

    def values(self, site: Site) -> Array:
        return np.append(site.values[1:], self._limits(site)[self._is_limit]) / self._scales

    def weights_of(self, multipliers: Array) -> Array:
        return np.append(1.0, multipliers * self.cost / self._scales)[: len(self.weights)]

    def gradient(self, weights: Array) -> Array:
        """The Lagrangian's, in the frame."""
        return self._chart.unpack(weights @ self._jacobian)

    def at(self, move: Array) -> Site | None:
        curve = self.site.frame.retraction(self._chart.unpack(move * self._units))
        return self.site.moved(self._region.restore(curve(1.0)))

    def reach(self, move: Array) -> float:
        """The most that a move changes a curved coordinate."""
        return np.abs(move * self._units)[self._chart.is_curved].max(initial=0)

    def _derivatives(self) -> tuple[Array, Array]:
        site, chart = self.site, self._chart
        product = site.lagrangian.products(site.frame, self.weights)
        images, slopes = zip(*map(product, map(chart.unpack, np.eye(chart.size))), strict=True)
        hessian, jacobian = np.array(list(map(chart.pack, images))), np.array(slopes).T
        if not (np.isfinite(hessian).all() and np.isfinite(jacobian).all()):
            raise np.linalg.LinAlgError("A derivative is not finite.")
        # The slopes of a row that the manifold implies are only rounding.
        jacobian[(np.abs(jacobian) <= (site.rounding * site.is_met)[:, None]) & chart.is_curved] = 0
        return jacobian, (hessian + hessian.T) / 2

    def _limits(self, site: Site) -> Array:
        """How far each coordinate is below its lower limit, and then above its upper one."""
        sides, parts = [], self._region.parts
        for part, frame, size in zip(parts, site.frame.factors, self._chart.counts, strict=True):
            if part.is_free or not part.limits:
                sides.append(np.full((2, size), -np.inf))
            else:
                limits = np.array(part.limits)
                ways = limits - frame.point if frame.has_units else np.log(limits / frame.point)
                sides.append(ways.reshape(2, size) * [[1], [-1]])
        return np.hstack(sides).ravel()
