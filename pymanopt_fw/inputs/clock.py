"""``max_time``, for the work that comes before a run's first iterate."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Without a start there is no answer at all, so the search for one always gets so many seconds.
_LEAST_SEARCH = 0.5

_DEADLINE = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """Ends work that would outlast ``max_time``."""


@contextmanager
def searching(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(time.time() + max(seconds, _LEAST_SEARCH))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def search_deadline() -> float:
    return _DEADLINE.get()


def check_time() -> None:
    if time.time() > search_deadline():
        raise OutOfTimeError
