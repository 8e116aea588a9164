"""One solve of a conic program, posed in the step and in given units."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

from ...geometry.matrices import Array
from ...inputs import MAX_SCALE
from ...inputs.clock import seconds_left
from .program import Cone, Program, Rows, Sparse, rotation, scaled

#: What a solver is asked for.
_TOLERANCE = 1e-10
#: An interior-point solve that takes more is adrift, as on a face with no end.
_MOST_ITERATIONS = 80
#: Clarabel's own, and one for a dense quadratic beside a semidefinite cone. With the first, a third
#: of those stall at a gap of 1e-7.
_REGULARISATIONS = 1e-8, 1e-4
#: Both hide the least curvatures of an ill-conditioned quadratic, and this does not.
_SLIGHTEST = 1e-14
_OPTIONS: dict[str, dict[str, Any]] = {"SCS": {"eps": _TOLERANCE, "max_iters": 20_000}}
#: Each solver's name for its time limit.
_TIME_LIMITS = {"SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}
#: SCS catches Ctrl-C, and returns this status.
_INTERRUPTED = -5

#: Takes a program about zero and the seconds left, and gives the unknowns and the duals.
Way = Callable[[Program, float], tuple[Array, Array]]


class SolveError(Exception):
    """There is no answer."""


class InfeasibleError(SolveError):
    pass


class UnboundedError(SolveError):
    """Its argument is the direction in which the objective falls, if the solver gives one."""


def ways_for(program: Program, solver: str | None) -> list[Way]:
    """In the order in which to try them."""
    is_stiff = program.quadratic.nnz and any(cone.kind == "psd" for cone in program.rows.cones)
    first, second = _REGULARISATIONS[:: -1 if is_stiff else 1]
    ways: list[Way] = [
        partial(_by_clarabel, static_regularization_constant=first),
        partial(_by_clarabel, static_regularization_constant=_SLIGHTEST),
        partial(_by_clarabel, static_regularization_constant=second, equilibrate_enable=False),
        partial(_by_cvxpy, solver="SCS"),
    ]
    if solver in (None, "CLARABEL"):
        return ways
    return [partial(_by_cvxpy, solver=solver), *ways[: -1 if solver == "SCS" else None]]


def solve(program: Program, units: Array, level: float, way: Way) -> tuple[Array, Array]:
    """The step and the duals, for the caller to judge. The solver sees only slacks."""
    if (seconds := seconds_left()) <= 0 or not units.max() < MAX_SCALE:
        raise SolveError
    linear, quadratic, rows, origin = program
    slack = rows.slack(origin)
    change = _row_scaling(rows, slack, rows.terms @ units)
    posed = Rows(scaled(change @ rows.matrix, None, units), change @ slack, rows.cones)
    objective = linear * units / level, scaled(quadratic, units / level, units)
    try:
        step, duals = way(Program(*objective, posed, 0 * origin), seconds)
    except UnboundedError as error:
        raise UnboundedError(*(units * ray for ray in error.args)) from None
    if not (np.isfinite(step).all() and np.isfinite(duals).all()):
        raise SolveError
    return units * step, level * (duals @ change)


def _row_scaling(rows: Rows, slack: Array, reach: Array) -> Sparse:
    """An automorphism of each cone, which gives its slack plus its moves a size near 1."""
    turn, sizes = rotation(rows), rows.sizes(slack, reach)
    return scaled(turn, None, 1 / np.diff(turn.indptr)) @ rows.automorphism(sizes)


def _by_clarabel(program: Program, seconds: float, **options: Any) -> tuple[Array, Array]:
    """Called directly, since compiling a small program again takes as long as solving it."""
    settings = clarabel.DefaultSettings()
    options |= {f"tol_{name}": _TOLERANCE for name in ("gap_abs", "gap_rel", "feas")}
    options |= {"verbose": False, "max_iter": _MOST_ITERATIONS, "time_limit": seconds}
    for name, value in options.items():
        setattr(settings, name, value)
    linear, quadratic, rows, _ = program
    upper = scipy.sparse.csc_matrix(scipy.sparse.triu(quadratic))
    data = upper, linear, scipy.sparse.csc_matrix(rows.matrix), rows.offset
    try:
        found = clarabel.DefaultSolver(*data, [*map(_clarabel_cone, rows.cones)], settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is no Exception
            raise
        raise SolveError from None
    if str(found.status).endswith("PrimalInfeasible"):
        raise InfeasibleError
    if str(found.status).endswith("DualInfeasible"):
        raise UnboundedError(np.array(found.x))
    return np.array(found.x), np.array(found.z)


def _clarabel_cone(cone: Cone) -> Any:
    match cone.kind:
        case "zero":
            return clarabel.ZeroConeT(cone.rows)
        case "nonneg":
            return clarabel.NonnegativeConeT(cone.rows)
        case "soc":
            return clarabel.SecondOrderConeT(cone.rows)
        case "psd":
            return clarabel.PSDTriangleConeT(cone.order)
        case "exp":
            return clarabel.ExponentialConeT()
    if cone.rows == 3:
        return clarabel.PowerConeT(cone.exponents[0])
    return clarabel.GenPowerConeT(list(cone.exponents), 1)


def _by_cvxpy(program: Program, seconds: float, solver: str) -> tuple[Array, Array]:
    linear, quadratic, rows, _ = program
    x, slack = cp.Variable(len(linear)), cp.Variable(len(rows.offset))
    objective = linear @ x
    if quadratic.nnz:
        objective += cp.quad_form(x, quadratic, assume_PSD=True) / 2
    ties = [rows.matrix @ x + slack == rows.offset] if rows.cones else []
    cones = [_cvxpy_cone(cone, slack[place]) for cone, place in rows.places]
    problem, options = cp.Problem(cp.Minimize(objective), ties + cones), _OPTIONS.get(solver, {})
    if solver in _TIME_LIMITS and seconds < np.inf:
        options = options | {_TIME_LIMITS[solver]: seconds}
    try:
        with warnings.catch_warnings(action="ignore"):  # the answer is judged anyway
            data, chain, way_back = problem.get_problem_data(solver, solver_opts=dict(options))
            found = chain.solve_via_data(problem, data, solver_opts=dict(options))
            if solver == "SCS" and found["info"]["status_val"] == _INTERRUPTED:
                raise KeyboardInterrupt
            problem.unpack_results(found, chain, way_back)
    except (cp.SolverError, ValueError, ArithmeticError):
        raise SolveError from None
    if x.value is None:
        errors = {cp.INFEASIBLE: InfeasibleError, cp.UNBOUNDED: UnboundedError}
        raise errors.get(problem.status, SolveError)
    return np.asarray(x.value), np.asarray(ties[0].dual_value if ties else [])


def _cvxpy_cone(cone: Cone, slack: Any) -> Any:
    match cone.kind:
        case "zero":
            return slack == 0
        case "nonneg":
            return slack >= 0
        case "soc":
            return cp.SOC(slack[0], slack[1:])
        case "psd":
            i, j = np.tril_indices(n := cone.order)
            entries = np.where(i == j, 1, 2**0.5), (i * n + j, np.arange(cone.rows))
            lower = scipy.sparse.csr_array(entries, shape=(n * n, cone.rows)) @ slack
            return cp.reshape(lower, (n, n), order="C") >> 0  # which reads the symmetric part
        case "exp":
            return cp.ExpCone(slack[0], slack[1], slack[2])
    return cp.PowConeND(slack[:-1], slack[-1], np.array(cone.exponents))
