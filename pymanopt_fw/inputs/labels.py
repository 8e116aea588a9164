"""The labels of pandas and xarray objects. We compute by position, so they must agree."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

#: The labels along one axis, or ``None`` if it has none.
Labels = list[Any] | None

_BY_POSITION = "or pass plain arrays, as from .to_numpy(), to go by position"


class _Axis(NamedTuple):
    name: Hashable = None
    labels: Labels = None
    #: Whether the name is the user's, and not xarray's default.
    is_named: bool = False

    @property
    def own_labels(self) -> Labels:
        return None if self.labels is None or _is_default(self.labels) else self.labels


def check_labels(**named_values: Any) -> None:
    """Refuse matrices, or stacks of them, whose rows or columns are labelled differently."""
    first: dict[int, tuple[str, list[Any]]] = {}
    named_values = {  # most calls have none, and a small mean would feel the search
        name: value
        for name, value in named_values.items()
        if not (value is None or (type(value) is np.ndarray and value.dtype.kind != "O"))
    }
    for name, value in named_values.items():
        axes = _matrix_axes(value)
        if len(axes) == 2 and _reordered(*axes):
            raise ValueError(
                f"{name} has the same labels on its rows and its columns, but in different orders. "
                f"Put them in one order, as in A.loc[A.columns], {_BY_POSITION}."
            )
        for axis, labels in enumerate(axes):
            if labels is None:
                continue
            other, known = first.setdefault(axis, (name, labels))
            if _conflict(labels, known):
                raise ValueError(
                    f"{name} and {other} have different labels: {_difference(labels, known)}. Give "
                    f"them the same, as in A.loc[B.index, B.columns], {_BY_POSITION}."
                )
            if _is_default(known):
                first[axis] = name, labels
    _check_matrix_dimensions(named_values)


def check_pairing(start: int | None = 0, strict: bool = True, /, **pair: Any) -> None:
    """Refuse two values that are paired item by item, along axes that their labels tell apart.

    Args:
        start: The axis of the first value that the second's first axis meets. ``None`` lines up
            their last axes, as broadcasting does.
        strict: Whether any other name or labels are a fault, or only those that are out of place.
    """
    (other, known), (name, axes) = ((key, _axes(value)) for key, value in pair.items())
    _check_axes(name, axes, other, known, start, strict)


def check_weighted_rows(sample_weight: Any, **tables: Any) -> None:
    """Weights must go with the rows of one of the labelled tables, and be out of place in none."""
    labelled, errors = {name: table for name, table in tables.items() if _axes(table)}, []
    for name, table in labelled.items():
        check_pairing(0, False, **{name: table}, sample_weight=sample_weight)
        try:
            check_pairing(**{name: table}, sample_weight=sample_weight)
        except ValueError as error:
            errors.append(error)
    if errors and len(errors) == len(labelled):
        raise errors[0]


def _check_matrix_dimensions(named_values: dict[str, Any]) -> None:
    labelled = [(name, a) for name, value in named_values.items() if len(a := _axes(value)) > 1]
    for name, axes in labelled[1:]:
        other, known = labelled[0]
        swapped = axes[-1].name == known[-2].name or axes[-2].name == known[-1].name
        if swapped and not all(np.iscomplexobj(named_values[key]) for key in (name, other)):
            axes[-2:] = axes[-1], axes[-2]  # a real symmetric matrix is its own transpose
        # Rows and columns have had their labels checked.
        axes[-2:] = (axis._replace(labels=None) for axis in axes[-2:])
        _check_axes(name, axes, other, known, None, strict=False)


def _check_axes(
    name: str, axes: list[_Axis], other: str, known: list[_Axis], start: int | None, strict: bool
) -> None:
    for place, a in enumerate(axes, len(known) - len(axes) if start is None else start):
        if not 0 <= place < len(known):
            continue
        b = known[place]
        same_name = a.name is not None and a.name == b.name
        same_labels = a.own_labels and a.labels == b.labels
        if not same_name and (
            _is_elsewhere(a, b, known, strict)
            or _is_elsewhere(b, a, axes, strict)
            or (strict and a.is_named and b.is_named and not same_labels)
        ):
            raise ValueError(
                f"{name} has {_called(a)} where {other} has {_called(b)}, and they would be paired "
                f"by position. Line them up with .transpose(), .broadcast_like() or .rename(), "
                f"{_BY_POSITION}."
            )
        if a.labels and b.labels and _reordered(a.labels, b.labels):
            raise ValueError(
                f"{name} and {other} have their labels in different orders: "
                f"{_difference(a.labels, b.labels)}. Put them in one order, as in "
                f"{name}.loc[{other}.index], {_BY_POSITION}."
            )
        if strict and (own := a.own_labels) and b.own_labels and _conflict(own, b.own_labels):
            raise ValueError(
                f"{name} and {other} have different labels: {_difference(own, b.own_labels)}. "
                f"Give them the same, {_BY_POSITION}."
            )


def _is_elsewhere(axis: _Axis, partner: _Axis, axes: list[_Axis], strict: bool) -> bool:
    """Whether an axis has the name or the labels of one of ``axes`` that is not its partner."""
    differs = set(axis.labels or ()) != set(partner.labels or ())
    by_labels = axis.own_labels and differs and (strict or partner.own_labels)
    return any(
        (axis.is_named and axis.name == each.name) or (by_labels and axis.labels == each.labels)
        for each in axes
    )


def _called(axis: _Axis) -> str:
    if axis.name is not None:
        return f"the dimension {axis.name!r}"
    return f"the labels {axis.labels[0]!r}, ..." if axis.labels else "an axis with no name"


def _axes(value: Any) -> list[_Axis]:
    kind = type(value)
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):  # xarray
        labels = {dim: list(index) for dim, index in value.indexes.items()}
        return [_Axis(dim, labels.get(dim), dim != f"dim_{i}") for i, dim in enumerate(value.dims)]
    if hasattr(kind, "axes") and hasattr(kind, "iloc"):  # pandas
        own = [_Axis(axis.name, list(axis), axis.name is not None) for axis in value.axes]
        if len(own) == 1 and len(value) and _holds_objects(value):  # a Series of arrays
            item = value.iloc[0]
            own += _axes(item) or [_Axis()] * getattr(item, "ndim", 0)
        return own
    if isinstance(value, list | tuple) and value and (inner := _axes(value[0])):
        return [_Axis(), *inner]
    return []


def _matrix_axes(value: Any) -> list[Labels]:
    """The labels of the last two axes; in a collection, of its first item that has any."""
    if isinstance(value, list | tuple) or (_holds_objects(value) and np.ndim(value) == 1):
        return next(filter(None, map(_matrix_axes, value)), [])
    return [axis.labels for axis in _axes(value)[-2:]]


def _holds_objects(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", None) == "O"


def _is_default(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _conflict(a: list[Any], b: list[Any]) -> bool:
    if a == b or len(a) != len(b):  # a wrong size has a better message elsewhere
        return False
    # Beside names, pandas' default of 0, 1, 2, ... only says that there are none.
    return not ((_is_default(a) or _is_default(b)) and set(a).isdisjoint(b))


def _reordered(a: Labels, b: Labels) -> bool:
    return a is not None and b is not None and a != b and len(a) == len(b) and set(a) == set(b)


def _difference(a: list[Any], b: list[Any]) -> str:
    index = next(index for index in range(len(a)) if a[index] != b[index])
    return f"{a[index]!r} against {b[index]!r} at position {index}"
