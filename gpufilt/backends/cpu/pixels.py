"""Pixel programs on the CPU."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.broadcasting import broadcast_runs
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.emitter import Sweep, compile_routine, parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes
from gpufilt.backends.cpu.pool import run_tasks
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_pixel

_TASK_SAMPLES = 1 << 15
_SLOT_BYTES = 8 * VECTOR_BYTES  # holds one vector of any type


def run_pixels(
    out: Array, program: PixelProgram, inputs: Sequence[Array], parameters: Sequence[float] = ()
) -> None:
    routine, lanes, layout, cycles = _plan(program, tuple([x.dtype for x in inputs]), out.dtype)
    (images, rows, width), runs = broadcast_runs(out, inputs)
    table = np.array(
        [
            (array.ctypes.data, array.itemsize, image_stride, row_stride)
            for array, image_stride, row_stride in [*runs, (out, rows * width, width)]
        ],
        np.int64,
    )
    pieces = -(-width // _TASK_SAMPLES)
    group = max(_TASK_SAMPLES // width, 1)
    run_tasks(
        _sweep_runs,
        -(-images * rows * pieces // group),
        out.size * cycles,
        len(table) * (8 + _SLOT_BYTES),
        table,
        parameter_bytes(layout, parameters),
        (routine.address, lanes, images, rows, width, pieces, group),
    )


@functools.cache
def _plan(
    program: PixelProgram, sources: tuple[DType, ...], result: DType
) -> tuple[Any, int, DType, float]:
    graph = trace_pixel(program, sources, result)
    widest = max(np.dtype(node.type).itemsize for node in graph.nodes)
    lanes = VECTOR_BYTES // min(widest, 4)
    routine = compile_routine(_write_routine, lanes, graph, sources, result)
    cycles = (len(graph.nodes) + 6 * len(sources)) * widest / VECTOR_BYTES
    return routine, lanes, graph.parameter_layout(), cycles


def _write_routine(sweep: Sweep, graph: Graph, sources: Sequence[DType], result: DType) -> None:
    """The table lists the inputs, then the output."""
    *inputs, output = (sweep.row(entry, dtype) for entry, dtype in enumerate([*sources, result]))
    parameters = sweep.parameters(graph)
    with sweep.loop() as sample:
        for _, value in sweep.evaluate(
            graph, parameters, lambda node: sweep.load(inputs[node.detail], sample)
        ):
            sweep.store(output, sample, value)


@kernel
def _sweep_runs(
    tasks: Any, scratch: Any, arrays: Any, parameters: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    routine, lanes, images, rows, width, pieces, group = shape
    last = arrays.shape[0] - 1
    table = carve(scratch, 0, lanes)
    slots = carve(table, last + 1, scratch)
    for task in claimed(tasks):
        for unit in range(task * group, min((task + 1) * group, images * rows * pieces)):
            line = unit // pieces
            image = line // rows
            start = (unit - line * pieces) * _TASK_SAMPLES
            count = min(_TASK_SAMPLES, width - start)
            whole = count & -lanes
            for index in range(last + 1):
                offset = image * arrays[index, 2] + (line - image * rows) * arrays[index, 3] + start
                table[index] = arrays[index, 0] + offset * arrays[index, 1]
            if whole:
                call_routine(routine, (address(table, 0), whole, address(parameters, 0), 0))
            if whole == count:
                continue
            # The rest goes through scratch: overlapping vectors would be wrong in place.
            target = table[last] + whole * arrays[last, 1]
            for index in range(last + 1):
                slot, size = address(slots, index * _SLOT_BYTES), arrays[index, 1]
                # Spare lanes repeat real samples, as garbage could divide by zero.
                filled = count - whole
                copy_bytes(slot, table[index] + whole * size, filled * size)
                while filled < lanes:
                    copy_bytes(slot + filled * size, slot, min(filled, lanes - filled) * size)
                    filled *= 2
                table[index] = slot
            call_routine(routine, (address(table, 0), lanes, address(parameters, 0), 0))
            copy_bytes(target, table[last], (count - whole) * arrays[last, 1])
