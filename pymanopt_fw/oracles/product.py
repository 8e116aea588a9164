"""Products of sets."""

from collections.abc import Iterable, Sequence
from typing import Any

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from ..geometry.frame import FEW, groups
from ..geometry.manifolds import with_copies
from ..inputs import brief
from ..problems.view import Stacks
from .adapter import OwnOracle, bind, check_callable
from .ball import BallOracle
from .free import FreeSet
from .protocol import LinearOracle
from .region import Region

_MOST_SHOWN = 6


def region_of(oracle: LinearOracle | None, manifold: Manifold) -> Region:
    """With no oracle, the whole manifold."""
    if oracle is not None:
        return bind(oracle, manifold)
    factors = manifold.manifolds if isinstance(manifold, Product) else [manifold]
    return Region(manifold, list(map(FreeSet, factors)))


class ProductOracle(OwnOracle):
    """One set for each factor of a ``Product`` manifold.

    Gap bounds add up. If any factor has none, as a free factor never does, the product has none.

    Args:
        oracles: An oracle for each factor, in order. ``None`` leaves that factor free.
    """

    def __init__(self, oracles: Iterable[LinearOracle | None]) -> None:
        if not isinstance(oracles, Iterable) or isinstance(oracles, set | frozenset):  # no order
            raise TypeError(f"oracles must be a list, one for each factor, but got {oracles!r}.")
        self._oracles = tuple(oracles)
        for index, oracle in enumerate(self._oracles):
            if oracle is not None:
                check_callable(oracle, f"oracles[{index}]")
        self._has_penalty = any(getattr(oracle, "_has_penalty", False) for oracle in self._oracles)

    def __repr__(self) -> str:
        shown = [repr(oracle) for oracle in self._oracles[:_MOST_SHOWN]]
        more = [f"... {len(self._oracles)} in all"] * (len(self._oracles) > _MOST_SHOWN)
        return f"ProductOracle([{', '.join(shown + more)}])"

    def _region(self, manifold: Manifold) -> Region:
        if not isinstance(manifold, Product) or len(manifold.manifolds) != len(self._oracles):
            raise ValueError(
                f"ProductOracle has {len(self._oracles)} oracles, so it needs a Product manifold "
                f"of as many factors, but the manifold is: {brief(manifold)}. Give one oracle for "
                "each factor, and None for a free one. To put several constraints on one factor, "
                "or one on several, use CvxpyOracle."
            )
        pairs = zip(self._oracles, manifold.manifolds, strict=True)
        return Region(manifold, [region_of(*pair).parts[0] for pair in pairs])


def stacked(oracle: LinearOracle | None, manifold: Manifold) -> tuple[ProductOracle, Stacks] | None:
    """The same set, with many like factors as the copies of one. ``None`` if there are none."""
    if type(manifold) is not Product or not (oracle is None or type(oracle) is ProductOracle):
        return None
    factors, kinds = manifold.manifolds, dict[Any, list[int]]()
    oracles: Sequence[Any] = [None] * len(factors) if oracle is None else oracle._oracles
    for index, (own, factor) in enumerate(zip(oracles, factors, strict=False)):
        # A user's subclass may be another set, and does not define this for itself.
        likeness = own is None or vars(type(own)).get("_likeness", lambda own: None)(own)
        has_copies = not isinstance(own, BallOracle) or hasattr(factor, "_k")
        can_stack = likeness is not None and has_copies and with_copies(factor, 2)
        key = (type(factor), str(factor), type(own), likeness) if can_stack else index
        kinds.setdefault(key, []).append(index)
    if len(oracles) != len(factors) or max(map(len, kinds.values())) <= FEW:
        return None
    members = [own for kind in kinds.values() for own in ([kind] if kind[FEW:] else groups(kind))]
    new_factors, new_oracles = [], []
    for own in members:
        factor, like = factors[own[0]], [oracles[index] for index in own]
        new_factors.append(with_copies(factor, len(own)) if own[1:] else factor)
        new_oracles.append(like[0]._stacked(like, factor) if own[1:] and like[0] else like[0])
    return ProductOracle(new_oracles), Stacks(Product(new_factors), members)
