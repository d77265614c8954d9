"""Window programs on the GPU."""

import functools
from collections.abc import Sequence

import numpy as np

from gpufilt.backends.cuda import emitter
from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, compute_capability, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.lang.graph import pack_parameters
from gpufilt.lang.window import TracedWindow, WindowProgram, trace_window

# As in windows.cu.
_TILE_WIDTH = 128
_THREADS = 256

_TILE_ROWS = 32
_GROUP_ROWS = 4
_MOST_GROUP_NODES = 1000


def run_window(
    images: Array,
    out: Array,
    program: WindowProgram,
    border: Border,
    parameters: Sequence[float] = (),
    top: int = 0,
) -> None:
    count, rows, columns, channels = out.shape
    kernel, traced, block_rows = _plan(
        program, images.dtype, out.dtype, channels, compute_capability(images)
    )
    kernel.launch(
        -(-rows // block_rows) * -(-columns * channels // _TILE_WIDTH),
        count,
        _THREADS,
        images,
        out,
        planes(images, border, out, top),
        staged_value(border.cval, images.dtype, traced.staged),
        pack_parameters(traced.graph.parameter_layout(), parameters),
    )


@functools.lru_cache(maxsize=512)
def _plan(
    program: WindowProgram, source: DType, result: DType, channels: int, capability: int
) -> tuple[Kernel, TracedWindow, int]:
    traced = trace_window(program, source, result, _GROUP_ROWS, _MOST_GROUP_NODES)
    pair = _pair_type(traced, capability)
    tile_rows = _tile_rows(traced, channels, 4 if pair else traced.staged.itemsize)
    constants = traced.margins._asdict() | {
        "rows": traced.rows,
        "tile_rows": tile_rows,
        "channels": channels,
        "marks_nan": traced.nan_graph is not None,
    }
    functions = [emitter.function("run", traced.graph, cell=pair)]
    if traced.nan_graph is not None:
        functions.append(emitter.function("find_nan", traced.nan_graph))
    generated = emitter.program_struct(traced.graph, constants, *functions)
    if pair == "HalfPair":
        generated = f'#include "half_pairs.cuh"\n{generated}'
    staged = c_type(traced.staged)
    name = f"run_window<Program, {c_type(source)}, {staged}, {pair or staged}, {c_type(result)}>"
    return Kernel("windows.cu", name, generated), traced, tile_rows * (2 if pair else 1)


def _pair_type(traced: TracedWindow, capability: int) -> str | None:
    """The type that runs a pure network on two pixels at once, where the GPU has it natively."""
    if traced.graph.count("tap", "min", "max") < len(traced.graph.nodes):
        return None
    if capability >= 90 and traced.staged in (np.uint8, np.uint16):
        return "ShortPair"
    return "HalfPair" if capability >= 80 and traced.staged == np.uint8 else None


def _tile_rows(traced: TracedWindow, channels: int, cell_bytes: int) -> int:
    """The tallest tile, in whole groups of outputs, that fits in shared memory."""
    above, below, left, right = traced.margins
    pitch = _TILE_WIDTH + sum(-(-side * channels // 4) * 4 for side in (left, right))
    groups = min(SHARED_BYTES // (pitch * cell_bytes) - above - below, _TILE_ROWS) // traced.rows
    if groups < 1:
        raise ValueError(
            f"a window that reaches {traced.margins} is too large for a window program"
        )
    # An even number keeps both rows of threads busy.
    return traced.rows * max(groups - groups % 2, 1)
