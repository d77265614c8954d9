"""The two loops of weighted sums, and the lists of taps that they follow.

Loads bound both, unaligned ones most of all, so each load feeds several multiply-adds. Every
output takes its taps in one order, so its rounding does not depend on where it lies.

A tap is four words: its row, its offset in samples, the length of its run, and its weight. A blank
tap leads a list, and holds the length of the whole list and that of its first part.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import (
    REGISTERS,
    VECTOR_BYTES,
    call,
    fma,
    inline,
    lane_numbers,
    lanes_of,
    load,
    pointer_at,
    store,
    unrolled,
    zeros,
)
from gpufilt.backends.cpu.sums.rows import prefetch_run
from gpufilt.core.arrays import frozen
from gpufilt.core.dtypes import DType
from gpufilt.core.weights import Weights

GROUP_ROWS = 4
_GROUP_VECTORS = REGISTERS // 8  # the sums take half of the registers
_ROW_VECTORS = 8
# A load of 64 bytes nearly always straddles two cache lines, and takes twice as long. So this many
# of a row's vectors are picked out of aligned ones, by units that would stand idle.
_PICKED = 4 if VECTOR_BYTES == 64 else 0
_ROW, _OFFSET, _LENGTH, _WEIGHT, _TAP_WORDS = range(5)


def list_taps(weights: Weights, dtype: DType, channels: int) -> np.ndarray[Any, Any]:
    """The list for ``weigh_down`` and then, if the mask is separable, that for its row."""
    down, *across = weights.passes
    lists = [_in_runs(down, dtype, channels), *(_in_pairs(row, dtype, channels) for row in across)]
    return frozen(np.concatenate(lists).reshape(-1))


def pairing(dtype: Any, channels: int) -> tuple[int, int]:
    """The least distance that is both a number of pixels and a number of vectors."""
    samples = math.lcm(channels, lanes_of(dtype))
    return samples // channels, samples // lanes_of(dtype)


def _in_runs(mask: Any, dtype: DType, channels: int) -> Any:
    """First the runs that are long enough to share, then the other taps."""
    columns, rows = np.nonzero(mask.T)
    places = columns * (len(mask) + 1) + rows  # a run's are consecutive
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    lengths = np.diff(starts, append=len(rows))
    lengths = np.repeat(lengths, lengths)
    is_single = lengths < GROUP_ROWS - 1
    order = np.argsort(is_single, kind="stable")
    taps = _listed(mask, rows[order], columns[order], int((~is_single).sum()), dtype, channels)
    taps[1:, _LENGTH] = lengths[order]
    return taps


def _in_pairs(row: Any, dtype: DType, channels: int) -> Any:
    """First the pairs that share, then the other taps."""
    distance, left, paired = pairing(dtype, channels)[0], set(np.flatnonzero(row).tolist()), []
    for column in sorted(left):
        if {column, column + distance} <= left:
            paired += [column, column + distance]
            left -= {column, column + distance}
    columns = np.array([*paired, *sorted(left)], int)
    return _listed(row, 0 * columns, columns, len(paired), dtype, channels)


def _listed(mask: Any, rows: Any, columns: Any, shared: int, dtype: DType, channels: int) -> Any:
    taps = np.zeros((1 + len(rows), _TAP_WORDS), np.int64)
    taps[0, :2] = len(taps), 1 + shared
    taps[1:, _ROW], taps[1:, _OFFSET] = rows, columns * channels
    taps[:, _WEIGHT:].view(dtype)[1:, 0] = mask[rows, columns]
    return taps


def second_list(taps: Any) -> Any:
    return taps + taps[0] * _TAP_WORDS


def _added(sums: Any, taps: Any, tap: Any, values: Any) -> list[Any]:
    weight = (taps + (tap * _TAP_WORDS + _WEIGHT)).view(sums[0])[0]
    return [fma(weight, value, total) for value, total in zip(values, sums, strict=False)]


def _loaded(row: Any, taps: Any, tap: Any, at: Any, count: int) -> list[Any]:
    start, lanes = row + (taps[tap * _TAP_WORDS + _OFFSET] + at), lanes_of(row)
    return [load(start, index * lanes, lanes) for index in range(count)]


@inline
def weigh_across(target: Any, row: Any, count: Any, taps: Any, channels: int, coming: Any) -> None:
    """Sum along a row; taps that are whole vectors apart share their loads.

    The row ``coming`` is prefetched meanwhile.
    """
    lanes, distance, end, unshared = lanes_of(row), pairing(row, channels)[1], taps[0], taps[1]
    for at in range(0, count, _ROW_VECTORS * lanes):
        prefetch_run(coming + at, _ROW_VECTORS * lanes)
        sums = [zeros(row, lanes)] * _ROW_VECTORS
        for tap in range(1, unshared, 2):
            values = _loaded(row, taps, tap, at, _ROW_VECTORS + distance)
            sums = _added(_added(sums, taps, tap, values), taps, tap + 1, values[distance:])
        tap = unshared
        while tap < end:
            base = taps[tap * _TAP_WORDS + _OFFSET] & -lanes
            held = [load(row, at + base + index * lanes, lanes) for index in unrolled(_PICKED + 1)]
            while tap < end and taps[tap * _TAP_WORDS + _OFFSET] < base + lanes:
                values = _picked(held, taps[tap * _TAP_WORDS + _OFFSET] - base)
                values += _loaded(row, taps, tap, at + _PICKED * lanes, _ROW_VECTORS - _PICKED)
                sums, tap = _added(sums, taps, tap, values), tap + 1
        for index, total in enumerate(sums):
            store(target, at + index * lanes, total)


def _picked(held: Any, offset: Any) -> list[Any]:
    """The vectors that start ``offset`` lanes into each of a run, but for its last."""
    lanes, kind = held[0].lanes, "ps" if held[0].dtype.itemsize == 4 else "pd"
    places = lane_numbers(f"i{held[0].dtype.itemsize}", lanes) + offset
    permute = f"llvm.x86.avx512.vpermi2var.{kind}.512"
    return [call(permute, first, first, places, second) for first, second in pairwise(held)]


def block_of(like: Any) -> int:
    """How many samples of each row ``weigh_down`` takes."""
    return _GROUP_VECTORS * lanes_of(like)


@inline
def weigh_down(listed: Any, at: Any, taps: Any, like: Any) -> Any:
    """A mask's sums for ``GROUP_ROWS`` outputs, which share the loads of a run down a column.

    ``listed`` has the addresses of the rows. Each output gets a block from sample ``at`` on.
    """
    last, end, unshared = GROUP_ROWS - 1, taps[0], taps[1]

    def share(sums: Any, tap: Any, below: int, outputs: Any, tied: int = 1) -> Any:
        """The row that one output has for a tap, the next has for the tap before."""
        row = pointer_at(listed[taps[tap * _TAP_WORDS + _ROW] + below], like)
        values = _loaded(row, taps, tap, at, _GROUP_VECTORS)
        return [
            _added(own, taps, tap + tied * (below - output), values) if output in outputs else own
            for output, own in enumerate(sums)
        ]

    sums, top = [[zeros(like, lanes_of(like))] * _GROUP_VECTORS] * GROUP_ROWS, 1
    while top < unshared:
        stop = top + taps[top * _TAP_WORDS + _LENGTH]
        for below in unrolled(last):
            sums = share(sums, top, below, range(below + 1))
        for tap in range(top + last, stop):
            sums = share(sums, tap, 0, range(GROUP_ROWS))
        for below in unrolled(1, GROUP_ROWS):
            sums = share(sums, stop - 1, below, range(below, GROUP_ROWS))
        top = stop
    for tap in range(unshared, end):
        for output in unrolled(GROUP_ROWS):
            sums = share(sums, tap, output, [output], tied=0)
    return sums
