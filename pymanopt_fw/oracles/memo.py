"""Vertices and bounds are costly, and one iterate is asked for them several times."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..geometry.frame import Frame, Vector

T = TypeVar("T")


class Memo:
    """Remembers calls of ``find(frame, gradient, option)``, for the latest frame and gradient."""

    def __init__(self) -> None:
        self._subject: tuple[Frame | None, Vector] = None, None
        self._found: dict[Any, Any] = {}

    def __call__(self, find: Callable[..., T], frame: Frame, gradient: Vector, option: Any) -> T:
        found, key = self._at(frame, gradient), (find.__name__, option)
        if key not in found:
            found[key] = find(frame, gradient, option)
        return found[key]

    def known(
        self, find: Callable[..., T], frame: Frame, gradient: Vector, option: Any
    ) -> T | None:
        return self._at(frame, gradient).get((find.__name__, option))

    def _at(self, frame: Frame, gradient: Vector) -> dict[Any, Any]:
        if self._subject[0] is not frame or self._subject[1] is not gradient:
            self._subject, self._found = (frame, gradient), {}
        return self._found
