"""The labels of pandas and xarray objects. We compute by position, so they must agree."""

from typing import Any

import numpy as np

#: The labels along one axis, or ``None`` if it has none.
Labels = list[Any] | None

_BY_POSITION = "or pass plain arrays, as from .to_numpy(), to go by position"


def check_labels(**named_values: Any) -> None:
    """Refuse matrices, or stacks of them, whose rows or columns are labelled differently."""
    first: dict[int, tuple[str, list[Any]]] = {}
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


def check_pairing(skipped: int = 0, /, **named_values: Any) -> None:
    """Refuse values that are paired item by item, but list the same labels in different orders.

    The first value has ``skipped`` leading axes that the others lack.
    """
    labelled = [
        (name, axes)
        for place, (name, value) in enumerate(named_values.items())
        if (axes := _axes(value)[0 if place else skipped :])
    ]
    for index, (name, axes) in enumerate(labelled):
        for other, other_axes in labelled[:index]:
            dims, other_dims = (
                list(getattr(named_values[key], "dims", ())) for key in (name, other)
            )
            if _reordered(dims, other_dims[: len(dims)]):
                raise ValueError(
                    f"{name} has the dimensions {dims}, but {other} has {other_dims}. Put them in "
                    f"one order with .transpose(), {_BY_POSITION}."
                )
            for labels, known in zip(axes, other_axes, strict=False):
                if labels and known and _reordered(labels, known):
                    raise ValueError(
                        f"{name} and {other} have their labels in different orders: "
                        f"{_difference(labels, known)}. Put them in one order, as in "
                        f"{name}.loc[{other}.index], {_BY_POSITION}."
                    )


def _axes(value: Any) -> list[Labels]:
    kind = type(value)
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):  # xarray
        return [list(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims]
    if hasattr(kind, "axes") and hasattr(kind, "iloc"):  # pandas
        return [list(axis) for axis in value.axes]
    return []


def _matrix_axes(value: Any) -> list[Labels]:
    """The labels of the last two axes; in a collection, of its first item that has any."""
    if isinstance(value, list | tuple) or (_holds_objects(value) and np.ndim(value) == 1):
        return next(filter(None, map(_matrix_axes, value)), [])
    return _axes(value)[-2:]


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
