"""8x8 DCT blocks on the CPU: the drivers, which serve every dtype and stage for the routines."""

import functools
from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.dct_routines import (
    PITCH,
    STAGED_ROWS,
    TILE_COLUMNS,
    TILE_ROWS,
    WORK_VECTORS,
    write_measuring,
    write_shrinking,
)
from gpufilt.backends.cpu.emitter import compile_routine
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes
from gpufilt.backends.cpu.pool import run_tasks
from gpufilt.backends.cpu.staging import map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.primitives.dct_blocks import MEASURES
from gpufilt.core.arrays import Array
from gpufilt.core.borders import REFLECT
from gpufilt.core.dtypes import FLOAT64, DType

_MEASURED_AT_ONCE = VECTOR_BYTES // FLOAT64.itemsize


def shrink_blocks(
    planes: Array, guide: Array | None, deviations: Array, out: Array, factor: float
) -> None:
    count, rows, columns = planes.shape
    down, across = -(-rows // TILE_ROWS), -(-columns // TILE_COLUMNS)
    mapped, typed_factor = deviations.size > count, np.array([factor], planes.dtype)
    shrink = _shrinking(planes.dtype, guide is not None, mapped)
    stage = stage_routine(planes.dtype, planes.dtype)
    arrays = planes, guide, deviations if mapped else None, out, deviations, typed_factor
    run_tasks(
        _shrink_tiles,
        count * down * across,
        planes.size * 60,
        5 * STAGED_ROWS * PITCH * planes.itemsize + WORK_VECTORS * VECTOR_BYTES + 1024,
        tuple([0 if array is None else array.ctypes.data for array in arrays]),
        (shrink.address, stage.address, planes.itemsize, rows, columns, down, across),
    )


def measure_blocks(images: Array, out: Array, step: int) -> None:
    count, rows, columns, channels = images.shape
    down, across = out.shape[3:]
    routines = _measuring().address, stage_routine(images.dtype, FLOAT64).address
    pitch = ((_MEASURED_AT_ONCE - 1) * step + 8) * channels
    run_tasks(
        _measure_rows,
        count * down,
        out.size * 40,
        8 * pitch * FLOAT64.itemsize + 64 * VECTOR_BYTES,
        out.reshape(-1),
        (*routines, images.ctypes.data, images.itemsize, rows, columns, channels),
        (down, across, step, pitch, out.size // MEASURES),
    )


@functools.cache
def _shrinking(dtype: DType, guided: bool, mapped: bool) -> Any:
    return compile_routine(write_shrinking, VECTOR_BYTES // dtype.itemsize, dtype, guided, mapped)


@functools.cache
def _measuring() -> Any:
    return compile_routine(write_measuring, _MEASURED_AT_ONCE)


@kernel
def _shrink_tiles(
    tasks: Any, scratch: Any, arrays: tuple[int, ...], shape: tuple[int, ...]
) -> None:
    no_unrolling()
    shrink, stage, size, rows, columns, down, across = shape
    table = carve(scratch, 0, size)
    halo = carve(table, 8, size)
    tiles, pitch = address(carve(halo, 2 * (7 + 22), scratch), 0), PITCH * size
    for index in range(6):
        table[index] = tiles + index * STAGED_ROWS * pitch
    table[7] = arrays[5]
    tile_rows = -(-rows // down)
    for task in claimed(tasks):
        plane = task // (down * across)
        top, left = task // across % down * tile_rows, task % across * TILE_COLUMNS
        height, width = min(tile_rows, rows - top), min(TILE_COLUMNS, columns - left)
        # Up to the end of the last vector, lest leftover denormals slow its spare lanes.
        stop = left + (width + 22) // 16 * 16
        outside = map_halo(halo, left - 7, stop, columns, 1, REFLECT)
        for index in range(3):
            for row in range(height + 14 if arrays[index] else 0):
                line = plane * rows + source_index(top + row - 7, rows, REFLECT)
                source, target = arrays[index] + line * columns * size, table[index] + row * pitch
                stretch = source, columns, left - 7, stop, address(halo, 0), outside, source, target
                call_routine(stage, stretch)
        table[6] = arrays[4] + plane * size
        call_routine(shrink, (address(table, 0), height, width, 0))
        for row in range(height):
            target = arrays[3] + ((plane * rows + top + row) * columns + left) * size
            copy_bytes(target, table[3] + row * pitch + 7 * size, width * size)


@kernel
def _measure_rows(
    tasks: Any, scratch: Any, out: Any, images: tuple[int, ...], grid: tuple[int, ...]
) -> None:
    no_unrolling()
    measure, stage, pixels, size, rows, columns, channels = images
    down, across, step, pitch, measure_size = grid
    table = carve(scratch, 0, size)
    work = carve(table, 2, out)
    staged = carve(work, 64 * _MEASURED_AT_ONCE, out)
    table[1], width = address(work, 0), columns * channels
    for task in claimed(tasks):
        image, top = task // down, task % down
        for first in range(0, across, _MEASURED_AT_ONCE):
            count = min(_MEASURED_AT_ONCE, across - first)
            start = first * step * channels
            stop = start + ((count - 1) * step + 8) * channels
            for row in range(8):
                source = pixels + (image * rows + top * step + row) * width * size
                target = address(staged, row * pitch)
                call_routine(stage, (source, width, start, stop, 0, 0, target, target))
            for channel in range(channels):
                table[0] = address(staged, channel)
                call_routine(measure, (address(table, 0), pitch, channels, step * channels))
                place = ((image * channels + channel) * down + top) * across + first
                for index in range(MEASURES):
                    target = address(out, index * measure_size + place)
                    copy_bytes(target, address(work, index * _MEASURED_AT_ONCE), 8 * count)
