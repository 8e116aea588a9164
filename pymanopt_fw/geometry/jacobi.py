"""Eigendecompositions of many tiny matrices at once, such as diffusion tensors."""

from itertools import combinations

import numpy as np

from .matrices import EPS, Array


def suits_jacobi(matrices: Array) -> bool:
    """Whether ``jacobi_eigh`` serves this stack, and beats one LAPACK call for each matrix."""
    count, n, _ = matrices.shape
    return matrices.dtype.kind == "f" and n <= 3 and count >= 400


def jacobi_eigh(matrices: Array) -> tuple[Array, Array]:
    """``numpy.linalg.eigh`` for a real (m, n, n) stack, by Jacobi rotations across the stack."""
    count, n, _ = matrices.shape
    scale = np.einsum("mjj->m", matrices)  # so that squares neither overflow nor vanish
    values = [matrices[:, j, j] / scale for j in range(n)]
    off = {(p, q): matrices[:, p, q] / scale for p, q in combinations(range(n), 2)}
    vectors = list(np.eye(n)[..., None] + np.zeros(count))
    for _ in range(20):
        if all(np.abs(entry).max() <= EPS / 4 for entry in off.values()):
            break
        for p, q in off:
            entry, half = off[p, q], 0.5 * (values[q] - values[p])
            tangent = entry / (half + np.copysign(np.sqrt(half**2 + entry**2 + 1e-100), half))
            cosine = 1 / np.sqrt(1 + tangent**2)
            sine, shift = tangent * cosine, tangent * entry
            values[p], values[q], off[p, q] = values[p] - shift, values[q] + shift, 0 * entry
            vectors[p], vectors[q] = _turn(vectors[p], vectors[q], cosine, sine)
            for r in set(range(n)) - {p, q}:
                first, second = (min(r, p), max(r, p)), (min(r, q), max(r, q))
                off[first], off[second] = _turn(off[first], off[second], cosine, sine)
    unsorted = np.array(values).T
    order, rows = unsorted.argsort(axis=1), np.arange(count)[:, None]
    columns = np.array(vectors).transpose(2, 0, 1)[rows, order]
    return unsorted[rows, order] * scale[:, None], columns.mT


def _turn(a: Array, b: Array, cosine: Array, sine: Array) -> tuple[Array, Array]:
    return cosine * a - sine * b, sine * a + cosine * b
