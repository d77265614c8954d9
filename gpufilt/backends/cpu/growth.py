"""Growing windows on the CPU: a vector of them adds ring after ring until all have stopped."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.memory import carve, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import (
    bitmask,
    cast,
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

_BAND_ROWS = 8


def grow_medians(images: Array, out: Array, settled: int, max_size: int, border: Border) -> None:
    count, rows = out.shape[:2]
    # Counts share their lanes with keys, so those have at least 32 bits.
    key = key_dtype(images.dtype) if images.itemsize >= 4 else np.dtype(np.int32)
    run_tasks(
        _grow_bands,
        count * -(-rows // _BAND_ROWS),
        out.size * 20,
        2 * VECTOR_BYTES,
        read_only(images),
        out,
        staged_value(border.cval, images.dtype, images.dtype),
        key.type(0),
        (settled // 2, max_size // 2, border.code),
    )


@helper
def _keys_at(plane: Any, row: int, sample: int, like: Any) -> Any:
    """The keys of a vector of samples from the extended image, with -0 as 0."""
    no_unrolling()
    pixels, height, columns, channels, mode, fill, gathered = plane
    lanes, width = lanes_of(like), columns * channels
    source = pointer(pixels, row * width + sample)
    if not (0 <= row < height and 0 <= sample <= width - lanes):
        source, row = gathered, source_index(row, height, mode)
        for lane in range(lanes):
            column = source_index((sample + lane) // channels, columns, mode)
            at = row * width + column * channels + (sample + lane) % channels
            gathered[lane] = fill if row | column < 0 else pixels[at]
    keys = cast(to_key(load(source, 0, lanes)), like)
    return where(keys == -1, 0, keys) if is_float(pixels) else keys


@helper
def _median(plane: Any, row: int, sample: int, radius: int, low: Any, high: Any, lanes: Any) -> Any:
    """Bisect the range of each window until the bits of ``lanes`` have their median."""
    no_unrolling()
    channels, half = plane[3], 2 * radius * (radius + 1)
    while bitmask(low < high) & lanes:
        middle = (low & high) + ((low ^ high) >> 1)
        count, below, above = low ^ low, low, high
        for down in range(-radius, radius + 1):
            for across in range(-radius, radius + 1):
                keys = _keys_at(plane, row + down, sample + across * channels, low)
                is_below = keys <= middle
                count = where(is_below, count + 1, count)
                below = where(is_below, maximum(below, keys), below)
                above = where(is_below, above, minimum(above, keys))
        low, high = where(count > half, low, above), where(count > half, below, high)
    return low


@kernel
def _grow_bands(
    tasks: Any, scratch: Any, images: Any, out: Any, fill: Any, zero: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    settled, most, mode = shape
    _, height, columns, channels = images.shape
    lanes, width = lanes_of(zero), columns * channels
    gathered = carve(scratch, 0, out)
    picks = carve(gathered, lanes, out)
    bands, vectors = (height + _BAND_ROWS - 1) // _BAND_ROWS, (width + lanes - 1) // lanes

    for task in claimed(tasks):
        origin, first = task // bands * height * width, task % bands * _BAND_ROWS
        pixels, targets = pointer(images, origin), pointer(out, origin)
        plane = (pixels, height, columns, channels, mode, fill, gathered)
        for unit in range(min(_BAND_ROWS, height - first) * vectors):
            row, sample = first + unit // vectors, unit % vectors * lanes
            low = high = own = _keys_at(plane, row, sample, zero)
            lows = highs = splat(zero, lanes) + 1
            growing = np.uint64((1 << min(lanes, width - sample)) - 1)
            radius = 0
            while growing:
                radius += 1
                down, across = -radius, -radius
                while down <= radius:
                    keys = _keys_at(plane, row + down, sample + across * channels, zero)
                    lows = where(keys < low, 1, where(keys == low, lows + 1, lows))
                    highs = where(keys > high, 1, where(keys == high, highs + 1, highs))
                    low, high = minimum(low, keys), maximum(high, keys)
                    across += 1 if abs(down) == radius else 2 * radius
                    if across > radius:
                        down, across = down + 1, -radius
                half = 2 * radius * (radius + 1)
                has_nan = (high == greatest(zero)) if is_float(out) else (low > high)
                stops = (lows <= half) & (highs <= half) & ~has_nan
                ending = growing if radius == most else growing & bitmask(stops | has_nan)
                growing ^= ending
                if radius <= settled or not ending:
                    continue
                is_impulse = stops & ((own == low) | (own == high))
                wanted = ending & bitmask(is_impulse)
                median = _median(plane, row, sample, radius, low, high, wanted)
                picked = where(stops, own, where((highs > half) | has_nan, high, low))
                picked = where(is_impulse, median, picked)
                store(picks, 0, from_key(cast(picked, to_key(fill)), out))
                unchanged = bitmask((picked == own) & ~has_nan)
                for lane in range(lanes):
                    at, bit = row * width + sample + lane, np.uint64(1 << lane)
                    if ending & bit:
                        targets[at] = pixels[at] if unchanged & bit else picks[lane]
