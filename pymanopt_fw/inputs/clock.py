"""``max_time``: one deadline for all the work that the calling thread does for a run."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

#: Without a start, or without its cost, there is no answer at all. Such work gets so many seconds.
_GRACE = 0.5

_DEADLINE = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """Ends work that would outlast ``max_time``."""


@contextmanager
def within(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(time.time() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def grace() -> AbstractContextManager[None]:
    return within(max(seconds_left(), _GRACE))


def seconds_left() -> float:
    return _DEADLINE.get() - time.time()


def check_time() -> None:
    if seconds_left() <= 0:
        raise OutOfTimeError
