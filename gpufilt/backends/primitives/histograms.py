"""Counting grey levels, and what becomes of the counts. Planes have at most four channels."""

from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window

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


@primitive("levels")
def count_levels(images: Array, bins: Bins, mask: Array = None) -> Array:
    """The histogram of each plane, without NaN: int64, (images, channels, levels).

    ``mask`` is uint8, 1 where a sample counts and else 0. It has the images' shape, or that of one.
    """


@primitive("levels")
def look_up(images: Array, out: Array, bins: Bins, tables: Array) -> None:
    """Give each sample its level's entry in its plane's table.

    ``tables`` has the dtype of ``out`` and the shape (images or 1, channels or 1, entries). There
    is an entry for each level and, for float images, one more for NaN.
    """


MOST_COMPACTED_LEVELS = 1 << 16


class Equalization(NamedTuple):
    """A level becomes k = max(round(multiplier cdf) - less, 0), rounded half up.

    An integer result is low + k, and a float result k / (out_levels - 1).
    """

    multiplier: int
    """0 stands for the number of pixels, which makes k the count of those up to the level."""
    less: int = 0
    out_levels: int = 2
    low: int = 0
    stretch: bool = False
    """Leave the darkest level out of the cdf. If there is no other, levels keep their place."""

    def packed(self, levels: int) -> tuple[int, ...]:
        """What kernels get, for input of ``levels``."""
        return *self[:3], as_int64(self.low), int(self.stretch), levels


RANKS = Equalization(0)


@primitive("equalizing")
def equalizing_tables(counts: Array, tables: Array, rule: Equalization) -> None:
    """Fill tables for ``look_up`` from the result of ``count_levels``. Float tables end in NaN."""


@primitive("equalizing")
def equalize_planes(
    images: Array, out: Array, bins: Bins, rule: Equalization, mask: Array = None
) -> None:
    """Count, tabulate and look up in one go, for many small planes.

    One CPU thread or GPU block does a whole plane, and only spends time and memory on the levels
    that occur in it. There may be ``MOST_COMPACTED_LEVELS``. Float images need a float ``out``.
    """


@primitive("local")
def equalize_windows(
    images: Array,
    out: Array,
    window: Window,
    levels: int,
    border: Border,
    fills: Array = None,
    region: Region = WHOLE,
) -> None:
    """(levels - 1) times the share of a rectangular window that is <= its centre, rounded half up.

    Both arrays hold levels from 0, as uint8 or uint16. The value ``levels`` marks a gap, which is
    not counted and stays as it is. Under "constant", ``fills`` stands for ``cval``; it has the
    images' dtype and the shape (images, 1, 1, channels).
    """


MOST_STEPPED_LEVELS = 256
"""Up to here clipped counts are handed out whole, at OpenCV's steps; beyond, exactly evenly."""


class TileGrid(NamedTuple):
    """How many tiles of CLAHE there are, and their size. Past its edge, the image is mirrored."""

    rows: int
    columns: int
    height: int
    width: int


def table_length(levels: int) -> int:
    """The entries of a table: the levels and the gap, filled up to whole vectors."""
    return (levels + 16) & -16


@primitive("clahe")
def tile_tables(
    images: Array,
    tables: Array,
    tiling: TileGrid,
    first: int,
    levels: int,
    clip_limit: float,
    meanings: Array = None,
) -> None:
    """Fill ``tables``, uint16 (images, tile rows from ``first``, tile columns, channels, entries).

    Images hold levels from 0, as uint8 or uint16. One more than the greatest level marks a gap,
    which is not counted and stays as it is. With ``meanings``, uint16 (images, channels, entries),
    the images hold indices into its rising levels, have no gaps, and leave the last entry unused.
    """


@primitive("clahe")
def blend_tiles(
    images: Array, out: Array, tables: Array, tiling: TileGrid, first: int, start: int, stop: int
) -> None:
    """Fill rows ``start`` to ``stop`` of ``out`` by blending the four nearest tables."""
