"""Reductions on the GPU: a kernel for the pieces, and CuPy for their few results."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.common.totals import combined, identity
from gpufilt.backends.cuda.launching import Kernel, longs
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.pixels import pixel_function
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, empty
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_totals

# As in reductions.cu.
_THREADS = 192
_PIECE = 32 * _THREADS
_COMBINED = {"add": "{} + {}", "min": "lesser({}, {})", "max": "greater({}, {})"}


def reduce_pixels(
    inputs: Sequence[Array], program: PixelProgram, parameters: Sequence[Any] = ()
) -> Array:
    count, channels = len(inputs[0]), inputs[0].shape[-1]
    kernel, graph, ops = _plan(program, tuple([array.dtype for array in inputs]), channels)
    length = inputs[0].size // count
    partials = empty(inputs[0], (count, -(-length // _PIECE), channels, len(ops)), FLOAT64)
    kernel.launch(
        partials.shape[1],
        count,
        _THREADS,
        partials,
        longs(count, length, *(length * (len(array) > 1) for array in inputs)),
        emitter.pack(graph.parameters, parameters),
        *inputs,
    )
    return combined(partials, ops)


@functools.lru_cache(maxsize=512)
def _plan(
    program: PixelProgram, sources: tuple[DType, ...], channels: int
) -> tuple[Kernel, Graph, tuple[str, ...]]:
    graph, ops = trace_totals(program, sources)
    members = _totals_struct(ops, graph.output_types), pixel_function(graph, sources)
    source = emitter.program_struct(
        graph.parameters, {"channels": channels, "totals": len(ops)}, *members
    )
    name = f"reduce_pixels<Program, {', '.join(map(c_type, sources))}>"
    return Kernel("reductions.cu", name, source), graph, ops


def _totals_struct(ops: Sequence[str], kinds: Sequence[str]) -> str:
    """``which`` is always a constant, so only one line of each function is left."""
    fields, takes, gets, combines = [], [], [], []
    for number, (op, kind) in enumerate(zip(ops, kinds, strict=True)):
        name, held, start = f"t{number}", c_type(kind), identity(op, np.dtype(kind))
        fields.append(
            f"{held} {name} = {emitter.literal(np.dtype(kind).type(start).item(), np.dtype(kind))};"
        )
        takes.append(
            f"if (which == {number}) {name} = {_COMBINED[op].format(f'{held}(term)', name)};"
        )
        gets.append(f"which == {number} ? f64({name}) :")
        combines.append(f"which == {number} ? {_COMBINED[op].format('a', 'b')} :")
    lines = [
        "  struct Totals {",
        *fields,
        f"template <class T> __device__ void take(int which, T term) {{ {' '.join(takes)} }}",
        f"__device__ f64 get(int which) const {{ return {' '.join(gets)} 0; }}",
        "__device__ f64 combine(int which, f64 a, f64 b) const",
        f"{{ return {' '.join(combines)} 0; }}",
    ]
    return "\n    ".join(lines) + "\n  };"
