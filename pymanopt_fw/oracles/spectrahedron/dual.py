"""Projection on linear constraints and bounds together, by Newton's method on the multipliers.

For multipliers y the best point is a function of one eigendecomposition, of target - Σ yᵢAᵢ. The
dual cost is convex in y, and its gradient is the residual of the constraints. With the Frobenius
norm and a unit diagonal this is Qi and Sun's method for the nearest correlation matrix.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...geometry.interval import Interval
from ...geometry.matrices import (
    EPS,
    Array,
    adjoint,
    compose,
    congruence,
    diagonal,
    diagonal_matrix,
    eigh,
    gram,
    inner,
    norm,
    outer,
)
from .reduction import Conflict
from .rows import Rows

_MOST_STEPS, _MOST_PRODUCTS = 100, 200
#: Multipliers that leave this share of the constraints unmet may be worse than none.
_POOR_GUESS = 1e-2
#: Newton's equations are formed and solved outright if that takes few operations; or if conjugate
#: gradients have failed, and it fits in memory.
_FEW_OPERATIONS, _MOST_ENTRIES = 1e6, 6e6


class Response(NamedTuple):
    """For each slope μ, the x within limits that maximises μx - φ(x)."""

    values: Array
    #: dx/dμ, and what it would be without the limits.
    rates: Array
    softness: Array
    #: The sum of the maxima.
    total: float


Responder = Callable[[Array], Response]


class Coordinates:
    """X = shift + root Y root*, so that the bounds on Y are two numbers for each copy."""

    def __init__(self, interval: Interval, identity: Array) -> None:
        lower, upper, ones = interval.lower, interval.upper, np.ones((*identity.shape[:-2], 1))
        self._ones = diagonal(identity)
        self.shift: Array | float = 0.0
        self.root: Array | None = None
        self.low, self.high = 0 * ones, np.inf * ones
        if upper is not None and not interval.wide.all():
            raise Conflict
        if all(b is None or np.array_equal(b, b[..., :1, :1] * identity) for b in (lower, upper)):
            self.low = self.low if lower is None else lower[..., 0, :1].real
            self.high = self.high if upper is None else upper[..., 0, :1].real
        elif lower is None:
            self.root, self.high = interval.upper_factor, ones
        elif upper is None:
            self.root, self.low = interval.lower_factor, ones
        else:
            # Y is then a congruence of X if the bounds are proportional, and near one otherwise.
            self.root = interval.root
            logs = np.linalg.slogdet(lower)[1] - 2 * np.linalg.slogdet(self.root)[1]
            self.low = np.exp(logs / identity.shape[-1])[..., None]
            self.high = self.low + 1
            self.shift = lower - compose(self.low * self._ones, self.root)

    def in_units(self, scales: Array, shift: Array | float = 0.0) -> "Coordinates":
        """X less the shift, with each channel divided by its scale, and no other bounds."""
        other = Coordinates(Interval(None, None), diagonal_matrix(scales))
        other.root, other.shift = diagonal_matrix(scales), shift
        return other

    @property
    def variances(self) -> Array:
        """The diagonal of X for Y = I, without the shift."""
        return self._ones if self.root is None else diagonal(gram(self.root))

    def position(self, point: Array) -> Array:
        return (
            point if self.root is None else congruence(np.linalg.inv(self.root), point - self.shift)
        )

    def pull(self, gradient: Array) -> Array:
        return gradient if self.root is None else congruence(adjoint(self.root), gradient)

    def push(self, axes: Array) -> Array:
        return axes if self.root is None else self.root @ axes


class State(NamedTuple):
    multipliers: Array
    point: Array
    residual: Array
    value: float
    slopes: Array
    basis: Array
    matrix: Response
    slack: Response


class Dual:
    """Each inequality is an equality with a slack, which has a response of its own.

    Args:
        matrix: The response of Y's eigenvalues to those of ``target`` less the multipliers' rows.
        slack: The response of the inequalities' values to their multipliers.
    """

    def __init__(
        self,
        rows: Rows,
        coordinates: Coordinates,
        target: Array,
        matrix: Responder,
        slack: Responder,
    ) -> None:
        self._rows, self._coordinates, self._target = rows, coordinates, target
        self._matrix, self._slack = matrix, slack
        self._is_hard = False
        self._offset = rows.apply(coordinates.shift + 0 * target)

    def states(self, multipliers: Array) -> Iterator[State]:
        """Ever better states, until the residual is rounding or no step helps."""
        state, damping = self._at(multipliers), 1e-4
        if np.abs(state.residual / self._rows.scales(state.point)).max() > _POOR_GUESS:
            state = min(state, self._at(0 * multipliers), key=lambda each: each.value)
        for _ in range(_MOST_STEPS):
            yield state
            scales = self._rows.scales(state.point)
            residual = np.abs(state.residual / scales).max()
            if residual <= 4 * EPS:
                return
            step = self._newton_step(state, damping, min(0.1, residual**0.5))
            slope, t = inner(state.residual, step), 1.0
            while True:
                trial = self._at(state.multipliers + t * step)
                gain, noise = state.value - trial.value, 100 * EPS * abs(state.value)
                halved = np.abs(trial.residual / scales).max() < residual / 2
                # Near the end, rounding hides the gain but not the residual.
                if gain > max(-1e-4 * t * slope, noise) or (
                    halved and (gain >= 0 or residual < 1e-4)
                ):
                    break
                if -t * slope < noise or t < 1e-20:
                    return
                t /= 4
            state, damping = trial, max(damping / 30, 1e-15) if t == 1 else min(damping / t, 1.0)

    def _at(self, multipliers: Array) -> State:
        rows, coordinates, count = self._rows, self._coordinates, self._rows.equalities
        slopes, axes = eigh(self._target - coordinates.pull(rows.combine(multipliers)))
        matrix, slack = self._matrix(slopes), self._slack(multipliers[..., count:])
        basis = coordinates.push(axes)
        point = coordinates.shift + compose(matrix.values, basis)
        wanted = np.concatenate(
            [rows.low[:count] + 0 * multipliers[..., :count], slack.values], axis=-1
        )
        value = matrix.total + slack.total - inner(self._offset, multipliers)
        value += float((rows.low[:count] * multipliers[..., :count]).sum())
        return State(
            multipliers, point, wanted - rows.apply(point), value, slopes, basis, matrix, slack
        )

    def _newton_step(self, state: State, damping: float, forcing: float) -> Array:
        rows, basis, count = self._rows, state.basis, self._rows.equalities
        kernel = _divided_differences(state.slopes, state.matrix)
        kernel = kernel + damping * outer(np.sqrt(state.matrix.softness))
        extra = np.zeros_like(state.residual)
        extra[..., count:] = state.slack.rates + damping * state.slack.softness

        def product(vector: Array) -> Array:
            turned = adjoint(basis) @ rows.combine(vector) @ basis
            return rows.apply(basis @ (kernel * turned) @ adjoint(basis)) + extra * vector

        entries = len(rows) * basis.size
        if entries * basis.shape[-1] > _FEW_OPERATIONS and not self._is_hard:
            squares = np.abs(basis) ** 2
            weights = rows.weigh(squares @ kernel @ squares.mT) + extra
            step, solved = _conjugate_gradients(product, -state.residual, weights, forcing)
            self._is_hard = not solved and entries < _MOST_ENTRIES
            if not self._is_hard:
                return step
        identity = np.eye(len(rows)).reshape(len(rows), *[1] * (extra.ndim - 1), -1)
        matrix = np.moveaxis(product(identity + 0 * extra), 0, -1)
        scales = np.abs(matrix.diagonal(axis1=-2, axis2=-1)) ** -0.5
        matrix = matrix * outer(scales) + 4 * EPS * np.eye(len(rows))
        return -scales * np.linalg.solve(matrix, (scales * state.residual)[..., None])[..., 0]


def _divided_differences(slopes: Array, response: Response) -> Array:
    runs = slopes[..., :, None] - slopes[..., None, :]
    rises = response.values[..., :, None] - response.values[..., None, :]
    tied = np.abs(runs) <= 1e-9 * np.abs(slopes[..., None])
    rates = (response.rates[..., :, None] + response.rates[..., None, :]) / 2
    return np.where(tied, rates, np.abs(rises / np.where(tied, 1, runs)))


def _conjugate_gradients(
    product: Callable[[Array], Array], target: Array, weights: Array, forcing: float
) -> tuple[Array, bool]:
    roots = np.sqrt(weights)
    scaled = (target / roots).ravel()
    operator = LinearOperator(
        (target.size,) * 2,
        lambda v: (product(v.reshape(roots.shape) / roots) / roots).ravel(),
        dtype=float,
    )
    solution, failed = cg(operator, scaled / norm(scaled), rtol=forcing, maxiter=_MOST_PRODUCTS)
    return norm(scaled) * solution.reshape(roots.shape) / roots, not failed
