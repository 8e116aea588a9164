"""The two bounds as the user gave them, before the manifold is known."""

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from ...geometry.interval import Interval, check_order
from ...geometry.manifolds import POSITIVE, is_a, point_shape
from ...geometry.matrices import Array
from ...inputs import MAX_SIZE, check_labels, fit_bound, read_side
from ..adapter import shown


class Sides:
    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        check_labels(lower=lower, upper=upper)
        self.lower, self.upper = read_side(lower, "lower"), read_side(upper, "upper")
        if self.lower is not None and self.upper is not None:
            check_order(self.lower, self.upper)
        self._fitted: dict[object, Interval] = {}

    def __str__(self) -> str:
        return f"{shown(self.lower)}, {shown(self.upper)}"

    def on(self, manifold: Manifold, oracle: str) -> Interval:
        """The bounds in the shape of the manifold's points."""
        if not is_a(manifold, *POSITIVE):
            raise ValueError(
                f"{oracle} needs a SymmetricPositiveDefinite or HermitianPositiveDefinite "
                f"manifold, but the manifold is: {manifold}. CvxpyOracle serves more of them."
            )
        if (n := manifold._n) > MAX_SIZE:
            raise ValueError(
                f"The manifold's matrices are {n} x {n}, past {oracle}'s limit of n = {MAX_SIZE}. "
                "Reduce their dimension, or optimise a factor of low rank."
            )
        key = type(manifold), point_shape(manifold)
        if key not in self._fitted:
            sides = {"lower": self.lower, "upper": self.upper}.items()
            fitted = (None if b is None else fit_bound(b, manifold, name) for name, b in sides)
            self._fitted[key] = Interval(*fitted)
        return self._fitted[key]


def identity_on(manifold: Manifold) -> Array:
    return fit_bound(np.array(1.0), manifold, "identity")
