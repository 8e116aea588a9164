"""The search that accepts or shortens a proposed step."""

from ..geometry.matrices import EPS
from ..problems.iterates import NEGLIGIBLE, Move, Step

#: A step that changes the point by this share must go downhill, or it may change valleys.
_LONG = 0.3


class Backtracking:
    """Armijo's search from a step of 1, against the highest of the last ``window`` costs.

    Barzilai-Borwein steps owe their speed to being allowed uphill for a while. The costs are held
    as sums of changes, which stay accurate when the costs themselves no longer differ.
    """

    def __init__(self, window: int) -> None:
        self._window = window
        self._heights: list[float] = []

    def __call__(self, move: Move, monotone: bool = False) -> Step | None:
        height = 0.0 if monotone else max([0.0, *self._heights])
        noise = 16 * EPS * move.origin.sensitivity + move.origin.noise
        t = 1.0
        while t > 1e-40 and (length := move.relative_length(t)) > NEGLIGIBLE:
            allowance = noise + (height if length < _LONG else 0.0)
            change = move.change(t)
            if change <= allowance + 1e-4 * t * min(move.slope, 0) and (step := move.step(t)):
                self._heights = [h - change for h in [0.0, *self._heights][: self._window]]
                return step
            if move.slope >= 0:
                break
            t = shortened(t, move.slope, change)
        return None


def shortened(t: float, slope: float, change: float) -> float:
    """After a step of t has failed: the minimum of the parabola through it, within reason."""
    excess = change - t * slope
    return t * (min(max(-0.5 * t * slope / excess, 0.1), 0.5) if excess > 0 else 0.5)
