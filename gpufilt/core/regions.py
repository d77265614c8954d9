"""Where a piece of work lies: in its source, in the caller's array, and in a larger whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from gpufilt.core.arrays import Array


class Region(NamedTuple):
    """Where a result lies that covers only part of its source.

    The tuples have an entry for each spatial axis; those that are left off at the end are 0.
    """

    halo: tuple[int, ...] = ()
    """How many pixels the source has before the result's first."""
    start: tuple[int, ...] = ()
    """The result's first pixel in the whole image."""
    images: slice = slice(None)
    """The result's images in the whole batch."""

    @property
    def top(self) -> int:
        """The halo on the first axis, which is the one that arrays in memory are cut along."""
        return self.halo[0] if self.halo else 0

    @property
    def first(self) -> int:
        """The start on that axis."""
        return self.start[0] if self.start else 0

    def part(self, images: slice, rows: slice) -> "Region":
        """That of ``result[images, rows]``, within ``source[images]``."""
        before = self.images.start or 0
        batch = slice(before + images.start, before + images.stop)
        return Region((self.top + rows.start,), (self.first + rows.start,), batch)

    def crop(self, source: Array, result: Array) -> Array:
        """The pixels of ``source`` that lie under ``result``."""
        if source.shape[1] == result.shape[1]:
            return source
        return source[:, self.top : self.top + result.shape[1]]


WHOLE = Region()


class Placement(NamedTuple):
    """Where a chunk or tile lies in its whole array. Both are in the caller's axes."""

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
