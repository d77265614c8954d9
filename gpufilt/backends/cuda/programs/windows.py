"""Window programs on the GPU: by ``walk``, else from a shared tile, else by ``taps``."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, compute_capability, planes
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.programs.taps import run_taps
from gpufilt.backends.cuda.programs.walk import walk
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Reach
from gpufilt.lang.window import TracedWindow, WindowProgram, trace_window

# As in windows.cu.
_TILE_WIDTH = 128
_THREADS = 256

_TILE_ROWS = 32
_GROUP_ROWS = 4
_MOST_GROUP_NODES = 1000


class _Plan(NamedTuple):
    name: str
    """The kernel's, with a field for the epilogue's type."""
    source: str
    traced: TracedWindow
    block_rows: int


def run_window(
    inputs: Sequence[Array],
    outs: Sequence[Array],
    program: WindowProgram,
    border: Border,
    parameters: Sequence[Any] = (),
    region: Region = WHOLE,
    reach: Reach | None = None,
) -> None:
    images, out, plan = inputs[0], outs[0], None
    is_plain = len(inputs) == len(outs) == 1 and reach is None
    if is_plain and walk(images, out, program, border, parameters, region):
        return
    if is_plain and images.ndim == 4 and not program.joint:
        plan = _plan(program, images.dtype, out.dtype, out.shape[-1], compute_capability(images))
    if plan is None:
        run_taps(inputs, outs, program, border, parameters, region)
        return
    (count, rows, columns, channels), epilogue = out.shape, epilogue_of(out)
    Kernel("windows.cu", plan.name.format(epilogue.name), plan.source + epilogue.source).launch(
        -(-rows // plan.block_rows) * -(-columns * channels // _TILE_WIDTH),
        count,
        _THREADS,
        images,
        epilogue.out,
        epilogue.argument,
        planes(images, border, out, region),
        staged_value(border.cval, images.dtype, plan.traced.staged[0]),
        emitter.pack(plan.traced.graph.parameters, parameters),
    )


@functools.lru_cache(maxsize=512)
def _plan(
    program: WindowProgram, source: DType, result: DType, channels: int, capability: int
) -> _Plan | None:
    """None if no tile fits in shared memory."""
    traced = trace_window(program, [source], [result], _GROUP_ROWS, _MOST_GROUP_NODES)
    (reach,), staged = traced.reaches, c_type(traced.staged[0])
    is_network = traced.graph.count("tap", "min", "max") == len(traced.graph.nodes)
    pair = emitter.pair_type(traced.staged[0], capability) if is_network else None
    if reach is None:
        return None
    tile_rows = _tile_rows(reach, traced.rows, channels, 4 if pair else traced.staged[0].itemsize)
    if not tile_rows:
        return None
    constants = dict(
        zip(("above", "left", "below", "right"), reach.before + reach.after, strict=True)
    )
    constants |= {"rows": traced.rows, "tile_rows": tile_rows, "channels": channels}
    constants["marks_nan"] = traced.nan_graph is not None
    functions = [emitter.function("run", traced.graph, pair=pair)]
    if traced.nan_graph is not None:
        functions.append(emitter.function("find_nan", traced.nan_graph))
    generated = emitter.program_struct(traced.graph.parameters, constants, *functions)
    name = (
        f"run_window<Program, {c_type(source)}, {staged}, {pair or staged}, {c_type(result)}, {{}}>"
    )
    return _Plan(
        name, emitter.pair_header(pair) + generated, traced, tile_rows * (2 if pair else 1)
    )


def _tile_rows(reach: Reach, rows: int, channels: int, cell_bytes: int) -> int:
    """The tallest tile, in whole groups of ``rows`` outputs, that fits in shared memory."""
    (above, left), (below, right) = reach
    pitch = _TILE_WIDTH + sum(-(-side * channels // 4) * 4 for side in (left, right))
    groups = min(SHARED_BYTES // (pitch * cell_bytes) - above - below, _TILE_ROWS) // rows
    # An even number keeps both rows of threads busy.
    return rows * max(groups - groups % 2, 1) if groups > 0 else 0
