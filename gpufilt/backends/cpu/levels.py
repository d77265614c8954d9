"""Histograms and look-ups on the CPU."""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.memory import address, call_routine, carve, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import bitmask, load, store
from gpufilt.backends.cpu.slots import (
    LANES,
    PATTERN_BYTES,
    PERIOD,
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
from gpufilt.backends.cpu.table_ops import (
    CAN_TRANSLATE,
    TRANSLATED_PIXELS,
    atomic_add,
    translate,
    word_at,
)
from gpufilt.backends.primitives.levels import Bins, as_int64
from gpufilt.core.arrays import Array

_BLOCK = 16 * PERIOD
_PIECE = 64 * _BLOCK
_MOST_PENDING = 2**31 - 1 - _PIECE
_LANE_TABLES = 12  # a multiple of any number of channels
_GAP = 256 + LANES  # keeps one level's counters in different cache sets
_STRETCH = 32 * _LANE_TABLES
_BYTE_PIECE = 4 * _PIECE
_SCRATCH = PATTERN_BYTES + 4 * _BLOCK


def count_levels(images: Array, bins: Bins, mask: Array = None) -> Array:
    count, channels, samples = len(images), images.shape[3], images.size // len(images)
    counts = np.zeros((count, channels, bins.levels), np.int64)
    if images.itemsize == 1 and mask is None and samples >= _LANE_TABLES * 256:
        pieces, sign = -(-samples // _BYTE_PIECE), 128 * (images.dtype.kind == "i")
        arguments = read_only(as_bytes(images)), counts, (samples, pieces, sign, bins.low + sign)
        run_tasks(_count_bytes, count * pieces, images.size, 4 * _LANE_TABLES * _GAP, *arguments)
        return counts
    length = (channels * (bins.levels + 1) + LANES) & -LANES
    copies, pieces = copies_for(length, samples), -(-samples // _PIECE)
    run_tasks(
        _count_pieces,
        count * pieces,
        2 * images.size if samples > length or count > 1 else 0,
        _SCRATCH + 4 * copies * length,
        read_only(as_bytes(images)),
        mask_bytes(mask),
        ranges_of(bins),
        counts,
        (slot_routine(images.dtype).address, images.itemsize, as_int64(bins.low)),
        (samples, pieces, length, copies),
    )
    return counts


@helper
def _hand_in(counters: Any, length: int, copies: int, counts: Any, image: int, alone: bool) -> None:
    no_unrolling()
    _, channels, levels = counts.shape
    for copy in range(length, copies * length, length):
        for at in range(0, length, LANES):
            store(counters, at, load(counters, at, LANES) + load(counters, copy + at, LANES))
    for channel in range(channels):
        own = pointer(counters, channel * (levels + 1))
        totals = pointer(counts, (image * channels + channel) * levels)
        for level in range(levels):
            if alone:
                totals[level] = own[level]
            elif own[level]:
                atomic_add(totals, level, own[level])


@kernel
def _count_pieces(
    tasks: Any,
    scratch: Any,
    images: Any,
    mask: Any,
    ranges: Any,
    counts: Any,
    source: tuple[int, ...],
    shape: tuple[int, ...],
) -> None:
    """A thread keeps its own counters for as long as its pieces are of one image."""
    no_unrolling()
    make_slots, size, low = source
    samples, pieces, length, copies = shape
    _, channels, levels = counts.shape
    slots = carve(scratch, PATTERN_BYTES, np.int32)
    counters, pattern = carve(slots, _BLOCK, np.int32), address(scratch, 0)
    current, pending = -1, 0
    for task in claimed(tasks):
        image = task // pieces
        if image != current or pending > _MOST_PENDING:
            if pending:
                _hand_in(counters, length, copies, counts, current, pieces == 1)
            clear(counters, copies * length)
            set_pattern(pattern, channels, levels + 1, levels, ranges, image)
            current, pending = image, 0
        first = image * samples + task % pieces * _PIECE
        stop = min(first + _PIECE, (image + 1) * samples)
        for start in range(first, stop, _BLOCK):
            count, place = min(_BLOCK, stop - start), address(images, start * size)
            call_routine(make_slots, (place, count, address(slots, 0), pattern, low, levels))
            # Large tables are only worth a second copy's cache where values repeat.
            repeats = slots[0] == slots[12] or slots[_BLOCK // 2] == slots[_BLOCK // 2 + 12]
            used = copies if copies > 2 or repeats else 1
            count_slots(slots, count, mask_address(mask, start), counters, length, used)
        pending += stop - first
    if pending:
        _hand_in(counters, length, copies, counts, current, pieces == 1)


@helper
def _count_word(word: int, counters: Any, times: int) -> None:
    counters[word & 255] += times
    counters[_GAP + (word >> 8 & 255)] += times
    counters[2 * _GAP + (word >> 16 & 255)] += times
    counters[3 * _GAP + (word >> 24)] += times


@helper
def _count_twelve(source: Any, counters: Any, times: int) -> None:
    _count_word(word_at(source, 0), counters, times)
    _count_word(word_at(source, 4), pointer(counters, 4 * _GAP), times)
    _count_word(word_at(source, 8), pointer(counters, 8 * _GAP), times)


@helper
def _is_flat(source: Any) -> bool:
    """Whether a stretch repeats its first twelve bytes, as a blank background does."""
    no_unrolling()
    for start in range(0, _STRETCH, 64):
        at = min(start, _STRETCH - 64 - _LANE_TABLES)
        if bitmask(load(source, at, 64) != load(source, at + _LANE_TABLES, 64)):
            return False
    return True


@kernel
def _count_bytes(
    tasks: Any, scratch: Any, images: Any, counts: Any, shape: tuple[int, ...]
) -> None:
    """Bytes need no slots: each of twelve places has its own histogram, folded in at the end."""
    no_unrolling()
    samples, pieces, sign, low = shape
    _, channels, levels = counts.shape
    counters = carve(scratch, 0, np.int32)
    for task in claimed(tasks):
        image, first = task // pieces, task % pieces * _BYTE_PIECE
        length, source = min(_BYTE_PIECE, samples - first), pointer(images, image * samples + first)
        whole = length - length % _STRETCH
        clear(counters, _LANE_TABLES * _GAP)
        for start in range(0, whole, _STRETCH):
            if _is_flat(pointer(source, start)):
                _count_twelve(pointer(source, start), counters, _STRETCH // _LANE_TABLES)
                continue
            for at in range(start, start + _STRETCH, _LANE_TABLES):
                _count_twelve(pointer(source, at), counters, 1)
        for at in range(whole, length):
            counters[at % _LANE_TABLES * _GAP + source[at]] += 1
        for at in range((_LANE_TABLES - channels) * _GAP - LANES, -1, -LANES):
            later = load(counters, at + channels * _GAP, LANES)
            store(counters, at, load(counters, at, LANES) + later)
        for channel in range(channels):
            totals = pointer(counts, (image * channels + channel) * levels)
            for byte in range(256):
                level, found = (
                    min(max((byte ^ sign) - low, 0), levels - 1),
                    counters[channel * _GAP + byte],
                )
                if pieces == 1:
                    totals[level] += found
                else:
                    atomic_add(totals, level, found)


def look_up(images: Array, out: Array, bins: Bins, tables: Array) -> None:
    count, channels, entries = tables.shape
    if bins.ranges is not None:
        count, channels = len(images), images.shape[3]
    samples = images.size // count
    pieces = -(-samples // _PIECE)
    image_stride = tables.strides[0] * (len(tables) > 1)
    arrays = read_only(as_bytes(images)), as_bytes(out), read_only(as_bytes(tables))
    if CAN_TRANSLATE and images.itemsize == out.itemsize == 1:
        sign = 128 * (images.dtype.kind == "i")
        shape = (samples, pieces, image_stride, entries, sign, bins.low + sign, bins.levels)
        run_tasks(_translator(channels), count * pieces, images.size / 2, 2048, *arrays, shape)
        return
    run_tasks(
        _look_up_pieces,
        count * pieces,
        2 * images.size,
        _SCRATCH,
        *arrays,
        ranges_of(bins),
        (slot_routine(images.dtype).address, images.itemsize, as_int64(bins.low), bins.levels),
        (gather_routine(out.itemsize).address, out.itemsize),
        (samples, pieces, channels, image_stride, entries * (tables.shape[1] > 1)),
    )


@kernel
def _look_up_pieces(
    tasks: Any,
    scratch: Any,
    images: Any,
    out: Any,
    tables: Any,
    ranges: Any,
    source: tuple[int, ...],
    target: tuple[int, ...],
    shape: tuple[int, ...],
) -> None:
    no_unrolling()
    make_slots, size, low, levels = source
    gather, out_size = target
    samples, pieces, channels, image_stride, channel_stride = shape
    pattern, slots = address(scratch, 0), address(carve(scratch, PATTERN_BYTES, np.int32), 0)
    for task in claimed(tasks):
        image = task // pieces
        set_pattern(pattern, channels, channel_stride, levels, ranges, image)
        table = address(tables, image * image_stride)
        first = image * samples + task % pieces * _PIECE
        stop = min(first + _PIECE, (image + 1) * samples)
        for start in range(first, stop, _BLOCK):
            count, place = min(_BLOCK, stop - start), address(images, start * size)
            call_routine(make_slots, (place, count, slots, pattern, low, levels))
            call_routine(gather, (slots, count, table, address(out, start * out_size)))


@functools.cache
def _translator(channels: int) -> Any:
    step = channels * TRANSLATED_PIXELS

    @kernel
    def translate_pieces(
        tasks: Any, scratch: Any, images: Any, out: Any, tables: Any, shape: tuple[int, ...]
    ) -> None:
        no_unrolling()
        samples, pieces, image_stride, entries, sign, low, levels = shape
        source, target = pointer(images, 0), pointer(out, 0)
        by_byte = carve(scratch, 0, out)
        differences = pointer(by_byte, 256 * channels)
        current = -1
        for task in claimed(tasks):
            image = task // pieces
            if image != current:
                current = image
                for at in range(256 * channels):
                    level = min(max((at & 255 ^ sign) - low, 0), levels - 1)
                    by_byte[at] = tables[image * image_stride + (at >> 8) * entries + level]
                for at in range(0, 256 * channels, 16):
                    entry = load(by_byte, at, 16)
                    store(
                        differences, at, entry ^ load(by_byte, at - 16, 16) if at & 127 else entry
                    )
            start = image * samples + task % pieces * _PIECE
            stop = min(start + _PIECE, (image + 1) * samples)
            while start + step <= stop:
                translate(pointer(source, start), pointer(target, start), differences, channels)
                start += step
            for at in range(start, stop):
                target[at] = by_byte[(at - start) % channels * 256 + source[at]]

    return translate_pieces
