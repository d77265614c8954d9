"""Which of 64 pixels of the sorted order lie in a window."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.bits import lowest_bit
from gpufilt.backends.cpu.compiling import helper
from gpufilt.backends.cpu.memory import pointer_at
from gpufilt.backends.cpu.simd import bitmask, cast, load, minimum, splat

WORD = 64


@helper
def members(
    ys: Any, xs: Any, first: int, y: int, x: int, shape: tuple[int, int, int, int], wide: Any
) -> int:
    """A bit for each pixel from ``first`` on that the window with its corner at (y, x) holds.

    ``shape`` is the job's window_rows, window_columns, squared_radius and footprint. The
    coordinates are unsigned, so one comparison tests both sides; ``wide`` holds their squares.
    """
    rows, columns, squared_radius, footprint = shape
    if squared_radius >= 0:
        from_row = cast(load(ys, first, 64), wide) - (y + (rows >> 1))
        from_column = cast(load(xs, first, 64), wide) - (x + (columns >> 1))
        room = splat(cast(squared_radius + 1, wide), 64)
        room -= minimum(from_row * from_row, room)
        return cast(bitmask(from_column * from_column < room), y)
    word = cast(bitmask((load(ys, first, 64) - y < rows) & (load(xs, first, 64) - x < columns)), y)
    if footprint == 0:
        return word
    marks, rest, word = pointer_at(footprint, np.uint8), word, 0
    while rest:
        bit = lowest_bit(rest)
        place = (cast(ys[first + bit], y) - y) * columns + cast(xs[first + bit], x) - x
        word |= cast(marks[place], y) << bit
        rest &= rest - 1
    return word
