"""Pixel programs that know their position, on the CPU."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.emitter import Sweep, compile_routine, parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes
from gpufilt.backends.cpu.pool import run_tasks
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.cpu.vector_ir import INDEX, WORD
from gpufilt.backends.primitives.positions import POSITION_TYPES
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_pixel

_LANES = VECTOR_BYTES // 2
_SLOT_BYTES = 8 * _LANES
_TASK_COLUMNS = 4096
# A run's samples are so few that a product and this shift divide exactly by the channels.
_SHIFT = 16


def run_positioned(
    images: Array,
    out: Array,
    program: PixelProgram,
    corners: np.ndarray[Any, Any],
    parameters: Sequence[float] = (),
) -> None:
    routine, layout, cycles = _plan(program, images.dtype, out.dtype)
    count, rows, columns, _ = images.shape
    pieces, group = -(-columns // _TASK_COLUMNS), max(_TASK_COLUMNS // columns, 1)
    run_tasks(
        _sweep_rows,
        -(-count * rows * pieces // group),
        images.size * cycles,
        2 * _SLOT_BYTES,
        corners,
        parameter_bytes(layout, parameters),
        (images.ctypes.data, images.itemsize, out.ctypes.data, out.itemsize),
        (routine.address, *images.shape, pieces, group),
    )


@functools.cache
def _plan(program: PixelProgram, source: DType, result: DType) -> tuple[Any, DType, float]:
    graph = trace_pixel(program, (source, *POSITION_TYPES), result)
    routine = compile_routine(_write_routine, _LANES, graph, source, result)
    return routine, graph.parameter_layout(), len(graph.nodes) / _LANES


def _write_routine(sweep: Sweep, graph: Graph, source: DType, result: DType) -> None:
    """The table lists the input, the output, and the words of ``place`` in ``_sweep_rows``."""
    builder, lanes = sweep.builder, sweep.lanes
    samples, output, place = map(sweep.row, range(3), (source, result, POSITION_TYPES[0]))
    column, row, channel, *image, channels, reciprocal = (
        vector_ir.splat(builder, builder.load(builder.gep(place, [INDEX(word)])), lanes)
        for word in range(7)
    )
    parameters = sweep.parameters(graph)
    lane = ir.Constant(column.type, [WORD(index) for index in range(lanes)])
    with sweep.loop() as sample:
        index = builder.add(vector_ir.splat(builder, builder.trunc(sample, WORD), lanes), lane)
        pixel = builder.lshr(builder.mul(index, reciprocal), vector_ir.constant(lane.type, _SHIFT))
        within = builder.sub(index, builder.mul(pixel, channels))
        position = [builder.add(column, pixel), row, builder.add(channel, within), *image]
        inputs = [sweep.load(samples, sample), *position]
        for _, value in sweep.evaluate(graph, parameters, lambda node: inputs[node.detail]):
            sweep.store(output, sample, value)


@kernel
def _sweep_rows(
    tasks: Any,
    scratch: Any,
    corners: Any,
    parameters: Any,
    arrays: tuple[int, ...],
    shape: tuple[int, ...],
) -> None:
    no_unrolling()
    source, source_size, target, target_size = arrays
    routine, images, rows, columns, channels, pieces, group = shape
    table = carve(scratch, 0, rows)
    place = carve(table, 3, corners)
    slots = carve(place, 7, scratch)
    table[2] = address(place, 0)
    place[5], place[6] = channels, -(-(1 << _SHIFT) // channels)
    for task in claimed(tasks):
        for unit in range(task * group, min((task + 1) * group, images * rows * pieces)):
            line = unit // pieces
            image, column = line // rows, (unit - line * pieces) * _TASK_COLUMNS
            for word in range(5):
                place[word] = corners[image, word]
            place[0] += column
            place[1] += line - image * rows
            start = (line * columns + column) * channels
            count = min(_TASK_COLUMNS, columns - column) * channels
            table[0], table[1] = source + start * source_size, target + start * target_size
            if count < _LANES:
                copy_bytes(address(slots, 0), table[0], count * source_size)
                table[0], table[1] = address(slots, 0), address(slots, _SLOT_BYTES)
            sweep = (address(table, 0), max(count, _LANES), address(parameters, 0), 0)
            call_routine(routine, sweep)
            if count < _LANES:
                copy_bytes(target + start * target_size, table[1], count * target_size)
