"""Reordering images and weighting their cosine transform, on the CPU."""

from typing import Any

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.memory import pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import saturate
from gpufilt.backends.primitives.cosines import Samples
from gpufilt.core.arrays import Array

_TASK_SAMPLES = 1 << 14


def gather(
    source: Array,
    taken: Samples,
    out: Array,
    put: Samples,
    indices: tuple[Array, ...],
    fill: float = 0,
) -> None:
    count, height, width, channels = put.shape
    group = max(_TASK_SAMPLES // (width * channels), 1)
    run_tasks(
        _gather_rows,
        -(-count * height // group),
        2 * count * height * width * channels,
        0,
        read_only(source),
        (taken.start, *taken.strides),
        out,
        (put.start, *put.strides),
        *indices,
        out.dtype.type(fill),
        (count, channels, group),
    )


def multiply_cosines(spectrum: Array, gains: Array, down: Array, across: Array) -> None:
    count, rows, width = spectrum.shape
    group = max(_TASK_SAMPLES // (4 * width), 1)
    tasks = -(-count * (rows // 2 + 1) // group)
    run_tasks(
        _multiply_row_pairs, tasks, 12 * spectrum.size, 0, spectrum, gains, down, across, group
    )


@kernel
def _gather_rows(
    tasks: Any,
    scratch: Any,
    source: Any,
    taken: tuple[int, ...],
    out: Any,
    put: tuple[int, ...],
    rows: Any,
    columns: Any,
    fill: Any,
    shape: tuple[int, ...],
) -> None:
    """``taken`` and ``put`` are a start and four strides."""
    no_unrolling()
    count, channels, group = shape
    height, indices = rows.size, pointer(columns, 0)
    for task in claimed(tasks):
        for line in range(task * group, min((task + 1) * group, count * height)):
            image, place = line // height, line % height
            row = rows[place]
            for channel in range(channels):
                start = taken[0] + image * taken[1] + row * taken[2] + channel * taken[4]
                samples = pointer(source, start)
                target = pointer(out, put[0] + image * put[1] + place * put[2] + channel * put[4])
                for column in range(columns.size):
                    index, value = indices[column], fill
                    if row | index >= 0:
                        value = saturate(samples[index * taken[3]], fill)
                    target[column * put[3]] = value


@kernel
def _multiply_row_pairs(
    tasks: Any, scratch: Any, spectrum: Any, gains: Any, down: Any, across: Any, group: int
) -> None:
    """As in cosines.cu."""
    count, rows, width = spectrum.shape
    pairs, columns, half = rows // 2 + 1, gains.shape[1] - 1, saturate(0.5, gains)
    turns = pointer(across, 0)
    for task in claimed(tasks):
        for unit in range(task * group, min((task + 1) * group, count * pairs)):
            plane, row = unit // pairs, unit % pairs
            upper = pointer(spectrum, (plane * rows + row) * width)
            lower = pointer(spectrum, (plane * rows + (rows - row) % rows) * width)
            near = pointer(gains, row * (columns + 1))
            far = pointer(gains, (rows - row) * (columns + 1))
            upper_turn, lower_turn = down[row], down[rows - row]
            for column in range(width):
                first_turn, second_turn = upper_turn * turns[column], lower_turn * turns[column]
                first, second = upper[column] * first_turn, lower[column] * second_turn
                near_near = half * near[column] * (first.real - second.imag)
                far_far = half * far[columns - column] * (first.real + second.imag)
                far_near = half * far[column] * (second.real - first.imag)
                near_far = half * near[columns - column] * (second.real + first.imag)
                first = complex(near_near + far_far, near_far - far_near)
                second = complex(far_near + near_far, far_far - near_near)
                lower[column] = second * second_turn.conjugate()
                upper[column] = first * first_turn.conjugate()
