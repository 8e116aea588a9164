"""The step from the boundary to a point well inside, where Newton steps begin."""

from contextlib import suppress

import numpy as np

from ..geometry.frame import Vector
from ..geometry.interval import Interval
from ..geometry.matrices import compose, eigh, hermitian
from ..geometry.positive import PositiveFrame
from ..interior.kronecker import Kronecker
from ..oracles.set import Region
from ..problems.iterates import Iterate, Move, Step

#: The share of the way to the middle of the set at which Newton steps begin.
_INSIDE = 0.05
#: A direction is grown if the cost would notice it only at this many times its size.
_UNSEEN = 100.0
#: Curvature below this share of the slope counts as none.
_FLAT = 1e-20


def entering_step(region: Region, iterate: Iterate) -> Step | None:
    """A short step off the boundary, if there is a boundary."""
    frame, inward = iterate.frame, region.inward(iterate.frame, iterate.gradient)
    pairs = enumerate(zip(region.parts or [region], frame.factors, strict=False))
    growth = frame.join([_growth(part, iterate, index) for index, (part, _) in pairs])
    for share in 0.1 ** np.arange(10 if frame.norm(inward + growth) else 0):
        vector = (_INSIDE * float(share)) * growth + _INSIDE * min(1e3 * float(share), 1.0) * inward
        move = Move("newton", iterate, vector, frame.line(vector))
        is_inside = (end := move.at(1.0)) and region.contains(end.point)
        if is_inside and (step := move.step(1.0)):
            return step
    return None


def _growth(part: Region, iterate: Iterate, index: int) -> Vector:
    """A way to grow a matrix in the directions in which it is too small for the cost to notice.

    Raw units or a collapse can leave it so by many powers of ten, and a step only doubles it.
    """
    frame, slopes = iterate.frame.factors[index], iterate.frame.split(iterate.gradient)
    is_interval = isinstance(part.form, Interval)
    if (
        not isinstance(frame, PositiveFrame)
        or iterate.objective.is_linear
        or not (
            is_interval
            or (
                part.form
                and part.form.is_costly
                and part.contains(frame.point * (1 + 1e3 * np.eye(frame.point.shape[-1])))
            )
        )
    ):
        return 0 * slopes[index]

    def product(vector: Vector) -> Vector:
        parts = [vector if i == index else 0.0 * slope for i, slope in enumerate(slopes)]
        return iterate.frame.split(iterate.hessian(iterate.frame.join(parts)))[index]

    with suppress(np.linalg.LinAlgError):
        (model := Kronecker(frame)).fit(frame, product, _FLAT * iterate.sensitivity)
        sizes, axes = eigh(frame.coordinates(model.inverse().reshape(frame.point.shape)))
        sizes = sizes / sizes[..., :1]
        growth = compose(np.where(sizes > _UNSEEN, sizes, 0), axes)
        if not is_interval:
            return frame.coordinates(frame.tangent(growth) * np.eye(axes.shape[-1]))
        if part.form.upper is not None:
            room = compose(*part.form.room_above(frame.factor))
            growth = hermitian(
                growth @ np.linalg.solve(growth + room + 1e-9 * np.eye(axes.shape[-1]), room)
            )
        return growth
    return 0 * slopes[index]
