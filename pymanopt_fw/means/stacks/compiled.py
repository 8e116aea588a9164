"""The passes of ``arrays.py`` on the compiled kernel, which holds a matrix in each vector lane."""

import importlib
import math
from typing import Any

import numpy as np

from ...geometry.matrices import Array
from ...inputs import MAX_CONDITION, MAX_SCALE, asymmetry_limit
from .arrays import ArrayChunk
from .request import Request, Survey

#: For each build that this processor runs, best first, how many matrices it takes at a time.
LANES: dict[str, int]
try:
    _kernel = importlib.import_module("._kernel", __package__)
    LANES = dict(_kernel.lanes())
except ImportError:
    LANES = {}

# In the order of kernel/kernel.h.
_FACTOR, _SURVEY, _EVENED, _DECOMPOSE, _CURVATURE, _FACTORIZE = range(6)
#: The doubles in a cache line. The kernel starts a store at the first whole line.
_LINE = 8
#: The cosine that may be left between a point's principal axes. Only a Newton step would feel it.
_AXES_ACCURACY = 1e-10
_NONE = np.empty(0)


class CompiledChunk:
    """An ``ArrayChunk`` of real matrices, in the kernel's layout. A failure gives NaN."""

    def __init__(self, build: str, weights: Array, n: int) -> None:
        """Make room for the factors. ``factor`` or ``survey`` fills it."""
        self.weights = np.ascontiguousarray(weights)
        self._batch, self._n, self._lanes = weights.shape[:-1], n, LANES[build]
        self._means, count = math.prod(self._batch), weights.shape[-1]
        across = math.ceil(self._means / self._lanes) * count
        along = math.ceil(count / self._lanes) * self._means
        self._groups, self._across = min(across, along), across < along
        self._layout = build, self._means, count, n, self._across
        self._factors = self._store(n)
        # A thread takes what is kept out while it works, so no two threads share it.
        self._kept: dict[str, tuple[Request, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The machine that loads it may have other lanes, or no kernel.
        return ArrayChunk, (self._unpack(self._factors, self._n), self.weights)

    def factor(self, matrices: Array) -> None:
        self._run(_FACTOR, matrices, _NONE, _NONE)

    def survey(self, matrices: Array, asymmetry: float | None = None) -> Survey | None:
        """``None`` if some matrix fails a check. NumPy is left to say which, and why."""
        out = np.empty(3 * self._means * (self._n**2 + 1))
        limits = asymmetry or asymmetry_limit(matrices), MAX_CONDITION, MAX_SCALE
        if not self._run(_SURVEY, matrices, out, _NONE, 0, *limits):
            return None
        squares = out[: -3 * self._means].reshape(3, *self._batch, self._n, self._n)
        return Survey(*squares, *out[-3 * self._means :].reshape(3, *self._batch))

    def evened(self, first: Array, second: Array) -> tuple[Array, Array]:
        out = np.empty((2, *first.shape))
        self._run(_EVENED, (first, second), out, _NONE)
        return out[0], out[1]

    def decompose(self, request: Request) -> tuple[Array, Array]:
        kept = self._kept.pop("spectra", None)
        spectra = kept[1] if kept else self._store(self._n + 2)
        sums = self._decompose(request, spectra)
        self._kept["spectra"] = request, spectra
        return sums

    def curvature(self, request: Request, vector: Array, rough: bool) -> tuple[Array]:
        spectra, out = self._take(request), np.empty(vector.shape)
        self._run(_CURVATURE, vector, out, spectra, request.function)
        self._kept["spectra"] = request, spectra
        return (out,)

    def eigh(self, request: Request) -> tuple[Array, Array]:
        spectra = self._take(request)
        rows = self._unpack(spectra, self._n + 2)
        self._kept["spectra"] = request, spectra
        return rows[..., self._n, :], rows[..., : self._n, :].mT

    def _take(self, request: Request) -> Array:
        known, spectra = self._kept.pop("spectra", None) or (None, self._store(self._n + 2))
        if known is not request:
            self._decompose(request, spectra)
        return spectra

    def _decompose(self, request: Request, spectra: Array) -> tuple[Array, Array]:
        out = np.empty(self._means * (self._n**2 + 1))
        self._run(_DECOMPOSE, request.transform, out, spectra, request.function, request.accuracy)
        total, squares = out[: -self._means], out[-self._means :]
        return total.reshape(request.transform.shape), squares.reshape(self._batch)

    def _run(self, which: int, given: Any, out: Array, spectra: Array, *options: float) -> bool:
        buffers = self.weights, _doubles(given), out, self._factors, spectra
        return _kernel.run(which, self._layout, *buffers, *options)

    def _store(self, rows: int) -> Array:
        return np.empty(self._groups * rows * (self._n | 1) * self._lanes + _LINE)

    def _unpack(self, store: Array, rows: int) -> Array:
        """A copy of a store, of shape (..., m, rows, n)."""
        count, start = self.weights.shape[-1], -store.ctypes.data // 8 % _LINE
        teams = (-1, count) if self._across else (self._means, -1)
        groups = store[start : start - _LINE].reshape(*teams, rows, self._n | 1, self._lanes)
        items = np.moveaxis(groups[..., : self._n, :], -1, 1 if self._across else 2).copy()
        items = items.reshape(*teams, rows, self._n)[: self._means, :count]
        return items.reshape(*self.weights.shape, rows, self._n)


def factorize(build: str, points: Array, orthogonal: bool) -> tuple[Array, Array]:
    n, out = points.shape[-1], np.empty((2, *points.shape))
    layout = build, points.size // n**2, 1, n, True
    buffers = _NONE, _doubles(points), out, _NONE, _NONE
    _kernel.run(_FACTORIZE, layout, *buffers, orthogonal, _AXES_ACCURACY)
    return out[0], out[1]


def _doubles(value: Any) -> Array:
    array = np.ascontiguousarray(value, dtype=float)
    return array if array.flags.aligned else array.copy()
