"""Local equalization on the CPU: tiles are staged, and ``dominance`` counts within them."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.dominance import (
    BIAS,
    GROUP,
    LONGEST_SIDE,
    counting_routine,
    sweep_bytes,
)
from gpufilt.backends.cpu.memory import address, call_routine, carve, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import cast, load, maximum, minimum, splat, store, where
from gpufilt.backends.cpu.slots import LANES, clear
from gpufilt.backends.cpu.staging import source_index
from gpufilt.backends.cpu.table_ops import every
from gpufilt.core.arrays import Array
from gpufilt.core.borders import SHRINK, Border
from gpufilt.core.forcing import chosen
from gpufilt.core.windows import Window

_LARGEST_DIRECT_AREA = 1500


def equalize_windows(
    images: Array, out: Array, window: Window, levels: int, border: Border, fills: Array = None
) -> None:
    count, rows, columns, channels = images.shape
    by_cost = "direct" if window.area <= _LARGEST_DIRECT_AREA else "sliding"
    direct = chosen("local_equalize", by_cost) == "direct"
    # Counts add up, so a larger window is done in equal parts, which bounds the scratch.
    height, width = (-(-side // -(-side // LONGEST_SIDE)) for side in window[:2])
    side = min(max(2 * max(height, width), 128 if levels <= 4096 else 192), LONGEST_SIDE)
    tile_rows, tile_columns = (
        min(rows, 64 if direct else side),
        min(columns, 256 if direct else side),
    )
    stride = -(-tile_columns // GROUP) * GROUP
    pitch = (stride + width + LANES) & -LANES
    down, across = -(-rows // tile_rows), -(-columns // tile_columns)
    work = 0 if direct else sweep_bytes(pitch, tile_rows, height, tile_rows * stride, levels)
    run_tasks(
        _equalize_tiles,
        count * down * across * channels,
        images.size * (6 + min(window.area // 20, 100)),
        2 * pitch * (tile_rows + height) + 12 * tile_rows * stride + 12 * pitch + work,
        read_only(images),
        out,
        np.zeros((count, 1, 1, channels), images.dtype) if fills is None else fills,
        (counting_routine(direct).address, levels, border.code, *window[:2], height, width),
        (tile_rows, tile_columns, down, across, stride, pitch),
    )


@helper
def _channel(row: Any, x: int, channels: int) -> Any:
    """A vector of one channel. With others between, it reads into the pixel after the last."""
    if channels == 1:
        return load(row, x, LANES)
    if channels == 2:
        return every(load(row, 2 * x, 32), 2)
    return every(load(row, 3 * x, 48), 3) if channels == 3 else every(load(row, 4 * x, 64), 4)


@helper
def _stage(
    plane: Any, shape: Any, mode: int, fill: int, box: Any, sources: Any, staged: Any, pitch: int
) -> tuple[int, int]:
    """Copy the (top, left, rows, columns) ``box`` of a plane; return the least and most staged."""
    no_unrolling()
    _, height, width, channels = shape
    top, left, rows, columns = box
    for x in range(columns):
        sources[x] = source_index(left + x, width, mode) * channels
    lows, highs = splat(np.int16(-1 - BIAS), LANES), splat(np.int16(BIAS), LANES)
    for y in range(rows):
        line, into = source_index(top + y, height, mode), pointer(staged, y * pitch)
        row, x = pointer(plane, line * width * channels), 0
        while x < columns:
            if line >= 0 and 0 <= left + x <= width - LANES - (channels > 1):
                store(into, x, cast(_channel(row, left + x, channels), np.int16) ^ BIAS)
                x += LANES
            else:
                into[x] = (fill if line | sources[x] < 0 else np.int64(row[sources[x]])) + BIAS
                x += 1
        for x in range(columns, (columns + LANES - 1) & -LANES):
            into[x] = into[0]
        for x in range(0, columns, LANES):
            lows, highs = minimum(lows, load(into, x, LANES)), maximum(highs, load(into, x, LANES))
    store(sources, 0, cast(lows, sources))
    store(sources, LANES, cast(highs, sources))
    least, most = sources[0], sources[LANES]
    for lane in range(LANES):
        least, most = min(least, sources[lane]), max(most, sources[LANES + lane])
    return least, most


@helper
def _covered(position: int, size: int, length: int, mode: int) -> int:
    """How much of a window's side counts."""
    start = position - size // 2
    return min(start + size, length) - max(start, 0) if mode == SHRINK else size


@kernel
def _equalize_tiles(
    tasks: Any,
    scratch: Any,
    images: Any,
    out: Any,
    fills: Any,
    rule: tuple[int, ...],
    shape: tuple[int, ...],
) -> None:
    """Under "shrink" the outside is staged as level 0, which exceeds nothing."""
    no_unrolling()
    count_above, levels, mode, window_rows, window_columns, part_rows, part_columns = rule
    tile_rows, tile_columns, down, across, stride, pitch = shape
    _, height, width, channels = images.shape
    cells = tile_rows * stride
    staged = carve(scratch, 0, np.int16)
    centres = carve(staged, pitch * (tile_rows + part_rows), np.int16)
    whites = pointer(centres, cells)
    above = carve(whites, cells, np.int32)
    gaps = pointer(above, cells)
    sources = carve(gaps, cells, np.int64)
    widths = carve(sources, pitch, np.int32)
    work = address(carve(widths, pitch, np.uint8), 0)
    white = levels - 1 + BIAS
    for at in range(0, cells, LANES):
        store(whites, at, splat(np.int16(white), LANES))

    for task in claimed(tasks):
        channel, tile = task % channels, task // channels
        image, top = tile // (down * across), tile // across % down * tile_rows
        left = tile % across * tile_columns
        rows, columns = min(tile_rows, height - top), min(tile_columns, width - left)
        origin = image * height * width * channels + channel
        plane, fill = pointer(images, origin), np.int64(fills[image, 0, 0, channel])
        box = top, left, rows, columns
        darkest, lightest = _stage(plane, images.shape, mode, fill, box, sources, centres, stride)
        clear(above, 2 * cells)
        for y in range(0, window_rows, part_rows):
            for x in range(0, window_columns, part_columns):
                tall, wide = min(part_rows, window_rows - y), min(part_columns, window_columns - x)
                corner = top + y - window_rows // 2, left + x - window_columns // 2
                box = corner[0], corner[1], rows + tall - 1, columns + wide - 1
                least, most = _stage(plane, images.shape, mode, fill, box, sources, staged, pitch)
                sizes = pitch, stride, rows, columns, tall, wide
                sizes_and_range = (*sizes, min(least, darkest, most - 1), max(most, lightest))
                for second in range(2 if most > white else 1):
                    limits, counts = (
                        address(centres, second * cells),
                        address(above, second * cells),
                    )
                    call_routine(
                        count_above, (address(staged, 0), limits, counts, work, *sizes_and_range)
                    )

        for x in range(stride):
            widths[x] = _covered(left + x, window_columns, width, mode)
        for y in range(rows):
            tall = _covered(top + y, window_rows, height, mode)
            for x in range(0, columns, LANES):
                at, area = y * stride + x, load(widths, x, LANES) * tall
                below = cast(area - load(above, at, LANES), np.float64)
                counted = cast(maximum(area - load(gaps, at, LANES), 1), np.float64)
                level = cast(minimum(below * (levels - 1) / counted + 0.5, levels), np.int32)
                store(above, at, where(load(centres, at, LANES) > white, levels, level))
            row, x = pointer(out, origin + ((top + y) * width + left) * channels), 0
            while channels == 1 and x + LANES <= columns:
                store(row, x, cast(load(above, y * stride + x, LANES), out))
                x += LANES
            found = pointer(above, y * stride)
            while x + 4 <= columns:
                into = pointer(row, x * channels)
                into[0], into[channels] = found[x], found[x + 1]
                into[2 * channels], into[3 * channels] = found[x + 2], found[x + 3]
                x += 4
            for rest in range(x, columns):
                row[rest * channels] = found[rest]
