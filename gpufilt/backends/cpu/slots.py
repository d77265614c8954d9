"""Samples as slots: a sample's level plus its channel's offset, as an int32.

One small routine for each dtype makes the slots, in vectors. All that counts them or looks them up
is then the same code for every dtype and number of channels.
"""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.compiling import helper, no_unrolling, routine
from gpufilt.backends.cpu.memory import address, copy_bytes, pointer, pointer_at
from gpufilt.backends.cpu.pool import read_only
from gpufilt.backends.cpu.simd import cast, fma, load, maximum, minimum, store, where
from gpufilt.backends.primitives.levels import Bins
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType

LANES = 16
PERIOD = 3 * LANES
"""Samples after which both vectors and any number of channels start over."""
PATTERN_BYTES = 24 * PERIOD + 8 * LANES
"""For each sample of a period an offset, an origin and a scale; then room for one vector."""

_LARGEST = float(np.finfo(np.float64).max)
_NUDGE = 1 + 2.0**-51  # keeps a value that is exactly on an edge out of the bin below
_NO_RANGES = np.empty((0, 0, 2))
_NO_MASK = read_only(np.empty(0, np.uint8))


def as_bytes(array: Array) -> Array:
    return np.frombuffer(array, np.uint8)


def ranges_of(bins: Bins) -> Array:
    return _NO_RANGES if bins.ranges is None else bins.ranges


def mask_bytes(mask: Array) -> Array:
    return _NO_MASK if mask is None else read_only(mask.reshape(-1))


@helper
def mask_address(mask: Any, sample: int) -> int:
    """Where the mask of a sample of the batch is; 0 without a mask."""
    return address(mask, sample % mask.size) if mask.size else 0


@helper
def set_pattern(
    pattern: int, channels: int, stride: int, levels: int, ranges: Any, image: int
) -> None:
    """Prepare ``pattern`` for an image whose channels' slots are ``stride`` apart."""
    no_unrolling()
    offsets = pointer_at(pattern, np.int32)
    origins = pointer_at(pattern + 8 * PERIOD, np.float64)
    for channel in range(channels):
        origin = scale = 0.0
        if ranges.size:
            # In halves, so that the widest range does not overflow.
            origin = -0.5 * ranges[image, channel, 0]
            scale = minimum(levels / (0.5 * ranges[image, channel, 1] + origin) * _NUDGE, _LARGEST)
        for sample in range(channel, PERIOD, channels):
            offsets[sample] = channel * stride
            origins[sample], origins[PERIOD + sample] = origin, scale


@helper
def _integer_levels(values: Any, low: int, levels: int, pattern: int, phase: int) -> Any:
    least, most = cast(low, values), cast(low + levels - 1, values)
    return cast(minimum(maximum(values, least), most), np.int32) - cast(least, np.int32)


@helper
def _float_levels(values: Any, low: int, levels: int, pattern: int, phase: int) -> Any:
    origins = pointer_at(pattern + 8 * PERIOD, np.float64)
    place = fma(cast(values, np.float64), 0.5, load(origins, phase, LANES))
    place = minimum(maximum(place * load(origins, PERIOD + phase, LANES), 0), levels - 1)
    return where(values != values, levels, cast(place, np.int32))


@functools.cache
def slot_routine(dtype: DType) -> Any:
    """Makes slots from the start of a period, up to a whole vector. NaN gets level ``levels``."""
    kind, size = dtype.type, dtype.itemsize
    levels_of = _float_levels if dtype.kind == "f" else _integer_levels

    def make_slots(
        source: int, count: int, target: int, pattern: int, low: int, levels: int
    ) -> int:
        no_unrolling()
        slots, offsets = pointer_at(target, np.int32), pointer_at(pattern, np.int32)
        whole, spare = count & -LANES, pattern + 24 * PERIOD
        if whole < count:
            copy_bytes(spare, source + whole * size, (count - whole) * size)
        start = phase = 0
        for samples, stop in ((source, whole), (spare - whole * size, count)):
            while start < stop:
                values = load(pointer_at(samples, kind), start, LANES)
                found = levels_of(values, low, levels, pattern, phase)
                store(slots, start, found + load(offsets, phase, LANES))
                start += LANES
                phase = phase + LANES if phase < PERIOD - LANES else 0
        return 0

    return routine(make_slots)


def copies_for(counters: int, samples: int) -> int:
    """How many sub-histograms are worth their cache and their merging."""
    if samples < 8 * counters:
        return 1
    return 4 if counters <= 1 << 13 else 2 if counters <= 1 << 17 else 1


@helper
def count_slots(slots: Any, count: int, mask: int, counters: Any, length: int, copies: int) -> None:
    """Neighbours go to different copies, so that a run of one value does not wait on itself."""
    no_unrolling()
    second = pointer(counters, length * (1 & (copies - 1)))
    third = pointer(counters, length * (2 & (copies - 1)))
    fourth = pointer(counters, length * (3 & (copies - 1)))
    weights, at = pointer_at(mask, np.uint8), 0
    if mask:
        while at + 4 <= count:
            counters[slots[at]] += weights[at]
            second[slots[at + 1]] += weights[at + 1]
            third[slots[at + 2]] += weights[at + 2]
            fourth[slots[at + 3]] += weights[at + 3]
            at += 4
    while at + 8 <= count:
        counters[slots[at]] += 1
        second[slots[at + 1]] += 1
        third[slots[at + 2]] += 1
        fourth[slots[at + 3]] += 1
        counters[slots[at + 4]] += 1
        second[slots[at + 5]] += 1
        third[slots[at + 6]] += 1
        fourth[slots[at + 7]] += 1
        at += 8
    while at < count:
        counters[slots[at]] += weights[at] if mask else np.uint8(1)
        at += 1


@functools.cache
def gather_routine(itemsize: int) -> Any:
    """Copies each slot's entry of a table."""
    kind = np.dtype(f"u{itemsize}").type

    def gather(source: int, count: int, entries: int, target: int) -> int:
        no_unrolling()
        slots, table = pointer_at(source, np.int32), pointer_at(entries, kind)
        out, at = pointer_at(target, kind), 0
        while at + 4 <= count:
            first, second = table[slots[at]], table[slots[at + 1]]
            third, fourth = table[slots[at + 2]], table[slots[at + 3]]
            out[at], out[at + 1], out[at + 2], out[at + 3] = first, second, third, fourth
            at += 4
        while at < count:
            out[at] = table[slots[at]]
            at += 1
        return 0

    return routine(gather)


@helper
def clear(counters: Any, count: int) -> None:
    """Zero ``count`` counters, up to a whole vector."""
    no_unrolling()
    for start in range(0, count, LANES):
        store(counters, start, load(counters, start, LANES) & 0)
