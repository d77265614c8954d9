"""Equalizing on the CPU."""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling, routine
from gpufilt.backends.cpu.memory import address, call_routine, carve, pointer, pointer_at
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import cast, load, store
from gpufilt.backends.cpu.slots import (
    LANES,
    PATTERN_BYTES,
    as_bytes,
    clear,
    copies_for,
    count_slots,
    gather_routine,
    mask_address,
    mask_bytes,
    ranges_of,
    set_pattern,
    slot_routine,
)
from gpufilt.backends.cpu.table_ops import count_ones
from gpufilt.backends.primitives.equalizing import Equalization
from gpufilt.backends.primitives.levels import Bins, as_int64
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType


@functools.cache
def _table_routine(dtype: DType) -> Any:
    """Fills a table from int64 counts. ``meanings`` lists their levels, unless it is 0."""
    kind, floating = dtype.type, dtype.kind == "f"

    def tabulate(
        source: int,
        length: int,
        meanings: int,
        target: int,
        multiplier: int,
        less: int,
        out_levels: int,
        low: int,
        stretch: int,
        levels: int,
    ) -> int:
        counts, table = pointer_at(source, np.int64), pointer_at(target, kind)
        total = darkest = 0
        for at in range(length):
            total += counts[at]
        if stretch and total:
            at = 0
            while not counts[at]:
                at += 1
            darkest = counts[at]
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
                k = (pointer_at(meanings, np.int32)[at] if meanings else at) * out_levels // levels
            if floating:
                table[at] = cast(k, kind) / cast(out_levels - 1, kind)
            else:
                table[at] = low + k
        if floating:
            table[length] = np.nan
        return 0

    return routine(tabulate)


@functools.cache
def _tabulator(dtype: DType) -> int:
    return _table_routine(dtype if dtype.kind == "f" else np.dtype(f"u{dtype.itemsize}")).address


def equalizing_tables(counts: Array, tables: Array, rule: Equalization) -> None:
    planes, levels = counts.size // counts.shape[2], counts.shape[2]
    shape = (_tabulator(tables.dtype), tables.nbytes // planes)
    arguments = read_only(counts), as_bytes(tables), shape, rule.packed(levels)
    run_tasks(_tabulate_planes, planes, 6 * counts.size, 0, *arguments)


@kernel
def _tabulate_planes(
    tasks: Any, scratch: Any, counts: Any, tables: Any, shape: tuple[int, ...], rule: Any
) -> None:
    tabulate, stride = shape
    levels = counts.shape[2]
    for plane in claimed(tasks):
        places = address(counts, plane * levels), levels, 0, address(tables, plane * stride)
        call_routine(tabulate, places + rule)


def equalize_planes(
    images: Array, out: Array, bins: Bins, rule: Equalization, mask: Array = None
) -> None:
    count, channels, samples = len(images), images.shape[3], images.size // len(images)
    stride = (bins.levels + 64) & -64
    compact = 2 * channels * stride > samples
    length = (min(channels * stride, samples + 1) + LANES) & -LANES
    copies = copies_for(length, samples)
    run_tasks(
        _equalize_images,
        count,
        images.size * (12 if compact else 4),
        PATTERN_BYTES + 4 * (samples + LANES) + (4 * copies + 20) * length + channels * stride // 4,
        read_only(as_bytes(images)),
        as_bytes(out),
        mask_bytes(mask),
        ranges_of(bins),
        (slot_routine(images.dtype).address, images.itemsize, as_int64(bins.low), bins.levels),
        (_tabulator(out.dtype), gather_routine(out.itemsize).address, out.itemsize),
        (samples, channels, stride, int(compact), length, copies),
        rule.packed(bins.levels),
    )


@helper
def _rank(slot: int, present: Any, before: Any) -> int:
    """How many of the slots that occur are below ``slot``."""
    return before[slot >> 6] + count_ones(present[slot >> 6] & ((1 << (slot & 63)) - 1))


@helper
def _compact(slots: Any, samples: int, words: int, present: Any, before: Any, meanings: Any) -> int:
    """Number the slots that occur from 0, through a bitmap; return how many there are."""
    no_unrolling()
    for word in range(words):
        present[word] = 0
    for at in range(samples):
        present[slots[at] >> 6] |= 1 << (slots[at] & 63)
    distinct = 0
    for word in range(words):
        before[word] = distinct
        distinct += count_ones(present[word])
    for at in range(samples):
        slot = slots[at]
        slots[at] = rank = _rank(slot, present, before)
        meanings[rank] = slot
    return distinct


@kernel
def _equalize_images(
    tasks: Any,
    scratch: Any,
    images: Any,
    out: Any,
    mask: Any,
    ranges: Any,
    source: tuple[int, ...],
    target: tuple[int, ...],
    shape: tuple[int, ...],
    rule: Any,
) -> None:
    no_unrolling()
    make_slots, size, low, levels = source
    tabulate, gather, out_size = target
    samples, channels, stride, compact, length, copies = shape
    words, pattern = channels * stride // 64, address(scratch, 0)
    slots = carve(scratch, PATTERN_BYTES, np.int32)
    counters = carve(slots, samples + LANES, np.int32)
    meanings = carve(counters, copies * length, np.int32)
    counts = carve(meanings, length, np.int64)
    present = carve(counts, length, np.int64)
    before = carve(present, words, np.int32)
    table = address(carve(before, words, np.int64), 0)

    for image in claimed(tasks):
        start = image * samples
        set_pattern(pattern, channels, stride, levels, ranges, image)
        place = address(images, start * size)
        call_routine(make_slots, (place, samples, address(slots, 0), pattern, low, levels))
        used = channels * stride
        if compact:
            used = _compact(slots, samples, words, present, before, meanings)
        for copy in range(copies):
            clear(pointer(counters, copy * length), used)
        count_slots(slots, samples, mask_address(mask, start), counters, length, copies)
        for at in range(0, used, LANES):
            merged = load(counters, at, LANES)
            for copy in range(1, copies):
                merged += load(counters, copy * length + at, LANES)
            store(counts, at, cast(merged, np.int64))

        # Each channel's entry for NaN follows its levels; if it has none, the next overwrites it.
        for channel in range(channels):
            first, stop, listed = channel * stride, channel * stride + levels, 0
            if compact:
                first, stop = _rank(first, present, before), _rank(stop, present, before)
                listed = address(meanings, first)
                for at in range(first, stop if channel else first):
                    meanings[at] -= channel * stride
            places = address(counts, first), stop - first, listed, table + first * out_size
            call_routine(tabulate, places + rule)
        call_routine(gather, (address(slots, 0), samples, table, address(out, start * out_size)))
