"""Histograms and look-ups on the CPU."""

import sys
from typing import Any

import numpy as np

from gpufilt.backends.cpu.histograms.slots import (
    LANES,
    PERIOD,
    Slotting,
    copies_for,
    count_slots,
    look_up_slots,
    make_slots,
    marks_of,
)
from gpufilt.backends.cpu.jit import (
    FEATURES,
    allocate,
    any_lane,
    atomic_add,
    call,
    cast,
    clear,
    inline,
    interleave,
    kernel,
    load,
    maximum,
    minimum,
    outlined,
    shuffle,
    store,
    vectors,
    view,
    where,
    zeros,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.histograms import Bins
from gpufilt.core.arrays import Array, library

_BLOCK = 16 * PERIOD
_PIECE = 64 * _BLOCK
_MOST_PENDING = 2**31 - 1 - _PIECE
_LANE_TABLES = 12  # a multiple of any number of channels
_GAP = 256 + LANES  # keeps one level's counters in different cache sets
_STRETCH = 32 * _LANE_TABLES
_BYTE_PIECE = 4 * _PIECE
_PERMUTES_BYTES = "avx512vbmi" in FEATURES
_SHUFFLED_PIXELS = 64 if _PERMUTES_BYTES else 32
_BYTE_SHIFTS = (0, 8, 16, 24) if sys.byteorder == "little" else (24, 16, 8, 0)


def count_levels(images: Array, bins: Bins, mask: Array = None) -> Array:
    count, channels, samples = len(images), images.shape[-1], images.size // len(images)
    counts = library(images).zeros((count, channels, bins.levels), np.int64)
    rule = Slotting.of(bins, channels, bins.levels + 1)
    if images.itemsize == 1 and mask is None and samples >= _LANE_TABLES * 256:
        pieces = -(-samples // _BYTE_PIECE)
        run_tasks(_count_bytes, count * pieces, images.size, images, counts, rule, samples, pieces)
        return counts
    length = (channels * (bins.levels + 1) + LANES) & -LANES
    copies, pieces = copies_for(length, samples), -(-samples // _PIECE)
    cycles = 2 * images.size if samples > length or count > 1 else 0
    shape = samples, pieces, length, copies
    run_tasks(_count_pieces, count * pieces, cycles, images, marks_of(mask), counts, rule, shape)
    return counts


@outlined
def _hand_in(counters: Any, length: Any, copies: Any, totals: Any, rule: Any, alone: Any) -> None:
    for other in range(length, copies * length, length):
        for at in range(0, length, LANES):
            store(counters, at, load(counters, at, LANES) + load(counters, other + at, LANES))
    for channel in range(rule.channels):
        own, whole = counters + channel * rule.stride, totals + channel * rule.levels
        for level in range(rule.levels):
            if alone:
                whole[level] = own[level]
            elif own[level]:
                atomic_add(whole + level, own[level])
    clear(counters, copies * length)


@kernel
def _count_pieces(tasks: Any, images: Any, mask: Any, counts: Any, rule: Any, shape: Any) -> None:
    """A thread keeps its own counters for as long as its pieces are of one image."""
    samples, pieces, length, copies = shape
    slots, counters = allocate(_BLOCK, np.int32), allocate(copies * length, np.int32)
    current, pending, plane = -1, 0, rule.channels * rule.levels
    for task in claimed(tasks):
        image, first = task // pieces, task % pieces * _PIECE
        if pending and (image != current or pending > _MOST_PENDING):
            _hand_in(counters, length, copies, counts + current * plane, rule, pieces == 1)
            pending = 0
        current, stop = image, min(first + _PIECE, samples)
        for start in range(first, stop, _BLOCK):
            count = min(_BLOCK, stop - start)
            make_slots(images + (image * samples + start), count, slots, rule, image)
            # Large tables are only worth a second copy's cache where values repeat.
            repeats = slots[0] == slots[12] or slots[_BLOCK // 2] == slots[_BLOCK // 2 + 12]
            weights = None if mask is None else mask[0] + (image * mask[1] + start)
            count_slots(
                slots, count, weights, counters, length, copies if copies > 2 or repeats else 1
            )
        pending += stop - first
    if pending:
        _hand_in(counters, length, copies, counts + current * plane, rule, pieces == 1)


def _count_twelve(source: Any, counters: Any, times: int) -> None:
    for index in range(_LANE_TABLES // 4):
        word = source.view(np.uint32)[index]
        for place, shift in enumerate(_BYTE_SHIFTS, 4 * index):
            (counters + place * _GAP)[word >> shift & 255] += times


@inline
def _is_flat(source: Any) -> Any:
    """Whether a stretch repeats its first twelve bytes, as a blank background does."""
    for at in vectors(_STRETCH - _LANE_TABLES, 64):
        if any_lane(load(source, at, 64) != load(source, at + _LANE_TABLES, 64)):
            return False
    return True


def _byte_level(byte: Any, like: Any, rule: Any) -> Any:
    return minimum(maximum(cast(byte, like) - rule.low, 0), rule.levels - 1)


@kernel
def _count_bytes(
    tasks: Any, images: Any, counts: Any, rule: Any, samples: Any, pieces: Any
) -> None:
    """Bytes need no slots: each of twelve places has its own histogram, folded in at the end."""
    channels, counters = rule.channels, allocate(_LANE_TABLES * _GAP, np.int32)
    for task in claimed(tasks):
        image, first = task // pieces, task % pieces * _BYTE_PIECE
        length = min(_BYTE_PIECE, samples - first)
        source, whole = (
            images.view(np.uint8) + (image * samples + first),
            length - length % _STRETCH,
        )
        for start in range(0, whole, _STRETCH):
            if _is_flat(source + start):
                _count_twelve(source + start, counters, _STRETCH // _LANE_TABLES)
                continue
            for at in range(start, start + _STRETCH, _LANE_TABLES):
                _count_twelve(source + at, counters, 1)
        for at in range(whole, length):
            counters[at % _LANE_TABLES * _GAP + source[at]] += 1
        for at in range((_LANE_TABLES - channels) * _GAP - LANES, -1, -LANES):
            later = load(counters, at + channels * _GAP, LANES)
            store(counters, at, load(counters, at, LANES) + later)
        for channel in range(channels):
            for byte in range(256):
                total = counts + (
                    (image * channels + channel) * rule.levels + _byte_level(byte, images, rule)
                )
                if pieces == 1:
                    total[0] += counters[channel * _GAP + byte]
                else:
                    atomic_add(total, counters[channel * _GAP + byte])
        clear(counters, _LANE_TABLES * _GAP)


def look_up(images: Array, out: Array, bins: Bins, tables: Array) -> None:
    count, channels, entries = tables.shape
    if bins.ranges is not None:
        count, channels = len(images), images.shape[-1]
    samples, bits = images.size // count, f"u{out.itemsize}"
    pieces, step = -(-samples // _PIECE), tables[0].size * (len(tables) > 1)
    rule = Slotting.of(bins, channels, entries * (tables.shape[1] > 1))
    shuffles = "avx2" in FEATURES and images.itemsize == out.itemsize == 1
    body, cycles = (_shuffle_pieces, 0.5) if shuffles else (_look_up_pieces, 2)
    arguments = images, out.view(bits), tables.view(bits), rule, (samples, pieces, step)
    run_tasks(body, count * pieces, cycles * images.size, *arguments)


@kernel
def _look_up_pieces(tasks: Any, images: Any, out: Any, tables: Any, rule: Any, shape: Any) -> None:
    (samples, pieces, step), slots = shape, allocate(_BLOCK, np.int32)
    for task in claimed(tasks):
        image = task // pieces
        first = image * samples + task % pieces * _PIECE
        stop = min(first + _PIECE, (image + 1) * samples)
        for start in range(first, stop, _BLOCK):
            make_slots(images + start, min(_BLOCK, stop - start), slots, rule, image)
            look_up_slots(slots, min(_BLOCK, stop - start), tables + image * step, out + start)


@kernel
def _shuffle_pieces(tasks: Any, images: Any, out: Any, tables: Any, rule: Any, shape: Any) -> None:
    """From bytes to bytes, by x86's shuffles."""
    (samples, pieces, step), channels, source = shape, rule.channels, images.view(np.uint8)
    by_byte, differences = (allocate(256 * channels, out) for _ in range(2))
    current, lanes = -1, channels * _SHUFFLED_PIXELS
    for task in claimed(tasks):
        image = task // pieces
        if image != current:
            current = image
            for at in range(256 * channels):
                by_byte[at] = tables[
                    image * step + (at >> 8) * rule.stride + _byte_level(at, images, rule)
                ]
            for at in range(0, 256 * channels, 16):
                entry = load(by_byte, at, 16)
                store(differences, at, entry ^ load(by_byte, at - 16, 16) if at & 127 else entry)
        start = image * samples + task % pieces * _PIECE
        stop = min(start + _PIECE, (image + 1) * samples)
        while start + lanes <= stop:
            values = load(source, start, lanes)
            look, table = (_permuted, by_byte) if _PERMUTES_BYTES else (_shuffled, differences)
            planes = [
                look(shuffle(values, range(channel, lanes, channels)), table + 256 * channel)
                for channel in range(channels)
            ]
            store(out, start, interleave(planes))
            start += lanes
        for at in range(start, stop):
            out[at] = by_byte[(at - start) % channels * 256 + source[at]]


def _permuted(values: Any, table: Any) -> Any:
    """One instruction looks in half of a table."""
    parts, permute = [load(table, at, 64) for at in range(0, 256, 64)], "vpermi2var.qi.512"
    low, high = (
        call(f"llvm.x86.avx512.{permute}", values, parts[at], values, parts[at + 1])
        for at in (0, 2)
    )
    return where(view(values, np.int8) < 0, high, low)


def _shuffled(values: Any, differences: Any) -> Any:
    """``differences`` is a table in which each half's entries are xored with those 16 before.

    A shuffle gives 0 for a negative index, so the xors stop at each value's own 16 entries.
    """
    index, halves = values & 127, [zeros(values, values.lanes)] * 2
    for start in range(0, 128, 16):
        for half in (0, 1):
            entries = shuffle(load(differences, 128 * half + start, 16), [*range(16)] * 2)
            halves[half] ^= call("llvm.x86.avx2.pshuf.b", values, entries, index)
        index -= 16
    return where(view(values, np.int8) < 0, halves[1], halves[0])
