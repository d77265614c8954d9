"""Weighted sums on the CPU: a ring of rows, from which several output rows are summed at a time.

With a separable mask, a row is filtered along its length on its way into the ring.
"""

import functools
from typing import Any

from gpufilt.backends.cpu.compiling import helper, no_unrolling
from gpufilt.backends.cpu.memory import call_routine, pointer_at
from gpufilt.backends.cpu.sum_tiles import (
    ABOVE,
    ACROSS,
    COUNT,
    DOWN,
    EMIT,
    EXTEND,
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
    compiled,
    even_strip,
    plane_bytes,
    program_fields,
)
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.cpu.weighing import GROUP_ROWS, weighing_across, weighing_down
from gpufilt.core.dtypes import DType
from gpufilt.lang.sums import SumProgram, trace_sums

_RING_BYTES = 128 << 10  # in the level-2 cache: long rows stream better than short ones stay close
_LONGEST_STRIP_BYTES = 32 << 10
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
    traced = trace_sums(program, source, result, 0)
    fields, slots = program_fields(traced, traced.terms, source, result, 0), rows + GROUP_ROWS - 1
    dtype, terms, halo = program.dtype, traced.terms, (columns - 1) * channels
    strip_bytes = min(_RING_BYTES // (slots * terms), _LONGEST_STRIP_BYTES)
    strip = even_strip(width, max(strip_bytes // dtype.itemsize, _SHORTEST_STRIP))
    plane = plane_bytes(strip + halo, dtype)
    fields = fields | {STRIP: strip, PLANE: plane, SWEEP: compiled(_weigh_tile).address}
    fields[DOWN] = weighing_down(dtype).address
    fields[ACROSS] = weighing_across(dtype, channels).address if separable else 0
    # Rows that are already filtered along their length have no margins.
    ring_plane = fields[RING_PLANE] = plane_bytes(strip, dtype) if separable else plane
    taps = rows + columns if separable else rows * columns
    return Plan(
        fields,
        traced,
        (rows, columns),
        width,
        channels,
        terms * ((1 + GROUP_ROWS) * plane + slots * ring_plane) + 16 * slots,
        (terms * taps / 2 + 8) * dtype.itemsize / VECTOR_BYTES,
    )


@helper
def _list_stretch(table: Any, entry: int, job: Any, array: int, size: int, row: int) -> None:
    table[entry] = job[array] + (row * job[WIDTH] + job[START]) * job[size]
    table[entry + 1], table[entry + 2] = job[WIDTH] * job[size], job[size]


def _weigh_tile(place: int) -> int:
    no_unrolling()
    job = pointer_at(place, place)
    table, taps = pointer_at(job[TABLE], place), job[TAPS]
    terms, plane, slots = job[TERMS], job[PLANE], job[ROWS] + GROUP_ROWS - 1
    staged, sums = job[WORK], job[WORK] + terms * plane
    ring, ring_plane = sums + GROUP_ROWS * terms * plane, job[RING_PLANE]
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
            fetched = staged if job[ACROSS] else rows[slot]
            call_routine(job[FETCH], (place, coming, fetched))
            call_routine(job[EXTEND], (place, fetched, terms))
            coming += 1
            term = terms if job[ACROSS] else 0
            while term:
                term -= 1
                table[0], table[1] = rows[slot] + term * ring_plane, staged + term * plane
                across = taps + pointer_at(taps, place)[0]
                call_routine(job[ACROSS], (job[TABLE], job[COUNT], across, 0))
            slot = slot + 1 if slot + 1 < slots else 0
        term = terms
        while term:
            term -= 1
            for output in range(GROUP_ROWS):
                table[output] = sums + (output * terms + term) * plane
            table[GROUP_ROWS] = listed + 8 * slot
            _list_stretch(table, GROUP_ROWS + 1, job, IMAGE, SIZE, coming)
            _list_stretch(table, GROUP_ROWS + 4, job, OUT, OUT_SIZE, row)
            call_routine(job[DOWN], (job[TABLE], job[COUNT], taps, term * ring_plane))
        output = 0
        while output < GROUP_ROWS and row < job[LAST]:
            call_routine(job[EMIT], (place, row, sums + output * terms * plane))
            row, output = row + 1, output + 1
    return 0
