"""What all window sums share on the CPU: tiles, and the way of a row into and out of scratch.

One kernel hands out tiles, each a band of rows by a strip of samples. A *sweep*, a routine of one
argument, then sums the tile. That argument is the address of the thread's ``job``, an array of
int64 whose fields are named here. Nothing in this module depends on a dtype.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling, routine
from gpufilt.backends.cpu.emitter import parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer_at
from gpufilt.backends.cpu.pool import read_only, run_tasks, thread_count
from gpufilt.backends.cpu.staging import fill_bytes, map_halo, source_index, stage_routine
from gpufilt.backends.cpu.sum_routines import SLACK_BYTES, mapping
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.cpu.vector_ir import BYTE
from gpufilt.core.arrays import Array
from gpufilt.core.borders import SHRINK, WRAP, Border
from gpufilt.core.dtypes import DType
from gpufilt.core.windows import Margins
from gpufilt.lang.sums import TracedSums

_field = itertools.count().__next__

# Routines. FETCH, EXTEND and EMIT are those of this module; DOWN and ACROSS are the sweep's own.
SWEEP, DOWN, ACROSS, MERGE, FETCH, EXTEND, EMIT = (_field() for _ in range(7))
_LOAD, _STAGE, _LIFT, _FINISH = (_field() for _ in range(4))
# The program: the bytes of a pixel, an output and a term; the terms that are fetched and summed.
SIZE, OUT_SIZE, TERM_SIZE, FETCHED, TERMS, _LANES, _STATISTICS = (_field() for _ in range(7))
# The window: rows, columns, rows above, and samples to the left and to the right.
ROWS, COLUMNS, ABOVE, LEFT, RIGHT = (_field() for _ in range(5))
# The images. A strip has STRIP samples at most, and a term of its row has PLANE bytes.
WIDTH, CHANNELS, STRIP, PLANE, RING_PLANE, _WORK_BYTES = (_field() for _ in range(6))
# The call. From here on the kernel fills the fields in.
_MODE, _HEIGHT, PARAMETERS, TAPS, _FILL = (_field() for _ in range(5))
# The thread's scratch. WORK is the sweep's own; TABLE is for any routine's next call.
WORK, TABLE, _HALO, _SPARE, _SPREAD = (_field() for _ in range(5))
# The tile: its rows and samples, the first sample, and where its image and its output begin.
FIRST, LAST, COUNT, START, IMAGE, OUT = (_field() for _ in range(6))
# How many samples of its margins are outside the image, and whether all are copies of the others.
_OUTSIDE, _COPIES = _field(), _field()
_COMING = _field()  # the address of the pixels that are likely to be fetched next
_FIELDS = _field()

_LOAD_LANES = VECTOR_BYTES // 2
_MOST_TERMS = 4
_TABLE_WORDS = 24
_SPARE_BYTES = 8 * VECTOR_BYTES  # holds the lanes of a finish, in any type
_NO_STATISTICS = np.zeros(0)
_NO_TAPS = np.zeros(0, np.int64)


class Plan:
    """How to run one program, with one window, on rows of one width.

    ``fixed_band`` is the rows of a tile if rounding depends on them; with 0, threads decide.
    """

    def __init__(
        self,
        fields: dict[int, int],
        traced: TracedSums,
        window: tuple[int, int],
        width: int,
        channels: int,
        work_bytes: int,
        cycles_per_sample: float,
        fixed_band: int = 0,
    ) -> None:
        self.rows, columns = window
        above, _, left, right = Margins.around(*window)
        fields = fields | {ROWS: self.rows, COLUMNS: columns, ABOVE: above, _WORK_BYTES: work_bytes}
        fields |= {LEFT: left * channels, RIGHT: right * channels, WIDTH: width, CHANNELS: channels}
        self.job = np.array([fields.get(field, 0) for field in range(_FIELDS)], np.int64)
        self.strips = -(-width // fields[STRIP])
        spread = 8 * fields[_STATISTICS] * (fields[STRIP] + fields[_LANES])
        tables = 8 * (_FIELDS + _TABLE_WORDS + 2 * (left + right) * channels)
        self.scratch_bytes = tables + 2 * _SPARE_BYTES + spread + work_bytes
        self.cycles_per_sample, self.fixed_band = cycles_per_sample, fixed_band
        self.dtype, self._layout = traced.dtype, traced.finish.parameter_layout()
        self._used = len(traced.finish.parameters)
        self._latest: tuple[tuple[float, ...] | None, Any] = None, None

    def run(
        self,
        images: Array,
        out: Array,
        border: Border,
        parameters: Sequence[float],
        top: int,
        taps: Array = _NO_TAPS,
        statistics: Array = None,
    ) -> None:
        columns_of_tiles, rows = len(out) * self.strips, out.shape[1]
        cycles = out.size * self.cycles_per_sample
        band = self.fixed_band or _band(rows, columns_of_tiles, self.rows, thread_count(cycles))
        run_tasks(
            _sum_tiles,
            columns_of_tiles * -(-rows // band),
            cycles,
            self.scratch_bytes,
            read_only(images.view(np.uint8)),
            out.view(np.uint8),
            _NO_STATISTICS if statistics is None else statistics.reshape(-1),
            fill_bytes(border, images.dtype, self.dtype),
            self._packed(tuple(parameters[: self._used])),
            taps,
            self.job,
            border.code,
            top,
            band,
        )

    def _packed(self, parameters: tuple[float, ...]) -> Any:
        """Packing would take a tenth of a small call, and calls tend to repeat."""
        values, packed = self._latest
        if values != parameters:
            packed = parameter_bytes(self._layout, parameters)
            self._latest = parameters, packed
        return packed


def plane_bytes(samples: int, dtype: DType) -> int:
    """Room for a term of a row. An odd number of lines spreads rows over the cache's sets."""
    return ((samples * dtype.itemsize + SLACK_BYTES) // CACHE_LINE + 1 | 1) * CACHE_LINE


def even_strip(width: int, most: int) -> int:
    """The length, about ``most`` or less, that cuts a row into the fewest and most equal strips."""
    strips = -(-width // most)
    return min(-(-width // (strips * CACHE_LINE)) * CACHE_LINE, width)


def program_fields(
    traced: TracedSums, terms: int, source: DType, result: DType, statistics: int
) -> dict[int, int]:
    """``terms`` is how many ``traced.finish`` reads."""
    dtype = traced.dtype
    size, ahead = dtype.itemsize, (source.itemsize, result.itemsize)
    # Narrow results are packed from two vectors at once.
    lanes = VECTOR_BYTES // max(min(size, result.itemsize), size // 2)
    load_lanes = _LOAD_LANES if len(traced.load.nodes) < 8 else VECTOR_BYTES // size
    routines = {
        FETCH: compiled(_fetch),
        EXTEND: _extending(np.dtype(f"u{size}")),
        EMIT: compiled(_emit),
        _LOAD: mapping(traced.load, 1, load_lanes),
        _STAGE: stage_routine(source, dtype),
        _FINISH: mapping(traced.finish, terms + 1 + statistics, lanes, ahead),
    }
    if not traced.sums_pixels:
        routines[_LIFT] = mapping(traced.lift, 1, VECTOR_BYTES // size)
    return {field: code.address for field, code in routines.items()} | {
        SIZE: source.itemsize,
        OUT_SIZE: result.itemsize,
        TERM_SIZE: size,
        FETCHED: traced.terms,
        TERMS: terms,
        _LANES: lanes,
        _STATISTICS: statistics,
    }


def _band(rows: int, columns_of_tiles: int, window_rows: int, threads: int) -> int:
    """Several tiles for each thread, unless each would spend long on the rows around it."""
    if threads == 1:
        return rows
    least, ample = (-(-share * threads // columns_of_tiles) for share in (1, 8))
    bands = max(least, min(ample, rows // (16 * window_rows)))
    return -(-rows // (4 * bands)) * 4


@intrinsic
def zero_bytes(typing: Any, target: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cgutils.memset(builder, builder.inttoptr(arguments[0], BYTE.as_pointer()), arguments[1], 0)

    return types.void(types.int64, types.int64), generate


compiled: Callable[[Callable[..., int]], Any] = functools.cache(routine)


def _fetch(place: int, row: int, target: int) -> int:
    """Put the terms of a row of the extended image at ``target``, with the strip's margins.

    Margins that are copies are left for EXTEND, which a sweep may put off until it has summed rows.
    """
    no_unrolling()
    job = pointer_at(place, place)
    table, width, plane, size = (
        pointer_at(job[TABLE], place),
        job[WIDTH],
        job[PLANE],
        job[TERM_SIZE],
    )
    start, stop = job[START] - job[LEFT], job[START] + job[COUNT] + job[RIGHT]
    first, end = start if start > 0 else 0, stop if stop < width else width
    source = source_index(row, job[_HEIGHT], job[_MODE])
    pixels = job[IMAGE] + source * width * job[SIZE]
    job[_COMING] = pixels + (width + job[START]) * job[SIZE]
    if job[_COPIES] and source >= 0:
        table[0] = pixels + first * job[SIZE]
        for term in range(_MOST_TERMS):
            table[1 + term] = target + term * plane + (first - start) * size
        return call_routine(job[_LOAD], (job[TABLE], end - first, job[PARAMETERS], 0))
    known = width if source >= 0 else 0
    call_routine(
        job[_STAGE], (pixels, known, start, stop, job[_HALO], job[_OUTSIDE], job[_FILL], target)
    )
    if job[_LIFT]:
        table[0] = target
        for term in range(_MOST_TERMS):
            table[1 + term] = target + term * plane
        # Whole vectors, as one that overlapped its neighbour would be lifted twice.
        count = (stop - start + VECTOR_BYTES - 1) & -VECTOR_BYTES
        call_routine(job[_LIFT], (job[TABLE], count, job[PARAMETERS], 0))
    term = job[FETCHED] if job[_MODE] == SHRINK else 0
    end = end if source >= 0 else first
    while term:
        term -= 1
        zero_bytes(target + term * plane, (first - start) * size)
        zero_bytes(target + term * plane + (end - start) * size, (stop - end) * size)
    return 0


@functools.cache
def _extending(dtype: DType) -> Any:
    term_type = dtype.type

    def extend(place: int, row: int, terms: int) -> int:
        """Fill in the margins that ``_fetch`` has left."""
        no_unrolling()
        job = pointer_at(place, place)
        halo, start = pointer_at(job[_HALO], place), job[START] - job[LEFT]
        while terms and job[_COPIES]:
            terms -= 1
            values, index = pointer_at(row + terms * job[PLANE], term_type), 2 * job[_OUTSIDE]
            while index:
                index -= 2
                values[halo[index]] = values[halo[index + 1] - start]
        return 0

    return routine(extend)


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
    table[last + 1], table[last + 2] = job[_COMING], out + job[WIDTH] * job[OUT_SIZE]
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
    mode: int,
    top: int,
    band: int,
) -> None:
    no_unrolling()
    height, columns, out_rows = images.shape[1], images.shape[2], out.shape[1]
    job = carve(scratch, 0, mode)
    copy_bytes(address(job, 0), address(plan, 0), 8 * _FIELDS)
    width, channels, strip, kinds = job[WIDTH], job[CHANNELS], job[STRIP], job[_STATISTICS]
    halo = carve(job, _FIELDS + _TABLE_WORDS, mode)
    spare = carve(halo, 2 * (job[LEFT] + job[RIGHT]), scratch)
    spread = carve(spare, 2 * _SPARE_BYTES, statistics)
    work = address(carve(spread, kinds * (strip + job[_LANES]), scratch), 0)
    # Spare lanes compute on what they find, and stray denormals would slow them down.
    zero_bytes(address(spare, 0), work + job[_WORK_BYTES] - address(spare, 0))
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
        # A reflection repeats samples that the strip holds; a wrap, only if it is the whole row.
        job[_COPIES] = count >= _LOAD_LANES and (
            job[_OUTSIDE] == 0 or mode < WRAP or (mode == WRAP and strips == 1)
        )
        index = 0
        while index < kinds * count:
            kind, sample = index // count, index % count
            plane = image * channels + (start + sample) % channels
            spread[kind * (strip + job[_LANES]) + sample] = known[plane * kinds + kind]
            index += 1
        call_routine(job[SWEEP], (address(job, 0),))
