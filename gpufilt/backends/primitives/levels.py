"""Counting grey levels and looking them up. Planes have at most four interleaved channels."""

from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array

MOST_LEVELS = 1 << 24


def as_int64(value: int) -> int:
    """An integer of any dtype with the same low 64 bits, for kernels whose arithmetic wraps."""
    return value - (1 << 64) if value >= 1 << 63 else value


class Bins(NamedTuple):
    """Which level, from 0 to ``levels - 1``, a value has. Values beyond the ends get the ends'."""

    levels: int
    low: int = 0
    """For integers: the value of level 0."""
    ranges: Array = None
    """For floats: float64, (images, channels, 2); each plane's range, which is cut evenly."""


@primitive
def count_levels(images: Array, bins: Bins, mask: Array = None) -> Array:
    """The histogram of each plane, without NaN: int64, (images, channels, levels).

    ``mask`` is uint8, 1 where a sample counts and else 0. It has the images' shape, or that of one.
    """


@primitive
def look_up(images: Array, out: Array, bins: Bins, tables: Array) -> None:
    """Give each sample its level's entry in its plane's table.

    ``tables`` has the dtype of ``out`` and the shape (images or 1, channels or 1, entries). There
    is an entry for each level and, for float images, one more for NaN.
    """
