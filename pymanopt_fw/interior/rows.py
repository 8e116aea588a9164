"""Linear constraints low ≤ tr(AX) ≤ high, as sparse rows on packed matrices."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ..geometry.frame import fixed_rng
from ..geometry.matrices import EPS, Array, diagonal
from ..geometry.packing import Packing
from ..geometry.scaling import balancing
from .elimination import Elimination, Matrix
from .gram import dense
from .solvers import scaled_cholesky

#: A feasible point may miss a constraint by this share of the row's terms.
_ROUNDING = 5e-13
#: A point that misses an equality by this share is moved back onto it.
_HELD = 2e-14
#: Rows count as dependent to within the first share, and their values then as consistent to within
#: the second.
_DEPENDENT, _CONSISTENT = 1e-12, 1e-10
#: A factorisation of few operations is done by QR, and a larger one by the normal equations.
_FEW_OPERATIONS = 1e9
#: Rows are held dense if they have few entries in all, or if this share of those is not zero.
_FEW_ENTRIES, _FULL = 2e4, 0.2
#: A sparse factorisation pays if a row shares unknowns with fewer rows than this, on average.
_FEW_NEIGHBOURS = 8


class Conflict(Exception):
    """No matrix meets the constraints, or none does with room to spare.

    Attributes:
        blame: For each given row, how large a part it has in that, if that is known.
        flat: If some matrices do meet them: a bound, the directions in which all of those touch
            it, and the channels' units.
        pinned: Likewise for each given row: 1 or -1 if they all meet its upper or lower limit.
        is_jammed: Whether the search only made no headway.
        is_early: Whether it began so far out that rounding ended it before it could tell.
    """

    def __init__(
        self,
        blame: Array | None = None,
        flat: tuple[str, Array, Array] | None = None,
        pinned: Array | None = None,
        is_jammed: bool = False,
        is_early: bool = False,
    ) -> None:
        self.blame, self.flat, self.pinned = blame, flat, pinned
        self.is_jammed, self.is_early = is_jammed, is_early


class Rows:
    """The rows that say something new: those eliminated, other equalities, then inequalities.

    Each stays as it was given. A mixture of rows would hold each only to the rounding of the
    largest, and channels' variances may differ by many powers of ten.

    Attributes:
        origins: For each row, its index among the ``given``.
        equalities: How many of the rows are equalities.
        units: The scale of each channel, as the rows suggest it.

    Raises:
        Conflict: If the equalities contradict one another or an inequality.
    """

    def __init__(self, given: Matrix, low: Array, high: Array, packing: Packing) -> None:
        self.packing, self.given, self.units = packing, len(low), channel_units(given, packing)
        self._sizes = packing.products(self.units)
        equal = np.flatnonzero(low == high)
        self.elimination = Elimination(given[equal], low[equal])
        kept = equal[self.elimination.chosen]
        rest = np.setdiff1d(equal, kept)
        if len(rest):
            kept = np.append(kept, rest[independent(self._reduced(given[rest], self._sizes)[0])])
        self.equalities = len(kept)
        self._keep(given, low, high, kept)

        moves = self._sizes * fixed_rng("rows").standard_normal((2, packing.size))
        self._moves = np.array([self._restored(m, self._sizes, 0.0) for m in moves])
        is_open = ~self.settles(given) & (low < high) & (np.isfinite(low) | np.isfinite(high))
        point = self._restored(np.zeros(packing.size), self._sizes)
        values, terms = given @ point, abs(given) @ np.abs(point)
        largest = np.abs(point / self._sizes).max()
        slack = _CONSISTENT * terms + 64 * EPS * largest * (abs(given) @ self._sizes)
        if (missed := ~is_open & ((values < low - slack) | (values > high + slack))).any():
            raise Conflict(self._blame(given, int(missed.argmax())))
        self._keep(given, low, high, np.append(kept, np.flatnonzero(is_open)))

    def __len__(self) -> int:
        return len(self.low)

    def apply(self, matrices: Array) -> Array:
        return times(self.matrix, self.packing.pack(matrices))

    def combine(self, multipliers: Array) -> Array:
        """The adjoint of ``apply``."""
        return self.packing.unpack(times(self._transpose, multipliers))

    def scales(self, matrices: Array) -> Array:
        """How large each row's terms can be, for matrices with these diagonals."""
        return times(self._absolute, self._entry_sizes(matrices)) + 1e-300

    def excess(self, matrices: Array) -> Array:
        """How far each row is outside its limits, as a share of its scale."""
        values = self.apply(matrices)
        with np.errstate(over="ignore"):
            return np.maximum(self.low - values, values - self.high) / self.scales(matrices)

    def contains(self, matrices: Array) -> bool:
        return not self.excess(matrices).max(initial=0) > _ROUNDING

    def restore(self, matrices: Array, like: Array | None = None, share: float = 1.0) -> Array:
        """Matrices nearby at which the equalities have this share of their values.

        Each entry moves in proportion to its channels' scale, in these or ``like`` matrices.
        Otherwise the rounding of a large variance would be taken out of a small one.
        """
        packed, count = self.packing.pack(matrices), self.equalities
        packed[..., self.elimination.fixed] = share * self.elimination.values
        sizes = self._entry_sizes(matrices if like is None else like)
        misses = np.abs(times(self.matrix, packed)[..., :count] - share * self.low[:count])
        is_off = (misses > _HELD * times(self._absolute, sizes)[..., :count]).any(axis=-1)
        for copy in map(tuple, np.argwhere(is_off)):
            own = sizes[copy] / (sizes[copy].max() or 1.0) + EPS**2
            packed[copy] = self._restored(packed[copy], own, share)
        return self.packing.unpack(packed)

    def settles(self, rows: Matrix) -> Array:
        """Whether the equalities decide each of these rows' values."""
        changes = np.abs(rows @ self._moves.T).max(axis=1, initial=0)
        return changes <= _DEPENDENT * (abs(rows) @ self._sizes)

    def _keep(self, given: Matrix, low: Array, high: Array, origins: Array) -> None:
        self.origins, self.low, self.high = origins, low[origins], high[origins]
        self.matrix = _compact(given[origins])
        self._transpose, self._absolute = self.matrix.T, abs(self.matrix)

    def _entry_sizes(self, matrices: Array) -> Array:
        return self.packing.products(np.sqrt(np.abs(diagonal(matrices))))

    def _reduced(self, rows: Matrix, sizes: Array) -> tuple[Matrix, Array, Array]:
        """Rows on the free unknowns, with the scales of those unknowns and of the rows.

        Unknowns are measured against these sizes, and a row against its whole self.
        """
        basis = self.elimination.basis
        units = (basis.power(2).T @ sizes**-2.0) ** -0.5
        lengths = np.sqrt((rows * rows) @ sizes**2) + 1e-300
        reduced = scipy.sparse.diags_array(1 / lengths) @ (rows @ (basis * units))
        return _compact(reduced), units, lengths

    def _restored(self, point: Array, sizes: Array, share: float = 1.0) -> Array:
        """The nearest packed matrix at which the equalities have this share of their values."""
        elimination, count = self.elimination, len(self.elimination.chosen)
        if self.equalities == len(elimination.fixed):
            point = point.copy()
            point[elimination.fixed] = share * elimination.values
            return point
        ties, others = self.matrix[:count], self.matrix[count : self.equalities]
        reduced, units, lengths = self._reduced(others, sizes)
        wanted, least_move = share * self.low[: self.equalities], _least_move(reduced)
        for _ in range(2):  # the second time mends the rounding of a large first move
            move = elimination.solve(wanted[:count] - ties @ point)
            move -= elimination.basis @ (units**2 * (elimination.basis.T @ (move / sizes**2)))
            misses = (wanted[count:] - others @ (point + move)) / lengths
            point = point + move + elimination.basis @ (units * least_move(misses))
        point[elimination.fixed] = share * elimination.values
        return point

    def _blame(self, given: Matrix, index: int) -> Array:
        """A row that the equalities settle, and those that it is a mixture of."""
        count, row = len(self.elimination.chosen), dense(given[[index]])[0]
        others, blame = self.matrix[count:], np.zeros(self.given)
        reduced, units, lengths = self._reduced(others, self._sizes)
        shares = np.zeros(0)
        if len(lengths):
            own = units * (self.elimination.basis.T @ row)
            shares = _least_move(reduced @ reduced.T)(reduced @ own) / lengths
        shares = np.append(self.elimination.multipliers(row - others.T @ shares), shares)
        blame[self.origins] = np.abs(shares) * (self._absolute @ self._sizes)
        blame[index] = blame.max() or 1.0
        return blame


def channel_units(rows: Matrix, packing: Packing) -> Array:
    """A scale for each channel, in which the rows give all channels a like weight."""
    rows, sizes = abs(rows), np.zeros(packing.size)
    largest = np.repeat(dense(rows.max(axis=1)).ravel(), np.diff(rows.indptr)) if rows.nnz else 1.0
    shares = rows.data / (largest + 1e-300)
    # A row of one entry says nothing of units, and a tiny entry may be the rounding of a zero.
    tells = np.repeat(np.diff(rows.indptr) > 1, np.diff(rows.indptr)) & (shares > 4 * EPS)
    np.maximum.at(sizes, rows.indices[tells], shares[tells])
    return balancing(np.abs(packing.unpack(sizes)), np.ones(packing.n), rounds=20)


def times(matrix: Matrix, vectors: Array) -> Array:
    """The matrix times each vector along the last axis."""
    if isinstance(matrix, np.ndarray):
        return vectors @ matrix.T
    columns = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
    return columns.T.reshape(*vectors.shape[:-1], -1)


def _compact(matrix: Matrix) -> Matrix:
    entries = np.prod(matrix.shape, dtype=float)
    if scipy.sparse.issparse(matrix) and entries > _FEW_ENTRIES and matrix.nnz < _FULL * entries:
        return matrix.tocsr()
    return dense(matrix)


def _is_small(rows: Matrix, factor: float = 1.0) -> bool:
    return factor * rows.shape[0] * min(rows.shape) * rows.shape[1] < _FEW_OPERATIONS


def independent(rows: Matrix, share: float = _DEPENDENT) -> Array:
    """The indices of a basis among rows of length at most 1."""
    present = np.flatnonzero((rows * rows).sum(axis=1) > share**2)
    if not len(present):
        return present
    rows = rows[present]
    if _is_small(rows):
        triangle, order = scipy.linalg.qr(dense(rows).T, mode="r", pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > share).sum())
    else:
        _, order, rank, _ = scipy.linalg.lapack.dpstrf(dense(rows @ rows.T), tol=_DEPENDENT)
        order = order - 1
    return present[np.sort(order[:rank])]


def _least_move(rows: Matrix) -> Callable[[Array], Array]:
    """Gives the shortest move that changes the rows by so much."""
    if not rows.shape[0]:
        return lambda changes: np.zeros(rows.shape[1])
    if _is_small(rows, 30.0):  # an SVD takes that many times the work
        lengths = np.linalg.norm(dense(rows), axis=1) + 1e-300
        inverse = np.linalg.pinv(dense(rows) / lengths[:, None]) / lengths
        return lambda changes: inverse @ changes
    normal = rows @ rows.T
    if scipy.sparse.issparse(normal) and normal.nnz < _FEW_NEIGHBOURS * normal.shape[0]:
        normal = normal + scipy.sparse.diags_array(4 * EPS * normal.diagonal() + 1e-300)
        solve = scipy.sparse.linalg.factorized(normal.tocsc())
        return lambda changes: rows.T @ solve(changes)
    (factor,), (scales,) = scaled_cholesky(dense(normal)[None])
    return lambda b: rows.T @ (scales * scipy.linalg.cho_solve((factor.T, False), scales * b))
