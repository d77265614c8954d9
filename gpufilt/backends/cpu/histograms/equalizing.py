"""Equalizing on the CPU."""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.histograms.slots import (
    LANES,
    Slotting,
    copies_for,
    count_slots,
    look_up_slots,
    make_slots,
    marks_of,
)
from gpufilt.backends.cpu.jit import (
    allocate,
    bit_count,
    cast,
    clear,
    inline,
    is_float,
    kernel,
    load,
    reduce_lanes,
    store,
    zeros,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.histograms import Bins, Equalization
from gpufilt.core.arrays import Array


@inline
def _tabulate(counts: Any, length: Any, meanings: Any, table: Any, rule: Any) -> None:
    """Fill a table from int64 counts. ``meanings(index)`` is a count's level."""
    multiplier, less, out_levels, low, stretch, levels = rule
    sums, darkest = zeros(counts, 8), 0
    for at in range(0, length - 7, 8):
        sums += load(counts, at, 8)
    total = reduce_lanes("add", sums)
    for at in range(length & -8, length):
        total += counts[at]
    if stretch and total:
        first = 0
        while not counts[first]:
            first += 1
        darkest = counts[first]
    total -= darkest
    multiplier = multiplier if multiplier else total
    divisor = 2 * max(total, 1)
    inverse, below = 1 / divisor, -darkest
    for at in range(length):
        below += counts[at]
        # A division costs more than an estimate that is at most one short.
        dividend = 2 * multiplier * max(below, 0) + total
        k = int(dividend * inverse - 0.25)
        k = max(k + (dividend - k * divisor >= divisor) - less, 0)
        if stretch and not total:
            k = meanings(at) * out_levels // levels
        table[at] = cast(k, table) / cast(out_levels - 1, table) if is_float(table) else low + k
    if is_float(table):
        table[length] = np.nan


def equalizing_tables(counts: Array, tables: Array, rule: Equalization) -> None:
    levels = counts.shape[2]
    arguments = counts, tables, tables.shape[2], rule.packed(levels)
    run_tasks(_tabulate_planes, counts.size // levels, 6 * counts.size, *arguments)


@kernel
def _tabulate_planes(tasks: Any, counts: Any, tables: Any, entries: Any, rule: Any) -> None:
    for plane in claimed(tasks):
        _tabulate(
            counts + plane * rule[-1], rule[-1], lambda at: at, tables + plane * entries, rule
        )


def equalize_planes(
    images: Array, out: Array, bins: Bins, rule: Equalization, mask: Array = None
) -> None:
    count, channels, samples = len(images), images.shape[-1], images.size // len(images)
    stride = (bins.levels + 64) & -64
    compact = 2 * channels * stride > samples
    length = (min(channels * stride, samples + 1) + LANES) & -LANES
    run_tasks(
        _equalize_images,
        count,
        images.size * (12 if compact else 4),
        images,
        out,
        marks_of(mask),
        Slotting.of(bins, channels, stride),
        (samples, length, copies_for(length, samples)),
        rule.packed(bins.levels),
        compact=compact,
    )


def _rank(slot: Any, present: Any, before: Any) -> Any:
    """How many of the slots that occur are below ``slot``."""
    return before[slot >> 6] + bit_count(present[slot >> 6] & ((1 << (slot & 63)) - 1))


@inline
def _compact(slots: Any, samples: Any, words: Any, present: Any, before: Any, meanings: Any) -> Any:
    """Number the slots that occur from 0, through a bitmap; return how many there are."""
    clear(present, words)
    for at in range(samples):
        slot = slots[at]
        present[slot >> 6] |= 1 << (slot & 63)
    distinct = 0
    for word in range(words):
        before[word] = distinct
        distinct += bit_count(present[word])
    for at in range(samples):
        slot = slots[at]
        slots[at] = rank = _rank(slot, present, before)
        meanings[rank] = slot
    return distinct


@kernel
def _equalize_images(
    tasks: Any, images: Any, out: Any, mask: Any, bins: Any, shape: Any, rule: Any, *, compact: bool
) -> None:
    (samples, length, copies), stride = shape, bins.stride
    words = bins.channels * stride // 64
    slots, counters = allocate(samples, np.int32), allocate(copies * length, np.int32)
    counts, table = allocate(length, np.int64), allocate(length, out)
    if compact:
        meanings, before = allocate(length, np.int32), allocate(words, np.int32)
        present = allocate(words, np.int64)
    for image in claimed(tasks):
        make_slots(images + image * samples, samples, slots, bins, image)
        used = _compact(slots, samples, words, present, before, meanings) if compact else 64 * words
        weights = None if mask is None else mask[0] + image * mask[1]
        count_slots(slots, samples, weights, counters, length, copies)
        for at in range(0, used, LANES):
            merged = zeros(counters, LANES)
            for other in range(at, copies * length, length):
                merged += load(counters, other, LANES)
                store(counters, other, zeros(counters, LANES))
            store(counts, at, cast(merged, np.int64))
        # Each channel's entry for NaN follows its levels; if it has none, the next overwrites it.
        for channel in range(bins.channels):
            first, stop = channel * stride, channel * stride + bins.levels
            if compact:
                first, stop = _rank(first, present, before), _rank(stop, present, before)

            def level(at: Any) -> Any:
                return meanings[first + at] - channel * stride if compact else at

            _tabulate(counts + first, stop - first, level, table + first, rule)
        look_up_slots(slots, samples, table, out + image * samples)
