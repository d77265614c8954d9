"""Long lines on the CPU: each lane of a vector keeps one line's window sorted as it slides."""

from typing import Any

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.memory import carve, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import (
    from_key,
    greatest,
    is_float,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    to_key,
    where,
)
from gpufilt.backends.cpu.staging import source_index
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype, staged_value

_RUN = 1024


def line_ranks(
    images: Array,
    low: Array,
    high: Array,
    step: tuple[int, int],
    size: int,
    rank: int,
    border: Border,
    top: int = 0,
) -> None:
    count, rows, columns, channels = low.shape
    lanes = VECTOR_BYTES // images.itemsize
    down, across = step
    # A task is a bundle of parallel lines, one per lane, followed for up to ``run`` pixels.
    length = rows if down else columns
    run = min(max(_RUN, 4 * size), length)
    lines = (columns + (run - 1) * abs(across) if down else rows) * channels
    runs, bundles = -(-length // run), -(-lines // lanes)
    run_tasks(
        _slide_bundles,
        count * runs * bundles,
        low.size * (10 + 3 * size / lanes),
        (run + 2 * size + 2) * VECTOR_BYTES + 24 * lanes,
        read_only(images),
        low,
        high,
        staged_value(border.cval, images.dtype, key_dtype(images.dtype)),
        (down, across, size, rank, border.code, top, run, runs, bundles),
    )


@helper
def _replace(window: Any, size: int, old: Any, new: Any) -> None:
    """Take ``old`` out of each lane's sorted window and put ``new`` in, without a branch."""
    no_unrolling()
    lanes = lanes_of(window)
    current, carried = load(window, 0, lanes), new
    for index in range(size - 1):
        following = load(window, (index + 1) * lanes, lanes)
        kept = where(current < old, current, following)
        store(window, index * lanes, minimum(kept, carried))
        current, carried = following, maximum(kept, new)
    store(window, (size - 1) * lanes, carried)


@kernel
def _slide_bundles(
    tasks: Any, scratch: Any, images: Any, low: Any, high: Any, fill: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    down, across, size, rank, mode, top, run, runs, bundles = shape
    _, height, columns, channels = images.shape
    rows, width, half = low.shape[1], columns * channels, size // 2
    window = carve(scratch, 0, fill)
    lanes = lanes_of(window)
    keys = pointer(window, size * lanes)
    picked = carve(keys, (run + size) * lanes, low)
    lane_rows = carve(picked, 2 * lanes, mode)
    lane_columns, lane_channels = pointer(lane_rows, lanes), pointer(lane_rows, 2 * lanes)
    source, lows, highs = pointer(images, 0), pointer(low, 0), pointer(high, 0)
    ceiling = splat(greatest(keys), lanes)

    for task in claimed(tasks):
        image, start = task // (runs * bundles), task // bundles % runs * run
        steps = min(run, (rows if down else columns) - start)
        for lane in range(lanes):
            line = task % bundles * lanes + lane
            lane_rows[lane] = start if down else line // channels
            lane_columns[lane] = line // channels - (run - 1) * (across > 0) if down else start
            lane_channels[lane] = line % channels
        first = lane_columns[0] * channels + lane_channels[0]
        for index in range(size):
            store(window, index * lanes, ceiling)

        for taken in range(steps + size - 1):
            offset = taken - half
            row, sample = top + start + offset, first + offset * across * channels
            if down and 0 <= row < height and 0 <= sample <= width - lanes:
                new = to_key(load(source, (image * height + row) * width + sample, lanes))
                store(keys, taken * lanes, new)
            else:
                for lane in range(lanes):
                    row = source_index(top + lane_rows[lane] + offset * down, height, mode)
                    column = source_index(lane_columns[lane] + offset * across, columns, mode)
                    at = (image * height + row) * width + column * channels + lane_channels[lane]
                    keys[taken * lanes + lane] = fill if row | column < 0 else to_key(source[at])
                new = load(keys, taken * lanes, lanes)
            old = ceiling if taken < size else load(keys, (taken - size) * lanes, lanes)
            _replace(window, min(taken + 1, size), old, new)

            offset = taken - (size - 1)
            if offset < 0:
                continue
            lower = load(window, rank * lanes, lanes)
            upper = load(window, (size - 1 - rank) * lanes, lanes)
            if is_float(low):
                has_nan = load(window, (size - 1) * lanes, lanes) == ceiling
                lower, upper = where(has_nan, ceiling, lower), where(has_nan, ceiling, upper)
            sample = first + offset * across * channels
            if down and 0 <= sample <= width - lanes:
                at = (image * rows + start + offset) * width + sample
                store(lows, at, from_key(lower, low))
                store(highs, at, from_key(upper, low))
                continue
            store(picked, 0, from_key(lower, low))
            store(picked, lanes, from_key(upper, low))
            for lane in range(lanes):
                row, column = lane_rows[lane] + offset * down, lane_columns[lane] + offset * across
                if row < rows and 0 <= column < columns:
                    at = (image * rows + row) * width + column * channels + lane_channels[lane]
                    lows[at], highs[at] = picked[lane], picked[lanes + lane]
