"""Solving a conic program: in its own units, and in another way if the first fails."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

from ...geometry.matrices import Array
from .program import Cone, Program, Rows, Solution, scaled

#: What Clarabel is asked for, and what is accepted if it cannot get there.
_TOLERANCE, _ACCEPTED = 1e-10, 1e-8
#: A long Newton step need only be solved to this share of its gain.
_ROUGH = 1e-3
#: An interior-point solve that takes more is adrift, as on a face with no end.
_MOST_ITERATIONS = 80
#: Clarabel's own, and one for a dense quadratic beside a semidefinite cone. With the first, a third
#: of those stall at a gap of 1e-7.
_REGULARISATIONS = 1e-8, 1e-4
#: Near a minimum the slopes vanish, so the objective is scaled by this share of its curvature too.
_CURVATURE = 1e-14
_OPTIONS: dict[str, dict[str, Any]] = {"SCS": {"eps": 1e-9, "max_iters": 20_000}}


class SolveError(Exception):
    """No solver reached an answer."""


class InfeasibleError(SolveError):
    pass


class UnboundedError(SolveError):
    pass


def solve(
    program: Program, origin: Array, units: Array, solver: str | None, persists: bool
) -> Solution:
    """The objective is in terms of ``x - origin``, which is about as large as ``units``.

    Unless it ``persists``, only the first way is tried: the caller has a better one to try next.
    """
    rows = program.rows
    sizes = rows.sizes(units)
    sizes[sizes == 0] = 1
    scale, units = _scale_of(program, units)
    linear, quadratic = program.linear * units, scaled(program.quadratic, units, units)
    offset = (rows.offset - rows.matrix @ origin) / sizes
    rows = Rows(scaled(rows.matrix, 1 / sizes, units), offset, rows.cones)
    program = Program(linear / scale, quadratic / scale, rows)

    x, duals = _first_success(program, solver, persists)
    slopes = program.linear + program.quadratic @ x
    gap = slopes @ x + offset @ duals
    residual = np.abs(slopes + rows.matrix.T @ duals) @ np.maximum(np.abs(x), 1)
    return Solution(origin + units * x, scale * duals / sizes, scale * (max(gap, 0) + residual))


def _scale_of(program: Program, units: Array) -> tuple[float, Array]:
    """The most that one unknown could gain, and units no longer than a move that costs so much."""
    slopes, curvatures = np.abs(program.linear) * units, program.quadratic.diagonal() * units**2
    gains = slopes * (slopes / np.maximum(np.maximum(slopes, curvatures), 1e-300))
    scale = max(gains.max(), _CURVATURE * curvatures.max()) or 1.0
    return scale, units * np.sqrt(scale / np.maximum(curvatures, scale))


def _first_success(program: Program, solver: str | None, persists: bool) -> tuple[Array, Array]:
    is_stiff = program.quadratic.nnz and any(cone.kind == "psd" for cone in program.rows.cones)
    first, second = _REGULARISATIONS[:: -1 if is_stiff else 1]
    ways: list[Callable[[Program], tuple[Array, Array] | None]] = [
        partial(_by_clarabel, static_regularization_constant=first),
        partial(_by_clarabel, static_regularization_constant=second, equilibrate_enable=False),
        partial(_by_cvxpy, solver="SCS"),
    ]
    if solver not in (None, "CLARABEL"):
        ways = [partial(_by_cvxpy, solver=solver), *ways[: 2 if solver == "SCS" else 3]]
    for way in ways if persists else ways[:1]:
        if (found := way(program)) and all(np.isfinite(each).all() for each in found):
            return found
    raise SolveError


def _by_clarabel(program: Program, **options: Any) -> tuple[Array, Array] | None:
    """Called directly, since compiling a small program again takes as long as solving it."""
    settings = clarabel.DefaultSettings()
    for name in "gap_abs", "gap_rel", "feas":
        accepted = _ACCEPTED if name == "feas" else _ROUGH
        options |= {f"tol_{name}": _TOLERANCE, f"reduced_tol_{name}": accepted}
    for name, value in (options | {"verbose": False, "max_iter": _MOST_ITERATIONS}).items():
        setattr(settings, name, value)
    linear, quadratic, (matrix, offset, cones) = program
    data = scipy.sparse.triu(quadratic, format="csc"), linear, matrix, offset
    try:
        found = clarabel.DefaultSolver(*data, list(map(_clarabel_cone, cones)), settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is no Exception
            raise
        return None
    status = str(found.status)
    if status in ("PrimalInfeasible", "DualInfeasible", "AlmostDualInfeasible"):
        raise InfeasibleError if status == "PrimalInfeasible" else UnboundedError
    x, gap = np.array(found.x), abs(found.obj_val - found.obj_val_dual)
    allowed = max(_ACCEPTED * max(abs(found.obj_val), 1), _ROUGH * (x @ quadratic @ x))
    return (x, np.array(found.z)) if status.endswith("Solved") and gap <= allowed else None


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


def _by_cvxpy(program: Program, solver: str) -> tuple[Array, Array] | None:
    linear, quadratic, rows = program
    x, slack = cp.Variable(len(linear)), cp.Variable(len(rows.offset))
    objective = linear @ x
    if quadratic.nnz:
        objective += cp.quad_form(x, quadratic, assume_PSD=True) / 2
    ties = [rows.matrix @ x + slack == rows.offset] if rows.cones else []
    cones = [_cvxpy_cone(cone, slack[place]) for cone, place in rows.places()]
    problem = cp.Problem(cp.Minimize(objective), ties + cones)
    try:
        with warnings.catch_warnings(action="ignore"):  # the status says the same
            problem.solve(solver=solver, **_OPTIONS.get(solver, {}))
    except (cp.SolverError, ValueError, ArithmeticError):
        return None
    if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        raise InfeasibleError if problem.status == cp.INFEASIBLE else UnboundedError
    if problem.status != cp.OPTIMAL:
        return None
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
