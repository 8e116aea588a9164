"""The face that holds a set, as far as its linear constraints and bounds on one matrix show it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from ...geometry.basis import Basis
from ...geometry.embedding import Embedding
from ...geometry.frame import fixed_rng, gaussian_like
from ...geometry.interval import Interval
from ...geometry.matrices import Array, adjoint, hermitian, is_positive_definite
from ...geometry.packing import packing_of
from ..spectrahedron.arguments import Arguments
from ..spectrahedron.constraints import Constraints
from ..spectrahedron.feasible_set import FeasibleSet
from ..spectrahedron.reduction import Reduced
from .program import Rows
from .statement import Compiled, Statement

_LINEAR = cp.constraints.Inequality, cp.constraints.Equality, cp.NonNeg, cp.Zero


def on_face(
    statement: Statement, basis: Basis, rows: Rows, *functions: Callable | None
) -> tuple[Embedding, Callable, Callable | None] | None:
    """The face, with the user's constraints and penalty as functions of its Y."""
    (piece,), (constraints, penalty) = basis.pieces, functions
    identity = piece.unpack(piece.pack(np.eye(piece.shape[0])))
    bounds = _bounds(statement, identity)
    if not ((piece.is_positive or "lower" in bounds) and _reduced([rows], bounds, identity)):
        return None
    # On the face some rows settle others, but only to rounding. So each is restated, or dropped.
    linear = {
        index: Compiled(statement, basis, [each]).program.rows
        for index, each in enumerate(statement.constraints)
        if isinstance(each, _LINEAR) and each.expr.is_affine() and _is_direct(each, statement)
    }
    if not (found := _reduced(list(linear.values()), bounds, identity)):
        return None
    face, inner, sources = found
    own, is_equality = inner.constraints, inner.constraints.low == inner.constraints.high
    is_used = (np.diff(own.matrix.indptr) > 0) & (own.high < np.inf)

    def lifted(y: Any) -> Any:
        wrap = cp.hermitian_wrap if y.is_complex() else cp.symmetric_wrap
        return wrap(face.base + face.basis @ y @ adjoint(face.basis))

    def restated(y: Any, chosen: Array, are_equal: bool) -> Any:
        if not (chosen := np.flatnonzero(chosen & is_used & (is_equality == are_equal))).size:
            return cp.Constant(0) <= 1
        values = own.matrix[chosen] @ own.packing.traces().T @ cp.vec(y, order="C")
        values = cp.real(values) if y.is_complex() else values
        return values == own.high[chosen] if are_equal else values <= own.high[chosen]

    def limits_on(y: Any) -> list[Any]:
        listed = constraints(lifted(y)) if constraints else []
        listed = [listed] if isinstance(listed, cp.Constraint) else list(listed)
        for side, (index, _) in bounds.items():
            listed[index] = (
                y >> inner.interval.floor if side == "lower" else y << inner.interval.upper
            )
        pinned = np.zeros(len(sources), bool)
        for place, (index, given) in enumerate(linear.items()):
            listed[index] = restated(
                y, sources == place, are_equal := bool(given.is_equality.any())
            )
            pinned |= (sources == place) & (not are_equal)
        return [*listed, restated(y, pinned, True)]

    return face, limits_on, penalty and (lambda y: penalty(lifted(y)))


def _reduced(
    parts: list[Rows], bounds: dict[str, tuple[int, Array]], identity: Array
) -> tuple[Embedding, FeasibleSet, Array] | None:
    """From the linear rows that have no auxiliary variable. Also gives the part of each."""
    packing, matrices, limits, sources = packing_of(identity), [], [], list[int]()
    for place, rows in enumerate(parts):
        own, others = (
            t.sum(axis=1) for t in (rows.terms[:, : packing.size], rows.terms[:, packing.size :])
        )
        chosen = np.flatnonzero(rows.is_linear & (own > 0) & (others == 0))
        matrices.append(rows.matrix[chosen][:, : packing.size] @ packing.traces().conj().T)
        limits.append(
            [np.where(rows.is_equality, rows.offset, -np.inf)[chosen], rows.offset[chosen]]
        )
        sources += [place] * len(chosen)
    lower, upper = (bounds[side][1] if side in bounds else None for side in ("lower", "upper"))
    if sources or upper is not None:
        with suppress(ValueError):  # the solver's own search says better why a set is empty
            linear = (scipy.sparse.vstack(matrices), *np.hstack(limits)) if sources else None
            given = Constraints(Arguments(None, None, None, linear), identity)
            found = Reduced(
                Interval(lower if lower is not None and lower.any() else None, upper),
                given,
                identity,
            )
            return (found.face, found.feasible, np.array(sources)) if found.face else None
    return None


def _is_direct(constraint: Any, statement: Statement) -> bool:
    return [each.id for each in constraint.variables()] == [statement.variables[0].id]


def _bounds(statement: Statement, identity: Array) -> dict[str, tuple[int, Array]]:
    """The first constraints of the forms X >> L and X << U: their places, and those matrices."""
    (variable,), found = statement.variables, dict[str, tuple[int, Array]]()
    probe = hermitian(gaussian_like(identity, fixed_rng("probe")))
    for index, each in enumerate(statement.constraints):
        if (
            isinstance(each, cp.PSD)
            and each.shape == identity.shape
            and _is_direct(each, statement)
        ):
            variable.value = 0 * identity
            base = hermitian(np.asarray(each.args[0].value)) + 0 * identity
            variable.value = (step := probe * (np.abs(base).max() or 1.0))
            change = each.args[0].value - base
            for side, sign in ("lower", 1), ("upper", -1):
                is_usable = side == "upper" or not base.any() or is_positive_definite(-base)
                if is_usable and np.allclose(change, sign * step, 1e-12, 1e-14 * abs(step).max()):
                    found.setdefault(side, (index, -sign * base))
    return found
