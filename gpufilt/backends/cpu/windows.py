"""Window programs on the CPU: a ring of staged rows, swept by the program's routine."""

import functools
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.emitter import Sweep, compile_routine, parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks, thread_count
from gpufilt.backends.cpu.staging import fill_bytes, map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.cpu.vector_ir import INDEX
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.lang.carrying import Carrying, with_carrying
from gpufilt.lang.graph import Graph, Node
from gpufilt.lang.window import TracedWindow, WindowProgram, trace_window

_RING_BYTES = 24 << 10  # most of a level-1 cache
_LEAST_STRIP_BYTES = 1024
_CARRIED_BYTES = 160 << 10  # well within a level-2 cache
_LEAST_CARRYING_STRIP_BYTES = 256
_BAND_ROWS = 64
_BYTES = np.dtype(np.uint8)
_GROUP_ROWS = 4
_MOST_GROUP_NODES = 1500  # beyond this, compiling takes long and the loop leaves the code cache


class _Plan(NamedTuple):
    routine: Any
    staged: DType
    parameters: DType
    rows: int
    band: int
    cycles_per_sample: float
    scratch_bytes: int
    shape: np.ndarray[Any, Any]
    """The routines' addresses and the ring's dimensions, as ``_sweep_bands`` unpacks them."""


def run_window(
    images: Array,
    out: Array,
    program: WindowProgram,
    border: Border,
    parameters: Sequence[float] = (),
    top: int = 0,
) -> None:
    plan = _plan(program, images.dtype, out.dtype, images.shape[3])
    count, rows = out.shape[:2]
    cycles = out.size * plan.cycles_per_sample
    # Bands shrink until each thread has several, so that none is left to finish alone.
    threads = thread_count(cycles)
    band = rows if threads == 1 else min(count * rows // (4 * threads) + 1, plan.band)
    band += -band % plan.rows
    run_tasks(
        _sweep_bands,
        count * -(-rows // band),
        cycles,
        plan.scratch_bytes,
        read_only(images.view(np.uint8)),
        out.view(np.uint8),
        fill_bytes(border, images.dtype, plan.staged),
        parameter_bytes(plan.parameters, parameters),
        border.code,
        top,
        band,
        plan.shape,
    )


@functools.cache
def _plan(program: WindowProgram, source: DType, result: DType, channels: int) -> _Plan:
    traced = trace_window(program, source, result, _GROUP_ROWS, _MOST_GROUP_NODES)
    size = traced.staged.itemsize
    lanes = VECTOR_BYTES // size
    carrying = with_carrying(traced.graph) if program.carries else Carrying(traced.graph)
    recipe = (traced._replace(graph=carrying.graph), carrying.slots, carrying.oldest)
    routine = compile_routine(_write_routine, lanes, *recipe, source, result, channels)

    above, below, left, right = traced.margins
    left, right = left * channels, right * channels
    ring_rows = above + traced.rows + below
    line = CACHE_LINE // size
    strip = max(_RING_BYTES // ring_rows, _LEAST_STRIP_BYTES)
    slot_bytes = sum(_output_sizes(carrying.graph)[traced.rows :])
    if slot_bytes:
        fitting = _CARRIED_BYTES * size // (slot_bytes * carrying.oldest)
        strip = min(strip, max(fitting, _LEAST_CARRYING_STRIP_BYTES))
    strip = strip // CACHE_LINE * line
    lead = -left % line  # puts the strip's first sample on a cache line
    # An odd number of lines per row spreads the ring over all the cache's sets.
    pitch = ((lead + left + strip + right) // line + 1 | 1) * line
    tables = 8 * (ring_rows + 2 * traced.rows + carrying.oldest + 2 * (left + right))
    routines = (routine.address, stage_routine(source, traced.staged).address, lanes, traced.rows)
    ring = (above, ring_rows, left, right, strip, lead * size, pitch * size)
    sizes = (channels, source.itemsize, result.itemsize)
    carried = (carrying.oldest, strip * slot_bytes, carrying.warm_up)
    rings = ring_rows * pitch * size + carrying.oldest * strip * slot_bytes
    return _Plan(
        routine,
        traced.staged,
        traced.graph.parameter_layout(),
        traced.rows,
        max(_BAND_ROWS, 16 * carrying.warm_up * traced.rows),
        (len(carrying.graph.nodes) / traced.rows + 10) / lanes,
        rings + tables + traced.rows * strip * result.itemsize,
        np.array([*routines, *ring, *sizes, *carried], np.int64),
    )


def _output_sizes(graph: Graph) -> list[int]:
    return [np.dtype(graph.nodes[output].type).itemsize for output in graph.outputs]


def _write_routine(
    sweep: Sweep,
    traced: TracedWindow,
    slots: int,
    oldest: int,
    source: DType,
    result: DType,
    channels: int,
) -> None:
    """The table lists the staged rows, the output rows, the input rows that come next, and
    the carried values, youngest first. New ones take the place of the oldest.
    """
    builder, rows, margins = sweep.builder, traced.rows - slots, traced.margins
    ring_rows = margins.above + rows + margins.below
    staged = [sweep.row(entry, traced.staged) for entry in range(ring_rows)]
    outputs = [sweep.row(ring_rows + entry, result) for entry in range(rows)]
    coming = [sweep.row(ring_rows + rows + entry, source) for entry in range(rows)]
    carried = [sweep.row(ring_rows + 2 * rows + age, _BYTES) for age in range(oldest)]
    parameters = sweep.parameters(traced.graph)
    offsets = [0, *accumulate(_output_sizes(traced.graph)[rows:])]
    overwritten = {node.detail: node for node in traced.graph.nodes if node.op == "carried"}
    recalled: dict[Node, Any] = {}

    def slot_at(slot: int, age: int, kind: str) -> Any:
        # Rounding up gives the last vector, which overlaps its neighbour, a place of its own.
        vector = builder.and_(builder.add(sample, INDEX(sweep.lanes - 1)), INDEX(-sweep.lanes))
        start = builder.gep(carried[age - 1], [builder.mul(vector, INDEX(offsets[-1]))])
        place = builder.gep(start, [INDEX(offsets[slot] * sweep.lanes)])
        return builder.bitcast(place, vector_ir.element_type(np.dtype(kind)).as_pointer())

    def read(node: Node) -> Any:
        if node.op == "carried":
            if node not in recalled:
                slot, age = node.detail
                recalled[node] = sweep.load(slot_at(slot, age, node.type), INDEX(0))
            return recalled[node]
        row, column = node.detail
        return sweep.load(staged[margins.above + row], sample, (margins.left + column) * channels)

    with sweep.loop() as sample:
        for row in coming:
            vector_ir.prefetch(builder, builder.gep(row, [sample]), level=2)
        # With more rows, these would crowd out each other where they share the cache's sets.
        for row in outputs if rows <= _GROUP_ROWS else ():
            ahead = builder.add(sample, INDEX(4 * CACHE_LINE // result.itemsize))
            vector_ir.prefetch(builder, builder.gep(row, [ahead]), write=True)
        for number, value in sweep.evaluate(traced.graph, parameters, read):
            if number < rows:
                sweep.store(outputs[number], sample, value)
                continue
            if (number - rows, oldest) in overwritten:
                read(overwritten[number - rows, oldest])
            kind = traced.graph.nodes[traced.graph.outputs[number]].type
            sweep.store(slot_at(number - rows, oldest, kind), INDEX(0), value)
    if traced.nan_graph is None:
        return
    with builder.if_then(builder.icmp_signed("!=", sweep.flag, INDEX(0))), sweep.loop() as sample:
        for number, is_nan in sweep.evaluate(traced.nan_graph, [], read):
            value = sweep.load(outputs[number], sample)
            nan = vector_ir.nan_like(builder, value, result)
            sweep.store(outputs[number], sample, builder.select(is_nan, nan, value))


@kernel
def _sweep_bands(
    tasks: Any,
    scratch: Any,
    images: Any,
    out: Any,
    fill: Any,
    parameters: Any,
    mode: int,
    top: int,
    band: int,
    plan: Any,
) -> None:
    """The arrays come as bytes, so that this is compiled once for every dtype."""
    no_unrolling()
    shape = pointer(plan, 0)
    sweep, stage, lanes, group, above = shape[0], shape[1], shape[2], shape[3], shape[4]
    ring_rows, left, right, strip = shape[5], shape[6], shape[7], shape[8]
    lead, pitch, channels, size, out_size = shape[9], shape[10], shape[11], shape[12], shape[13]
    oldest, carried_bytes, warm_up = shape[14], shape[15], shape[16]
    height, columns, out_rows = images.shape[1], images.shape[2], out.shape[1]
    width = columns * channels
    ring = carve(scratch, 0, out)
    table = carve(ring, ring_rows * pitch + oldest * carried_bytes, mode)
    carried = pointer(table, ring_rows + 2 * group)
    halo = pointer(carried, oldest)
    index = 0
    while index < oldest:
        carried[index] = address(ring, ring_rows * pitch + index * carried_bytes)
        index += 1
    spare = carve(halo, 2 * (left + right), out)  # takes the rows that have no place in ``out``
    bands = (out_rows + band - 1) // band
    even_strip = (width // ((width + strip - 1) // strip) + lanes - 1) & -lanes

    for task in claimed(tasks):
        image = task // bands
        first = (task - image * bands) * band
        last = first + band if first + band < out_rows else out_rows
        start = 0
        while start < width:
            count = even_strip if start + strip < width else width - start
            stop = start + count + right
            outside = map_halo(halo, start - left, stop, columns, channels, mode)
            row = first - warm_up * group
            next_row = top + row - above
            slot, nan_rows, kept = 0, 0, 0
            while row < last:
                index = 0
                while index < kept:
                    table[index] = table[index + group]
                    index += 1
                while index < ring_rows:
                    source = source_index(next_row, height, mode)
                    table[index] = address(ring, slot * pitch + lead)
                    has_nan = next_row >= top + first - above and call_routine(
                        stage,
                        (
                            address(images, (image * height + source) * width * size),
                            width if source >= 0 else 0,
                            start - left,
                            stop,
                            address(halo, 0),
                            outside,
                            address(fill, 0),
                            table[index],
                        ),
                    )
                    nan_rows = ring_rows if has_nan else nan_rows - (nan_rows > 0)
                    slot = slot + 1 if slot + 1 < ring_rows else 0
                    next_row += 1
                    index += 1
                kept = ring_rows - group
                target = address(out, ((image * out_rows + row) * width + start) * out_size)
                index = 0
                while index < group:
                    place = target + index * width * out_size
                    if count < lanes or row < first or row + index >= last:
                        place = address(spare, index * strip * out_size)
                    table[ring_rows + index] = place
                    coming = (image * height + next_row + index) * width + start
                    table[ring_rows + group + index] = address(images, coming * size)
                    index += 1
                swept = count if count > lanes else lanes
                call_routine(sweep, (address(table, 0), swept, address(parameters, 0), nan_rows))
                index = 0
                while count < lanes and index < group and first <= row + index < last:
                    place = target + index * width * out_size
                    copy_bytes(place, table[ring_rows + index], count * out_size)
                    index += 1
                index, place = 0, carried[oldest - 1]
                while index < oldest:
                    carried[index], place = place, carried[index]
                    index += 1
                row += group
            start += count
