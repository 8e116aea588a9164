"""A user's constraints and penalty as CVXPY holds them: checked, compiled and evaluated."""

from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from ...geometry.basis import Basis, Piece
from ...geometry.frame import fixed_rng
from ...geometry.matrices import Array, hermitian, outer
from .program import Cone, Program, Rows, rotation

#: The size of a constraint's terms is read from so many random moves, by this share of the point.
_PROBES, _NUDGE = 3, 1e-6
#: The constraints that can be judged in closed form.
_COMPARISONS = cp.constraints.Inequality, cp.constraints.Equality, cp.PSD, cp.NonNeg, cp.Zero
_CONES = cp.SOC, cp.ExpCone, cp.PowCone3D, cp.PowConeND


class Statement:
    """The variables, and the user's expressions in them.

    Attributes:
        has_auxiliaries: Whether the user has made variables of their own.
        direct, mixed: By name, the constraints that the point alone settles, and the others on it.
            The domains of atoms are among them.
    """

    def __init__(
        self, basis: Basis, constraints: Callable | None, penalty: Callable | None
    ) -> None:
        self._basis, self.variables = basis, [_variable(piece) for piece in basis.pieces]
        rest = iter(self.variables)
        copies = [[next(rest) for _ in pieces] for pieces in basis.factors]
        arguments = [each if len(each) > 1 else each[0] for each in copies]
        self.constraints = _read_constraints(constraints(*arguments)) if constraints else []
        self.penalty = _read_penalty(penalty(*arguments)) if penalty else None
        named = {f"constraints[{i}]": each for i, each in enumerate(self.constraints)}
        named |= {"penalty": self.penalty} if penalty else {}
        for name, item in named.items():
            _check_leaves(item, name)
        own = {variable.id for variable in self.variables}
        self.has_auxiliaries = _tied_variables(named, own) != own
        self.direct: dict[str, list[Any]] = {}
        self.mixed: dict[str, list[Any]] = {}
        for name, item in named.items():
            parts = [item] if name == "penalty" else item.args
            domain = [each for part in parts for each in part.domain]
            for label, each in [(f"the domain of {name}", c) for c in domain] + [(name, item)]:
                ids = {variable.id for variable in each.variables()}
                if isinstance(each, _COMPARISONS + _CONES) and ids & own:
                    (self.direct if ids <= own else self.mixed).setdefault(label, []).append(each)
                elif isinstance(each, cp.Constraint) and ids:
                    self.has_auxiliaries = True  # only a solve can judge it

    def set_point(self, x: Array) -> None:
        for variable, piece in zip(self.variables, self._basis.pieces, strict=True):
            variable.value = piece.unpack(x)

    def penalty_at(self, x: Array) -> float:
        self.set_point(x)
        with np.errstate(all="ignore"):
            return float(np.asarray(self.penalty.value).item()) if self.penalty is not None else 0.0

    def excesses(self, x: Array, units: Array, constraints: Sequence[Any]) -> list[Array]:
        """How far the entries or eigenvalues of some constraints are past their limits.

        Each is a share of the size of its terms. Auxiliary variables keep their values.
        """
        rng, tried, found = fixed_rng("sizes"), [], []
        with np.errstate(all="ignore"):
            for nudge in [_NUDGE] * _PROBES * int(units.any()) + [0.0] if constraints else ():
                self.set_point(x + nudge * units * rng.standard_normal(len(x)))
                tried.append([_sides(each) for each in constraints])
            for constraint, *sides in zip(constraints, *tried, strict=True):
                left, right = sides[-1]
                changes = np.abs([(a - left) - (b - right) for a, b in sides]) / _NUDGE
                sizes = np.nan_to_num(changes, posinf=0).max(axis=0) + np.abs(left) + np.abs(right)
                found.append(_excess(constraint, left - right, sizes))
        return found


class Compiled:
    """Some of a statement's constraints as a program, whose first unknowns are the packed point."""

    def __init__(self, statement: Statement, basis: Basis, constraints: Sequence[Any]) -> None:
        # CVXPY orders its unknowns as it likes. The rows of a marking constraint show how.
        pairs, count = zip(basis.pieces, statement.variables, strict=True), basis.size
        signature = fixed_rng("marks").uniform(1, 2, count)
        marker = cp.hstack([_packed(*pair) for pair in pairs]) == signature
        objective = cp.Minimize(0 if statement.penalty is None else statement.penalty)
        self._problem = cp.Problem(objective, [marker, *constraints])
        data, *self._way_back = self._problem.get_problem_data(
            cp.CLARABEL, ignore_dpp=True, solver_opts={}
        )
        matrix = scipy.sparse.csr_array(data["A"])
        matrix.eliminate_zeros()
        self._is_mark = is_mark = np.isin(data["b"], signature)
        marks, width = matrix[is_mark], matrix.shape[1]
        if marks.nnz != count or not np.array_equal(data["b"][is_mark], signature):
            raise RuntimeError(f"CvxpyOracle cannot read CVXPY {cp.__version__}. Install 1.9.4.")
        order = np.append(marks.indices, np.setdiff1d(np.arange(width), marks.indices))
        factors = np.append(1 / marks.data, np.ones(width - count))
        self._theirs = change = scipy.sparse.csr_array((factors, (order, np.arange(width))))
        quadratic = data.get("P", scipy.sparse.csr_array((width, width)))
        rows = Rows(matrix[~is_mark] @ change, data["b"][~is_mark], _cones(data["dims"], count))
        rows, self._turn = _finite(rows), rotation(rows)
        rows = Rows(self._turn @ rows.matrix, self._turn @ rows.offset, rows.cones)
        if not all(np.isfinite(each).all() for each in (matrix.data, data["c"], quadratic.data)):
            raise ValueError("constraints or penalty has NaN or infinity in its data. Remove it.")
        self.program = Program(
            data["c"] @ change, change.T @ quadratic @ change, rows, np.zeros(width)
        )
        self._constant: float | None = None

    def penalty_of(self, x: Array) -> float:
        """The penalty, as the program's unknowns give it."""
        if self._constant is None:
            self.publish(x)
            self._constant = self._problem.solution.opt_val
        return float(self._constant - self.program.gain(x))

    def publish(self, x: Array, duals: Array | None = None) -> None:
        """Give the variables their values and the constraints their duals, as a solve would."""
        theirs = np.zeros(len(self._is_mark))
        if duals is not None:
            theirs[~self._is_mark] = self._turn @ duals[: self._turn.shape[0]]
        found = SimpleNamespace(
            x=self._theirs @ x,
            z=theirs,
            status="Solved",
            obj_val=0.0,
            solve_time=0.0,
            iterations=0,
        )
        with np.errstate(all="ignore"):
            self._problem.unpack_results(found, *self._way_back)


def _variable(piece: Piece) -> Any:
    if piece.packing and piece.packing.is_complex:
        return cp.Variable(piece.shape, hermitian=True)
    return cp.Variable(piece.shape, symmetric=bool(piece.packing))


def _packed(piece: Piece, variable: Any) -> Any:
    flat = cp.vec(variable, order="C")
    if not piece.packing:
        return flat
    packed = piece.packing.traces().T @ flat
    return cp.real(packed) if piece.packing.is_complex else packed


def _cones(dims: Any, marks: int) -> list[Cone]:
    cones = [Cone("zero", dims.zero - marks), Cone("nonneg", dims.nonneg)]
    cones += [Cone("soc", n, (0.5, 0.5)) if n > 1 else Cone("nonneg", 1) for n in dims.soc]
    cones += [Cone("psd", n * (n + 1) // 2) for n in dims.psd]
    cones += [Cone("exp", 3)] * dims.exp
    cones += [Cone("pow", 3, (power, 1 - power)) for power in dims.p3d]
    cones += [Cone("pow", len(powers) + 1, tuple(powers)) for powers in dims.pnd]
    return cones


def _finite(rows: Rows) -> Rows:
    """An inequality with no limit becomes 0 ≤ 1."""
    is_open = rows.is_linear & ~rows.is_equality & (rows.offset == np.inf)
    if not np.isfinite(rows.offset[~is_open]).all():
        raise ValueError("constraints or penalty has NaN or infinity in its data. Remove it.")
    matrix = scipy.sparse.csr_array(rows.matrix * ~is_open[:, None])
    matrix.eliminate_zeros()
    return Rows(matrix, np.where(is_open, 1.0, rows.offset), rows.cones)


def _read_constraints(value: Any) -> list[Any]:
    if isinstance(value, cp.Constraint):
        value = [value]
    if isinstance(value, cp.Expression) or not isinstance(value, Iterable):
        raise TypeError(f"constraints must return a list of CVXPY constraints, but gave {value!r}.")
    constraints = list(value)
    for index, each in enumerate(constraints):
        if not isinstance(each, cp.Constraint):
            raise TypeError(
                f"constraints[{index}] is a {type(each).__name__}, not a CVXPY constraint. Return "
                "one flat list of comparisons, such as [cp.diag(X) == 1, X >> 0.1 * np.eye(n)]."
            )
        if isinstance(each, cp.FiniteSet):
            raise ValueError(
                f"constraints[{index}] is not convex: it is a finite set. Relax it to an interval, "
                "or solve once for each value."
            )
        if not each.is_dcp():
            raise ValueError(
                f"constraints[{index}] is not convex by CVXPY's rules. Write it as convex <= "
                "concave or affine == affine. If the set is not convex, use AugmentedLagrangian."
            )
    return constraints


def _read_penalty(value: Any) -> Any:
    if not (isinstance(value, cp.Expression) and value.size == 1 and value.is_real()):
        raise TypeError(
            f"penalty must return one real CVXPY expression, but gave {value!r}. Write it with "
            "CVXPY's functions, as in lambda X: 0.1 * cp.norm1(X)."
        )
    if not value.is_convex():
        raise ValueError("penalty is not convex by CVXPY's rules. Put smooth terms in the cost.")
    return value


def _check_leaves(item: Any, name: str) -> None:
    for parameter in item.parameters():
        if parameter.value is None:
            raise ValueError(
                f"{name} has a parameter, {parameter.name()}, without a value. Set its value."
            )
    for variable in item.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(
                f"{name} is not convex: {variable.name()} is an integer variable. Relax it."
            )


def _tied_variables(named: dict[str, Any], own: set[int]) -> set[int]:
    """All the variables, provided that a chain of expressions ties each to the point."""
    tied = set(own)
    loose = {name: {each.id for each in item.variables()} for name, item in named.items()}
    while reached := [name for name, ids in loose.items() if ids & tied or not ids]:
        tied = tied.union(*map(loose.pop, reached))
    for name in loose:
        raise ValueError(
            f"{name} has a stray variable, {named[name].variables()[0].name()}, that nothing ties "
            "to the point. Write it in terms of the function's own arguments."
        )
    return tied


def _sides(constraint: Any) -> tuple[Array, Array]:
    """Values for which the constraint reads left ≤ right, or left = right."""
    if isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        left, right = (_dense(each.value) for each in constraint.args)
    elif isinstance(constraint, cp.PSD | cp.NonNeg | cp.Zero):
        left, right = np.zeros(()), _dense(constraint.args[0].value)
    else:
        left, right = _cone_sides(constraint, [_dense(each.value) for each in constraint.args])
    return np.clip(left, -1e300, None) if np.isrealobj(left) else left, _capped(right)


def _cone_sides(cone: Any, values: list[Array]) -> tuple[Array, Array]:
    """In closed form: CVXPY's ``residual`` solves a problem. A head below zero adds to the left."""
    if isinstance(cone, cp.SOC):
        return np.linalg.norm(np.atleast_1d(values[1]), axis=cone.axis).ravel(), values[0].ravel()
    if isinstance(cone, cp.ExpCone):
        x, *heads = values
        y, z = np.maximum(heads, 1e-300)
        return x - np.minimum(heads, 0).sum(axis=0), y * (np.log(z) - np.log(y))
    powers = np.asarray(cone.alpha.value)
    if isinstance(cone, cp.PowCone3D):
        bases, powers = (
            np.array([each.ravel() for each in values[:2]]),
            np.array([powers, 1 - powers]),
        )
    else:
        bases, powers = (np.moveaxis(each, cone.axis, 0) for each in (values[0], powers))
    bases, powers = (np.reshape(each, (len(each), -1)) for each in (bases, powers))
    left = np.abs(values[-1]).ravel() - np.minimum(bases, 0).sum(axis=0)
    return left, np.prod(np.maximum(bases, 0) ** powers, axis=0)


def _capped(value: Array) -> Array:
    return np.minimum(value, 1e300) if np.isrealobj(value) else value


def _dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _excess(constraint: Any, difference: Array, sizes: Array) -> Array:
    if not np.isfinite(difference).all():
        return np.array([np.inf])
    if isinstance(constraint, cp.PSD):
        roots = np.sqrt(sizes.diagonal(axis1=-2, axis2=-1))
        roots = np.where(roots > 0, roots, roots.max() or 1.0)
        return np.linalg.eigvalsh(hermitian(difference / outer(roots))).ravel()
    shares = np.ravel(difference / np.where(sizes > 0, sizes, 1))
    return np.abs(shares) if isinstance(constraint, cp.constraints.Equality | cp.Zero) else shares
