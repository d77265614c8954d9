"""Pixel programs on the CPU."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufilt.backends.common.broadcasting import broadcast_runs
from gpufilt.backends.cpu.jit import (
    VECTOR_BYTES,
    allocate,
    cast,
    copy,
    inline,
    kernel,
    lane_numbers,
    load,
    store,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of, parameter_words
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.core.threads import get_num_threads
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_pixel

_TASK_SAMPLES = 3 << 13  # whole pixels, of up to four channels
_HUGE_PAGE = 2 << 20


@dataclass(frozen=True, eq=False)
class _Plan:
    graph: Graph
    lanes: int
    cycles: float
    is_placed: bool


def run_pixels(
    inputs: Sequence[Array], out: Array, program: PixelProgram, parameters: Sequence[Any] = ()
) -> None:
    plan = _plan(program, tuple([array.dtype for array in inputs]), out.dtype)
    (images, rows, width), runs = broadcast_runs(out, inputs, plan.is_placed)
    pieces, group = -(-width // _TASK_SAMPLES), max(_TASK_SAMPLES // width, 1)
    # Threads that touch one fresh huge page together would wait for each other.
    ample = _HUGE_PAGE // (out.itemsize * min(width, _TASK_SAMPLES))
    group = max(group, min(ample, images * rows * pieces // (2 * get_num_threads())))
    run_tasks(
        _sweep_runs,
        -(-images * rows * pieces // group),
        out.size * plan.cycles,
        runs,
        out,
        parameter_words(plan.graph, parameters),
        (images * rows * pieces, rows, width, pieces, group),
        plan=plan,
        channels=out.shape[-1] if plan.is_placed else 1,
    )


@functools.lru_cache(maxsize=1024)
def _plan(program: PixelProgram, sources: tuple[DType, ...], result: DType) -> _Plan:
    graph = trace_pixel(program, sources, result)
    widest = max(np.dtype(node.type).itemsize for node in graph.nodes)
    # Random numbers are long chains of dependent steps, so two vectors go side by side.
    is_placed = graph.count("position") > 0
    lanes = VECTOR_BYTES // min(widest, 2 if is_placed else 4)
    return _Plan(
        graph, lanes, (len(graph.nodes) + 6 * len(sources)) * widest / VECTOR_BYTES, is_placed
    )


@inline
def padded(samples: Any, count: Any, spare: Any, lanes: int) -> Any:
    """Fewer samples than a vector, in ``spare``. They repeat, as garbage could divide by zero."""
    copy(spare, samples, count)
    for at in range(count, lanes):
        spare[at] = spare[at - count]
    return spare


@kernel
def _sweep_runs(
    tasks: Any, runs: Any, out: Any, parameters: Any, shape: Any, *, plan: _Plan, channels: int
) -> None:
    units, rows, width, pieces, group = shape
    lanes = plan.lanes
    spares, spare_out = [allocate(lanes, run[0]) for run in runs], allocate(lanes, out)
    for task in claimed(tasks):
        for unit in range(task * group, min((task + 1) * group, units)):
            line, start = unit // pieces, unit % pieces * _TASK_SAMPLES
            image, row = divmod(line, rows)
            stop = min(start + _TASK_SAMPLES, width)
            # The whole vectors, then the rest: vectors that overlap would be wrong in place.
            while start < stop:
                count = (stop - start) & -lanes
                inputs = [x + (image * down + row * across + start) for x, down, across in runs]
                target = out + (line * width + start)
                if count == 0:
                    inputs = [
                        padded(samples, stop - start, spare, lanes)
                        for samples, spare in zip(inputs, spares, strict=True)
                    ]
                    target = spare_out
                column, phase = divmod(start, channels)
                for at in range(0, max(count, lanes), lanes):
                    samples = lane_numbers(np.uint32, lanes) + (phase + at)
                    place = {"image": cast(image, np.uint32), "row": cast(row, np.uint32)}
                    place |= {"column": samples // channels + column, "channel": samples % channels}

                    def read(node: Any) -> Any:
                        is_input = node.op == "input"
                        return (
                            load(inputs[node.detail], at, lanes) if is_input else place[node.detail]
                        )

                    store(target, at, outputs_of(plan.graph, parameters, read, lanes)[0])
                if count == 0:
                    copy(out + (line * width + start), target, stop - start)
                start += max(count, lanes)
