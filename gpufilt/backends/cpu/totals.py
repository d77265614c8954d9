"""Sums of pixel programs on the CPU: the terms go through a buffer that stays in cache."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.emitter import parameter_bytes
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes
from gpufilt.backends.cpu.pixels import _plan
from gpufilt.backends.cpu.pool import run_tasks
from gpufilt.backends.cpu.simd import load, splat, store
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import FLOAT64
from gpufilt.programs.pixel import PixelProgram

_TASK_SAMPLES = 1 << 15
_BUFFER = 1024
_SUMS = 16
_SLOT_BYTES = 512  # holds one vector of any type


def sum_pixels(
    images: Array,
    program: PixelProgram,
    others: Sequence[Array] = (),
    parameters: Sequence[float] = (),
) -> Array:
    inputs = (images, *others)
    routine, lanes, layout, cycles = _plan(program, tuple([x.dtype for x in inputs]), FLOAT64)
    length = images.size // len(images)
    partial = np.empty((len(images), -(-length // _TASK_SAMPLES)))
    run_tasks(
        _sum_pieces,
        partial.size,
        images.size * cycles,
        8 * (_BUFFER + _SUMS) + len(inputs) * (8 + _SLOT_BYTES),
        np.array([(x.ctypes.data, x.itemsize, length * (len(x) > 1)) for x in inputs], np.int64),
        parameter_bytes(layout, parameters),
        partial,
        (routine.address, lanes, length),
    )
    if partial.shape[1] == 1:
        return partial[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        return partial.sum(axis=1)


@kernel
def _sum_pieces(
    tasks: Any, scratch: Any, arrays: Any, parameters: Any, partial: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    routine, lanes, length = shape
    inputs, pieces = arrays.shape[0], partial.shape[1]
    terms = carve(scratch, 0, partial)
    table = carve(terms, _BUFFER + _SUMS, lanes)
    slots = carve(table, inputs + 1, scratch)
    table[inputs] = address(terms, 0)
    for task in claimed(tasks):
        image, piece = task // pieces, task % pieces
        sums = splat(0.0, _SUMS)
        for start in range(
            piece * _TASK_SAMPLES, min((piece + 1) * _TASK_SAMPLES, length), _BUFFER
        ):
            count = min(_BUFFER, length - start)
            for index in range(inputs):
                size = arrays[index, 1]
                table[index] = arrays[index, 0] + (image * arrays[index, 2] + start) * size
                if count < lanes:
                    slot = address(slots, index * _SLOT_BYTES)
                    for lane in range(lanes):
                        copy_bytes(slot + lane * size, table[index] + lane % count * size, size)
                    table[index] = slot
            call_routine(routine, (address(table, 0), max(count, lanes), address(parameters, 0), 0))
            store(terms, count, splat(0.0, _SUMS))
            for index in range(0, count, _SUMS):
                sums += load(terms, index, _SUMS)
        store(terms, 0, sums)
        total = 0.0
        for index in range(_SUMS):
            total += terms[index]
        partial[image, piece] = total
