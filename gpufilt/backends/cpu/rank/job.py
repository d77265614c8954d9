"""What the large-window rank methods share: a tile's job, and reading and writing its keys.

A method fills one tile of outputs of one channel from its *region*, the pixels that the tile's
windows cover. It sees them as int64 keys.
"""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    as_value,
    bitmask,
    cast,
    from_key,
    inline,
    is_float,
    load,
    lowest_bit,
    minimum,
    outlined,
    splat,
    store,
)
from gpufilt.core.dtypes import DType, key_dtype, limits

VOID = -1
"""The target of an output that has no rank: its window is empty, or a NaN propagates."""
WORD = 64


class Shape(NamedTuple):
    """The window, as kernels get it."""

    sides: Any
    before: Any
    area: Any
    boxes: Any
    """int16 (top, bottom, left, right) of the disjoint rectangles that make it up."""
    box_count: Any
    footprint: Any
    """Its bytes; None for a rectangle or a disk."""
    squared_radius: Any
    """Of a disk; else None."""


class Wanted(NamedTuple):
    rank: Any
    """The rank in a whole window."""
    rule: Any
    """As ``Rank`` has it, for the others."""
    omit_nan: Any
    counts: bool
    """Whether there can be others."""


class Job(NamedTuple):
    plane: Any
    out: Any
    """The tile's first output."""
    out_pitch: Any
    tile: Any
    window: Shape
    wanted: Wanted
    counting: Any
    """The scratch of ``counts``, if it is needed."""

    @property
    def region(self) -> tuple[Any, ...]:
        return tuple(own + side - 1 for own, side in zip(self.tile, self.window.sides, strict=True))

    @property
    def greatest(self) -> int:
        """The key of NaN, and of what "shrink" cuts off."""
        return limits(key_dtype(self.out.dtype))[1] + _bias(self.out.dtype)


def _bias(dtype: DType) -> int:
    """What makes a key an int64 of the same order, and an 8-bit one a bin."""
    return 128 if dtype == np.int8 else -(2**63) if dtype == np.uint64 else 0


def job_of(grid: Any, tile: Any, source: Any, out: Any, *rest: Any) -> Job:
    corner, pitch = driver.out_row(out, grid, tile, 0), grid.extent[-1] * grid.channels
    return Job(driver.plane_of(source, tile), corner, pitch, tile.shape, *rest)


@outlined
def read_keys(job: Job, y: Any, keys: Any) -> None:
    """Put row ``y`` of the region at ``keys``."""
    (above, left), bias = job.window.before, _bias(job.out.dtype)
    driver.fetch(
        job.plane, (y - above,), -left, job.region[1], [keys], lambda x: [cast(x, keys) + bias]
    )


@outlined
def write_keys(job: Job, y: Any, keys: Any, is_partial: Any) -> None:
    """Turn ``keys`` into row ``y`` of the tile."""
    columns, channels, out, x = job.tile[1], job.plane.channels, job.out + y * job.out_pitch, 0

    def pixels(keys: Any) -> Any:
        return from_key(cast(keys - _bias(out.dtype), key_dtype(out.dtype)), out)

    if channels == 1:
        while x + 8 <= columns:
            store(out, x, pixels(load(keys, x, 8)))
            x += 8
    for rest in range(x, columns):
        out[rest * channels] = pixels(keys[rest])
    if job.counting and is_partial:
        for x in range(columns):
            if job.counting.targets[y * columns + x] == VOID:
                own = driver.row_ahead(job.plane, y)[x * channels]
                out[x * channels] = pixels(as_value(job.greatest)) if is_float(out) else own


@inline
def members(ys: Any, xs: Any, first: Any, y: Any, x: Any, window: Shape) -> Any:
    """A bit for each of 64 pixels from ``first`` on that is in the window cornered at (y, x).

    The coordinates are unsigned, so one comparison tests both sides.
    """
    (rows, columns), down, across = window.sides, load(ys, first, WORD), load(xs, first, WORD)
    if window.squared_radius is not None:
        wide = np.dtype(f"u{2 * ys.dtype.itemsize}")
        down, across = (
            cast(down, wide) - (y + (rows >> 1)),
            cast(across, wide) - (x + (columns >> 1)),
        )
        room = splat(cast(window.squared_radius + 1, wide), WORD)
        return bitmask(across * across < room - minimum(down * down, room))
    rest = bitmask((down - y < rows) & (across - x < columns))
    if window.footprint is None:
        return rest
    word = 0
    while rest:
        bit = lowest_bit(rest)
        word |= window.footprint[(ys[first + bit] - y) * columns + xs[first + bit] - x] << bit
        rest &= rest - 1
    return word
