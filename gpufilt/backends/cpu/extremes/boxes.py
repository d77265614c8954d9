"""The minimum or maximum of boxes on the CPU, in one sweep.

Down the columns it is the method of van Herk (1992) and of Gil and Werman (1993): in a block of as
many outputs as the window has rows, each window is a suffix of the rows above one row and a prefix
of the rest. The suffixes wait in the output itself, so scratch is a few rows for any window.
Along each row, which is then in the first-level cache, the span grows fourfold with each pass.

Rows are read where they lie and get their halo after the first pass: fetching each twice would add
two copies to a kernel that costs about as much as three.
"""

from typing import Any

from gpufilt.backends.common.extreme_keys import LEAST_KEY, OUTSIDE_KEY
from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.extremes.keys import (
    code_of,
    decoded,
    double_twice,
    doubled_twice,
    encoded,
    fill,
)
from gpufilt.backends.cpu.jit import (
    VECTOR_BYTES,
    allocate,
    kernel,
    lanes_of,
    load,
    maximum,
    prefetch,
    store,
    vectors,
    where,
)
from gpufilt.core.arrays import Array
from gpufilt.core.borders import MIRROR, WRAP
from gpufilt.core.windows import Window

_TILE_ROWS = 128
_CYCLES_PER_VECTOR = 16


def sweep_boxes(source: driver.Source, out: Array, window: Window, coding: Array) -> None:
    height, width = window.shape
    shape = driver.TileShape(
        (max(_TILE_ROWS // height, 1) * height, out.shape[2]), ample_rows=2**31
    )
    # Other borders bring no pixel into a window that does not hold it anyway.
    extends = source.modes[-1] == WRAP or (source.modes[-1] == MIRROR and width % 2 == 0)
    cutting = driver.cut(out, shape, out.nbytes * _CYCLES_PER_VECTOR / VECTOR_BYTES)
    driver.run_tiles(_sweep_blocks, cutting, source, out, coding, window.reach, extends=extends)


@kernel
def _sweep_blocks(
    grid: Any, source: Any, out: Any, coding: Any, reach: Any, *, extends: bool
) -> None:
    ((above, left), (below, right)), channels = reach, grid.channels
    width, block, across = grid.tile[-1] * channels, above + below + 1, left + right + 1
    lanes, code, outside_key = lanes_of(out), code_of(coding), coding[OUTSIDE_KEY]
    lead = (left * channels + lanes - 1) & -lanes
    nothing, running = (allocate(width, out) for _ in range(2))
    outside, marks_outside = (x and driver.filled_row(x, width) for x in (source, source.marks))
    padded, least = allocate(lead + width + right * channels, out), coding[LEAST_KEY]
    line = padded + lead
    fill(nothing, width, least)
    for tile in driver.tiles(grid):
        plane = driver.plane_of(source, tile)

        def lines_of(row: Any) -> Any:
            marks = plane.marks and driver.row_in_place(plane.marks, row, marks_outside)
            return driver.row_in_place(plane, row, outside), marks

        def keys_at(pixels: Any, marks: Any, at: Any) -> Any:
            keys = encoded(load(pixels, at, lanes), code)
            return keys if marks is None else where(load(marks, at, lanes) == 0, least, keys)

        for first in range(0, tile.shape[-2], block):
            outputs, shorter = min(block, tile.shape[-2] - first), nothing
            targets = driver.out_row(out, grid, tile, first)
            for index in range(block - 2, -1, -1):
                pixels, marks = lines_of(first - above + index)
                suffix = targets + index * width if index < outputs else running
                for at in vectors(width, lanes):
                    prefetch(pixels - width + at)
                    prefetch(suffix - width + at)
                    store(suffix, at, maximum(keys_at(pixels, marks, at), load(shorter, at, lanes)))
                shorter = suffix
            shorter = nothing
            for index in range(outputs):
                (pixels, marks), target = lines_of(first + below + index), targets + index * width
                fill(padded, lead, outside_key)
                fill(line + width, right * channels, outside_key)
                suffix = target if index < block - 1 else nothing
                for at in vectors(width, lanes):
                    keys = maximum(keys_at(pixels, marks, at), load(shorter, at, lanes))
                    store(running, at, keys)
                    store(line, at, maximum(keys, load(suffix, at, lanes)))
                shorter, span = running, 1
                if extends:
                    driver.extend(plane, line, left, right)
                while 4 * span < across:
                    count = lead + width + (right + 1 - 4 * span) * channels
                    double_twice(padded, count, span * channels, 2 * span * channels)
                    span *= 4
                shift = min(span, across - span)
                shifts = shift * channels, (across - span - shift) * channels
                for at in vectors(width, lanes):
                    prefetch(pixels + width + at)
                    if marks is not None:
                        prefetch(marks + width + at)
                    prefetch(target + width + at)
                    keys = doubled_twice(line - left * channels, at, *shifts, lanes)
                    store(target, at, decoded(keys, code))
                if plane.marks:
                    driver.restore_unmarked(plane, first + index, target, width)
