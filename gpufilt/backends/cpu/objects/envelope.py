"""The lower envelope of parabolas on the CPU (Felzenszwalb and Huttenlocher, 2012)."""

import math
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit import (
    allocate,
    apply,
    cast,
    copy,
    floor,
    inline,
    kernel,
    lane_numbers,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from gpufilt.backends.cpu.threads import claimed, run_tasks, thread_count
from gpufilt.core.arrays import Array

_BUNDLE = 16  # lines that are taken together, so that they share their cache lines
_TASK_SAMPLES = 1 << 15
_LONGEST_COUNTED = 1 << 24  # float32 counts no further


def lower_envelope(
    heights: Array, out: Array, curvature: float, root: float | None = None, apexes: Array = None
) -> None:
    outer, length, inner = out.shape
    lanes = lanes_of(out.dtype)
    is_plain = heights.dtype == np.uint8 and root is None and apexes is None
    if is_plain and inner >= lanes and length < _LONGEST_COUNTED:
        strips = max(min(-(-thread_count(out.size) // outer), inner // lanes), 1)
        shape = length, inner, strips
        run_tasks(_scan_strips, outer * strips, out.size, heights, out, shape, curvature)
        return
    bundles, group = -(-inner // _BUNDLE), max(_TASK_SAMPLES // (length * min(inner, _BUNDLE)), 1)
    run_tasks(
        _envelop_bundles,
        -(-outer * bundles // group),
        20 * out.size,
        (heights, out, apexes),
        (length, inner, bundles, outer * bundles, group),
        curvature,
        root,
    )


@kernel
def _scan_strips(tasks: Any, marks: Any, out: Any, shape: Any, curvature: Any) -> None:
    """Between zeros and infinities, the envelope is a count down the lines and one back up."""
    (length, inner, strips), lanes = shape, lanes_of(out)
    counts = allocate(inner // strips + 2 * lanes, out)
    for task in claimed(tasks):
        start, stop = (task % strips * inner // strips, (task % strips + 1) * inner // strips)
        first, width = task // strips * length * inner + start, stop - start
        for is_back in (False, True):
            for at in range(0, width, lanes):
                store(counts, at, splat(cast(math.inf, out), lanes))
            for step in range(length):
                line = first + (length - 1 - step if is_back else step) * inner
                # The last vector overlaps its neighbour, whose result it must not take as input.
                last = load(out, line + width - lanes, lanes)
                for at in range(0, width, lanes):
                    place, count = line + min(at, width - lanes), load(counts, at, lanes) + 1
                    if is_back:
                        count = minimum(
                            count, load(out, place, lanes) if at < width - lanes else last
                        )
                        store(out, place, count * count * curvature)
                    else:
                        count = where(load(marks, place, lanes) == 0, 0, count)
                        store(out, place, count)
                    store(counts, at, count)


@inline
def _hull(line: Any, length: Any, curvature: Any, stack: Any) -> Any:
    """Put the parabolas that are lowest somewhere on the stack, and return how many they are."""
    places, heights, rises, gaps = stack
    count, place, height, rise, gap = 0, 0.0, 0.0, 0.0, 0.0
    for at in range(length):
        new, own = cast(at, np.float64), cast(line[at], np.float64)
        if own == math.inf:
            continue
        # It gets below the one on top at `ahead / apart`, but for a factor that all share.
        apart = new - place
        ahead = own - height + curvature * apart * (new + place)
        while count > 1 and ahead * gap <= rise * apart:
            count -= 1
            place, height, rise, gap = [column[count - 1] for column in stack]
            apart = new - place
            ahead = own - height + curvature * apart * (new + place)
        place, height, rise, gap = new, own, ahead, apart
        places[count], heights[count], rises[count], gaps[count] = place, height, rise, gap
        count += 1
    return count


@inline
def _evaluate(count: Any, length: Any, curvature: Any, stack: Any, line: Any, apexes: Any) -> None:
    """Each parabola is drawn from where it takes over, and the next draws over the excess."""
    (places, heights, rises, gaps), lanes = stack, lanes_of(np.float64)
    for at in range(0, count, lanes):
        crossing = load(rises, at, lanes) / (load(gaps, at, lanes) * (2 * curvature))
        store(rises, at, minimum(maximum(floor(crossing) + 1, 0), length))
    if count == 0:
        count, places[0], heights[0] = 1, 0, math.inf
    rises[0], rises[count] = 0, length
    for index in range(count):
        at, stop = int(rises[index]), int(rises[index + 1])
        offsets = lane_numbers(np.float64, lanes) + (rises[index] - places[index])
        while True:
            store(line, at, cast(offsets * offsets * curvature + heights[index], line))
            if apexes is not None:
                store(apexes, at, splat(cast(places[index], apexes), lanes))
            at, offsets = at + lanes, offsets + lanes
            if at >= stop:
                break


@kernel
def _envelop_bundles(tasks: Any, arrays: Any, shape: Any, curvature: Any, root: Any) -> None:
    (heights, out, apexes), (length, inner, bundles, units, group) = arrays, shape
    lanes = lanes_of(out)
    stride = (length + 2 * lanes - 1) // lanes * lanes | lanes  # odd, to spread over the cache
    lines = allocate(stride * min(inner, _BUNDLE), out)
    found = None if apexes is None else allocate(stride * min(inner, _BUNDLE), apexes)
    stack = [allocate(length + 1, np.float64) for _ in "four"]
    for task in claimed(tasks):
        for unit in range(task * group, min((task + 1) * group, units)):
            first = unit // bundles * length * inner + unit % bundles * _BUNDLE
            width = min(inner - unit % bundles * _BUNDLE, _BUNDLE)
            _transpose(lines, (1, stride), heights + first, (inner, 1), length, width)
            for index in range(width):
                line = lines + index * stride
                count = _hull(line, length, curvature, stack)
                own = None if found is None else found + index * stride
                _evaluate(count, length, curvature, stack, line, own)
                if root is not None:
                    for at in range(0, length, lanes):
                        store(line, at, apply("sqrt", load(line, at, lanes)) * root)
            _transpose(out + first, (inner, 1), lines, (1, stride), length, width)
            if found is not None:
                _transpose(apexes + first, (inner, 1), found, (1, stride), length, width)


@inline
def _transpose(target: Any, to: Any, source: Any, of: Any, length: Any, width: Any) -> None:
    """Copy a bundle between two pairs of strides. Marks become heights."""
    if source.dtype == target.dtype and to[0] == 1 and of[0] == 1:
        copy(target, source, length)
        return
    for at in range(length):
        for index in range(width):
            value = source[at * of[0] + index * of[1]]
            if source.dtype != target.dtype:
                value = where(value == 0, cast(0, target), math.inf)
            target[at * to[0] + index * to[1]] = value
