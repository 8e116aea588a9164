"""The choice between the compiled kernel and NumPy."""

import math
import os
from collections.abc import Callable

import numpy as np

from ...geometry.matrices import Array, diagonal
from . import arrays, compiled, embedded
from .arrays import ArrayChunk
from .compiled import LANES, CompiledChunk
from .embedded import EmbeddedChunk
from .request import Survey

Chunk = ArrayChunk | CompiledChunk | EmbeddedChunk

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
        chunk = _empty_chunk(build, matrices, weights)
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
    chunk = _empty_chunk(build, matrices, weights)
    chunk.factor(matrices)
    return chunk


def factorize(points: Array, orthogonal: bool = False) -> tuple[Array, Array]:
    """F and F⁻¹, with FF* each point: Cholesky's factor, or one with ``orthogonal`` columns.

    A point that is not positive definite gives NaN, or raises ``numpy.linalg.LinAlgError``.
    """
    build = _build_for(points)
    if build and np.iscomplexobj(points):
        if not orthogonal:  # the real axes of an embedding need not pair up into complex ones
            return embedded.factorize(build, points)
    elif build and not (orthogonal and _is_graded(points)):
        return compiled.factorize(build, points, orthogonal)
    return arrays.factorize(points, orthogonal)


def _empty_chunk(build: str, matrices: Array, weights: Array) -> CompiledChunk | EmbeddedChunk:
    kind = EmbeddedChunk if np.iscomplexobj(matrices) else CompiledChunk
    return kind(build, weights, matrices.shape[-1])


def _is_graded(points: Array) -> bool:
    variances = diagonal(points)
    if variances.max() <= _GRADED * variances.min():  # far quicker than a test of each point
        return False
    return bool((variances[..., :, None] > _GRADED * variances[..., None, :]).any())


def _build_for(matrices: Array) -> str | None:
    name = kernel_name()
    # One or two matrices leave most lanes idle, so they are worth it only where overhead rules.
    largest = _LARGEST[name] // (1 if math.prod(matrices.shape[:-2]) > 2 else 2)
    return name if matrices.shape[-1] * (1 + np.iscomplexobj(matrices)) <= largest else None
