"""Weighted sums on the CPU: a ring of rows, from which two output rows are summed at a time.

With a separable mask, a row is filtered along its length on its way into the ring.
"""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.compiling import helper, no_unrolling, routine
from gpufilt.backends.cpu.memory import call_routine, pointer_at
from gpufilt.backends.cpu.sum_routines import TAP_WORDS, weighing
from gpufilt.backends.cpu.sum_tiles import (
    ABOVE,
    ACROSS,
    COUNT,
    DOWN,
    EMIT,
    FETCH,
    FIRST,
    IMAGE,
    LAST,
    OUT,
    OUT_SIZE,
    PLANE,
    RING_PLANE,
    ROWS,
    SIZE,
    START,
    STRIP,
    SWEEP,
    TABLE,
    TAPS,
    TERMS,
    WIDTH,
    WORK,
    Plan,
    even_strip,
    make_job,
    plane_bytes,
    program_fields,
)
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.dtypes import DType
from gpufilt.core.weights import Weights
from gpufilt.programs.sums import SumProgram

_RING_BYTES = 192 << 10
_LONGEST_STRIP_BYTES = 4096
_SHORTEST_STRIP = 128


@functools.lru_cache(maxsize=256)
def plan_weighted(
    program: SumProgram,
    source: DType,
    result: DType,
    shape: tuple[int, int, bool],
    width: int,
    channels: int,
) -> Plan:
    """``shape`` is the mask's rows and columns, and whether it is separable."""
    rows, columns, separable = shape
    traced, fields = program_fields(program, source, result, 0)
    dtype, terms, halo = program.dtype, traced.terms, (columns - 1) * channels
    strip_bytes = min(_RING_BYTES // ((rows + 1) * terms), _LONGEST_STRIP_BYTES)
    strip = even_strip(width, max(strip_bytes // dtype.itemsize, _SHORTEST_STRIP))
    plane = plane_bytes(strip + halo, dtype)
    fields = fields | {STRIP: strip, PLANE: plane, SWEEP: _sweep().address}
    fields[DOWN] = weighing(dtype, 2).address
    fields[ACROSS] = weighing(dtype, 1).address if separable else 0
    # Rows that are already filtered along their length have no margins.
    ring_plane = fields[RING_PLANE] = plane_bytes(strip, dtype) if separable else plane
    taps = rows + columns if separable else rows * columns
    return Plan(
        make_job(fields, rows, columns, width, channels),
        dtype,
        traced.finish.parameter_layout(),
        terms * (3 * plane + (rows + 1) * ring_plane) + 16 * (rows + 2),
        (terms * taps / 2 + 8) * dtype.itemsize / VECTOR_BYTES,
        0,
    )


def list_taps(weights: Weights, dtype: DType, channels: int) -> np.ndarray[Any, Any]:
    """The taps for ``weighing``: those of the ring, then any that go along the rows."""
    return np.concatenate([_taps(mask, dtype, channels) for mask in weights.passes]).reshape(-1)


def _taps(mask: np.ndarray[Any, Any], dtype: DType, channels: int) -> np.ndarray[Any, Any]:
    columns, rows = np.nonzero(mask.T)
    places = columns * (len(mask) + 1) + rows  # a run's are consecutive
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    taps = np.zeros((1 + len(rows), TAP_WORDS), np.int64)
    taps[0, 0] = taps.nbytes
    taps[1:, 0], taps[1:, 1] = rows, columns * channels * dtype.itemsize
    taps[1 + starts, 2] = np.diff(starts, append=len(rows)) * taps[0].nbytes
    taps[:, 3:].view(dtype)[1:, 0] = mask[rows, columns]
    return taps


@functools.cache
def _sweep() -> Any:
    return routine(_weigh_tile)


@helper
def _list_stretch(table: Any, entry: int, job: Any, array: int, size: int, row: int) -> None:
    table[entry] = job[array] + (row * job[WIDTH] + job[START]) * job[size]
    table[entry + 1] = job[size]


def _weigh_tile(place: int) -> int:
    no_unrolling()
    job = pointer_at(place, place)
    table, taps = pointer_at(job[TABLE], place), job[TAPS]
    terms, plane, slots = job[TERMS], job[PLANE], job[ROWS] + 1
    staged, sums = job[WORK], job[WORK] + terms * plane
    ring, ring_plane = sums + 2 * terms * plane, job[RING_PLANE]
    # Listing the ring twice over lets any slot be the first of a window.
    listed = ring + slots * terms * ring_plane
    rows = pointer_at(listed, place)
    slot = 0
    while slot < slots:
        rows[slot] = rows[slots + slot] = ring + slot * terms * ring_plane
        slot += 1
    row, coming, slot = job[FIRST], job[FIRST] - job[ABOVE], 0
    while row < job[LAST]:
        while coming < row - job[ABOVE] + slots:
            call_routine(job[FETCH], (place, coming, staged if job[ACROSS] else rows[slot]))
            coming += 1
            term = terms if job[ACROSS] else 0
            while term:
                term -= 1
                table[0], table[1] = rows[slot] + term * ring_plane, listed + 16 * slots
                rows[2 * slots] = staged + term * plane
                across = taps + pointer_at(taps, place)[0]
                call_routine(job[ACROSS], (job[TABLE], job[COUNT], across, 0))
            slot = slot + 1 if slot + 1 < slots else 0
        term = terms
        while term:
            term -= 1
            table[0], table[1] = sums + term * plane, sums + (terms + term) * plane
            table[2] = listed + 8 * slot
            for pair in range(2):
                _list_stretch(table, 3 + 4 * pair, job, IMAGE, SIZE, coming + pair)
                _list_stretch(table, 5 + 4 * pair, job, OUT, OUT_SIZE, row + pair)
            call_routine(job[DOWN], (job[TABLE], job[COUNT], taps, term * ring_plane))
        call_routine(job[EMIT], (place, row, sums))
        if row + 1 < job[LAST]:
            call_routine(job[EMIT], (place, row + 1, sums + terms * plane))
        row += 2
    return 0
