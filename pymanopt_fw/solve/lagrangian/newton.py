"""Newton steps on the optimality conditions of a small problem: sequential quadratic programs."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...geometry.matrices import Array
from ...oracles.region import Region
from ...problems.lagrangian import Site
from ..divergence import is_extreme
from .descent import has_edge, is_collapsing
from .model import Model
from .quadratic import FLAT, Solution
from .state import Progress, State

#: A step takes a product for each unknown, and its subproblem is dense in the rows.
_FEW_UNKNOWNS, _MOST_UNKNOWNS, _MOST_ROWS = 60, 500, 2000
#: A run of Newton steps costs about as much as this many gradients for each unknown.
_PRICE = 5
#: The least curvature of a model falls tenfold after a whole step, and else rises tenfold.
_LEAST_DAMPING, _DAMPING, _MOST_DAMPING = 1e-12, 1e-2, 1e5
#: If the rows conflict, these shares of each violation are asked for in turn.
_SHARES = 1.0, 0.3, 0.03, 0.0
#: The rounds take over after so many steps, or so many in a row whose rows conflict.
_MOST_STEPS, _MOST_CONFLICTS = 150, 8
#: Multipliers that change by less than this share have given the right Hessian.
_SETTLED = 1e-4


class _Step(NamedTuple):
    """``gain`` is what the cost may yet change by, and ``share`` that of the violation removed."""

    solution: Solution
    gain: float
    share: float


def price(site: Site, region: Region) -> float:
    """The gradients that rounds may spend before Newton steps are the cheaper way on."""
    size, has_model = site.frame.manifold.dim, all(p.limits for p in region.parts)
    if not has_model or size > _MOST_UNKNOWNS or len(site.values) > _MOST_ROWS:
        return np.inf
    return _PRICE * size * (size > _FEW_UNKNOWNS)


def newton_steps(state: State, region: Region, progress: Progress) -> Generator[State, None, State]:
    """Returns a stationary point that only the audit can judge.

    Raises:
        numpy.linalg.LinAlgError: With the reason, if there is none to be had by these steps.
    """
    model = Model(state.site, region, state.weights, None)
    held = model.quadratic.is_equality | model.padded(model.weights != 0)
    trust, prices, was_met = _Trust(), 0 * state.weights, False
    for _ in range(_MOST_STEPS):
        site, step = model.site, _step(model, held, trust.damping)
        if is_near := _is_within(model, step, progress):
            step = _step(model, step.solution.held, _LEAST_DAMPING)
        solution, held = step.solution, step.solution.held
        pulls = np.abs(model.weights_of(solution.multipliers))
        prices = np.maximum(2 * pulls, prices / 2 * (not site.is_feasible) + pulls)  # Powell's rule
        end, t = _search(model, step, prices)
        weights = model.weights_of(model.quadratic.estimate(solution))
        if (is_near or t < 0.1) and weights[1:].any() and not model.weights[1:].any():
            model = Model(site, region, weights, None)  # the Hessian lacked the rows' curvature
            continue
        is_met = is_near and _is_within(model, step, progress)
        is_stuck = (is_near and t < 1e-3) or (not end and _is_within(model, step, progress, True))
        is_settled = was_met or np.allclose(model.weights, weights, _SETTLED, 0)
        if (is_stuck or (is_met and is_settled)) and (
            model.quadratic.is_balanced(solution, model.rounding) or progress.has_vanished(site)
        ):
            concave = model.quadratic.concave_moves(solution)
            if not (lower := _off_saddle(model, solution, concave, prices)):
                last = end if is_met and end and _is_feasible(end, site) else site
                state = State.after(site, last, weights, model.gradient(weights))
                # A long move that gains nothing may be a positive number's, on its way to zero.
                is_leaving = has_edge(site.frame) and model.reach(solution.move) > 0.1
                yield state._replace(is_optimal=not (len(concave) or is_leaving))
                return state._replace(is_optimal=True)
            end, t, is_met = lower, 1.0, False
        if not (end and trust.holds(step, t)) or is_collapsing(end.frame) or is_extreme(end.frame):
            raise np.linalg.LinAlgError("No step gains, or the point is leaving the manifold.")
        model = Model(end, region, model.weights + t * (weights - model.weights), model)
        was_met = is_met
        yield State.after(site, end, model.weights, model.gradient(model.weights))
    raise np.linalg.LinAlgError(f"{_MOST_STEPS} steps have not reached a stationary point.")


class _Trust:
    """The damping, and whether Newton steps are still worth taking."""

    def __init__(self) -> None:
        self.damping, self._conflicts, self._gain = _DAMPING, 0, 0.0

    def holds(self, step: _Step, t: float) -> bool:
        # A cost that falls without end promises the same again and again.
        is_endless = (
            self.damping == _LEAST_DAMPING and abs(step.gain - self._gain) < step.gain / 1e3
        )
        self._conflicts, self._gain = (self._conflicts + 1) * (step.share < 1), step.gain
        self.damping = max(self.damping / 10, _LEAST_DAMPING) if t == 1 else self.damping * 10
        return not (is_endless or self._conflicts > _MOST_CONFLICTS or self.damping > _MOST_DAMPING)


def _step(model: Model, held: Array, damping: float) -> _Step:
    quadratic = model.quadratic
    for share in _SHARES:
        if solution := quadratic.solve(held, damping, share):
            pulls = np.abs(solution.multipliers) @ np.abs(quadratic.values)
            gain = abs(quadratic.gradient @ solution.move) + pulls
            return _Step(solution, model.cost * gain, share)
    raise np.linalg.LinAlgError("The subproblem has no answer.")


def _is_within(model: Model, step: _Step, progress: Progress, is_stuck: bool = False) -> bool:
    """Whether the rows are met, and the step's gain is lost in rounding."""
    site, weights = model.site, model.weights_of(step.solution.multipliers)
    allowed = progress.allowed(site, weights, is_stuck)
    return bool(step.share == 1 and step.gain <= allowed and site.is_feasible)


def _is_feasible(end: Site, near: Site) -> bool:
    end.blur = near.blur
    return end.is_feasible


def _off_saddle(model: Model, solution: Solution, concave: Array, prices: Array) -> Site | None:
    """Newton's step is zero at a saddle too. This one is short, but gains more than rounding."""
    quadratic, noise = model.quadratic, prices @ model.site.rounding
    gain = (noise * max(abs(model.site.cost), model.cost)) ** 0.5 or model.cost
    plain = quadratic._replace(hessian=np.eye(len(solution.move)))
    for move in (sign * (2 * gain / model.cost) ** 0.5 * v for v in concave for sign in (1, -1)):
        found = plain._replace(gradient=quadratic.gradient - move).solve(solution.held, 0.0)
        if (
            found
            and (bend := model.cost * found.move @ quadratic.hessian @ found.move) < -gain / 10
        ):
            end = _search(model, _Step(found, gain, 1.0), prices, float(bend))[0]
            if end and end.cost + prices @ np.abs(end.excess) < model.site.cost - 2 * noise:
                return end
    return None


def _search(
    model: Model, step: _Step, prices: Array, bend: float = 0.0
) -> tuple[Site | None, float]:
    """A step that lowers the cost plus the priced violations, and its share of a whole one."""
    site, quadratic, (move, _, held) = model.site, model.quadratic, step.solution
    before, noise = prices @ np.abs(site.excess), prices @ site.rounding
    slope = min(model.cost * (quadratic.gradient @ move) - step.share * before, 0) + bend
    inverse = np.linalg.pinv(quadratic.jacobian[held], FLAT)

    def bent(t: float) -> tuple[float, Site | None]:
        """The rise and the site, with second-order corrections back to the held rows."""
        trial, aim = t * move, (quadratic.values + min(t, 1) * quadratic.jacobian @ move)[held]
        least, best = np.inf, None
        for _ in range(3):
            end = model.at(trial)
            rise = end.cost - site.cost + prices @ np.abs(end.excess) - before if end else np.inf
            if not end or rise >= least + noise:
                break
            least, best, misses = rise, end, aim - model.values(end)[held]
            back = inverse @ (misses * (np.abs(misses) > quadratic.slack[held] / 16))
            if not 0 < np.linalg.norm(back) < t * np.linalg.norm(move):
                break
            trial = trial + back
        return least, best

    longest = 1 / model.reach(move)
    rise, end = bent(t := min(longest, 1.0))
    while not end or rise > noise + t * slope / 100:
        if not -(t := 0.3 * t) * slope > noise / 10:
            return None, 0.0
        rise, end = bent(t)
    # A quadratic gains half of what its slope promises. A cost that gains more is flattening out.
    is_flattening = t == 1 and rise < 0.55 * slope and before < -slope / 10
    while is_flattening and (t := 2 * t) < min(longest, 1e3):
        less, far = bent(t)
        if (
            not far
            or less >= rise - noise
            or (abs(far.excess) > abs(end.excess) + site.rounding).any()
        ):
            break
        rise, end = less, far
    return end, min(t / min(longest, 1), 1)
