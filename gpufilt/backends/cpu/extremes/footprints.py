"""The minimum or maximum under any footprint on the CPU, by the plan of ``covering``."""

from typing import Any

from gpufilt.backends.common.covering import plan_cover
from gpufilt.backends.common.extreme_keys import LEAST_KEY
from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.extremes.keys import code_of, decoded, double_twice, encoded, fill
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    VECTOR_BYTES,
    allocate,
    copy,
    inline,
    kernel,
    lanes_of,
    load,
    maximum,
    store,
    vectors,
    where,
)
from gpufilt.core.arrays import Array
from gpufilt.core.tiling import even_split
from gpufilt.core.windows import Window

_PIECE_ROWS = 256
_PIECE_COLUMNS = 512
_PIECE_BYTES = 2048
_LEAST_TILE_ROWS = 96
_LEAST_STRIP_BYTES = 1024
_TAP_VECTORS = 4


def cover_footprint(source: driver.Source, out: Array, window: Window, coding: Array) -> None:
    size, channels = out.itemsize, out.shape[-1]
    widest = min(_PIECE_COLUMNS, _PIECE_BYTES // (channels * size))
    piece = even_split(window.shape[0], _PIECE_ROWS), even_split(window.shape[1], widest)
    largest = (
        max(piece[0], _LEAST_TILE_ROWS),
        max(piece[1], _LEAST_STRIP_BYTES // (size * channels)),
    )
    shape = driver.TileShape(largest, (1, lanes_of(coding.dtype)), largest[0])
    cycles = out.nbytes * 4 * sum(window.shape) / VECTOR_BYTES
    cutting = driver.cut(out, shape, cycles)
    block, line = _TAP_VECTORS * VECTOR_BYTES // size, CACHE_LINE // size
    strip = -(-cutting[0].tile[-1] * channels // block) * block
    # An odd number of lines per row spreads the tile over all the cache's sets.
    pitch = (-(-(strip + (piece[1] - 1) * channels) // line) | 1) * line
    plan = plan_cover(window, *piece, channels, pitch)
    driver.run_tiles(_cover_tiles, cutting, source, out, coding, plan, (piece, strip, pitch))


@kernel
def _cover_tiles(grid: Any, source: Any, out: Any, coding: Any, plan: Any, sizes: Any) -> None:
    (piece_rows, piece_columns), strip, pitch = sizes
    lanes, code, channels = lanes_of(out), code_of(coding), grid.channels
    cells = allocate((grid.tile[-2] + piece_rows) * pitch, out)
    best, block = allocate(grid.tile[-2] * strip, out), _TAP_VECTORS * lanes
    marks = source.marks and allocate(pitch, source.marks.fill)
    for tile in driver.tiles(grid):
        plane, (rows, columns), step = driver.plane_of(source, tile), tile.shape, plan + 1
        fill(best, rows * strip, coding[LEAST_KEY])
        for _ in range(plan[0]):
            above, first, height, steps = step[0], step[1] // channels, rows + step[2] - 1, step[3]
            for row in range(height):
                span = first, columns + piece_columns - 1
                driver.fetch(
                    plane,
                    (above + row,),
                    *span,
                    [cells + row * pitch],
                    lambda x: [encoded(x, code)],
                )
                if plane.marks:
                    driver.fetch(plane.marks, (above + row,), *span, [marks])
                    _blank(cells + row * pitch, marks, span[1] * channels, coding[LEAST_KEY])
            step, count = step + 4, height * pitch
            for _ in range(steps):
                if step[0]:
                    count -= step[0] + step[1]
                    double_twice(cells, count, step[0], step[1])
                taps, tap_count = step + 3, step[2]
                for row in range(rows if tap_count else 0):
                    for at in range(0, columns * channels, block):
                        most = load(best, row * strip + at, block)
                        for tap in range(tap_count):
                            most = maximum(most, load(cells + (row * pitch + at), taps[tap], block))
                        store(best, row * strip + at, most)
                step = taps + tap_count
        for row in range(rows):
            own, target = best + row * strip, driver.out_row(out, grid, tile, row)
            if columns * channels < lanes:
                store(own, 0, decoded(load(own, 0, lanes), code))
                copy(target, own, columns * channels)
            else:
                for at in vectors(columns * channels, lanes):
                    store(target, at, decoded(load(own, at, lanes), code))
            if plane.marks:
                driver.restore_unmarked(plane, row, target, columns * channels)


@inline
def _blank(keys: Any, marks: Any, count: Any, least: Any) -> None:
    lanes = lanes_of(keys)
    for at in range(0, count, lanes):
        store(keys, at, where(load(marks, at, lanes) == 0, least, load(keys, at, lanes)))
