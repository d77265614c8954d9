"""CLAHE on the CPU. The float32 arithmetic is OpenCV's, step for step, as the GPU's is."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.memory import address, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import cast, greatest, load, minimum, saturate, splat, store, total
from gpufilt.backends.cpu.slots import LANES, clear, copies_for
from gpufilt.backends.cpu.staging import source_index
from gpufilt.backends.cpu.table_ops import lane_numbers, last_lane, running_totals
from gpufilt.backends.primitives.clahe import MOST_STEPPED_LEVELS, Tiling
from gpufilt.core.arrays import Array
from gpufilt.core.borders import MIRROR

_BAND_ROWS = 128
_LEAST_STRIP = 128
_NO_MEANINGS = np.empty((0, 0, 0), np.uint16)


def tile_tables(
    images: Array,
    tables: Array,
    tiling: Tiling,
    first: int,
    levels: int,
    clip_limit: float,
    meanings: Array = None,
) -> None:
    entries, area = tables.shape[4], tiling.height * tiling.width
    count, copies = tables.size // entries, copies_for(entries, area)
    run_tasks(
        _tabulate_tiles,
        count // tiling.columns if area + entries < 4096 else count,
        count * (2 * area + entries),
        4 * copies * entries,
        read_only(images),
        tables,
        _NO_MEANINGS if meanings is None else meanings,
        clip_limit,
        (tiling.height, tiling.width, first, levels, copies),
        tiling.columns if area + entries < 4096 else 1,
    )


@helper
def _count_row(row: Any, count: int, step: int, counters: Any, length: int, copies: int) -> None:
    no_unrolling()
    second = pointer(counters, length * (1 & (copies - 1)))
    third = pointer(counters, length * (2 & (copies - 1)))
    fourth = pointer(counters, length * (3 & (copies - 1)))
    while count >= 4:
        counters[np.int64(row[0])] += 1
        second[np.int64(row[step])] += 1
        third[np.int64(row[2 * step])] += 1
        fourth[np.int64(row[3 * step])] += 1
        row, count = pointer(row, 4 * step), count - 4
    for at in range(count):
        counters[np.int64(row[at * step])] += 1


@helper
def _clip(counters: Any, entries: int, limit: int) -> int:
    """Cut the counts down to ``limit``; return what is left."""
    no_unrolling()
    kept = splat(np.int32(0), LANES)
    for at in range(0, entries, LANES):
        clipped = minimum(load(counters, at, LANES), limit)
        store(counters, at, clipped)
        kept += clipped
    return total(kept)


@helper
def _hand_out(counters: Any, levels: int, excess: int) -> None:
    no_unrolling()
    share, rest = excess // levels, excess % levels
    for at in range(0, levels if share else 0, LANES):
        store(counters, at, load(counters, at, LANES) + share)
    step = levels // max(rest, 1)
    for turn in range(rest):
        counters[turn * step] += 1


@kernel
def _tabulate_tiles(
    tasks: Any,
    scratch: Any,
    images: Any,
    tables: Any,
    meanings: Any,
    clip_limit: float,
    shape: tuple[int, ...],
    group: int,
) -> None:
    no_unrolling()
    height, width, first, levels, copies = shape
    _, rows, columns, channels = images.shape
    _, tile_rows, tile_columns, _, entries = tables.shape
    gap = entries - 1 if meanings.size else levels
    counters = carve(scratch, 0, np.int32)
    clear(counters, copies * entries)
    for task in claimed(tasks):
        for tile in range(task * group, (task + 1) * group):
            channel, place = tile % channels, tile // channels
            left, line = place % tile_columns * width, place // tile_columns
            top, image = (line % tile_rows + first) * height, line // tile_rows
            inside = min(max(columns - left, 0), width)
            for y in range(top, top + height):
                start = (image * rows + source_index(y, rows, MIRROR)) * columns * channels
                row = pointer(images, start + channel)
                _count_row(
                    pointer(row, left * channels), inside, channels, counters, entries, copies
                )
                for x in range(left + inside, left + width):
                    counters[np.int64(row[source_index(x, columns, MIRROR) * channels])] += 1
            for copy in range(entries, copies * entries, entries):
                for at in range(0, entries, LANES):
                    more = load(counters, copy + at, LANES)
                    store(counters, at, load(counters, at, LANES) + more)
                    store(counters, copy + at, more & 0)

            area = height * width - counters[gap]
            counters[gap] = 0
            limit = max(int(min(clip_limit * area / levels, area)), 1) if clip_limit else area
            excess = area - _clip(counters, entries, limit)
            if area == 0:  # nothing but gaps: spread evenly, the levels stay about where they are
                area = excess = levels
            if levels <= MOST_STEPPED_LEVELS:
                _hand_out(counters, levels, excess)
                excess = 0
            scale, slope = np.float32(levels - 1) / np.float32(area), np.float32(excess / levels)
            table = pointer(tables, tile * entries)
            listed = pointer(meanings, (image * channels + channel) * entries)
            below = splat(np.int32(0), 8)
            for at in range(0, entries, 8):
                counts = load(counters, at, 8)
                store(counters, at, counts & 0)
                counts = running_totals(counts)
                level = (
                    cast(load(listed, at, 8), below) if meanings.size else lane_numbers(below) + at
                )
                spread = cast(level + 1, np.float32) * slope
                entry = (cast(below + counts, np.float32) + spread) * scale
                store(table, at, saturate(entry, np.uint16))
                below += last_lane(counts)
            table[gap] = levels


def blend_tiles(
    images: Array, out: Array, tables: Array, tiling: Tiling, first: int, start: int, stop: int
) -> None:
    count, _, columns, channels = images.shape
    # Strips end where the tables change, so that few tables are in use at a time.
    strip = tiling.width * -(-_LEAST_STRIP // tiling.width)
    shift = tiling.width // 2 if strip < columns else 0
    strips, bands = -(-(columns + shift) // strip), -(-(stop - start) // _BAND_ROWS)
    cells = strip // tiling.width + 3 if images.itemsize == 1 else 0
    run_tasks(
        _blend_strips,
        count * strips * bands,
        5 * count * (stop - start) * columns * channels,
        30 * (strip * channels + LANES) + 4 * cells * channels * tables.shape[4],
        read_only(images),
        out,
        tables,
        (tiling.height, tiling.width, first, start, stop, strip, shift, strips, bands),
    )


@helper
def _between(position: int, size: int) -> tuple[int, Any]:
    """The tile whose centre comes before a position, and how far on the position is."""
    place = np.float32(position) * (np.float32(1) / np.float32(size)) - np.float32(0.5)
    before = np.floor(place)
    return int(before), place - before


@helper
def _sides(before: int, count: int) -> tuple[int, int]:
    """A tile and the next, of the ``count`` that there are."""
    return min(max(before, 0), count - 1), min(max(before + 1, 0), count - 1)


@helper
def _pack(upper: Any, lower: Any, west: int, east: int, entries: int, packed: Any) -> None:
    """The four tables around a cell as one, a byte from each."""
    no_unrolling()
    for at in range(0, entries, LANES):
        top = cast(load(upper, west + at, LANES), packed) & 255
        top |= (cast(load(upper, east + at, LANES), packed) & 255) << 8
        bottom = cast(load(lower, west + at, LANES), packed) & 255
        bottom |= cast(load(lower, east + at, LANES), packed) << 8
        store(packed, at, top | bottom << 16)


@helper
def _mixed(left: Any, right: Any, weight: Any) -> Any:
    return cast(left, np.float32) * (np.float32(1) - weight) + cast(right, np.float32) * weight


@kernel
def _blend_strips(
    tasks: Any, scratch: Any, images: Any, out: Any, tables: Any, shape: tuple[int, ...]
) -> None:
    """A row's entries are fetched one by one, packed into words, and blended in vectors."""
    no_unrolling()
    height, width, first, start, stop, strip, shift, strips, bands = shape
    _, rows, columns, channels = images.shape
    _, tile_rows, tile_columns, _, entries = tables.shape
    room, row_entries = strip * channels + LANES, tile_columns * channels * entries
    is_bytes = greatest(images) == 255
    wests = carve(scratch, 0, np.int64)
    easts = carve(wests, room, np.int64)
    weights = carve(easts, room, np.float32)
    highs = carve(weights, room, np.int32)
    lows = carve(highs, room, np.int32)
    blended = carve(lows, room, out)
    packed = carve(blended, room, np.int32)
    for task in claimed(tasks):
        image, top = task // (strips * bands), start + task % bands * _BAND_ROWS
        left = task // bands % strips * strip - shift
        left, right = max(left, 0), min(left + strip, columns)
        count, first_cell = (right - left) * channels, _between(left, width)[0]
        for x in range(left, right):
            cell, weight = _between(x, width)
            west, east = _sides(cell, tile_columns)
            for channel in range(channels):
                at = (x - left) * channels + channel
                wests[at] = (
                    (cell - first_cell if is_bytes else west) * channels + channel
                ) * entries
                easts[at], weights[at] = (east * channels + channel) * entries, weight
        cells, packed_for = _between(right - 1, width)[0] - first_cell + 1, -2

        for y in range(top, min(top + _BAND_ROWS, stop)):
            tile, down = _between(y, height)
            above, below = _sides(tile - first, tile_rows)
            upper = pointer(tables, (image * tile_rows + above) * row_entries)
            lower = pointer(tables, (image * tile_rows + below) * row_entries)
            origin = ((image * rows + y) * columns + left) * channels
            source = pointer(images, origin)
            if is_bytes:
                for at in range(cells * channels if tile != packed_for else 0):
                    west, east = _sides(first_cell + at // channels, tile_columns)
                    west = (west * channels + at % channels) * entries
                    east = (east * channels + at % channels) * entries
                    _pack(upper, lower, west, east, entries, pointer(packed, at * entries))
                packed_for = tile
                _fetch_packed(source, count, packed, wests, highs)
            else:
                for at in range(count):
                    level = np.int64(source[at])
                    west, east = wests[at] + level, easts[at] + level
                    high = np.int64(upper[west]) | np.int64(upper[east]) << 16
                    low = np.int64(lower[west]) | np.int64(lower[east]) << 16
                    highs[at], lows[at] = high, low
            for at in range(0, count, LANES):
                across, pair = load(weights, at, LANES), load(highs, at, LANES)
                bits, ones = (8, 255) if is_bytes else (16, 65535)
                north = _mixed(pair & ones, pair >> bits & ones, across)
                pair = pair >> 16 if is_bytes else load(lows, at, LANES)
                south = _mixed(pair & ones, pair >> bits & ones, across)
                store(blended, at, saturate(_mixed(north, south, down), out))
            copy_bytes(address(out, origin), address(blended, 0), count * out.itemsize)


@helper
def _fetch_packed(source: Any, count: int, packed: Any, offsets: Any, words: Any) -> None:
    no_unrolling()
    at = 0
    while at + 4 <= count:
        first = packed[offsets[at] + source[at]]
        second = packed[offsets[at + 1] + source[at + 1]]
        third = packed[offsets[at + 2] + source[at + 2]]
        fourth = packed[offsets[at + 3] + source[at + 3]]
        words[at], words[at + 1], words[at + 2], words[at + 3] = first, second, third, fourth
        at += 4
    for rest in range(at, count):
        words[rest] = packed[offsets[rest] + source[rest]]
