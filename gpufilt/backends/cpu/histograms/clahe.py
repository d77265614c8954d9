"""CLAHE on the CPU. The float32 arithmetic is OpenCV's, step for step, as the GPU's is."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.histograms.slots import LANES, copies_for, sub_histograms
from gpufilt.backends.cpu.jit import (
    allocate,
    cast,
    copy,
    floor,
    gather,
    inline,
    kernel,
    lane_numbers,
    load,
    maximum,
    minimum,
    reduce_lanes,
    running_totals,
    saturate,
    scatter,
    shuffle,
    store,
    zeros,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.histograms import MOST_STEPPED_LEVELS, TileGrid
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border

_BAND_ROWS = 128
_TALLEST_BAND = 512
_LEAST_STRIP = 128
_MIRRORED = Border.everywhere("mirror")


def tile_tables(
    images: Array,
    tables: Array,
    tiling: TileGrid,
    first: int,
    levels: int,
    clip_limit: float,
    meanings: Array = None,
) -> None:
    entries, area = tables.shape[4], tiling.height * tiling.width
    count, group = tables.size // entries, tiling.columns if area + entries < 4096 else 1
    run_tasks(
        _tabulate_tiles,
        count // group,
        count * (2 * area + entries),
        driver.source_of(images, _MIRRORED),
        (tables, *tables.shape[1:3], entries),
        meanings,
        float(clip_limit),
        (tiling.height, tiling.width, first, levels, copies_for(entries, area), group),
    )


@inline
def _clip(counters: Any, entries: Any, limit: Any) -> Any:
    """Cut the counts down to ``limit``; return what is left."""
    kept = zeros(counters, LANES)
    for at in range(0, entries, LANES):
        clipped = minimum(load(counters, at, LANES), limit)
        store(counters, at, clipped)
        kept += clipped
    return reduce_lanes("add", kept)


@inline
def _hand_out(counters: Any, levels: Any, excess: Any) -> None:
    share, rest = divmod(excess, levels)
    for at in range(0, levels if share else 0, LANES):
        store(counters, at, load(counters, at, LANES) + share)
    step = levels // max(rest, 1)
    for turn in range(rest):
        counters[turn * step] += 1


@inline
def _count_tile(
    plane: Any, height: Any, width: Any, counters: Any, entries: Any, copies: Any
) -> None:
    """Rows are counted where they lie: a copy would cost a tenth as much as the counting."""
    own, channels = sub_histograms(counters, entries, copies), plane.channels
    whole = min(max(plane.shape[1] - plane.origin[1], 0), width) & -4
    for y in range(height):
        row = driver.row_of(plane, y)
        samples = row[0] + plane.origin[1] * channels
        for x in range(0, whole * channels, 4 * channels):
            levels = gather(samples + x, range(0, 4 * channels, channels))
            for histogram, level in zip(own, levels, strict=True):
                histogram[level] += 1
        for x in range(whole, width):
            counters[driver.sample_at(plane, row, x)] += 1
    for other in range(entries, copies * entries, entries):
        for at in range(0, entries, LANES):
            store(counters, at, load(counters, at, LANES) + load(counters, other + at, LANES))
            store(counters, other + at, zeros(counters, LANES))


@kernel
def _tabulate_tiles(
    tasks: Any, source: Any, held: Any, meanings: Any, clip_limit: Any, shape: Any
) -> None:
    tables, tile_rows, tile_columns, entries = held
    height, width, first, levels, copies, group = shape
    channels, gap = source.channels, levels if meanings is None else entries - 1
    counters = allocate(copies * entries, np.int32)
    for task in claimed(tasks):
        for number in range(task * group, (task + 1) * group):
            place, channel = divmod(number, channels)
            line, across = divmod(place, tile_columns)
            image, down = divmod(line, tile_rows)
            tile = driver.Tile(image, channel, ((down + first) * height, across * width), None)
            _count_tile(driver.plane_of(source, tile), height, width, counters, entries, copies)
            area = height * width - counters[gap]
            counters[gap] = 0
            limit = max(int(min(clip_limit * area / levels, area)), 1) if clip_limit else area
            excess = area - _clip(counters, entries, limit)
            if area == 0:  # nothing but gaps: spread evenly, the levels stay about where they are
                area = excess = levels
            if levels <= MOST_STEPPED_LEVELS:
                _hand_out(counters, levels, excess)
                excess = 0
            scale = cast(levels - 1, np.float32) / cast(area, np.float32)
            table, slope = tables + number * entries, cast(excess / levels, np.float32)
            below = zeros(counters, 8)
            for at in range(0, entries, 8):
                counts = running_totals(load(counters, at, 8))
                store(counters, at, zeros(counters, 8))
                level = lane_numbers(below, 8) + at
                if meanings is not None:
                    level = cast(
                        load(meanings, (image * channels + channel) * entries + at, 8), below
                    )
                spread = cast(level + 1, np.float32) * slope
                store(table, at, saturate((cast(below + counts, spread) + spread) * scale, table))
                below += shuffle(counts, [7] * 8)
            table[gap] = levels


def blend_tiles(
    images: Array, out: Array, tables: Array, tiling: TileGrid, first: int, start: int, stop: int
) -> None:
    count, rows, columns, channels = images.shape
    # Strips end where the tables change, so that few tables are in use at a time.
    strip = tiling.width * -(-_LEAST_STRIP // tiling.width)
    shift = tiling.width // 2 if strip < columns else 0
    # Packing a cell's tables costs less than three more cache misses for each of its pixels.
    is_large = tiling.width >= _LEAST_STRIP and 2 * tiling.height * tiling.width >= tables.shape[4]
    band = tiling.height if is_large and images.itemsize > 1 else _BAND_ROWS
    band, above = (
        (band, (start + band // 2) % band) if band <= _TALLEST_BAND else (_TALLEST_BAND, 0)
    )
    strips, bands = -(-(columns + shift) // strip), -(-(stop - start + above) // band)
    run_tasks(
        _blend_strips,
        count * strips * bands,
        5 * count * (stop - start) * columns * channels,
        (images, out, rows, columns),
        (tables, *tables.shape[1:3], tables.shape[4]),
        (tiling.height, tiling.width, first, start, stop, strip, shift, strips),
        (band, above, bands),
        channels=channels,
        packs=is_large or images.itemsize == 1,
    )


def _between(position: Any, size: Any) -> tuple[Any, Any]:
    """The tile whose centre comes before a position, and how far on the position is."""
    place = cast(position, np.float32) * (1 / cast(size, np.float32)) - 0.5
    return cast(floor(place), np.int64), place - floor(place)


def _sides(before: Any, count: Any) -> list[Any]:
    """A tile and the next, of the ``count`` that there are."""
    return [minimum(maximum(tile, 0), count - 1) for tile in (before, before + 1)]


@inline
def _pack(corners: Any, entries: Any, packed: Any) -> None:
    """The four tables around a cell as one, with a quarter of each word from each."""
    bits = 2 * packed.dtype.itemsize
    for at in range(0, entries, LANES):
        first, second, third, fourth = (
            cast(load(x, at, LANES), packed) & (1 << bits) - 1 for x in corners
        )
        store(packed, at, first | second << bits | third << 2 * bits | fourth << 3 * bits)


def _mixed(left: Any, right: Any, weight: Any) -> Any:
    return cast(left, np.float32) * (1 - weight) + cast(right, np.float32) * weight


@kernel
def _blend_strips(
    tasks: Any, arrays: Any, held: Any, shape: Any, banding: Any, *, channels: int, packs: bool
) -> None:
    """A row's entries are fetched one by one, packed into words, and blended in vectors."""
    (images, out, rows, columns), (tables, tile_rows, tile_columns, entries) = arrays, held
    (height, width, first, start, stop, strip, shift, strips), (band, above, bands) = shape, banding
    is_bytes, row_entries = images.dtype.itemsize == 1, tile_columns * channels * entries
    word, bits = (np.int32, 8) if is_bytes else (np.int64, 16)
    kinds = np.int64, np.int64, np.float32, word, out
    wests, easts, weights, found, blended = (allocate(strip * channels, x) for x in kinds)
    packed = allocate((strip // width + 3) * channels * entries * packs, word)
    for task in claimed(tasks):
        image, top = task // (strips * bands), start + task % bands * band - above
        left = task // bands % strips * strip - shift
        left, right = max(left, 0), min(left + strip, columns)
        count, first_cell = (right - left) * channels, _between(left, width)[0]
        for x in range(left, right):
            cell, weight = _between(x, width)
            west, east = _sides(cell, tile_columns)
            for channel in range(channels):
                at = (x - left) * channels + channel
                wests[at] = ((cell - first_cell if packs else west) * channels + channel) * entries
                easts[at], weights[at] = (east * channels + channel) * entries, weight
        cells, packed_for = _between(right - 1, width)[0] - first_cell + 1, -2
        for y in range(max(top, start), min(top + band, stop)):
            tile, down = _between(y, height)
            upper, lower = (
                tables + (image * tile_rows + x) * row_entries
                for x in _sides(tile - first, tile_rows)
            )
            origin = ((image * rows + y) * columns + left) * channels
            source = images + origin
            if packs:
                for at in range(cells * channels if tile != packed_for else 0):
                    sides = _sides(first_cell + at // channels, tile_columns)
                    starts = [(side * channels + at % channels) * entries for side in sides]
                    _pack(
                        [x + y for x in (upper, lower) for y in starts],
                        entries,
                        packed + at * entries,
                    )
                packed_for = tile
                for at in range(0, count - 3, 4):
                    places = [wests[at + step] + source[at + step] for step in range(4)]
                    scatter(found + at, range(4), gather(packed, places))
                for at in range(count & -4, count):
                    found[at] = packed[wests[at] + source[at]]
            else:
                for at in range(count):
                    west, east = wests[at] + source[at], easts[at] + source[at]
                    north, south = (x[west] | x[east] << 16 for x in (upper, lower))
                    found[at] = north | south << 32
            for at in range(0, count, LANES):
                across, words = load(weights, at, LANES), load(found, at, LANES)
                pairs = cast(words, np.int32), cast(words >> 2 * bits, np.int32)
                north, south = (
                    _mixed(x & (1 << bits) - 1, x >> bits & (1 << bits) - 1, across) for x in pairs
                )
                store(blended, at, saturate(_mixed(north, south, down), out))
            copy(out + origin, blended, count)
