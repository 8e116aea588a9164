"""The one place that reads users' matrices, bounds, weights, points and settings."""

from .arrays import (
    brief,
    in_double,
    listed,
    read_array,
    read_choice,
    read_count,
    read_number,
    read_real,
)
from .labels import check_labels, check_pairing, check_weighted_rows
from .points import (
    fit_bound,
    in_field,
    read_ambient,
    read_bound,
    read_point,
    read_side,
    read_tangent,
    symmetric_part,
)
from .positive import MAX_CONDITION, MAX_SCALE, Factored, asymmetry_limit, read_positive
from .stacks import (
    MAX_SIZE,
    check_stack_shape,
    indexed,
    read_batch_weights,
    read_stack,
    read_weights,
)

__all__ = [
    "MAX_CONDITION",
    "MAX_SCALE",
    "MAX_SIZE",
    "Factored",
    "asymmetry_limit",
    "brief",
    "check_labels",
    "check_pairing",
    "check_stack_shape",
    "check_weighted_rows",
    "fit_bound",
    "in_double",
    "in_field",
    "indexed",
    "listed",
    "read_ambient",
    "read_array",
    "read_batch_weights",
    "read_bound",
    "read_choice",
    "read_count",
    "read_number",
    "read_point",
    "read_positive",
    "read_real",
    "read_side",
    "read_stack",
    "read_tangent",
    "read_weights",
    "symmetric_part",
]
