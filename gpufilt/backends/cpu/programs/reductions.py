"""Reductions on the CPU. Pieces have a fixed size, so no total depends on the number of threads."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufilt.backends.common.totals import combined, identity
from gpufilt.backends.cpu.jit import (
    VECTOR_BYTES,
    allocate,
    apply,
    cast,
    constant,
    kernel,
    lane_numbers,
    load,
    store,
    vector,
    where,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of, parameter_words
from gpufilt.backends.cpu.programs.pixels import padded
from gpufilt.backends.cpu.threads import claimed, run_tasks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_totals

_PIECE = 3 << 14  # whole vectors of whole pixels; and too few for a lane's integers to overflow


@dataclass(frozen=True, eq=False)
class _Plan:
    graph: Graph
    ops: tuple[str, ...]
    channels: int
    lanes: int
    """A multiple of the channels, so that each lane keeps its own."""
    cycles: float


def reduce_pixels(
    inputs: Sequence[Array], program: PixelProgram, parameters: Sequence[Any] = ()
) -> Array:
    count, channels = len(inputs[0]), inputs[0].shape[-1]
    plan = _plan(program, tuple([array.dtype for array in inputs]), channels)
    length = inputs[0].size // count
    partials = np.empty((count, -(-length // _PIECE), channels, len(plan.ops)))
    run_tasks(
        _reduce_pieces,
        count * partials.shape[1],
        inputs[0].size * plan.cycles,
        [(array, length * (len(array) > 1)) for array in inputs],
        partials,
        parameter_words(plan.graph, parameters),
        (length, partials.shape[1]),
        plan=plan,
    )
    return combined(partials, plan.ops)


@functools.lru_cache(maxsize=256)
def _plan(program: PixelProgram, sources: tuple[DType, ...], channels: int) -> _Plan:
    graph, ops = trace_totals(program, sources)
    widest = max(np.dtype(kind).itemsize for kind in graph.output_types)
    lanes = VECTOR_BYTES // min(widest, 2 if len(ops) == 1 else 4) * (3 if channels == 3 else 1)
    cycles = (len(graph.nodes) + 2 * len(sources)) * widest / VECTOR_BYTES / 2
    return _Plan(graph, ops, channels, lanes, cycles)


def _terms(plan: _Plan, parameters: Any, inputs: Any, image: Any, at: Any) -> list[Any]:
    channels = vector([index % plan.channels for index in range(plan.lanes)], np.uint32)
    place = {"image": cast(image, np.uint32), "channel": channels}

    def read(node: Any) -> Any:
        is_input = node.op == "input"
        return load(inputs[node.detail], at, plan.lanes) if is_input else place[node.detail]

    return outputs_of(plan.graph, parameters, read, plan.lanes)


def _joined(plan: _Plan, terms: Any, totals: Any) -> list[Any]:
    return [apply(*parts) for parts in zip(plan.ops, terms, totals, strict=True)]


@kernel
def _reduce_pieces(
    tasks: Any, arrays: Any, partials: Any, parameters: Any, shape: Any, *, plan: _Plan
) -> None:
    (length, pieces), lanes, channels = shape, plan.lanes, plan.channels
    spares, found = [allocate(lanes, x) for x, _ in arrays], allocate(lanes, np.float64)
    neutral = [
        constant(identity(op, np.dtype(kind)), np.dtype(kind), lanes)
        for op, kind in zip(plan.ops, plan.graph.output_types, strict=True)
    ]
    for task in claimed(tasks):
        image, start = task // pieces, task % pieces * _PIECE
        inputs = [samples + (image * step + start) for samples, step in arrays]
        rest = min(_PIECE, length - start) % lanes
        whole, totals = min(_PIECE, length - start) - rest, neutral
        for at in range(0, whole, lanes):
            totals = _joined(plan, _terms(plan, parameters, inputs, image, at), totals)
        if rest:
            last = [padded(x + whole, rest, y, lanes) for x, y in zip(inputs, spares, strict=True)]
            more = _joined(plan, _terms(plan, parameters, last, image, 0), totals)
            exists = lane_numbers(np.int32, lanes) < rest
            totals = [where(exists, *pair) for pair in zip(more, totals, strict=True)]
        for number, (op, total) in enumerate(zip(plan.ops, totals, strict=True)):
            store(found, 0, cast(total, found))
            for at in range(lanes - 1, channels - 1, -1):
                found[at - channels] = apply(op, found[at], found[at - channels])
            for channel in range(channels):
                partials[(task * channels + channel) * len(totals) + number] = found[channel]
