"""The passes of ``arrays.py`` on the compiled kernel, which holds a matrix in each vector lane."""

import importlib
import math
from typing import Any

import numpy as np

from ...geometry.matrices import Array, adjoint
from ...inputs import MAX_CONDITION, MAX_SCALE, asymmetry_limit
from .arrays import ArrayChunk
from .request import GUESS_ACCURACY, Function, Request, Survey

#: For each build that this processor runs, best first, how many matrices it takes at a time.
LANES: dict[str, int]
try:
    _kernel = importlib.import_module("._kernel", __package__)
    LANES = dict(_kernel.lanes())
except ImportError:
    LANES = {}

# In the order of kernel/kernel.h.
_FACTOR, _SURVEY, _EVENED, _MIDPOINT, _DECOMPOSE, _CURVATURE, _FACTORIZE, _NEWTON = range(8)
#: The doubles in a cache line. The kernel starts a store at the first whole line.
_LINE = 8
_NONE = np.empty(0)


class _Passes:
    """Runs the kernel for means of this shape, with so many matrices each."""

    weights = _factors = _NONE

    def __init__(self, build: str, like: Array, batch: tuple[int, ...], count: int = 1) -> None:
        self._batch, self._n, self._lanes = batch, like.shape[-1], LANES[build]
        self._means, self._width = math.prod(batch), 1 + (like.dtype.kind == "c")
        across = -(-self._means // self._lanes) * count
        along = -(-count // self._lanes) * self._means
        self._groups, self._across = min(across, along), across <= along
        self._type = complex if self._width == 2 else float
        self._layout = build, self._width == 2, self._means, count, self._n, self._across

    def run(
        self, which: int, given: Any, counts: tuple[int, int], spectra: Array = _NONE, *options: Any
    ) -> list[Array]:
        """Gives so many matrices and numbers for each mean; or nothing, if a check has failed."""
        (matrices, numbers), batch, n = counts, self._batch, self._n
        size, given = (
            matrices * self._means * n * n * self._width,
            np.asarray(given, self._type, "C"),
        )
        out = np.empty(size + numbers * self._means)
        buffers = given if given.flags.aligned else given.copy(), out, self._factors, spectra
        if not _kernel.run(which, self._layout, self.weights, *buffers, *options):
            return []
        squares = out[:size].view(self._type).reshape(matrices, *batch, n, n)
        return [*squares, *out[size:].reshape(numbers, *batch)]


class CompiledChunk(_Passes):
    """An ``ArrayChunk`` in the kernel's layout. A failure gives NaN."""

    def __init__(self, build: str, matrices: Array, weights: Array) -> None:
        """Make room for the factors. ``factor`` or ``survey`` fills it."""
        super().__init__(build, matrices, weights.shape[:-1], weights.shape[-1])
        self.weights, self._factors = np.ascontiguousarray(weights), self._store(self._n)
        # A thread takes what is kept out while it works, so no two threads share it.
        self._kept: dict[str, tuple[Request, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The machine that loads it may have other lanes, or no kernel.
        return ArrayChunk, (self._unpack(self._factors, self._n), self.weights)

    def factor(self, matrices: Array) -> None:
        self.run(_FACTOR, matrices, (0, 0))

    def survey(self, matrices: Array) -> Survey | None:
        """``None`` if some matrix fails a check. NumPy is left to say which, and why."""
        limits = asymmetry_limit(matrices), MAX_CONDITION, MAX_SCALE
        sums = self.run(_SURVEY, matrices, (3, 3), _NONE, 0, *limits)
        return Survey(*sums) if sums else None

    def evened(self, first: Array, second: Array) -> list[Array]:
        return self.run(_EVENED, (first, second), (2, 0))

    def decompose(self, request: Request) -> list[Array]:
        spectra = self._take()[1]
        sums = self._decompose(request, spectra)
        self._kept["spectra"] = request, spectra
        return sums

    def curvature(self, request: Request, vector: Array, rough: bool) -> list[Array]:
        spectra = self._spectra(request)
        image = self.run(_CURVATURE, vector, (1, 0), spectra, request.function)
        self._kept["spectra"] = request, spectra
        return image

    def eigh(self, request: Request) -> tuple[Array, Array]:
        spectra = self._spectra(request)
        rows, n = self._unpack(spectra, self._n + 2), self._n
        self._kept["spectra"] = request, spectra
        return rows[..., n, :].view(float)[..., :n], adjoint(rows[..., :n, :])

    def newton(self, function: Function, start: Array, *limits: float) -> list[Array]:
        """Given the accuracy, the tolerance and the most steps, for a chunk that is a whole stack:
        the best points, their residuals, and the steps and products taken."""
        return self.run(_NEWTON, start, (1, 3), self._take()[1], function, *limits)

    def _take(self) -> tuple[Request | None, Array]:
        return self._kept.pop("spectra", None) or (None, self._store(self._n + 2))

    def _spectra(self, request: Request) -> Array:
        known, spectra = self._take()
        if known is not request:
            self._decompose(request, spectra)
        return spectra

    def _decompose(self, request: Request, spectra: Array) -> list[Array]:
        options = request.function, request.accuracy
        return self.run(_DECOMPOSE, request.transform, (1, 1), spectra, *options)

    def _store(self, rows: int) -> Array:
        return np.empty(self._groups * rows * (self._n | 1) * self._lanes * self._width + _LINE)

    def _unpack(self, store: Array, rows: int) -> Array:
        """A copy of a store, of shape (..., m, rows, n)."""
        count, n, start = self.weights.shape[-1], self._n, -store.ctypes.data // 8 % _LINE
        teams = (-1, count) if self._across else (self._means, -1)
        groups = store[start : start - _LINE].reshape(*teams, rows, n | 1, self._width, self._lanes)
        items = np.moveaxis(groups[..., :n, :, :], -1, 1 if self._across else 2).copy()
        items = items.view(self._type).reshape(*teams, rows, n)[: self._means, :count]
        return items.reshape(*self.weights.shape, rows, n)


def factorize(build: str, points: Array, orthogonal: bool) -> list[Array]:
    passes = _Passes(build, points, points.shape[:-2])
    return passes.run(_FACTORIZE, points, (2, 0), _NONE, orthogonal)


def midpoint(build: str, point: Array, precision: Array) -> list[Array]:
    passes = _Passes(build, point, point.shape[:-2])
    return passes.run(_MIDPOINT, (point, precision), (1, 1), _NONE, 0, GUESS_ACCURACY)
