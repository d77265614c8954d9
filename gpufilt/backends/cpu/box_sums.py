"""Box sums on the CPU: down the columns first, then along the row of their sums.

Integers slide: a sum gains one term and loses another. Anything else is only ever merged. Down
the columns that takes the prefixes and suffixes of van Herk (1992) and of Gil and Werman (1993);
along a row, where those would not vectorise, each pass makes the spans four times as long.
"""

import functools
from typing import Any

from gpufilt.backends.cpu.compiling import helper, no_unrolling
from gpufilt.backends.cpu.memory import call_routine, pointer_at
from gpufilt.backends.cpu.sum_routines import lanes_in, mapping, merging, scanning, sliding
from gpufilt.backends.cpu.sum_tiles import (
    ABOVE,
    ACROSS,
    CHANNELS,
    COLUMNS,
    COUNT,
    DOWN,
    EMIT,
    EXTEND,
    FETCH,
    FIRST,
    LAST,
    LEFT,
    MERGE,
    PARAMETERS,
    PLANE,
    RIGHT,
    ROWS,
    STRIP,
    SWEEP,
    TABLE,
    TERM_SIZE,
    TERMS,
    WORK,
    Plan,
    compiled,
    even_strip,
    plane_bytes,
    program_fields,
    zero_bytes,
)
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.dtypes import DType
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram, TracedSums, trace_sums, trace_unrolled

_MOST_MERGED = 7  # a side up to this is merged in one pass
_MOST_UNROLLED_NODES = 24
_ROW_BYTES = 8192
_SUFFIX_BYTES = 8 << 20

# The rows that every sweep's scratch begins with. _ZEROS must come just before _COLUMNS.
_ZEROS, _COLUMNS, _SUMS, _SWEEP_ROWS = range(4)


@functools.lru_cache(maxsize=256)
def plan_box(
    program: SumProgram,
    source: DType,
    result: DType,
    statistics: int,
    window: Window,
    width: int,
    channels: int,
    shrinks: bool,
) -> Plan:
    traced = trace_sums(program, source, result, statistics)
    dtype, terms, halo = program.dtype, traced.terms, (window.columns - 1) * channels
    steps = len(traced.lift.nodes) + 6 * len(traced.merge.nodes) + len(traced.finish.nodes)
    exact = program.merge is None and dtype.kind != "f"
    scans = exact and window.columns > _MOST_MERGED
    strip = even_strip(width, max(_ROW_BYTES // dtype.itemsize, 16 * halo))
    # A scan looks back one window, to zeros that end the plane before.
    plane = plane_bytes(strip + halo + (halo + channels if scans else 0), dtype)
    fields, block = {STRIP: strip, PLANE: plane}, 0
    if max(window[:2]) <= _MOST_MERGED and _is_light(traced) and not shrinks:
        traced, down = trace_unrolled(program, source, result, statistics, window, channels)
        sweep, rows, terms = _by_ring, window.rows, len(down.outputs)
        fields[DOWN] = mapping(down, window.rows, lanes_in(dtype)).address
    else:
        fields[MERGE] = merging(traced.merge, dtype).address
        fields[ACROSS] = scanning(dtype, terms, channels).address if scans else 0
        if window.rows <= _MOST_MERGED:
            sweep, rows = _by_ring, window.rows
        elif exact:
            sweep, rows, fields[DOWN] = _by_sliding, 2, sliding(dtype, terms).address
        else:
            block = min(window.rows - 1, max(_SUFFIX_BYTES // (terms * plane), 8))
            sweep, rows = _by_blocks, 1 + block
    fields[SWEEP] = compiled(sweep).address
    fields |= program_fields(traced, terms, source, result, statistics)
    return Plan(
        fields,
        traced,
        window[:2],
        width,
        channels,
        (_SWEEP_ROWS + rows) * terms * plane,
        steps * dtype.itemsize / VECTOR_BYTES * (1 + halo / strip) / 2,
        block,
    )


def _is_light(traced: TracedSums) -> bool:
    """Whether lifting a pixel again for each window costs less than storing its terms."""
    return max(len(traced.lift.nodes), len(traced.merge.nodes)) <= _MOST_UNROLLED_NODES


@helper
def _row(job: Any, number: int) -> int:
    return job[WORK] + number * job[TERMS] * job[PLANE]


@helper
def _merge(job: Any, target: int, rows: int, samples: int) -> None:
    """Merge the rows that the table lists from its third entry on."""
    table = pointer_at(job[TABLE], target)
    table[0], table[1] = job[PLANE], target
    call_routine(job[MERGE], (job[TABLE], samples, job[PARAMETERS], rows))


@helper
def _merge_two(job: Any, target: int, first: int, second: int) -> None:
    table = pointer_at(job[TABLE], target)
    table[2], table[3] = first, second
    _merge(job, target, 2, job[LEFT] + job[COUNT] + job[RIGHT])


@helper
def _finish_row(job: Any, place: int, row: int) -> None:
    """Sum along the row of column sums, and write the output."""
    no_unrolling()
    table, columns, sums = pointer_at(job[TABLE], place), _row(job, _COLUMNS), _row(job, _SUMS)
    side, channels, samples = job[COLUMNS], job[CHANNELS], job[LEFT] + job[COUNT] + job[RIGHT]
    step = channels * job[TERM_SIZE]
    call_routine(job[EXTEND], (place, columns, job[TERMS]))
    if not job[MERGE]:  # unrolled, so the finish merges
        sums = columns
    elif job[ACROSS]:
        table[0], table[1], table[2] = job[PLANE], sums, columns
        call_routine(job[ACROSS], (job[TABLE], samples, 0, side * channels))
        sums += (side - 1) * step
    else:
        shift, span = 0, 0
        while side >> shift > _MOST_MERGED:
            shift += 2
        while shift >= 0:
            # Four of the spans so far, and single columns for the rest.
            wanted, covered, parts = side >> shift, 0, 0
            while covered < wanted:
                whole = span > 0 and parts < 4
                table[2 + parts] = (sums if whole else columns) + covered * step
                covered += span if whole else 1
                parts += 1
            _merge(job, sums, parts, samples - (wanted - 1) * channels)
            shift, span = shift - 2, wanted
    call_routine(job[EMIT], (place, row, sums))


def _by_ring(place: int) -> int:
    no_unrolling()
    job = pointer_at(place, place)
    table, side = pointer_at(job[TABLE], place), job[ROWS]
    columns, samples = _row(job, _COLUMNS), job[LEFT] + job[COUNT] + job[RIGHT]
    row, slot = job[FIRST] - side + 1, 0
    while row < job[LAST]:
        newest = row - job[ABOVE] + side - 1
        call_routine(job[FETCH], (place, newest, _row(job, _SWEEP_ROWS + slot)))
        slot = slot + 1 if slot + 1 < side else 0
        if row >= job[FIRST]:
            index = 0
            while index < side:
                entry = index - slot if index >= slot else index - slot + side
                table[2 + entry] = _row(job, _SWEEP_ROWS + index)
                index += 1
            if job[MERGE]:
                _merge(job, columns, side, samples)
            else:
                for term in range(job[TERMS]):
                    table[2 + side + term] = columns + term * job[PLANE]
                whole = (samples + VECTOR_BYTES - 1) & -VECTOR_BYTES
                call_routine(job[DOWN], (job[TABLE] + 16, whole, job[PARAMETERS], 0))
            _finish_row(job, place, row)
        row += 1
    return 0


def _by_sliding(place: int) -> int:
    no_unrolling()
    job = pointer_at(place, place)
    table, side, columns = pointer_at(job[TABLE], place), job[ROWS], _row(job, _COLUMNS)
    new, old = _row(job, _SWEEP_ROWS), _row(job, _SWEEP_ROWS + 1)
    zero_bytes(columns, job[TERMS] * job[PLANE])
    row = job[FIRST] - side + 1
    while row < job[LAST]:
        call_routine(job[FETCH], (place, row - job[ABOVE] + side - 1, new))
        if row > job[FIRST]:
            call_routine(job[FETCH], (place, row - job[ABOVE] - 1, old))
        table[0], table[1], table[2] = job[PLANE], columns, new
        table[3] = old if row > job[FIRST] else _row(job, _ZEROS)
        call_routine(job[DOWN], (job[TABLE], job[LEFT] + job[COUNT] + job[RIGHT], 0, 0))
        if row >= job[FIRST]:
            _finish_row(job, place, row)
        row += 1
    return 0


def _by_blocks(place: int) -> int:
    """A tile has fewer rows than the window, so each window is a suffix and a prefix."""
    no_unrolling()
    job = pointer_at(place, place)
    side, count, top = job[ROWS], job[LAST] - job[FIRST], job[FIRST] - job[ABOVE]
    columns, prefix, suffixes = _row(job, _COLUMNS), _row(job, _SWEEP_ROWS), _SWEEP_ROWS + 1
    index = count - 1
    while index >= 0:
        suffix = _row(job, suffixes + index)
        call_routine(job[FETCH], (place, top + index, suffix))
        if index < count - 1:
            _merge_two(job, suffix, suffix, _row(job, suffixes + index + 1))
        index -= 1
    index = count
    while index < side + count - 1:
        call_routine(job[FETCH], (place, top + index, columns if index > count else prefix))
        if index > count:
            _merge_two(job, prefix, prefix, columns)
        done = index - side + 1
        if done >= 0:
            _merge_two(job, columns, _row(job, suffixes + done), prefix)
            _finish_row(job, place, job[FIRST] + done)
        index += 1
    return 0
