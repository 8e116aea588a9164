"""Ruiz's scaling: a diagonal D for which every row of DAD has the size 1, whatever A's units."""

from collections.abc import Callable

import numpy as np

from .matrices import Array, outer


def ruiz(
    row_sizes: Callable[[Array], Array], scales: Array, rounds: int, near: float = 1.0
) -> tuple[Array, Array]:
    """The diagonal of D, and which rows are not zero. Each round halves the error's logarithm.

    Args:
        row_sizes: Given such a diagonal, measures the rows of DAD. It may use random products.
        scales: A first guess. A row of zeros keeps it.
        near: The rounds end early once every row is within this factor of 1.
    """
    for _ in range(rounds):
        sizes = row_sizes(scales)
        changes = np.where(sizes > 0, sizes, 1.0)
        scales = scales / np.sqrt(changes)
        if np.abs(np.log(changes)).max(initial=0) < np.log(near):
            break
    return scales, sizes > 0


def balancing(sizes: Array, scales: Array, rounds: int = 8) -> Array:
    """For a symmetric matrix, or a stack, that is given by the absolute values of its entries."""
    return ruiz(lambda d: (sizes * outer(d)).max(axis=-1, initial=0), scales, rounds)[0]
