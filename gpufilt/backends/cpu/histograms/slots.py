"""Samples as slots: a sample's level plus its channel's offset, as an int32.

Slots are made in vectors. Counting them or looking them up is then the same for every dtype and
number of channels.
"""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import (
    Fixed,
    cast,
    copy,
    fma,
    gather,
    inline,
    is_float,
    load,
    maximum,
    minimum,
    outlined,
    scatter,
    shuffle,
    store,
    vector,
    where,
)
from gpufilt.backends.primitives.histograms import Bins, as_int64
from gpufilt.core.arrays import Array

LANES = 16
PERIOD = 3 * LANES
"""Samples after which both vectors and any number of channels start over."""

_LARGEST = float(np.finfo(np.float64).max)
_NUDGE = 1 + 2.0**-51  # keeps a value that is exactly on an edge out of the bin below


class Slotting(NamedTuple):
    """``Bins`` for a kernel. The slots of an image's channels are ``stride`` apart."""

    levels: Any
    low: Any
    ranges: Any
    stride: Any
    channels: int

    @classmethod
    def of(cls, bins: Bins, channels: int, stride: int) -> "Slotting":
        return cls(int(bins.levels), as_int64(int(bins.low)), bins.ranges, stride, Fixed(channels))


def marks_of(mask: Array) -> tuple[Array, int] | None:
    """A mask for a kernel, with the step from image to image."""
    return None if mask is None else (mask, mask.size // len(mask) * (len(mask) > 1))


@outlined
def make_slots(source: Any, count: Any, slots: Any, rule: Slotting, image: Any) -> None:
    """From the start of a period. NaN gets level ``levels``; ``slots`` has a period to spare."""
    channels, levels = rule.channels, rule.levels
    lanes = PERIOD if channels == 3 else LANES
    own = [index % channels for index in range(lanes)]
    offsets = vector(own, np.int32) * rule.stride
    if is_float(source):
        # In halves, so that the widest range does not overflow.
        ends = [rule.ranges + 2 * (image * channels + channel) for channel in range(channels)]
        starts = [-0.5 * pair[0] for pair in ends]
        spans = [0.5 * pair[1] + start for pair, start in zip(ends, starts, strict=True)]
        factors = [minimum(levels / span * _NUDGE, _LARGEST) for span in spans]
        origins, scales = (shuffle(vector(x, np.float64), own) for x in (starts, factors))

    def levels_of(values: Any) -> Any:
        if is_float(source):
            place = maximum(fma(cast(values, np.float64), 0.5, origins) * scales, 0)
            return where(values != values, levels, cast(minimum(place, levels - 1), np.int32))
        least, most = cast(rule.low, values), cast(rule.low + levels - 1, values)
        return cast(minimum(maximum(values, least), most), np.int32) - cast(least, np.int32)

    start = 0
    while start < count:  # the whole vectors, then the rest
        stop, samples = count - count % lanes, source
        if stop == start:
            rest = (slots + start).view(source)
            copy(rest, source + start, count - start)
            stop, samples = count, rest - start
        for at in range(start, stop, lanes):
            store(slots, at, levels_of(load(samples, at, lanes)) + offsets)
        start = stop


def copies_for(counters: int, samples: int) -> int:
    """How many sub-histograms are worth their cache and their merging."""
    if samples < 8 * counters:
        return 1
    return 4 if counters <= 1 << 13 else 2 if counters <= 1 << 17 else 1


def sub_histograms(counters: Any, length: Any, copies: Any) -> list[Any]:
    """Neighbours go to different copies, so that a run of one value does not wait on itself."""
    return [counters + length * (index & (copies - 1)) for index in range(4)]


@inline
def count_slots(
    slots: Any, count: Any, weights: Any, counters: Any, length: Any, copies: Any
) -> None:
    own = sub_histograms(counters, length, copies)
    for at in range(0, count - 7, 8):
        for step, slot in enumerate(gather(slots + at, range(8))):
            own[step % 4][slot] += 1 if weights is None else weights[at + step]
    for at in range(count & -8, count):
        counters[slots[at]] += 1 if weights is None else weights[at]


@inline
def look_up_slots(slots: Any, count: Any, table: Any, out: Any) -> None:
    for at in range(0, count - 3, 4):
        scatter(out + at, range(4), gather(table, gather(slots + at, range(4))))
    for at in range(count & -4, count):
        out[at] = table[slots[at]]
