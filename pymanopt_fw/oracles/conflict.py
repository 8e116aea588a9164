"""Which of a set's constraints leave it empty, so that an error can name just those."""

import bisect
from collections.abc import Callable

#: An error lists no more names.
_MOST_NAMES = 8


def needed(suspects: list[int], is_empty: Callable[[list[int]], bool]) -> list[int]:
    """Some suspects that leave the set empty. If they are few, none can be spared.

    Bisection finds the shortest beginning of the list that does, and Chinneck's deletion filter
    then tries it without each member. So the likeliest suspects should come first.
    """
    count = bisect.bisect(range(1, len(suspects)), False, key=lambda i: is_empty(suspects[:i]))
    kept = suspects[: count + 1]
    for suspect in reversed(kept[:-1] if len(kept) <= 2 * _MOST_NAMES else []):
        rest = [other for other in kept if other != suspect]
        kept = rest if is_empty(rest) else kept
    return kept


def in_words(names: list[str]) -> str:
    """As in "a, b and c"."""
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
