"""Singular matrices that share a range, as smaller definite ones. Each mean has its own range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...geometry.matrices import Array, adjoint, congruence, diagonal, eigh, outer, trace
from ...inputs import in_double
from . import chunks
from .arrays import rounding_of, used, weighted_sum

#: One matrix may stray from the range by this many times the rounding that their mean shows.
_STRAY = 100.0
_UNSHARED = (
    "so the matrices do not share a range. Average only those that do, such as the recordings with "
    "one reference; or pass a whole number as rank, to keep that many leading directions"
)
UNFILLED = f"It is so on the others' range, {_UNSHARED}"


class UnevenRanksError(Exception):
    """The means of a batch have ranges of different sizes."""


def range_sum(rank: int | str, matrices: Array, weights: Array, start: int = 0) -> tuple[Array]:
    """For ``"auto"`` every matrix counts alike, so that none is too small to be seen."""
    matrices = in_double(used(matrices, weights))
    with np.errstate(all="ignore"):  # the survey names a matrix that is not finite
        if rank == "auto":
            sizes = np.abs(trace(matrices))
            weights = np.where((weights > 0) & (sizes != 0), 1 / sizes, 0)
        return (weighted_sum(weights, matrices),)


class Range(NamedTuple):
    """X = VYV*, where V is the ``basis``, and Y = ``turn`` X[kept, kept] ``turn``*.

    A part of X is exact, and needs no product, so it is turned only if V must be orthonormal.
    """

    basis: Array
    kept: Array | None
    turn: Array | None
    #: The directions that every matrix must take to zero, and the channels' units for that test.
    normals: Array | None = None
    units: Array = np.ones(1)

    @classmethod
    def of(cls, total: Array, rank: int | str, dtype: np.dtype, is_rigid: bool) -> "Range | None":
        """From a ``range_sum``. ``None`` if nothing is to be left out."""
        n = total.shape[-1]
        if not np.isfinite(total).all() or rank == n or not total.any():
            return None
        units = np.sqrt(np.abs(diagonal(total)))
        units = np.where(units > 0, units, units.max(axis=-1, keepdims=True) + 1e-300)
        values, axes = eigh(total / outer(units))
        counts = (np.abs(values) <= rounding_of(dtype, n)).sum(axis=-1)
        # If that is the rank anyway, the channels' own units find the range more exactly.
        if isinstance(rank, int) and (counts != n - rank).all():
            basis = eigh(total)[1][..., n - rank :]
            return cls(basis, None, adjoint(basis))
        if (count := counts.max()) > counts.min():
            raise UnevenRanksError
        if count in (0, n) or (np.abs(values[..., :count]) > rounding_of(dtype, n)).any():
            return None
        normals, axes = axes[..., :count], axes[..., count:] * units[..., None]
        kept = _kept(normals)
        basis = np.linalg.solve(np.take_along_axis(axes, kept[..., None], -2).mT, axes.mT).mT
        basis, turn = np.linalg.qr(basis) if is_rigid else (basis, None)
        return cls(basis, kept, turn, normals / units[..., None] if rank == "auto" else None, units)

    def of_means(self, rows: Array | int) -> "Range":
        """For some means of a batch."""
        fields = (each if each is None or each.ndim == 1 else each[rows] for each in self)
        return Range(*fields)  # type: ignore[arg-type]

    def lifted(self, means: Array) -> Array:
        return congruence(self.basis, means)

    def reduced(
        self, matrices: Array, weights: Array, label: Callable[[int], str], is_definite: bool
    ) -> Array:
        """``is_definite`` asks that each matrix fill the range, beyond its type's rounding."""
        rounding, n = rounding_of(matrices.dtype, matrices.shape[-1]), matrices.shape[-1]
        is_single, matrices = rounding > 1e-9, used(matrices, weights)
        if self.normals is not None:
            rows = matrices.reshape(*weights.shape[:-1], -1, n) @ self.normals
            units = self.units[..., None, :]
            strays = np.abs(rows.reshape(*weights.shape, n, -1)).max(axis=-1) / units
            sizes = (np.abs(diagonal(matrices)) / units**2).max(axis=-1, keepdims=True)
            if (bad := (strays > _STRAY * rounding * sizes).any(axis=-1) & (weights > 0)).any():
                cause = "reaches where the others are zero"
                raise ValueError(f"{label(int(bad.argmax()))} {cause}, {_UNSHARED}.")
        if self.kept is not None:
            places = self.kept[..., :, None] * n + self.kept[..., None, :]
            flat = matrices.reshape(*weights.shape, -1)
            if places.ndim == 2:
                matrices = flat.take(places, axis=-1)
            else:
                flat = np.take_along_axis(flat, places.reshape(len(places), 1, -1), -1)
                matrices = flat.reshape(*weights.shape, *places.shape[1:])
        # In double precision, the survey's own test is enough.
        if is_definite and is_single and self.normals is not None:
            lowered = matrices * (1 - rounding / n * np.eye(matrices.shape[-1], dtype=np.float32))
            chunks.survey(lowered, weights, label, remedy=UNFILLED)
        return matrices if self.turn is None else congruence(self.turn[..., None, :, :], matrices)


def _kept(normals: Array) -> Array:
    """All channels but those that the normals weigh most, by Gram-Schmidt with pivots."""
    is_kept = np.ones(normals.shape[:-1], bool)
    for _ in range(normals.shape[-1]):
        pivot = np.linalg.norm(normals, axis=-1).argmax(axis=-1)[..., None]
        np.put_along_axis(is_kept, pivot, False, -1)
        row = np.take_along_axis(normals, pivot[..., None], -2)
        normals = normals - normals @ adjoint(row) @ row / (row @ adjoint(row))
    return np.nonzero(is_kept)[-1].reshape(*is_kept.shape[:-1], -1)
