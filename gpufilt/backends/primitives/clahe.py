"""Contrast-limited equalization of tiles.

Images hold levels from 0, as uint8 or uint16. One more than the greatest level marks a gap, which
is not counted and stays as it is.
"""

from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array

MOST_STEPPED_LEVELS = 256
"""Up to here clipped counts are handed out whole, at OpenCV's steps; beyond, exactly evenly."""


class Tiling(NamedTuple):
    """How many tiles there are, and their size. Past its edge, the image is mirrored."""

    rows: int
    columns: int
    height: int
    width: int


def table_length(levels: int) -> int:
    """The entries of a table: the levels and the gap, filled up to whole vectors."""
    return (levels + 16) & -16


@primitive
def tile_tables(
    images: Array,
    tables: Array,
    tiling: Tiling,
    first: int,
    levels: int,
    clip_limit: float,
    meanings: Array = None,
) -> None:
    """Fill ``tables``, uint16 (images, tile rows from ``first``, tile columns, channels, entries).

    With ``meanings``, uint16 (images, channels, entries), the images hold indices into its rising
    levels, have no gaps, and leave the last entry unused.
    """


@primitive
def blend_tiles(
    images: Array, out: Array, tables: Array, tiling: Tiling, first: int, start: int, stop: int
) -> None:
    """Fill rows ``start`` to ``stop`` of ``out`` by blending the four nearest tables."""
