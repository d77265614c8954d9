"""Reordering images and weighting their cosine transform, on the CPU."""

from typing import Any

from gpufilt.backends.cpu.frequency.fourier import in_vectors, load_complex, times
from gpufilt.backends.cpu.jit import (
    any_lane,
    interleave,
    kernel,
    lanes_of,
    load,
    prefetch,
    saturate,
    shuffle,
    store,
    unrolled,
    vector,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.backends.primitives.frequency import Samples
from gpufilt.core.arrays import Array

_TASK_SAMPLES = 1 << 14
_LANES = 16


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
        (source, taken.start, taken.strides),
        (out, put.start, put.strides),
        (*indices, out.dtype.type(fill)),
        (*put.shape, group),
    )


@kernel
def _gather_rows(tasks: Any, taken: Any, put: Any, indices: Any, shape: Any) -> None:
    (rows, columns, fill), (count, height, width, channels, group) = indices, shape

    def row_start(samples: Any, image: Any, row: Any, channel: Any) -> Any:
        memory, start, strides = samples
        return memory + (start + image * strides[0] + row * strides[1] + channel * strides[3])

    for task in claimed(tasks):
        for line in range(task * group, min((task + 1) * group, count * height)):
            image, place = divmod(line, height)
            row = rows[place]
            for channel in range(channels):
                samples, target = (
                    row_start(taken, image, row, channel),
                    row_start(put, image, place, channel),
                )
                done, following = (
                    0,
                    row_start(taken, image, rows[min(place + 1, height - 1)], channel),
                )
                # In vectors, for as long as no fill is wanted.
                while row >= 0 and put[2][2] == 1 and done + _LANES <= width:
                    if any_lane(load(columns, done, _LANES) < 0):
                        break
                    prefetch(following + done * taken[2][2], level=2)
                    picks = [samples[columns[done + x] * taken[2][2]] for x in unrolled(_LANES)]
                    store(target, done, saturate(vector(picks, samples), fill))
                    done += _LANES
                for column in range(done, width):
                    index = columns[column]
                    value = (
                        saturate(samples[index * taken[2][2]], fill) if row | index >= 0 else fill
                    )
                    target[column * put[2][2]] = value


def multiply_cosines(spectrum: Array, gains: Array, down: Array, across: Array) -> None:
    count, rows, width = spectrum.shape
    group = max(_TASK_SAMPLES // (4 * width), 1)
    tasks, arrays = (
        -(-count * (rows // 2 + 1) // group),
        (spectrum.real, gains, down.real, across.real),
    )
    shape = count, rows, width, gains.shape[1] - 1, group
    run_tasks(_multiply_row_pairs, tasks, 12 * spectrum.size, arrays, shape)


@kernel
def _multiply_row_pairs(tasks: Any, arrays: Any, shape: Any) -> None:
    """As in cosines.cu."""
    (spectrum, gains, down, across), (count, rows, width, columns, group) = arrays, shape
    pairs = rows // 2 + 1
    for task in claimed(tasks):
        for unit in range(task * group, min((task + 1) * group, count * pairs)):
            plane, row = divmod(unit, pairs)
            both = row, rows - row
            lines = [spectrum + 2 * (plane * rows + index % rows) * width for index in both]
            near, far = (gains + index * (columns + 1) for index in both)
            row_turns = [(down[2 * index], down[2 * index + 1]) for index in both]

            def multiply(at: Any, lanes: int) -> None:
                turns = [times(turn, load_complex(across, at, lanes)) for turn in row_turns]
                (a, b), (c, d) = (
                    times(load_complex(line, at, lanes), turn)
                    for line, turn in zip(lines, turns, strict=True)
                )
                near_near, far_near = (0.5 * load(x, at, lanes) for x in (near, far))
                near_far, far_far = (
                    0.5 * shuffle(load(x, columns + 1 - at - lanes, lanes), range(lanes)[::-1])
                    for x in (near, far)
                )
                near_near, far_far = near_near * (a - d), far_far * (a + d)
                far_near, near_far = far_near * (c - b), near_far * (c + b)
                upper = near_near + far_far, near_far - far_near
                lower = far_near + near_far, far_far - near_near
                # Where the two rows are one, the upper is right.
                for line, value, (x, y) in zip(
                    lines[::-1], (lower, upper), turns[::-1], strict=True
                ):
                    store(line, 2 * at, interleave(times(value, (x, -y))))

            in_vectors(width, lanes_of(gains), multiply)
