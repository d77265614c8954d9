"""Local equalization on the CPU: tiles are fetched, and ``dominance`` counts within them."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.histograms.dominance import (
    BIAS,
    GROUP,
    compare_all,
    sweep_levels,
    sweep_scratch,
)
from gpufilt.backends.cpu.histograms.slots import LANES
from gpufilt.backends.cpu.jit import (
    allocate,
    as_value,
    cast,
    clear,
    gather,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    outlined,
    reduce_lanes,
    scatter,
    splat,
    store,
    where,
)
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.tiling import even_split
from gpufilt.core.windows import Window

_LARGEST_DIRECT_AREA = 1500
_LONGEST_SIDE = 512  # of a window, so that the lanes' int16 sums hold


def equalize_windows(
    images: Array,
    out: Array,
    window: Window,
    levels: int,
    border: Border,
    fills: Array = None,
    region: Region = WHOLE,
) -> None:
    by_cost = "direct" if window.area <= _LARGEST_DIRECT_AREA else "sliding"
    direct = chosen("local_equalize", by_cost) == "direct"
    # Counts add up, so a larger window is done in equal parts, which bounds the scratch.
    part = tuple(even_split(side, _LONGEST_SIDE) for side in window.shape)
    side = min(max(2 * max(part), 128 if levels <= 4096 else 192), _LONGEST_SIDE)
    largest = (64, 256) if direct else (side, side)
    shape = driver.TileShape(largest, (1, GROUP if direct else 1), largest[0], by_channel=True)
    driver.run_tiles(
        _equalize_tiles,
        driver.cut(out, shape, out.size * (6 + min(window.area // 20, 100))),
        # Under "shrink" the outside is level 0, which exceeds nothing.
        driver.source_of(images, border._replace(cval=0), region, np.dtype(np.uint16)),
        out,
        fills,
        (levels, window.shape, part),
        direct=direct,
    )


@outlined
def _fetch_box(plane: Any, box: Any, staged: Any, pitch: Any) -> None:
    """The (top, left, rows, columns) of a plane, biased, in whole vectors."""
    top, left, rows, columns = box
    for y in range(rows):
        row = staged + y * pitch
        driver.fetch(plane, (top + y,), left, columns, [row], lambda x: [cast(x ^ 0x8000, row)])
        for x in range(columns, (columns + LANES - 1) & -LANES):
            row[x] = row[0]


@inline
def _bounds(staged: Any, rows: Any, columns: Any, pitch: Any) -> Any:
    lows = highs = load(staged, 0, LANES)
    for y in range(rows):
        for at in range(y * pitch, y * pitch + columns, LANES):
            lows, highs = (
                minimum(lows, load(staged, at, LANES)),
                maximum(highs, load(staged, at, LANES)),
            )
    return int(reduce_lanes("min", lows)), int(reduce_lanes("max", highs))


def _covered(plane: Any, axis: int, position: Any, size: Any) -> Any:
    """How much of a window's side counts."""
    begin, end = driver.uncut(plane, axis, position - size // 2, size)
    return end - begin


@kernel
def _equalize_tiles(
    grid: Any, source: Any, out: Any, fills: Any, rule: Any, *, direct: bool
) -> None:
    (levels, (height, width), (part_rows, part_columns)), channels = rule, grid.channels
    stride = (grid.tile[1] + GROUP - 1) & -GROUP
    pitch, cells = (stride + part_columns + LANES) & -LANES, grid.tile[0] * stride
    staged = allocate(pitch * (grid.tile[0] + part_rows), np.int16)
    # The second halves: white as every pixel's threshold, and the gaps, which alone exceed it.
    centres, above = allocate(2 * cells, np.int16), allocate(2 * cells, np.int32)
    widths, white = allocate(stride, np.int32), levels - 1 + BIAS
    work = None if direct else sweep_scratch(pitch * (grid.tile[0] + part_rows), cells, levels)
    for at in range(cells, 2 * cells, LANES):
        store(centres, at, splat(cast(white, centres), LANES))
    for tile in driver.tiles(grid):
        plane, (rows, columns) = driver.plane_of(source, tile), tile.shape
        if fills is not None:
            plane = plane._replace(
                fill=cast(fills[tile.image * channels + tile.channel], plane.fill)
            )
        _fetch_box(plane, (as_value(0), as_value(0), rows, columns), centres, stride)
        darkest, lightest = _bounds(centres, rows, columns, stride)
        clear(above, 2 * cells)
        for y in range(0, height, part_rows):
            for x in range(0, width, part_columns):
                tall, wide = min(part_rows, height - y), min(part_columns, width - x)
                box = y - height // 2, x - width // 2, rows + tall - 1, columns + wide - 1
                _fetch_box(plane, box, staged, pitch)
                least, most = _bounds(staged, *box[2:], pitch)
                sizes = pitch, stride, rows, columns, tall, wide
                for half in range(0, 2 * cells if most > white else cells, cells):
                    if direct:
                        compare_all(staged, centres + half, above + half, sizes)
                    else:
                        bounds = min(least, darkest, most - 1), max(most, lightest)
                        sweep_levels(staged, centres + half, above + half, sizes, bounds, work)
        for x in range(stride):
            widths[x] = _covered(plane, 1, x, width)
        for y in range(rows):
            tall, found = _covered(plane, 0, y, height), above + y * stride
            for x in range(0, columns, LANES):
                area = load(widths, x, LANES) * tall
                below = cast(area - load(found, x, LANES), np.float64)
                counted = cast(maximum(area - load(found + cells, x, LANES), 1), np.float64)
                level = cast(minimum(below * (levels - 1) / counted + 0.5, levels), np.int32)
                store(found, x, where(load(centres, y * stride + x, LANES) > white, levels, level))
            row, step = driver.out_row(out, grid, tile, y), LANES if channels == 1 else 4
            for x in range(0, columns - step + 1, step):
                if channels == 1:
                    store(row, x, cast(load(found, x, LANES), out))
                else:
                    scatter(
                        row + x * channels,
                        range(0, 4 * channels, channels),
                        gather(found + x, range(4)),
                    )
            for x in range(columns & -step, columns):
                row[x * channels] = found[x]
