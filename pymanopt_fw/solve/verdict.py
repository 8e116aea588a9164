"""What a run that has stopped tells its user."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..geometry.frame import fixed_rng
from ..geometry.matrices import EPS, Array, diagonal, outer, trace
from ..geometry.positive import PositiveFrame
from ..inputs import brief
from ..oracles.region import Region
from ..problems.iterates import Iterate, Step
from ..problems.view import Stacks
from ..steps.certificate import Certificate
from ..steps.state import State
from .divergence import describe_growth, divergence
from .result import Status
from .tolerance import Tolerance

_NOTES = {
    Status.UNBOUNDED: "Give the set an upper limit.",
    Status.SINGULAR: "It may have no least value there. Give the set a lower limit above zero.",
    Status.STALLED: (
        "No step helps. If gap_bound is small, rounding or noisy derivatives hide the rest. "
        "If not, check the gradient, and smooth any kink in the cost."
    ),
}
_BAD_START = "Pass an initial_point at which the cost and its gradient are finite."
_POOR_VERTEX = "The cost hardly falls towards the oracle's vertex. Check the oracle."
_LOOSE_LIMIT = "A limit is missing or very loose, so gap_bound covers only the points nearby."
_LIMITS = Status.MAX_ITERATIONS, Status.MAX_TIME, Status.MAX_COST_EVALUATIONS
_STUCK = Status.STALLED, Status.NON_FINITE
#: In a reported rank, an eigenvalue counts as zero if it is below _SMALL of the largest, and below
#: a jump by the factor _GAP in the spectrum.
_SMALL, _GAP = 1e-7, 1e3
#: It also does if the move that remains, or else the last one, takes this share of it away.
_SHRINKING = 0.2
#: A run has run off if its cost has fallen, and a matrix has grown, by this factor.
_OFF = 1e18
#: Copies are of unlike weight if their slopes plus curvatures differ by this factor.
_UNEVEN = 1e3


class Outcome(NamedTuple):
    """Where the loop stopped, and why."""

    state: State
    status: Status
    #: What the audit found wrong.
    fault: str = ""

    @property
    def iterate(self) -> Iterate:
        return self.state.iterate


class Verdict(NamedTuple):
    iterate: Iterate
    last_step: Step | None
    status: Status
    note: str = ""
    #: If the run has converged to a singular point, that outcome in words.
    singular: str = ""
    #: Whether there is a bound to report, and whether it covers only the points nearby.
    has_bound: bool = True
    is_bound_local: bool = False
    rank: Any = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED or bool(self.singular)


def verdict(
    outcome: Outcome,
    start: Iterate,
    best: Iterate | None,
    certificate: Certificate,
    tolerance: Tolerance,
    region: Region,
) -> Verdict:
    """``best`` is the iterate of least cost, in a run whose steps may go uphill."""
    iterate, step, status = outcome.iterate, outcome.state.step, outcome.status
    if not iterate.is_sound() or not math.isfinite(iterate.cost):
        note = "" if start.is_sound() else _BAD_START
        return Verdict(iterate, step, Status.NON_FINITE, note, has_bound=False)
    is_unfinished = outcome.fault or status in _LIMITS + _STUCK
    if best and is_unfinished and iterate.cost > best.cost + 1e-10 * best.size:
        iterate = best
    if outcome.fault:
        return Verdict(iterate, step, Status.STALLED, outcome.fault, has_bound=False)

    converged, singular, rank = status is Status.CONVERGED, "", None
    if converged and _is_singular(outcome.state):
        is_closed = all(part.factor and part.factor.is_bounded for part in region.parts)
        status = (not is_closed and divergence(region, iterate)) or Status.SINGULAR
    elif status in (Status.CONVERGED, Status.SINGULAR, *_STUCK):
        status = divergence(region, iterate) or status
    if status is Status.SINGULAR and not converged and _has_run_off(iterate, start):
        status = Status.UNBOUNDED
    state, view = outcome.state._replace(iterate=iterate), iterate.objective.view
    is_at_edge = status is Status.SINGULAR and (converged or tolerance.is_met_at_edge(iterate))
    factors = enumerate(iterate.frame.factors)
    faces = [view.face(index) for index, own in factors if isinstance(own, PositiveFrame)]
    is_flat = any(face and face.nullity for face in faces)
    if is_at_edge or (status is Status.CONVERGED and is_flat):
        losses = _losses(state, None) if is_at_edge and not region.has_models else []
        if is_at_edge and not any(np.any(lost) for lost in losses):
            losses = _losses(state, start)
        for i, part in enumerate(region.parts if is_at_edge else ()):
            if part.factor and part.factor.floor is None and not len(part.factor.limits):
                losses[i] = np.maximum(losses[i], _all_lost(iterate, i))
        rank, words = _rank(iterate, losses)
        status, singular = (
            Status.SINGULAR,
            "converged to a singular point" + f", of {words}" * bool(words),
        )
    if status is Status.CONVERGED or singular:
        is_local = certificate.is_inflated(iterate, tolerance.useful_bound(iterate))
        return Verdict(
            iterate, step, status, _LOOSE_LIMIT * is_local, singular, True, is_local, rank
        )
    if status is Status.STALLED and certificate.has_poor_vertex(iterate):
        return Verdict(iterate, step, status, _POOR_VERTEX)
    way = describe_growth(region, iterate) if status is Status.UNBOUNDED else ""
    return Verdict(iterate, step, status, way + _NOTES.get(status, ""))


def needs_factors_apart(found: Verdict) -> bool:
    """Factors that were solved as copies share one verdict, which a heavy one would decide."""
    iterate, view = found.iterate, found.iterate.objective.view
    if not (isinstance(view, Stacks) and found.converged):
        return isinstance(view, Stacks)
    bends = iterate.hessian(iterate.frame.random_vector(fixed_rng("weights")))
    for own, *vectors in zip(view.members, iterate.gradient, bends, strict=True):
        if own[1:]:
            weights = sum(np.linalg.norm(v.reshape(len(own), -1), axis=1) for v in vectors)
            if np.max(weights) > _UNEVEN * np.min(weights):
                return True
    return False


def _has_run_off(iterate: Iterate, start: Iterate) -> bool:
    """A matrix that grows without end in one direction looks singular in the others."""
    pairs = zip(iterate.frame.factors, start.frame.factors, strict=True)
    return iterate.cost < start.cost - _OFF * start.size and any(
        isinstance(own, PositiveFrame) and (trace(own.point) > _OFF * trace(first.point)).any()
        for own, first in pairs
    )


def _is_singular(state: State) -> bool:
    """Whether the steps have found a rank that is not full."""
    pairs = zip(state.ranks or (), state.iterate.frame.factors, strict=False)
    return any(rank is not None and rank.min() < own.point.shape[-1] for rank, own in pairs)


def _losses(state: State, start: Iterate | None) -> list[Any]:
    """For each factor, how many directions are lost in rounding, or were still being shrunk.

    Where no step shows that, as with a conic solver, they are a small share of the ``start``'s.
    """
    frame, direction, found = state.iterate.frame, state.remainder, list[Any]()
    if direction is None and state.step and state.step.kind != "factor" and not start:
        direction = -1.0 * frame.difference(state.step.origin.point)
    for index, factor in enumerate(frame.factors):
        lost: Any = 0
        move = None if direction is None else frame.split(direction)[index]
        if isinstance(factor, PositiveFrame):
            known = state.ranks[index] if state.ranks else None
            lost = _below_gap(factor.point) if known is None else factor.point.shape[-1] - known
            # A long step onto the boundary has shrunk much else.
            if move is not None and (state.remainder is not None or not np.all(lost)):
                lost = np.maximum(lost, (np.linalg.eigvalsh(move) < -_SHRINKING).sum(axis=-1))
            if start:
                ratios = np.linalg.eigvalsh(factor.coordinates(frame.split(start.point)[index]))
                lost = np.maximum(lost, (ratios > _SHRINKING / _SMALL).sum(axis=-1))
        found.append(lost)
    return found


def _all_lost(iterate: Iterate, index: int) -> Array:
    """n for each copy that is zero. Its shape shows nothing, but its slope dwarfs its curvature."""
    frame, slopes = iterate.frame, iterate.frame.split(iterate.gradient)
    n, way = slopes[index].shape[-1], [0.0 * slope for slope in slopes]
    if len(slopes) == 1 and slopes[0].ndim == 2:  # alone, it is told from the start
        return np.array(0)
    way[index] = way[index] + np.eye(n)
    bends = trace(frame.split(iterate.hessian(frame.join(way)))[index])
    return n * (trace(slopes[index]) > _GAP * np.abs(bends))


def _rank(iterate: Iterate, losses: list[Any]) -> tuple[Any, str]:
    """The result's ``rank``, and in words those that are not full."""
    frame, view, ranks, words = iterate.frame, iterate.objective.view, dict[int, Any](), []
    for index, factor in enumerate(frame.factors):
        if not isinstance(factor, PositiveFrame):
            ranks |= dict.fromkeys(view.places(index))
            continue
        face, copies = view.face(index), np.zeros(factor.point.shape[:-2], int)
        n = len(face.basis) if face else factor.point.shape[-1]
        lost = copies + (losses[index] if losses else 0) + (face.nullity if face else 0)
        for place, own in view.shares(index, n - lost):
            ranks[place] = own if np.ndim(own) else int(own)
            if (sizes := np.unique(own))[0] < n:
                span = f"{sizes[0]}" + f" to {sizes[-1]}" * (len(sizes) > 1)
                words.append(f"rank {span} of {n}" + f" in factor {place}" * (factor is not frame))
    listed = [ranks[place] for place in sorted(ranks)]
    return listed[0] if frame.factors[0] is frame else listed, brief(", ".join(words))


def _below_gap(point: Array) -> Array:
    """How many eigenvalues of the correlations are small, and lie below their widest gap."""
    values = np.maximum(np.linalg.eigvalsh(point / outer(np.sqrt(diagonal(point)))), 100 * EPS)
    gaps = np.diff(np.log(values), axis=-1) * (values < _SMALL * values[..., -1:])[..., :-1]
    return np.insert(gaps, 0, np.log(_GAP), axis=-1).argmax(axis=-1)
