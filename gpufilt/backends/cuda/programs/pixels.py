"""Pixel programs on the GPU."""

import functools
from collections.abc import Sequence
from typing import Any

from gpufilt.backends.common.broadcasting import broadcast_runs
from gpufilt.backends.cuda.launching import Kernel, longs
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import Graph
from gpufilt.lang.pixel import PixelProgram, trace_pixel

_THREADS = 256  # as in pixels.cu


def run_pixels(
    inputs: Sequence[Array], out: Array, program: PixelProgram, parameters: Sequence[Any] = ()
) -> None:
    sources, epilogue = tuple([array.dtype for array in inputs]), epilogue_of(out)
    graph, source, samples = _plan(program, sources, out.dtype, out.shape[-1])
    (images, rows, width), runs = broadcast_runs(epilogue.out, inputs, samples == 1)
    types = c_type(out.dtype), epilogue.name, *map(c_type, sources)
    name = f"run_pixels<Program, {', '.join(types)}>"
    Kernel("pixels.cu", name, source + epilogue.source).launch(
        -(-width // (samples * _THREADS)),
        images * rows,
        _THREADS,
        epilogue.out,
        epilogue.argument,
        longs(images * rows, rows, width, *(step for _, *steps in runs for step in steps)),
        emitter.pack(graph.parameters, parameters),
        *(array for array, _, _ in runs),
    )


def pixel_function(graph: Graph, sources: Sequence[DType]) -> str:
    inputs = [f"{c_type(dtype)} input{index}" for index, dtype in enumerate(sources)]
    return emitter.function("run", graph, ", ".join([*inputs, "Position position"]))


@functools.lru_cache(maxsize=512)
def _plan(
    program: PixelProgram, sources: tuple[DType, ...], result: DType, channels: int
) -> tuple[Graph, str, int]:
    """The graph, its source, and the samples of a thread: one where positions count."""
    graph = trace_pixel(program, sources, result)
    # Those are random generators, long enough to hide a load; more would only cost registers.
    samples, channels = (1, channels) if graph.count("position") else (4, 1)
    constants = {"samples_per_thread": samples, "channels": channels}
    return (
        graph,
        emitter.program_struct(graph.parameters, constants, pixel_function(graph, sources)),
        samples,
    )
