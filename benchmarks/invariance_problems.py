"""Problems of known answer for invariance.py, each of which can be posed in another form.

A set's problem is a convex h that is least at a chosen point of the boundary, plus a linear cost
that presses on just the constraints that this point touches. Its least cost is 1.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
from common import conditioned
from pymanopt import manifolds
from scipy.spatial.transform import Rotation

import pymanopt_fw as fw

IDLE = 1e10


@dataclass(frozen=True)
class Form:
    """How a problem is posed again. The first three are the most powers of ten."""

    origin: float = 0
    units: float = 0
    scales: float = 0
    constant: float = 0
    is_idle: bool = False
    is_restart: bool = False

    def shift(self, rng: np.random.Generator, size: int | None = None) -> Any:
        signs = rng.choice([-1.0, 1.0], size)
        return signs * 10 ** rng.uniform(self.origin - 2, self.origin, size) * bool(self.origin)

    def unit(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return 10 ** rng.uniform(-self.units, self.units, size)

    def scale(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return 10 ** rng.uniform(-self.scales, self.scales, size)

    def closed(self, limits: Any) -> Any:
        """With an idle limit in place of each that is missing."""
        return np.clip(limits, -IDLE, IDLE) if self.is_idle else limits


@dataclass(frozen=True)
class Posed:
    """``cost`` and ``violation`` are of the first form's point, which ``original`` gives."""

    manifold: Any
    oracle: Any
    cost: Callable
    original: Callable = lambda *x: x
    violation: Callable = lambda *x: 0.0
    penalty: Callable = lambda *x: 0.0
    is_convex: bool = True
    options: dict = field(default_factory=dict)


def bowl(rng: np.random.Generator, best: np.ndarray, push: np.ndarray) -> Callable:
    """Coupled squares, or a cost that is linear far away; and the linear cost."""
    mixing, is_robust = conditioned(best.size, 10 ** rng.uniform(0, 2), rng), rng.random() < 0.5

    def cost(x: Any) -> Any:
        errors = 3 * mixing @ anp.ravel(x - best)
        h = anp.sum(anp.sqrt(1 + errors**2) - 1) if is_robust else anp.sum(errors**2)
        return 1 + h + anp.sum(push * (x - best))

    return cost


def _box(rng: np.random.Generator, n: int, is_open: bool) -> tuple:
    best, side = rng.normal(size=n), rng.integers(-1, 2, n)
    rooms = np.where(is_open & (rng.random((2, n)) < 0.7), np.inf, rng.uniform(0.2, 2, (2, n)))
    lower, upper = best - np.where(side < 0, 0, rooms[0]), best + np.where(side > 0, 0, rooms[1])
    return lower, upper, bowl(rng, best, -side * rng.uniform(0.1, 2, n))


def box(rng: np.random.Generator, form: Form, n: int = 0, is_open: bool = False) -> Posed:
    lower, upper, cost = _box(rng, n := n or int(rng.integers(1, 7)), is_open)
    shift, units = form.shift(rng, n), form.unit(rng, n)
    return Posed(
        manifolds.Euclidean(n),
        fw.BoxOracle(*((form.closed(side) + shift) * units for side in (lower, upper))),
        cost,
        lambda x: (x / units - shift,),
        lambda x: np.maximum(lower - x, x - upper).max(),
    )


def positive_box(rng: np.random.Generator, form: Form) -> Posed:
    lower, upper, cost = _box(rng, n := int(rng.integers(1, 7)), True)
    lower, shift, units = np.maximum(lower, -9), 10 + abs(form.shift(rng, n)), form.unit(rng, n)
    oracle = fw.BoxOracle(*([(form.closed(side) + shift) * units] for side in (lower, upper)))
    return Posed(manifolds.Positive(1, n), oracle, cost, lambda x: (x[0] / units - shift,))


def ball(rng: np.random.Generator, form: Form) -> Posed:
    centre, outward = rng.normal(size=(2, n := int(rng.integers(2, 7))))
    is_inside, radius = rng.random() < 0.3, np.linalg.norm(outward)
    cost = bowl(rng, centre + outward * (1 - is_inside / 2), -outward * (not is_inside))
    shift, unit = form.shift(rng, n), form.unit(rng)
    radius = IDLE if is_inside and form.is_idle else radius
    return Posed(
        manifolds.Euclidean(n),
        fw.BallOracle((centre + shift) * unit, radius * unit),
        cost,
        lambda x: (x / unit - shift,),
        lambda x: np.linalg.norm(x - centre) - radius,
    )


def _spectrum(rng: np.random.Generator, is_open: bool) -> tuple:
    """A matrix whose eigenvalues are in [1, 3], and a push on those at the limits."""
    n = int(rng.integers(2, 6))
    values, axes = np.clip(rng.uniform(0, 4, n), 1, 3), np.linalg.qr(rng.normal(size=(n, n))).Q
    pushes = (1.0 * (values == 1) - (values == 3) * (not is_open)) * rng.uniform(0.1, 2, n)
    return n, (axes * values) @ axes.T, (axes * pushes) @ axes.T


def matrices(rng: np.random.Generator, form: Form, kind: str, is_open: bool = False) -> Posed:
    n, best, push = _spectrum(rng, is_open)
    rows = rng.normal(size=(0 if kind == "interval" else 2, n, n))
    rows, eye = rows + rows.mT, np.eye(n)
    cost = bowl(rng, best, push - np.tensordot(rng.uniform(0.1, 1, len(rows)), rows, 1))
    shift, units, scales = abs(form.shift(rng)) * eye, form.unit(rng, n), form.scale(rng, len(rows))
    units, high = np.sqrt(np.outer(units, units)), form.closed(np.inf if is_open else 3)
    lower, upper = (eye + shift) * units, (high * eye + shift) * units if high < np.inf else None
    values = np.sum(rows * (best + shift), axis=(1, 2)) * scales
    posed = rows / units * scales[:, None, None]

    def stated(x: Any) -> list:
        sides = [cp.sum(cp.multiply(a, x)) for a in posed]
        return [x >> lower, sides[0] == values[0], sides[1] <= values[1]] + (
            [] if upper is None else [x << upper]
        )

    def violation(x: np.ndarray) -> float:
        misses, ends = np.sum(rows * (x - best), axis=(1, 2)), np.linalg.eigvalsh(x)
        return max([1 - ends[0], ends[-1] - high, *misses, *-misses[:1]])

    oracle = {
        "interval": lambda: fw.IntervalOracle(lower, upper),
        "rows": lambda: fw.SpectrahedronOracle(
            lower, upper, linear=(posed, [values[0], None], values)
        ),
        "cvxpy": lambda: fw.CvxpyOracle(stated),
    }[kind]()
    manifold = manifolds.SymmetricPositiveDefinite(n)
    return Posed(manifold, oracle, cost, lambda x: (x / units - shift,), violation)


def condition(rng: np.random.Generator, form: Form) -> Posed:
    axes = np.linalg.qr(rng.normal(size=(3, 3))).Q
    cost = bowl(rng, (axes * [1, 2, 4]) @ axes.T, (axes * [1, 0, -1 / 4]) @ axes.T)
    unit = form.unit(rng)
    oracle = fw.ConditionOracle(4, None, form.closed(np.inf) * unit)
    return Posed(manifolds.SymmetricPositiveDefinite(3), oracle, cost, lambda x: (x / unit,))


def matrix_ball(rng: np.random.Generator, form: Form) -> Posed:
    logs, axes = rng.normal(0, 0.5, 3), np.linalg.qr(rng.normal(size=(3, 3))).Q
    sample = (axes * np.exp(-logs) * (1 - 0.3 * logs)) @ axes.T
    least, units = np.sum(1 - 1.3 * logs), form.unit(rng, 3)
    return Posed(
        manifolds.SymmetricPositiveDefinite(3),
        fw.BallOracle(np.diag(units), np.linalg.norm(logs)),
        lambda x: 1 + anp.sum(sample * x) - anp.linalg.slogdet(x)[1] - least,
        lambda x: (x / np.sqrt(np.outer(units, units)),),
        is_convex=(0.3 * logs < 1).all(),
    )


def rotations(rng: np.random.Generator, form: Form, has_ball: bool = False) -> Posed:
    axis = rng.normal(size=3)
    aim = Rotation.from_rotvec(axis / np.linalg.norm(axis)).as_matrix()
    least = 4 * (1 - np.cos(0.6)) * has_ball
    return Posed(
        manifolds.SpecialOrthogonalGroup(3),
        fw.BallOracle(np.eye(3), 0.4 * 2**0.5) if has_ball else fw.RotationOracle(),
        lambda x: 1 + anp.sum((x - aim) ** 2) - least,
        is_convex=False,
    )


def orthant(rng: np.random.Generator, form: Form) -> Posed:
    aim = np.append(rng.normal(size=4), 1)
    least = -np.linalg.norm(np.maximum(aim, 0))
    return Posed(manifolds.Sphere(5), fw.NonNegativeOracle(), lambda x: 1 - aim @ x - least)


def product(rng: np.random.Generator, form: Form) -> Posed:
    (n, best, push), aim = _spectrum(rng, False), rng.normal(size=3)
    cost = bowl(rng, np.append(aim, best), np.append(0 * aim, push))
    shift, units, unit = form.shift(rng, 3), form.unit(rng, 3), form.unit(rng)
    return Posed(
        manifolds.Product([manifolds.Euclidean(3), manifolds.SymmetricPositiveDefinite(n)]),
        fw.ProductOracle([None, fw.IntervalOracle(unit, 3 * unit)]),
        lambda v, x: cost(anp.concatenate([v, anp.ravel(x)])),
        lambda v, x: (v / units - shift, x / unit),
    )


def simplex(rng: np.random.Generator, form: Form) -> Posed:
    """A user's own oracle, so plain steps. The answer is at a corner or well inside."""
    corners, is_inside = np.eye(4, 3), rng.random() < 0.5
    cost = bowl(rng, np.full(3, 0.25 * is_inside), rng.uniform(0.1, 1, 3) * (not is_inside))
    shift, units = form.shift(rng, 3), form.unit(rng, 3)
    corners = (corners + shift) * units

    def oracle(manifold: Any, point: np.ndarray, gradient: np.ndarray) -> fw.Vertex:
        gaps = (point - corners) @ gradient
        return fw.Vertex(corners[gaps.argmax()], gap_bound=max(gaps.max(), 0))

    return Posed(manifolds.Euclidean(3), oracle, cost, lambda x: (x / units - shift,))


def conic(rng: np.random.Generator, form: Form, kind: str) -> Posed:
    best, rows = rng.normal(size=(n := int(rng.integers(3, 7)))), rng.normal(size=(4, n))
    root, weight = conditioned(n, 10, rng), 0.5 * (kind == "lasso")
    best[0] *= kind != "lasso"
    rooms, centre = np.array([0, 0, 0.5, 1]), best - rows[0]
    radius = np.linalg.norm(root @ rows[0])
    pushes = {
        "polytope": rng.uniform(0.1, 1, 2) @ rows[:2],
        "ellipsoid": root @ root @ rows[0],
        "lasso": weight * np.append(0.3, np.sign(best[1:])),
    }
    cost = bowl(rng, best, -pushes[kind])
    shift, units, scales = form.shift(rng, n), form.unit(rng, n), form.scale(rng, 4)

    def stated(x: Any) -> list:
        y = cp.multiply(x, 1 / units) - shift
        sides = cp.multiply(scales, rows @ (y - best) - rooms)
        ellipsoid = scales[0] * cp.sum_squares(root @ (y - centre)) <= scales[0] * radius**2
        own = {"polytope": [sides[0] == 0, sides[1:] <= 0], "ellipsoid": [ellipsoid], "lasso": []}
        return own[kind] + [y <= IDLE] * form.is_idle

    def violation(x: np.ndarray) -> float:
        sides = rows @ (x - best) - rooms
        outside = np.linalg.norm(root @ (x - centre)) - radius
        return {"polytope": max(-sides[0], *sides), "ellipsoid": outside, "lasso": 0.0}[kind]

    def oracle(scale: float) -> fw.CvxpyOracle:
        def penalty(x: Any) -> Any:
            sizes = cp.norm1(cp.multiply(x, 1 / units) - shift) - np.abs(best).sum()
            return scale * weight * sizes

        return fw.CvxpyOracle(stated, penalty=penalty if weight else None)

    return Posed(
        manifolds.Euclidean(n),
        oracle(1.0),
        cost,
        lambda x: (x / units - shift,),
        violation,
        lambda x: weight * (np.abs(x).sum() - np.abs(best).sum()),
        options={"scaled_oracle": oracle},
    )


SETS: dict[str, Callable[[np.random.Generator, Form], Posed]] = {
    "box": box,
    "box, open": lambda *a: box(*a, is_open=True),
    "box, 60 entries": lambda *a: box(*a, n=60, is_open=True),
    "box on Positive": positive_box,
    "ball": ball,
    "interval": lambda *a: matrices(*a, "interval"),
    "interval, open": lambda *a: matrices(*a, "interval", is_open=True),
    "spectrahedron": lambda *a: matrices(*a, "rows"),
    "spectrahedron, open": lambda *a: matrices(*a, "rows", is_open=True),
    "condition number": condition,
    "ball of matrices": matrix_ball,
    "rotations": rotations,
    "ball of rotations": lambda *a: rotations(*a, has_ball=True),
    "non-negative sphere": orthant,
    "product with a free vector": product,
    "own oracle, plain steps": simplex,
    "CVXPY polytope": lambda *a: conic(*a, "polytope"),
    "CVXPY ellipsoid": lambda *a: conic(*a, "ellipsoid"),
    "CVXPY lasso": lambda *a: conic(*a, "lasso"),
    "CVXPY matrices": lambda *a: matrices(*a, "cvxpy", is_open=True),
}


@dataclass(frozen=True)
class Program:
    """A nonlinear program. A constraint's function gives an array, or is ``None``."""

    cost: Callable
    equalities: Callable | None
    inequalities: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    optima: tuple[float, ...] = ()

    def violation(self, x: np.ndarray) -> float:
        sides = [self.lower - x, x - self.upper]
        sides += [np.abs(self.equalities(x))] if self.equalities else []
        return np.concatenate(sides + ([self.inequalities(x)] if self.inequalities else [])).max(
            initial=0
        )

    def posed(self, rng: np.random.Generator, form: Form) -> tuple["Program", Callable]:
        """The same in another form, and the way back to this one's point."""
        shift, units = form.shift(rng, n := len(self.start)), form.unit(rng, n)
        is_moved = form.origin or form.units

        def original(x: Any) -> Any:
            return x / units - shift if is_moved else x

        def scaled(function: Callable | None, constant: float = 0.0) -> Callable | None:
            if function is None or not (is_moved or form.scales or constant):
                return function
            scales = form.scale(rng, np.shape(function(self.start)) or None)
            return lambda x: scales * (function(original(x)) + constant)

        points = map(form.closed, (self.lower, self.upper, self.start))
        functions = scaled(self.cost, form.constant), scaled(self.equalities)
        points = ((point + shift) * units for point in points)
        return Program(*functions, scaled(self.inequalities), *points), original


def generated_programs(count: int) -> Iterator[tuple[str, Program]]:
    """Convex ones. The inequalities are ellipsoids, or for every other seed half-spaces."""
    for seed in range(count):
        yield f"generated {seed}", _generated(np.random.default_rng(seed), is_curved=seed % 2)


def _generated(rng: np.random.Generator, is_curved: int) -> Program:
    n = int(rng.integers(4, 9))
    best, rows, bends = rng.normal(size=n), rng.normal(size=(4, n)), rng.uniform(0, 1, (3, n))
    lower, push = np.append(best[0], np.full(n - 1, -np.inf)), np.eye(n)[0]
    return Program(
        bowl(rng, best, push - rng.uniform(0.1, 1, 2) @ rows[:2]),
        lambda x: rows[:1] @ (x - best),
        lambda x: rows[1:] @ (x - best) + is_curved * bends @ (x - best) ** 2 - np.arange(3),
        lower,
        np.full(n, np.inf),
        np.maximum(best + 2 * rng.normal(size=n), lower),
        (1.0,),
    )


def published_programs(path: Path) -> Iterator[tuple[str, Program]]:
    """Hock and Schittkowski's, from JSON that has formulas in x0, x1 and so on."""
    names = {name: getattr(anp, name) for name in ("sin", "cos", "exp", "log", "sqrt", "array")}
    for name, row in json.loads(path.read_text()).items():
        arguments = ", ".join(f"x{i}" for i in range(len(row["start"])))

        def function(text: str, arguments: str = arguments) -> Callable:
            compiled = eval(f"lambda {arguments}: {text}", names | {"asin": anp.arcsin})
            return lambda x: compiled(*x)

        constraints = (
            function(f"array([{', '.join(row[kind])}])") if row[kind] else None
            for kind in ("equalities", "inequalities")
        )
        lower, upper = (
            np.array([side if limit is None else limit for limit in row[key]], float)
            for key, side in (("lower", -np.inf), ("upper", np.inf))
        )
        start = np.clip(row["start"], lower, upper)
        program = Program(function(row["cost"]), *constraints, lower, upper, start)
        yield name, replace(program, optima=tuple(row["published"]))
