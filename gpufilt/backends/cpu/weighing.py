"""The two vector loops of weighted sums, and the lists of taps that they follow.

Loads bound both, unaligned ones most of all, so each load feeds several multiply-adds. Every
output takes its taps in one order, so its rounding does not depend on where it lies.

A routine's ``parameters`` points to its list. A tap is four words: its row, its offset in bytes,
a length in bytes that ties it to the next taps, and its weight. A blank tap leads the list, and
holds the bytes of the whole list and those of its first part.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import cgutils

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.emitter import Sweep, compile_routine
from gpufilt.backends.cpu.sum_routines import (
    blocks,
    counting,
    lanes_in,
    table_entry,
    typed,
    vector_type,
    word_at,
)
from gpufilt.backends.cpu.target import CACHE_LINE
from gpufilt.backends.cpu.vector_ir import BYTE, INDEX
from gpufilt.core.dtypes import DType
from gpufilt.core.weights import Weights

GROUP_ROWS = 4
_GROUP_VECTORS = 2  # any more, and the sums would spill from sixteen registers
_ROW_VECTORS = 8
_ROW, _OFFSET, _LENGTH, _WEIGHT = range(4)
_TAP_BYTES = 32


@functools.cache
def weighing_down(dtype: DType) -> Any:
    """Sums a mask for ``GROUP_ROWS`` outputs, which share the loads of a run down a column.

    The table holds the outputs, the address of a list of rows, and for the images and the result
    a stretch to prefetch: its address and the bytes of a row and of a sample. ``flag`` is the
    plane's offset within the rows.
    """
    return compile_routine(_write_down, lanes_in(dtype), dtype)


@functools.cache
def weighing_across(dtype: DType, channels: int) -> Any:
    """Sums along a row; taps that are whole vectors apart share their loads.

    The table holds the output and the row.
    """
    return compile_routine(_write_across, lanes_in(dtype), dtype, _pairing(dtype, channels)[1])


def list_taps(weights: Weights, dtype: DType, channels: int) -> np.ndarray[Any, Any]:
    """The list for ``weighing_down`` and then, if the mask is separable, that for its row."""
    down, *across = weights.passes
    lists = [_in_runs(down, dtype, channels), *(_in_pairs(row, dtype, channels) for row in across)]
    return np.concatenate(lists).reshape(-1)


def _pairing(dtype: DType, channels: int) -> tuple[int, int]:
    """The least distance that is both a number of pixels and a number of vectors."""
    samples = math.lcm(channels, lanes_in(dtype))
    return samples // channels, samples // lanes_in(dtype)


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
    taps[1:, _LENGTH] = lengths[order] * _TAP_BYTES
    return taps


def _in_pairs(row: Any, dtype: DType, channels: int) -> Any:
    """First the pairs that share, then the other taps."""
    distance, left, paired = _pairing(dtype, channels)[0], set(np.flatnonzero(row).tolist()), []
    for column in sorted(left):
        if {column, column + distance} <= left:
            paired += [column, column + distance]
            left -= {column, column + distance}
    columns = np.array([*paired, *sorted(left)], int)
    return _listed(row, 0 * columns, columns, len(paired), dtype, channels)


def _listed(mask: Any, rows: Any, columns: Any, shared: int, dtype: DType, channels: int) -> Any:
    taps = np.zeros((1 + len(rows), _TAP_BYTES // 8), np.int64)
    taps[0, :2] = taps.nbytes, (1 + shared) * _TAP_BYTES
    taps[1:, _ROW], taps[1:, _OFFSET] = rows, columns * channels * dtype.itemsize
    taps[:, _WEIGHT:].view(dtype)[1:, 0] = mask[rows, columns]
    return taps


class _Weigher:
    """Writes the sums of a block of vectors, for one output row or several."""

    def __init__(self, sweep: Sweep, dtype: DType, outputs: int, vectors: int) -> None:
        self.sweep, self.builder, self.dtype, self.vectors = sweep, sweep.builder, dtype, vectors
        kind, header = vector_type(sweep, dtype), self.builder.function.args[2]
        self._sums = [
            [cgutils.alloca_once(self.builder, kind) for _ in range(vectors)]
            for _ in range(outputs)
        ]
        self._targets = [sweep.row(output, dtype) for output in range(outputs)]
        self.first = self.tap(header, 1)
        self.end, self.unshared = (
            self.builder.add(header, word_at(self.builder, header, word)) for word in (0, 1)
        )

    @contextmanager
    def each_block(self) -> Iterator[None]:
        builder, sweep = self.builder, self.sweep
        with blocks(sweep, self.vectors) as self.sample:
            for slot in itertools.chain(*self._sums):
                builder.store(vector_ir.constant(vector_type(sweep, self.dtype), 0), slot)
            yield
            for target, slots in zip(self._targets, self._sums, strict=True):
                for vector, slot in enumerate(slots):
                    place = builder.add(self.sample, INDEX(vector * sweep.lanes))
                    sweep.store(target, place, builder.load(slot))

    def tap(self, tap: Any, later: int) -> Any:
        return self.builder.add(tap, INDEX(later * _TAP_BYTES))

    def load(self, row: Any, tap: Any, extra: int = 0) -> list[Any]:
        start = self.builder.add(row, word_at(self.builder, tap, _OFFSET))
        values, lanes = typed(self.builder, start, self.dtype), self.sweep.lanes
        return [
            self.sweep.load(values, self.sample, v * lanes) for v in range(self.vectors + extra)
        ]

    def add(self, output: int, tap: Any, values: Sequence[Any]) -> None:
        builder = self.builder
        scalar = builder.load(typed(builder, builder.add(tap, INDEX(8 * _WEIGHT)), self.dtype))
        weight = vector_ir.splat(builder, scalar, self.sweep.lanes)
        for slot, value in zip(self._sums[output], values, strict=False):
            operands = [weight, value, builder.load(slot)]
            builder.store(vector_ir.apply(builder, "fma", self.dtype, operands), slot)


def _write_across(sweep: Sweep, dtype: DType, distance: int) -> None:
    builder, row = sweep.builder, table_entry(sweep, 1)
    weigher = _Weigher(sweep, dtype, 1, _ROW_VECTORS)
    with weigher.each_block():
        with counting(builder, weigher.first, weigher.unshared, 2 * _TAP_BYTES) as tap:
            values = weigher.load(row, tap, extra=distance)
            weigher.add(0, tap, values)
            weigher.add(0, weigher.tap(tap, 1), values[distance:])
        with counting(builder, weigher.unshared, weigher.end, _TAP_BYTES) as tap:
            weigher.add(0, tap, weigher.load(row, tap))


def _write_down(sweep: Sweep, dtype: DType) -> None:
    builder, rows = sweep.builder, table_entry(sweep, GROUP_ROWS)
    weigher, last = _Weigher(sweep, dtype, GROUP_ROWS, _GROUP_VECTORS), GROUP_ROWS - 1

    def values(tap: Any, below: int) -> list[Any]:
        row = word_at(builder, rows, builder.add(word_at(builder, tap, _ROW), INDEX(below)))
        return weigher.load(builder.add(row, sweep.flag), tap)

    def share(tap: Any, below: int, outputs: range) -> None:
        """The row that the first output has for one tap, the next has for the tap before."""
        loaded = values(tap, below)
        for output in outputs:
            weigher.add(output, weigher.tap(tap, below - output), loaded)

    with weigher.each_block():
        _prefetch(sweep, weigher.sample, _GROUP_VECTORS * sweep.lanes, dtype)
        with _each_run(builder, weigher.first, weigher.unshared) as (top, stop):
            for below in range(last):
                share(top, below, range(below + 1))
            with counting(builder, weigher.tap(top, last), stop, _TAP_BYTES) as tap:
                share(tap, 0, range(GROUP_ROWS))
            for below in range(1, GROUP_ROWS):
                share(weigher.tap(stop, -1), below, range(below, GROUP_ROWS))
        with counting(builder, weigher.unshared, weigher.end, _TAP_BYTES) as tap:
            for output in range(GROUP_ROWS):
                weigher.add(output, tap, values(tap, output))


@contextmanager
def _each_run(builder: Any, first: Any, end: Any) -> Iterator[tuple[Any, Any]]:
    entry = builder.block
    check, body, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(check)
    builder.position_at_end(check)
    top = builder.phi(INDEX)
    top.add_incoming(first, entry)
    builder.cbranch(builder.icmp_signed("<", top, end), body, done)
    builder.position_at_end(body)
    stop = builder.add(top, word_at(builder, top, _LENGTH))
    yield top, stop
    top.add_incoming(stop, builder.block)
    builder.branch(check)
    builder.position_at_end(done)


def _prefetch(sweep: Sweep, sample: Any, block: int, dtype: DType) -> None:
    """Fetch a block's share of the rows to come, so that waiting for them overlaps the sums."""
    builder, lines = sweep.builder, -(-block * dtype.itemsize // CACHE_LINE)
    for entry in (GROUP_ROWS + 1, GROUP_ROWS + 4):
        start, pitch, size = (table_entry(sweep, entry + word) for word in range(3))
        for line in range(lines):
            place = builder.add(sample, INDEX(line * block // lines))
            place = builder.add(start, builder.mul(place, size))
            for _ in range(GROUP_ROWS):
                vector_ir.prefetch(builder, builder.inttoptr(place, BYTE.as_pointer()), level=2)
                place = builder.add(place, pitch)
