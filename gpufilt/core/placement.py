"""Where a chunk or tile lies in its whole array, for operations that depend on position."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Placement(NamedTuple):
    """Both are in the caller's axes."""

    origin: tuple[int, ...]
    shape: tuple[int, ...]
    """Of the whole array."""


_current: ContextVar[Placement | str | None] = ContextVar("placement", default=None)


def placement(shape: tuple[int, ...]) -> Placement:
    """The place of the array in hand, which has ``shape``. By default it is the whole."""
    current = _current.get()
    if isinstance(current, str):
        raise ValueError(current)
    return current or Placement((0,) * len(shape), shape)


@contextmanager
def placed(place: Placement | str) -> Iterator[None]:
    """Within this, arrays lie at ``place``; a string is the error that says why they have none."""
    token = _current.set(place)
    try:
        yield
    finally:
        _current.reset(token)
