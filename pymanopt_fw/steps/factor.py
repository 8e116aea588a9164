"""A matrix above its lower bound, as X = L + ZZ*. docs/method.md gives the method in words.

Journée, Bach, Absil and Sepulchre, Low-rank optimization on the cone of positive semidefinite
matrices. With S the gradient plus the rows' multipliers, the gradient in Z is 2SZ, and X is optimal
when SZ = 0 and S ⪰ 0. Arrays have a first axis for the copies.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..geometry.frame import Frame, fixed_rng, gaussian_like
from ..geometry.matrices import (
    EPS,
    Array,
    adjoint,
    congruence,
    diagonal,
    diagonal_matrix,
    eigh,
    gram,
    hermitian,
    inner,
    is_positive_definite,
    outer,
    stacked,
    with_diagonal,
)
from ..geometry.positive import PositiveFrame
from ..interior.block import Fit
from ..interior.kronecker import Kronecker
from ..oracles.set import Factor

#: A column is dropped if its squared length is below this share of the slope that presses on it,
#: so that Newton's step would take it past zero a hundred times over.
_PRESSED = 1e-2
#: If some are, one whose squared length is below this share of the sum does not count in the rank.
_LINGERING = 1e-8
#: A linear cost's gradient is held sparse if at most this share of it is not zero.
_SPARSE = 0.1
#: Up to this order, a full eigendecomposition is as fast as Lanczos steps.
_DENSE = 400
#: A difference of gradients is taken over this share of the point.
_PROBE = 1e-6
#: S lacks a column if it has an eigenvalue this many residuals below zero.
_CLEAR = 3.0
#: Rows have units of their own if those shrink the point's size times the gradient's so much.
_MIXED = 30.0
#: An open lower side is raised to at most this share of the mean eigenvalue.
_RIDGE = 1e-10


class FactorPart:
    """In a stage, Z = BY with its rows scaled onto their limits, and the unknowns are Y's entries.

    B whitens the cost and diagonalises S. Two slight changes then make the answer one that the gap
    bound proves, as a barrier would. The cost is tilted by -⟨T, X⟩, which leaves S positive
    definite, and an open lower side is raised, which does the same for X.

    Attributes:
        error: About how far the cost is above its least, as of the last ``begin``.
        enough: The squared gradient in the unknowns at which that will be well within the aim.
    """

    limits, _is_renewed = None, False
    _model: Kronecker
    rank: Array | None = None

    def __init__(self, frame: PositiveFrame, factor: Factor, gradient: Array) -> None:
        self._shape, self._set, point = frame.point.shape, factor, stacked(frame.point)
        self._units, self._z = np.sqrt(diagonal(point))[..., None], stacked(frame.factor)
        if factor.floor is not None:
            values, axes = eigh((point - stacked(factor.floor)) / outer(self._units[..., 0]))
            self._z = self._units * axes * np.sqrt(np.maximum(values, 0))[:, None]
        self._members = 1.0 * (factor.rows != 0)
        self._pushes, self._owners = factor.rows.T.tocsr(), self._members.T.tocsr()
        self._is_free = 1 - self._owners.sum(axis=1)
        self._raise_floor(0.0 * point)
        self._is_held = factor.is_equality | np.zeros(self._rooms.shape, bool)
        self._tilt: Any = 0.0
        self._last_gap, self.cushion = np.inf, 0.0
        self._begin_with(point, hermitian(stacked(gradient)))

    @property
    def thinness(self) -> float:
        """n over the rank."""
        return self._z.shape[1] / self._z.shape[2]

    def arrive(self, frame: Frame) -> None:
        self._frame = frame

    def fit(self, gradient: Array) -> Fit:
        """``cushion`` keeps each probe above the lower bound."""
        gradient = hermitian(stacked(gradient))  # a cap that is not yet reached will push as well
        push = _apply(self._pushes, self._rates(gradient @ self._z) * self._rooms / self._uses())
        gradient, n, image = with_diagonal(gradient, push), self._z.shape[1], None
        if np.ndim(self._tilt) and not self._is_renewed:  # the start may have misled the model
            plain = self._plain_model(gradient)
            if self._model.has_drifted_from(plain, self._z, gradient):
                self._model, self._is_renewed = plain, True
        fit = (model := self._model).fit(self._z, gradient)
        with suppress(StopIteration):
            while True:
                probe, inverse = fit.send(image), adjoint(model.root)
                size = _squares(inverse @ self._z) + _PROBE * _squares(model.root * self._units)
                t = _PROBE * size.sum(axis=-1)[:, None, None] / n**1.5
                self.cushion = (4 * n**0.5 * t * model.inverse()).reshape(self._shape)
                image = hermitian(stacked((yield (t * probe).reshape(self._shape)))) / t
        self.cushion = 0.0

    def begin(self, gradient: Array, aim: float) -> Array:
        """Ask the oracle, change the columns as it shows, and return the unknowns."""
        images = self._images(gradient)
        rates = self._rates(images)
        is_touching = self._uses() > (1 - _PROBE) * self._rooms
        self._is_held = self._set.is_equality | (is_touching & (rates > 0))
        multipliers = self._is_held * rates
        if np.ndim(self._tilt):  # the start has its own
            self._set.learn(self._frame, multipliers.reshape(*self._shape[:-2], -1))
        slopes, y, images = self._whitened(_apply(self._pushes, multipliers), images)
        lengths, turn = eigh(adjoint(y) @ y)
        y, images, lengths = y @ turn, images @ turn, np.maximum(lengths, 1e-300)
        total = lengths.sum(axis=-1, keepdims=True)
        residual = np.sqrt(_squares(images).sum(axis=-1, keepdims=True) / total)
        pressures = np.vecdot(y.mT, images.mT).real / lengths
        compliance = self._compliance(slopes, lengths)
        is_kept = lengths > np.maximum(_PRESSED * compliance * pressures, 100 * EPS * total)
        y, axes = y * is_kept[:, None], y * (is_kept / np.sqrt(lengths))[:, None]
        if self._set.floor is None:  # a column that nothing presses on may linger
            is_seen = is_kept & (
                (lengths > _LINGERING * total) | (is_kept.sum(-1) == y.shape[1])[:, None]
            )
            self.rank = is_seen.sum(-1).reshape(self._shape[:-2])
        lowest, values, missing = self._oracle(slopes, axes, residual, aim / total)
        gap = float(((residual + lowest) * (total + compliance * lowest)).sum())
        # Along a flat direction the tilt leaves a residual for good, so twice in a row will do.
        self.error = max(self._bias(slopes), min(4 * gap, max(gap, self._last_gap)))
        self._last_gap = gap

        is_new = values < -residual / 2
        y = np.concatenate([y, missing * np.sqrt(-values * is_new * compliance / 2)[:, None]], -1)
        lengths = _squares(y.mT)
        count = min(max((lengths > 0).sum(axis=-1).max(), 1), y.shape[1])
        order = np.argsort(-lengths)[:, None, :count]
        y, lengths = (
            np.take_along_axis(y, order, -1),
            np.take_along_axis(lengths[:, None], order, -1),
        )
        self._roots = np.sqrt(2 * self._curvatures(np.abs(slopes) + residual + 1e-300, lengths))
        self.enough = (aim / 10) ** 2 / float(
            (total * self._roots.mean(axis=(1, 2))[:, None] ** 2).sum()
        )
        self._next = aim / len(y), total, np.abs(slopes).sum(axis=-1, keepdims=True)
        return (y * self._roots).ravel().view(float)

    def prepare(self) -> None:
        """Set the tilt and the ridge for a stage. Until now, the point has been as it was."""
        (aim, total, slopes), n = self._next, self._z.shape[1]
        self._set_tilt(aim / 2 / (total + slopes / n))
        if self._set.floor is None:
            size = np.minimum(aim / 4 / slopes, _RIDGE * (total + slopes / n) / n)
            self._raise_floor(self._ridge(size, 4 * n**0.5 * EPS * _squares(self._z)))

    def move(self, unknowns: Array) -> None:
        y = unknowns.view(self._z.dtype).reshape(self._roots.shape) / self._roots
        self._z = self._unwhitened(y)
        if self._rooms.size:
            ratios = self._rooms / self._uses()
            self._is_on = self._is_held | (ratios < 1)
            scales = _apply(self._owners, np.sqrt(np.where(self._is_on, ratios, 1))) + self._is_free
            self._scales = scales[..., None]
            self._z *= self._scales

    def point(self) -> Array:
        product = self._z @ adjoint(
            self._z
        )  # for a real matrix NumPy computes half, and mirrors it
        is_symmetric = len(product) == 1 and np.isrealobj(product)
        self._point = self._floor + (product if is_symmetric else hermitian(product))
        return self._point.reshape(self._shape)

    def slope(self, gradient: Array | None) -> tuple[float, Array]:
        """What the part adds to the user's cost, and the gradient of the sum in the unknowns."""
        images = self._images(gradient)
        value = self._value(images)
        if self._rooms.size:
            push = _apply(self._pushes, self._is_on * self._rates(images))
            images = (images + push[..., None] * self._z) * self._scales
        return value, (self._pulled(images) * (2 / self._roots)).ravel().view(float)

    def _uses(self) -> Array:
        """How much of each row's room Z takes."""
        return _apply(self._set.rows, _squares(self._z))

    def _rates(self, images: Array) -> Array:
        """The multipliers at which scaling a row's part of Z changes nothing, to first order."""
        return -_apply(self._members, np.vecdot(self._z, images).real) / self._rooms

    def _raise_floor(self, ridge: Array) -> None:
        self._floor = ridge if self._set.floor is None else stacked(self._set.floor)
        self._rooms = self._set.limits - _apply(self._set.rows, diagonal(self._floor))

    # The rest is what a linear cost does otherwise.

    def _begin_with(self, point: Array, gradient: Array) -> None:
        self._model = self._plain_model(gradient)

    def _plain_model(self, gradient: Array) -> Kronecker:
        """The diagonal may have zeros, so it gives the rows units only if they clearly differ."""
        own = np.sqrt(_squares(self._z) + diagonal(self._floor))
        own = np.where(own > 0, own, self._units[..., 0])
        size, own_size = np.linalg.norm([gradient, gradient * outer(own)], axis=(2, 3))
        is_mixed = _MIXED * own_size < size * (mean := (own**2).mean(axis=-1))
        units = np.where(is_mixed[:, None], own, np.sqrt(mean)[:, None]).astype(self._z.dtype)
        return Kronecker(diagonal_matrix(units), diagonal_matrix(1 / units))

    def _images(self, gradient: Any) -> Array:
        self._tilted = hermitian(stacked(gradient)) - self._tilt
        return self._tilted @ self._z

    def _value(self, images: Array) -> float:
        return -inner(self._tilt, self._point)

    def _whitened(self, push: Array, images: Array) -> tuple[Array, Array, Array]:
        """S's diagonal, Y and SY, in a new basis."""
        self._slopes, whiten = with_diagonal(self._tilted, push), self._model.whitening
        slopes, axes = eigh(congruence(adjoint(whiten), self._slopes))
        y = adjoint(axes) @ (adjoint(self._model.root) @ self._z)
        self._basis = whiten @ axes
        return slopes, y, slopes[..., None] * y

    def _unwhitened(self, y: Array) -> Array:
        return self._basis @ y

    def _pulled(self, images: Array) -> Array:
        return adjoint(self._basis) @ images

    def _compliance(self, slopes: Array, lengths: Array) -> Any:
        """How far a squared length moves for a slope of 1. Whitening has made that 1."""
        return 1.0

    def _curvatures(self, slopes: Array, lengths: Array) -> Array:
        return slopes[..., None] + 2 * lengths

    def _oracle(
        self, slopes: Array, axes: Array, residual: Array, allowed: Array
    ) -> tuple[Array, Array, Array]:
        """Minus S's least eigenvalue; and its least eigenpairs outside the columns' ``axes``."""
        lowest = np.maximum(-slopes[:, :1], 0)
        if (lowest < residual / 2).all():
            return lowest, slopes[:, :0], axes[..., :0]
        return lowest, *_least_outside(diagonal_matrix(slopes), axes)

    def _bias(self, slopes: Array) -> float:
        """What the tilt and the ridge add to the gap."""
        if np.isscalar(self._tilt):
            return np.inf
        ridge = abs(inner(self._slopes, self._floor)) if self._set.floor is None else 0.0
        return inner(self._tilt @ self._z, self._z) + ridge

    def _set_tilt(self, size: Array) -> None:
        self._tilt = size[..., None] * hermitian(gram(self._model.root))

    def _ridge(self, size: Array, least: Array) -> Array:
        return with_diagonal(size[..., None] * hermitian(self._model.inverse()), least)


def _least_outside(matrices: Array, axes: Array) -> tuple[Array, Array]:
    """Up to half as many eigenpairs as there are axes, so that the rank grows geometrically."""
    half = matrices - axes @ (adjoint(axes) @ matrices)
    values, vectors = eigh(half - (half @ axes) @ adjoint(axes))
    count = int(axes.any(axis=1).sum(axis=-1).max()) // 2 + 1
    return values[:, :count], vectors[..., :count]


def _lanczos(matrix: Array, axes: Array) -> tuple[Array, Array] | None:
    """As ``_least_outside``, for a sparse matrix. The axes are lifted to its spectrum's top."""
    sparse, count = scipy.sparse.csr_array(matrix), int(axes.any(axis=0).sum()) // 2 + 1
    top, start = abs(sparse).sum(axis=1).max(), gaussian_like(axes[:, 0], fixed_rng("columns"))
    operator = scipy.sparse.linalg.LinearOperator(
        matrix.shape,
        lambda v: sparse @ v + top * (v + axes @ (adjoint(axes) @ v)),
        dtype=matrix.dtype,
    )
    with suppress(scipy.sparse.linalg.ArpackError):
        values, vectors = scipy.sparse.linalg.eigsh(
            operator, count, which="SA", v0=start, tol=1e-6, maxiter=300
        )
        return values[None] - top, vectors[None]
    return None


def _squares(matrices: Array) -> Array:
    """The squared length of each row."""
    return np.vecdot(matrices, matrices).real


def _apply(matrix: Any, vectors: Array) -> Array:
    return (matrix @ vectors.T).T


class LinearFactorPart(FactorPart):
    """For a linear cost. B is diagonal, and a stage takes only products of the gradient with Z."""

    def _begin_with(self, point: Array, gradient: Array) -> None:
        """With p rows, some optimum has a rank below √(2p). A start that has is kept as it is."""
        self._gradient = self._operator = gradient
        if len(gradient) == 1 and np.count_nonzero(gradient) <= _SPARSE * gradient.size:
            self._operator = scipy.sparse.csr_array(gradient[0])
        self._rank = min(int((2 * len(self._set.limits)) ** 0.5) + 2, point.shape[-1])
        z = self._z / self._units
        mixtures = adjoint(z) @ gaussian_like(z[..., : self._rank], fixed_rng("columns"))
        self._z = self._z @ np.linalg.qr(mixtures).Q

    def _images(self, gradient: Any) -> Array:
        z = self._z[0] if scipy.sparse.issparse(self._operator) else self._z
        return self._operator @ z - self._tilt * self._z

    def _value(self, images: Array) -> float:
        return inner(images, self._z)

    def _whitened(self, push: Array, images: Array) -> tuple[Array, Array, Array]:
        self._push, units = push, self._units
        slopes = (diagonal(self._gradient) + push) * units[..., 0] ** 2
        return slopes, self._z / units, (images + push[..., None] * self._z) * units

    def _unwhitened(self, y: Array) -> Array:
        return self._units * y

    def _pulled(self, images: Array) -> Array:
        return self._units * images

    def _compliance(self, slopes: Array, lengths: Array) -> Any:
        """With no curvature to go by, a typical slope stands for ten typical squared lengths."""
        return (
            10 * lengths.mean(-1, keepdims=True) / (np.abs(slopes).mean(-1, keepdims=True) + 1e-300)
        )

    def _curvatures(self, slopes: Array, lengths: Array) -> Array:
        return slopes[..., None] + 0 * lengths

    def _oracle(
        self, slopes: Array, axes: Array, residual: Array, allowed: Array
    ) -> tuple[Array, Array, Array]:
        """Columns can be missing only if they are few. A Cholesky factor shows that none is."""
        is_due = axes.any(axis=1).sum(axis=-1).min() < self._rank or (residual < allowed).all()
        if is_due:
            matrices = with_diagonal(self._gradient, self._push) * outer(self._units[..., 0])
            if not is_positive_definite(with_diagonal(matrices, _CLEAR * residual)):
                is_sparse = scipy.sparse.issparse(self._operator) and len(axes[0]) > _DENSE
                found = _lanczos(matrices[0], axes[0]) if is_sparse else None
                values, missing = found or _least_outside(matrices, axes)
                return np.maximum(-values[:, :1], 0), values, missing
        return 0 * residual, slopes[:, :0], axes[..., :0]

    def _bias(self, slopes: Array) -> float:
        ridge = inner(np.abs(slopes), diagonal(self._floor) / self._units[..., 0] ** 2)
        tilt = inner(self._tilt * self._z, self._z)
        return tilt + ridge * (self._set.floor is None) if tilt else np.inf

    def _set_tilt(self, size: Array) -> None:
        self._tilt = size[..., None] / self._units**2

    def _ridge(self, size: Array, least: Array) -> Array:
        return diagonal_matrix(size * self._units[..., 0] ** 2 + least)
