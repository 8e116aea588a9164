"""The choice between the compiled kernel and NumPy."""

import os
from collections.abc import Callable, Sequence

from ...geometry.matrices import Array, diagonal
from . import arrays, compiled
from .arrays import ArrayChunk
from .compiled import LANES, CompiledChunk
from .request import Survey

Chunk = ArrayChunk | CompiledChunk

_VARIABLE = "PYMANOPT_FW_KERNEL"
#: The largest n for each build. Past it a group outgrows the cache, or LAPACK has wider vectors.
_LARGEST = {"avx512": 80, "avx2": 64, "portable": 24, "numpy": 0}
#: Past this ratio of variances, the short axes of a point need their entries in the large channels
#: to more digits than orthogonality gives. That takes pivoting, which lanes cannot do.
_GRADED = 1e12


def kernel_name() -> str:
    """What the means run on: ``"avx512"``, ``"avx2"``, ``"portable"`` or ``"numpy"``.

    The first three are builds of the compiled kernel. Large matrices use NumPy anyway.
    The environment variable ``PYMANOPT_FW_KERNEL``, read at each call, overrides the choice.
    """
    names = [*LANES, "numpy"]
    name = os.environ.get(_VARIABLE) or names[0]
    if name not in names:
        remedy = "" if LANES else " For the compiled kernel, install again with a C compiler."
        raise ValueError(
            f"{_VARIABLE} is {name!r}, which cannot run here. Unset it, or set it to "
            f"{' or '.join(map(repr, names))}.{remedy}"
        )
    return name


def survey(
    matrices: Array, weights: Array, label: Callable[[int], str], remedy: str | None = ""
) -> tuple[Chunk, Survey]:
    """Check and factor a chunk. ``label`` names a bad matrix, from its place in the flat order.

    ``remedy`` is advice on a singular matrix. If it is ``None``, those are taken as they are.
    """
    if build := _build_for(matrices):
        chunk = CompiledChunk(build, matrices, weights)
        if sums := chunk.survey(matrices):
            return chunk, sums
    try:
        return ArrayChunk.survey(matrices, weights, label, remedy or "")
    except ValueError:
        if remedy is not None:
            raise
    return ArrayChunk.semidefinite(matrices, weights, label)


def factor(matrices: Array, weights: Array) -> Chunk:
    """Factor a chunk that is known to be sound."""
    if not (build := _build_for(matrices)):
        return ArrayChunk.factor(matrices, weights)
    chunk = CompiledChunk(build, matrices, weights)
    chunk.factor(matrices)
    return chunk


def factorize(points: Array, accuracy: float = 0.0) -> Sequence[Array]:
    """As in ``arrays.py``. A point that is not definite gives NaN, or raises ``LinAlgError``."""
    if (build := _build_for(points)) and not (accuracy and is_graded(points)):
        return compiled.factorize(build, points, accuracy > 0)
    return arrays.factorize(points, accuracy)


def midpoint(points: Array, precisions: Array) -> Sequence[Array]:
    """As in ``arrays.py``. It fails as ``factorize`` does."""
    build = _build_for(points)
    return (
        compiled.midpoint(build, points, precisions)
        if build
        else arrays.midpoint(points, precisions)
    )


def is_graded(points: Array) -> bool:
    variances = diagonal(points)
    if variances.max() <= _GRADED * variances.min():  # far quicker than a test of each point
        return False
    return bool((variances[..., :, None] > _GRADED * variances[..., None, :]).any())


def _build_for(matrices: Array) -> str | None:
    name, n = kernel_name(), matrices.shape[-1]
    # One or two matrices leave most lanes idle, so they are worth it only where overhead rules.
    largest = _LARGEST[name] // (1 if matrices.size > 2 * n * n else 2)
    return name if n <= largest * (0.75 if matrices.dtype.kind == "c" else 1) else None
