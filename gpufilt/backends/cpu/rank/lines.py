"""Long lines on the CPU: each lane of a vector keeps one line's window sorted as it slides.

A task is a bundle of parallel lines, one per lane, followed for up to ``run`` pixels. It is no tile
of the driver's: the rectangle around a long diagonal would be almost all halo.
"""

from typing import Any

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    allocate,
    from_key,
    greatest,
    inline,
    is_float,
    kernel,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype
from gpufilt.core.regions import WHOLE, Region

_RUN = 1024


def line_ranks(
    images: Array,
    low: Array,
    high: Array,
    step: tuple[int, int],
    size: int,
    rank: int,
    border: Border,
    region: Region = WHOLE,
) -> None:
    count, rows, columns, channels = low.shape
    lanes, (down, across) = lanes_of(images.dtype), step
    length = rows if down else columns
    run = min(max(_RUN, 4 * size), length)
    lines = (columns + (run - 1) * abs(across) if down else rows) * channels
    runs, bundles = -(-length // run), -(-lines // lanes)
    run_tasks(
        _slide_bundles,
        count * runs * bundles,
        low.size * (10 + 3 * size / lanes),
        driver.source_of(images, border, region, key_dtype(images.dtype)),
        (low, high),
        (rows, across, size, rank, run, runs, bundles),
        down=down,
    )


@inline
def _replace(window: Any, size: Any, old: Any, new: Any) -> None:
    """Take ``old`` out of each lane's sorted window and put ``new`` in, without a branch."""
    lanes = lanes_of(window)
    current, carried = load(window, 0, lanes), new
    for index in range(size - 1):
        following = load(window, (index + 1) * lanes, lanes)
        kept = where(current < old, current, following)
        store(window, index * lanes, minimum(kept, carried))
        current, carried = following, maximum(kept, new)
    store(window, (size - 1) * lanes, carried)


@kernel
def _slide_bundles(tasks: Any, source: Any, outs: Any, shape: Any, *, down: int) -> None:
    rows, across, size, rank, run, runs, bundles = shape
    columns, channels, lanes = source.shape[-1], source.channels, lanes_of(source.fill)
    window, keys = (allocate(count * lanes, source.fill) for count in (size, run + size))
    spare, picked = allocate(lanes + 2 * channels, source.fill), allocate(2 * lanes, outs[0])
    width, ceiling = columns * channels, splat(greatest(keys), lanes)
    for task in claimed(tasks):
        image, start = task // (runs * bundles), task // bundles % runs * run
        plane = driver.plane_of(source, driver.Tile(image, None, (0, 0), None))
        first = task % bundles * lanes - down * (run - 1) * (across > 0) * channels
        for index in range(size):
            store(window, index * lanes, ceiling)
        for taken in range(min(run, (rows if down else columns) - start) + size - 1):
            offset = taken - size // 2
            if down:
                new = driver.read(
                    plane, (start + offset,), first + offset * across * channels, lanes, spare
                )
            else:
                for index in range(lanes):
                    row, channel = divmod(first + index, channels)
                    spare[index] = driver.sample_at(
                        plane, driver.row_of(plane, row), start + offset, channel
                    )
                new = load(spare, 0, lanes)
            store(keys, taken * lanes, new)
            old = ceiling if taken < size else load(keys, (taken - size) * lanes, lanes)
            _replace(window, min(taken + 1, size), old, new)
            offset = taken - (size - 1)
            if offset < 0:
                continue
            has_nan = is_float(picked) & (load(window, (size - 1) * lanes, lanes) == ceiling)
            ranks = [
                from_key(where(has_nan, ceiling, load(window, index * lanes, lanes)), picked)
                for index in (rank, size - 1 - rank)
            ]
            sample = first + offset * across * channels
            if down and 0 <= sample <= width - lanes:
                for out, values in zip(outs, ranks, strict=True):
                    store(out, (image * rows + start + offset) * width + sample, values)
                continue
            store(picked, 0, ranks[0])
            store(picked, lanes, ranks[1])
            for index in range(lanes):
                row, place = start + offset, sample + index
                if not down:
                    row, place = (
                        (first + index) // channels,
                        row * channels + (first + index) % channels,
                    )
                if row < rows and 0 <= place < width:
                    at = (image * rows + row) * width + place
                    outs[0][at], outs[1][at] = picked[index], picked[lanes + index]
