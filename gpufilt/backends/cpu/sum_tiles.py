"""What all window sums share on the CPU: tiles, and the way of a row into and out of scratch.

One kernel hands out tiles, each a band of rows by a strip of samples. A *sweep*, a routine of one
argument, then sums the tile. That argument is the address of the thread's ``job``, an array of
int64 whose fields are named here. Nothing in this module depends on a dtype.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling, routine
from gpufilt.backends.cpu.emitter import parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer_at
from gpufilt.backends.cpu.pool import read_only, run_tasks, thread_count
from gpufilt.backends.cpu.staging import map_halo, source_index, stage_routine
from gpufilt.backends.cpu.sum_routines import SLACK_BYTES, mapping
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.cpu.vector_ir import BYTE
from gpufilt.core.arrays import Array
from gpufilt.core.borders import SHRINK, Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.windows import Margins
from gpufilt.programs.sums import SumProgram, TracedSums, trace_sums

# Routines. DOWN and ACROSS are the sweep's own; FETCH and EMIT are those of this module.
SWEEP, DOWN, ACROSS, MERGE, FETCH, EMIT, _STAGE, _LIFT, _FINISH = range(9)
# The program: bytes of a pixel, an output and a term, and other counts.
SIZE, OUT_SIZE, TERM_SIZE, TERMS, _LANES, _STATISTICS = range(9, 15)
# The window: rows, columns, rows above, and samples to the left and to the right.
ROWS, COLUMNS, ABOVE, LEFT, RIGHT = range(15, 20)
# The images. A strip has STRIP samples at most, and a term of its row has PLANE bytes.
WIDTH, CHANNELS, STRIP, PLANE, RING_PLANE = range(20, 25)
# The call. From here on the kernel fills the fields in.
_MODE, _HEIGHT, PARAMETERS, TAPS, _FILL = range(25, 30)
# The thread's scratch. WORK is the sweep's own; TABLE is for any routine's next call.
WORK, TABLE, _HALO, _SPARE, _SPREAD = range(30, 35)
# The tile: its rows and samples, the first sample, and where its image and its output begin.
FIRST, LAST, COUNT, START, IMAGE, OUT, _OUTSIDE = range(35, 42)
_FIELDS = 42

_TABLE_WORDS = 24
_SPARE_BYTES = 8 * VECTOR_BYTES  # holds the lanes of a finish, in any type
_NO_STATISTICS = np.zeros(0)
_NO_TAPS = np.zeros(0, np.int64)
_ZERO = np.zeros(8, np.uint8)


class Plan(NamedTuple):
    """How to run one program, with one window, on rows of one width."""

    job: np.ndarray[Any, Any]
    dtype: DType
    parameters: DType
    work_bytes: int
    cycles_per_sample: float
    fixed_band: int
    """The rows of a tile, if rounding depends on them; else 0, and threads decide."""


def plane_bytes(samples: int, dtype: DType) -> int:
    """Room for a term of a row. An odd number of lines spreads rows over the cache's sets."""
    return ((samples * dtype.itemsize + SLACK_BYTES) // CACHE_LINE + 1 | 1) * CACHE_LINE


def even_strip(width: int, most: int) -> int:
    """The length, about ``most`` or less, that cuts a row into the fewest and most equal strips."""
    strips = -(-width // most)
    return min(-(-width // (strips * CACHE_LINE)) * CACHE_LINE, width)


@functools.cache
def program_fields(
    program: SumProgram, source: DType, result: DType, statistics: int
) -> tuple[TracedSums, dict[int, int]]:
    traced, size = trace_sums(program, source, result, statistics), program.dtype.itemsize
    # Narrow results are packed from several vectors at once.
    lanes = VECTOR_BYTES // max(min(size, result.itemsize), size // 2)
    lift = 0 if traced.sums_pixels else mapping(traced.lift, 1, VECTOR_BYTES // size).address
    fetch, emit = _row_routines()
    return traced, {
        FETCH: fetch.address,
        EMIT: emit.address,
        _STAGE: stage_routine(source, program.dtype).address,
        _LIFT: lift,
        _FINISH: mapping(traced.finish, traced.terms + 1 + statistics, lanes).address,
        SIZE: source.itemsize,
        OUT_SIZE: result.itemsize,
        TERM_SIZE: size,
        TERMS: traced.terms,
        _LANES: lanes,
        _STATISTICS: statistics,
    }


def make_job(
    fields: dict[int, int], rows: int, columns: int, width: int, channels: int
) -> np.ndarray[Any, Any]:
    above, _, left, right = Margins.around(rows, columns)
    window = {ROWS: rows, COLUMNS: columns, ABOVE: above}
    samples = {LEFT: left * channels, RIGHT: right * channels, WIDTH: width, CHANNELS: channels}
    fields = fields | window | samples
    return np.array([fields.get(field, 0) for field in range(_FIELDS)], np.int64)


def run_plan(
    plan: Plan,
    images: Array,
    out: Array,
    border: Border,
    parameters: Sequence[float],
    top: int,
    taps: Array = _NO_TAPS,
    statistics: Array = None,
) -> None:
    job = plan.job.tolist()
    count, rows = out.shape[:2]
    strips = -(-job[WIDTH] // job[STRIP])
    cycles = out.size * plan.cycles_per_sample
    band = plan.fixed_band or _band(rows, count * strips, job[ROWS], thread_count(cycles))
    spread = 8 * job[_STATISTICS] * (job[STRIP] + job[_LANES])
    tables = 8 * (_FIELDS + _TABLE_WORDS + 2 * (job[LEFT] + job[RIGHT]))
    run_tasks(
        _sum_tiles,
        count * strips * -(-rows // band),
        cycles,
        tables + 2 * _SPARE_BYTES + spread + plan.work_bytes,
        read_only(images.view(np.uint8)),
        out.view(np.uint8),
        _NO_STATISTICS if statistics is None else statistics.reshape(-1),
        _fill(border.cval, images.dtype, plan.dtype),
        parameter_bytes(plan.parameters, parameters[: len(plan.parameters)]),
        taps,
        plan.job,
        (border.code, top, band, plan.work_bytes),
    )


def _band(rows: int, columns_of_tiles: int, window_rows: int, threads: int) -> int:
    """Several tiles for each thread, unless each would spend long on the rows around it."""
    if threads == 1:
        return rows
    least, ample = (-(-share * threads // columns_of_tiles) for share in (1, 8))
    bands = max(least, min(ample, rows // (16 * window_rows)))
    return -(-rows // (2 * bands)) * 2


def _fill(cval: float, source: DType, staged: DType) -> np.ndarray[Any, Any]:
    if cval == 0:
        return _ZERO
    return np.array([staged_value(cval, source, staged)]).view(np.uint8)


@intrinsic
def zero_bytes(typing: Any, target: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cgutils.memset(builder, builder.inttoptr(arguments[0], BYTE.as_pointer()), arguments[1], 0)

    return types.void(types.int64, types.int64), generate


@functools.cache
def _row_routines() -> tuple[Any, Any]:
    return routine(_fetch), routine(_emit)


def _fetch(place: int, row: int, target: int) -> int:
    """Put the terms of a row of the extended image, with the strip's margins, at ``target``."""
    no_unrolling()
    job = pointer_at(place, place)
    width, plane, size = job[WIDTH], job[PLANE], job[TERM_SIZE]
    start, stop = job[START] - job[LEFT], job[START] + job[COUNT] + job[RIGHT]
    source = source_index(row, job[_HEIGHT], job[_MODE])
    pixels, known = job[IMAGE] + source * width * job[SIZE], width if source >= 0 else 0
    call_routine(
        job[_STAGE], (pixels, known, start, stop, job[_HALO], job[_OUTSIDE], job[_FILL], target)
    )
    if job[_LIFT]:
        table = pointer_at(job[TABLE], place)
        table[0] = target
        for term in range(4):
            table[1 + term] = target + term * plane
        # Whole vectors, as one that overlapped its neighbour would be lifted twice.
        count = (stop - start + VECTOR_BYTES - 1) & -VECTOR_BYTES
        call_routine(job[_LIFT], (job[TABLE], count, job[PARAMETERS], 0))
    term = job[TERMS] if job[_MODE] == SHRINK else 0
    while term:
        term -= 1
        end = known if known > start and source >= 0 else start
        if start < 0:
            zero_bytes(target + term * plane, -start * size)
        if stop > end:
            zero_bytes(target + term * plane + (end - start) * size, (stop - end) * size)
    return 0


def _emit(place: int, row: int, sums: int) -> int:
    """Finish the strip of the output that belongs to a row of the image."""
    no_unrolling()
    job = pointer_at(place, place)
    table, count, terms = pointer_at(job[TABLE], place), job[COUNT], job[TERMS]
    sample = row * job[WIDTH] + job[START]
    pixels, out = job[IMAGE] + sample * job[SIZE], job[OUT] + sample * job[OUT_SIZE]
    last = terms + 1 + job[_STATISTICS]
    entry = 0
    while entry < last:
        spread = job[_SPREAD] + 8 * (entry - terms - 1) * (job[STRIP] + job[_LANES])
        table[entry] = sums + entry * job[PLANE] if entry < terms else spread
        entry += 1
    if count >= job[_LANES]:
        table[terms], table[last] = pixels, out
        return call_routine(job[_FINISH], (job[TABLE], count, job[PARAMETERS], 0))
    table[terms], table[last] = job[_SPARE], job[_SPARE] + _SPARE_BYTES
    copy_bytes(table[terms], pixels, count * job[SIZE])
    call_routine(job[_FINISH], (job[TABLE], job[_LANES], job[PARAMETERS], 0))
    copy_bytes(out, table[last], count * job[OUT_SIZE])
    return 0


@kernel
def _sum_tiles(
    tasks: Any,
    scratch: Any,
    images: Any,
    out: Any,
    statistics: Any,
    fill: Any,
    parameters: Any,
    taps: Any,
    plan: Any,
    call: tuple[int, ...],
) -> None:
    no_unrolling()
    mode, top, band, work_bytes = call
    height, columns, out_rows = images.shape[1], images.shape[2], out.shape[1]
    job = carve(scratch, 0, mode)
    copy_bytes(address(job, 0), address(plan, 0), 8 * _FIELDS)
    width, channels, strip, kinds = job[WIDTH], job[CHANNELS], job[STRIP], job[_STATISTICS]
    halo = carve(job, _FIELDS + _TABLE_WORDS, mode)
    spare = carve(halo, 2 * (job[LEFT] + job[RIGHT]), scratch)
    spread = carve(spare, 2 * _SPARE_BYTES, statistics)
    work = address(carve(spread, kinds * (strip + job[_LANES]), scratch), 0)
    # Spare lanes compute on what they find, and stray denormals would slow them down.
    zero_bytes(address(spare, 0), work + work_bytes - address(spare, 0))
    job[_MODE], job[_HEIGHT], job[_FILL] = mode, height, address(fill, 0)
    job[PARAMETERS], job[TAPS] = address(parameters, 0), address(taps, 0)
    job[WORK], job[TABLE], job[_HALO] = work, address(job, _FIELDS), address(halo, 0)
    job[_SPARE], job[_SPREAD] = address(spare, 0), address(spread, 0)
    known = pointer_at(address(statistics, 0), statistics)
    strips, bands = (width + strip - 1) // strip, (out_rows + band - 1) // band

    for task in claimed(tasks):
        image, first, start = task // (strips * bands), task // strips % bands, task % strips
        first, start = first * band, start * strip
        count = strip if start + strip < width else width - start
        job[FIRST] = top + first
        job[LAST] = top + (first + band if first + band < out_rows else out_rows)
        job[START], job[COUNT] = start, count
        job[IMAGE] = address(images, image * height * width * job[SIZE])
        job[OUT] = address(out, (image * out_rows - top) * width * job[OUT_SIZE])
        stop = start + count + job[RIGHT]
        job[_OUTSIDE] = map_halo(halo, start - job[LEFT], stop, columns, channels, mode)
        index = 0
        while index < kinds * count:
            kind, sample = index // count, index % count
            plane = image * channels + (start + sample) % channels
            spread[kind * (strip + job[_LANES]) + sample] = known[plane * kinds + kind]
            index += 1
        call_routine(job[SWEEP], (address(job, 0),))
