"""Answers that are singular matrices, and so lie just off the manifold."""

import numpy as np

from ..geometry.matrices import EPS, Array, diagonal, outer
from ..geometry.positive import PositiveFrame
from ..steps.state import State

#: An eigenvalue may have vanished if it is below this share of the largest.
_SMALL = 1e-7
#: It has if it also lies below a gap of this factor in the spectrum.
_GAP = 1e3
#: So has one that the rest of the way would shrink by this share.
_SHRINKING = 0.2


def describe_singular(state: State) -> str:
    """A direction has vanished if it is lost in rounding, or the run was still shrinking it."""
    frame, direction, found = state.iterate.frame, state.remainder, []
    if direction is None and state.step:
        direction = -1.0 * frame.difference(state.step.origin.point)
    for index, factor in enumerate(frame.factors):
        move = None if direction is None else frame.split(direction)[index]
        owner = f" in factor {index}" * (factor is not frame)
        if isinstance(factor, PositiveFrame):
            n, lost = factor.point.shape[-1], _below_gap(factor.point)
            if move is not None:
                lost = np.maximum(lost, (np.linalg.eigvalsh(move) < -_SHRINKING).sum(axis=-1))
            ranks = np.unique(n - lost)
            if ranks[0] < n:
                rank = f"{ranks[0]}" + f" to {ranks[-1]}" * (len(ranks) > 1)
                found.append(f"rank {rank} of {n}{owner}")
    return "converged to a singular point" + f", of {', '.join(found)}" * bool(found)


def _below_gap(point: Array) -> Array:
    """How many eigenvalues of the correlations are small, and lie below their widest gap."""
    values = np.maximum(np.linalg.eigvalsh(point / outer(np.sqrt(diagonal(point)))), 100 * EPS)
    gaps = np.diff(np.log(values), axis=-1) * (values < _SMALL * values[..., -1:])[..., :-1]
    return np.insert(gaps, 0, np.log(_GAP), axis=-1).argmax(axis=-1)
