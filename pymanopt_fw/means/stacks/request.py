"""What a mean asks of its stack, in terms that the compiled kernel and its NumPy twin share.

A stack has shape (..., m, n, n), with at most one leading axis, for many means at once.
"""

import enum
from typing import NamedTuple

from ...geometry.matrices import Array

#: A start needs no more digits than this.
GUESS_ACCURACY = 1e-6


class Function(enum.IntEnum):
    """The matrix function f that a mean averages. The numbers are those in kernel/kernel.h."""

    LOGARITHM = 0
    SQUARE_ROOT = 1


class Request(NamedTuple):
    """Asks for f(Mᵢ), where Mᵢ = T Aᵢ T*."""

    function: Function
    transform: Array
    #: The error that may be left in f(Mᵢ), relative to each eigenvalue.
    accuracy: float


class Survey(NamedTuple):
    """What the pass that checks the matrices finds on its way."""

    #: Σ wᵢAᵢ.
    arithmetic: Array
    #: Σ wᵢAᵢ⁻¹.
    precision: Array
    #: Σ wᵢAᵢ / √tr Aᵢ.
    shape: Array
    #: Σ wᵢ √tr Aᵢ.
    root_trace: Array
    #: Σ wᵢ log det Aᵢ.
    log_determinant: Array
    #: The largest tr Aᵢ⁻¹ that has any weight.
    largest_precision: Array
    #: The weight of the singular matrices. The three sums that need an inverse leave those out.
    singular: Array | float = 0.0
