"""The constraints' Jacobian, known only by its products: its scales, and moves onto the rows."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from ...geometry.frame import Frame, Vector, fixed_rng
from ...geometry.manifolds import with_lengths
from ...geometry.matrices import Array
from ...geometry.scaling import ruiz
from ...oracles.region import Region
from ...problems.lagrangian import ROUNDING, Product, Site

#: Random moves that measure the rows; and the tolerance and the most rounds of Ruiz's scaling of
#: the Hessian.
_PROBES, _BALANCED, _BALANCINGS = 6, 10.0, 12
#: The most Gauss-Newton steps; the most products in each, and the accuracy that they seek.
_STEPS, _PRODUCTS, _ACCURACY = 30, 200, 1e-10
#: A start may be an answer if multipliers can cut its squared gradient to this share.
_BALANCE = 1e-6


class Rows:
    """A move of one unit bends the Lagrangian by about 1, and changes each row by its scale.

    Attributes:
        gain: About what a Newton step would gain with no constraint; with no curvature, a guess.
    """

    def __init__(self, site: Site, weights: Array, region: Region, gain: float = 0.0) -> None:
        self._region, self._lagrangian, frame = region, site.lagrangian, site.frame
        product = site.lagrangian.products(frame, weights)
        gradient = site.lagrangian.gradient(frame, site.lagrangian.cost_alone)
        slopes = _sizes(frame, [gradient])
        units = _balancing_units(frame, product, slopes)
        self.gain = frame.norm(_scaled(frame, gradient, units)) ** 2 or gain
        if not self.gain:  # the cost is linear, so go as far as the nearer rows
            self._units = [1 / _or(slope, np.inf) for slope in slopes]
            ways = np.abs(site.values / self.slopes(frame, product))
            ways = ways[1:][(np.abs(site.values) > 1e3 * site.rounding)[1:]]
            ways = ways[ways < np.inf]
            self.gain = frame.manifold.dim * float(np.quantile(ways, 0.25)) if ways.size else 1.0
        # Where there is no curvature, the cost's slope gives the unit. With neither, the rows do.
        share = (self.gain / frame.manifold.dim) ** 0.5
        self._units = [_or(u, share / _or(s, np.inf)) for u, s in zip(units, slopes, strict=True)]
        if not all(map(np.all, self._units)):
            self._complete_units(site, product)
        scales = self.slopes(frame, product)
        # The slopes of a row that the manifold implies are only rounding, and it gets no pull.
        pairs = zip(frame.factors, self._units, strict=True)
        turn = max((unit for factor, unit in pairs if not factor.has_units), default=0)
        is_implied = site.is_met & (scales < turn * site.rounding)
        others = np.where(is_implied, site.rounding / ROUNDING**1.5, np.abs(site.values))
        self.scales = _or(_or(scales * ~is_implied, others / self.gain**0.5), 1.0)
        self.blur = site.blur = ROUNDING**2 * self.gain**0.5 * scales

    def slopes(self, frame: Frame, product: Product) -> Array:
        """What a move of one unit changes each row by, there."""
        draws = _probes(frame, self._units, _PROBES)
        return np.sqrt(np.mean([product(draw)[1] ** 2 for draw in draws], axis=0))

    def scaled(self, frame: Frame) -> Frame:
        """The frame in which the Lagrangian bends alike in every entry."""
        share = (self.gain / frame.manifold.dim) ** 0.5
        return with_lengths(frame, [share * unit for unit in self._units])

    def distance(self, values: Array) -> float:
        return float(np.abs(values / self.scales).max())

    def balancing(self, site: Site, gradient: Vector) -> Array | None:
        """The Lagrangian's weights, if the rows that a site is on balance the cost's gradient."""
        lagrangian, frame, weights = self._lagrangian, site.frame, self._lagrangian.cost_alone
        product = lagrangian.products(frame, weights)
        held, sizes = np.abs(site.values) <= site.rounding, [np.inf]
        for _ in range(_STEPS):  # the face of the oracle's set changes with the weights
            move = self._move(frame, gradient, gradient)
            sizes.append(frame.inner(gradient, move))
            if sizes[-1] <= _BALANCE * sizes[1]:
                return weights
            if not sizes[-1] < sizes[-2] / 2:
                break
            weights = weights - self._solve(frame, gradient, held, product(move)[1])
            weights = np.where(lagrangian.is_equality, weights, np.maximum(weights, 0))
            gradient = lagrangian.gradient(frame, weights)
        return None

    def restored(self, site: Site, gradient: Vector, held: Array) -> Site | None:
        """A point nearby that is on the held rows and meets all, by Gauss-Newton steps."""
        best, held, pressure = None, np.append(False, held[1:]), gradient
        for _ in range(_STEPS):
            held, best = held | ~site.is_met, site if site.is_feasible else best
            misses = site.values * (held & (np.abs(site.values) > site.rounding / 4))
            if (np.abs(misses) <= site.rounding).all():
                break
            frame, pulls = site.frame, self._solve(site.frame, pressure, held, -misses)
            move = self._move(frame, pressure, self._lagrangian.gradient(frame, pulls))
            end = site.moved(self._region.restore(frame.retraction(move)(1.0)))
            if end and self.distance(held * end.values) < 0.9 * self.distance(held * site.values):
                site, end.blur = end, self.blur
            elif pressure is gradient and self._region.face(frame, gradient):
                pressure = 0.0 * gradient  # the face leaves no way, so project on the set instead
            else:
                return next((each for each in (end, site) if each and each.is_feasible), best)
        return site if site.is_feasible else best

    def _move(self, frame: Frame, gradient: Vector, pull: Vector) -> Vector:
        """What a pull does in these units, within the face that the gradient presses against."""
        face = self._region.face(frame, gradient)
        within = face.restrict if face else lambda vector: vector
        return within(_scaled(frame, within(pull), [unit**2 for unit in self._units]))

    def _solve(self, frame: Frame, gradient: Vector, held: Array, wanted: Array) -> Array:
        """The pulls on the held rows whose move changes them as wanted."""
        lagrangian = self._lagrangian
        product = lagrangian.products(frame, lagrangian.cost_alone)
        shares = held * (1 - lagrangian.cost_alone) / self.scales

        def change(pulls: Array) -> Array:
            pull = lagrangian.gradient(frame, shares * pulls)
            return shares * product(self._move(frame, gradient, pull))[1]

        size = np.abs(shares * wanted).max() or 1.0
        operator = scipy.sparse.linalg.LinearOperator((len(held),) * 2, change, dtype=float)
        found, _ = scipy.sparse.linalg.minres(
            operator, shares * wanted / size, rtol=_ACCURACY, maxiter=_PRODUCTS
        )
        return shares * found * size

    def _complete_units(self, site: Site, product: Product) -> None:
        frame = site.frame
        scales = _or(self.slopes(frame, product), np.abs(site.values) / self.gain**0.5)[1:]
        pulls = fixed_rng("pulls").standard_normal((_PROBES, len(scales))) / _or(scales, np.inf)
        sizes = _sizes(frame, [self._lagrangian.gradient(frame, np.append(0, w)) for w in pulls])
        self._units = [_or(u, 1 / _or(s, 1.0)) for u, s in zip(self._units, sizes, strict=True)]


def _balancing_units(frame: Frame, product: Product, slopes: list[Any]) -> list[Any]:
    """Ruiz's scaling; 0 for no curvature. On a curved factor, a slope turns within a radian."""
    turns = [0 if f.has_units else slope for f, slope in zip(frame.factors, slopes, strict=True)]
    ends = np.cumsum([np.size(slope) for slope in slopes])

    def split(flat: Array) -> list[Any]:
        pairs = zip(np.split(flat, ends[:-1]), slopes, strict=True)
        return [_or(part.reshape(np.shape(slope)), 0.0) for part, slope in pairs]

    def row_sizes(flat: Array) -> Array:
        units = split(flat)
        images = _sizes(frame, [product(v)[0] for v in _probes(frame, units, 2)])
        rows = zip(units, images, turns, strict=True)
        return np.concatenate([np.ravel(u * (image + turn * u)) for u, image, turn in rows])

    return split(np.multiply(*ruiz(row_sizes, np.ones(ends[-1]), _BALANCINGS, _BALANCED)))


def _probes(frame: Frame, units: list[Any], count: int) -> list[Vector]:
    """Random moves. In a flat factor no entry is small, which would make its row seem so."""
    rng = fixed_rng("probes")

    def draw(factor: Frame) -> Vector:
        vector = factor.random_vector(rng)
        return (vector + 2 * np.sign(vector)) / 3 if factor.has_units else vector

    return [_scaled(frame, list(map(draw, frame.factors)), units, True) for _ in range(count)]


def _scaled(frame: Frame, vector: Vector, units: list[Any], is_split: bool = False) -> Vector:
    parts = vector if is_split else frame.split(vector)
    return frame.join([part * unit for part, unit in zip(parts, units, strict=True)])


def _sizes(frame: Frame, vectors: list[Vector]) -> list[Any]:
    """Root mean squares: of each entry of a flat factor, and over the whole of any other."""

    def square(factor: Frame, part: Vector) -> Any:
        return abs(part) ** 2 if factor.has_units else factor.norm(part) ** 2 / factor.manifold.dim

    rows = zip(frame.factors, *map(frame.split, vectors), strict=True)
    return [np.sqrt(np.mean([square(f, part) for part in parts], axis=0)) for f, *parts in rows]


def _or(values: Any, other: Any) -> Any:
    found = np.where(values > 0, values, other)
    return found if found.ndim else float(found)
