"""Sums of pixel programs on the CPU."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.emitter import Sweep, compile_routine, parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes
from gpufilt.backends.cpu.pool import run_tasks
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_pixel

_TASK_SAMPLES = 1 << 15
_LANES = VECTOR_BYTES // 2
_SLOT_BYTES = 8 * _LANES


def sum_pixels(
    images: Array,
    program: PixelProgram,
    others: Sequence[Array] = (),
    parameters: Sequence[float] = (),
    terms: DType = FLOAT64,
) -> Array:
    inputs = (images, *others)
    routine, layout, cycles = _plan(program, tuple([x.dtype for x in inputs]), terms)
    length = images.size // len(images)
    partial = np.empty((len(images), -(-length // _TASK_SAMPLES)))
    run_tasks(
        _sum_pieces,
        partial.size,
        images.size * cycles,
        (len(inputs) + 1) * (8 + _SLOT_BYTES),
        np.array([(x.ctypes.data, x.itemsize, length * (len(x) > 1)) for x in inputs], np.int64),
        parameter_bytes(layout, parameters),
        partial,
        (routine.address, length),
    )
    if partial.shape[1] == 1:
        return partial[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        return partial.sum(axis=1)


@functools.cache
def _plan(
    program: PixelProgram, sources: tuple[DType, ...], terms: DType
) -> tuple[Any, DType, float]:
    graph = trace_pixel(program, sources, terms)
    routine = compile_routine(_write_routine, _LANES, graph, sources, terms)
    cycles = (len(graph.nodes) + 2 * len(sources)) * terms.itemsize / VECTOR_BYTES
    return routine, graph.parameter_layout(), cycles


def _write_routine(sweep: Sweep, graph: Graph, sources: Sequence[DType], terms: DType) -> None:
    """The table lists the inputs, then where each lane's sum goes. Vectors must not overlap."""
    builder = sweep.builder
    *inputs, output = (sweep.row(entry, dtype) for entry, dtype in enumerate([*sources, FLOAT64]))
    wide = terms if terms == FLOAT64 else np.dtype(f"u{2 * terms.itemsize}")
    kind = ir.VectorType(vector_ir.element_type(wide), sweep.lanes)
    sums = cgutils.alloca_once_value(builder, vector_ir.constant(kind, 0))
    parameters = sweep.parameters(graph)
    with sweep.loop() as sample:
        for _, term in sweep.evaluate(
            graph, parameters, lambda node: sweep.load(inputs[node.detail], sample)
        ):
            operands = [builder.load(sums), vector_ir.cast(builder, term, terms, wide)]
            builder.store(vector_ir.apply(builder, "add", wide, operands), sums)
    vector_ir.store(builder, output, vector_ir.cast(builder, builder.load(sums), wide, FLOAT64))


@kernel
def _sum_pieces(
    tasks: Any, scratch: Any, arrays: Any, parameters: Any, partial: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    routine, length = shape
    inputs, pieces = arrays.shape[0], partial.shape[1]
    sums = carve(scratch, 0, partial)
    table = carve(sums, _LANES, length)
    slots = carve(table, inputs + 1, scratch)
    table[inputs] = address(sums, 0)
    for task in claimed(tasks):
        image, piece = task // pieces, task % pieces
        start, end, total = piece * _TASK_SAMPLES, min((piece + 1) * _TASK_SAMPLES, length), 0.0
        while start < end:  # the whole vectors, then the rest
            count = end - start if end - start < _LANES else (end - start) & -_LANES
            for index in range(inputs):
                size = arrays[index, 1]
                table[index] = arrays[index, 0] + (image * arrays[index, 2] + start) * size
                if count < _LANES:
                    # Spare lanes repeat real samples, as garbage could divide by zero.
                    slot = address(slots, index * _SLOT_BYTES)
                    for lane in range(_LANES):
                        copy_bytes(slot + lane * size, table[index] + lane % count * size, size)
                    table[index] = slot
            call_routine(
                routine, (address(table, 0), max(count, _LANES), address(parameters, 0), 0)
            )
            for lane in range(min(count, _LANES)):
                total += sums[lane]
            start += count
        partial[image, piece] = total
