"""Pixel programs on the GPU."""

import functools
from collections.abc import Sequence

import numpy as np

from gpufilt.backends.broadcasting import broadcast_runs
from gpufilt.backends.cuda import emitter
from gpufilt.backends.cuda.launching import Kernel
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import pack_parameters
from gpufilt.lang.pixel import PixelProgram, trace_pixel

# As in pixels.cu.
_THREADS = 256
_BLOCK_SAMPLES = 4 * _THREADS


def run_pixels(
    out: Array, program: PixelProgram, inputs: Sequence[Array], parameters: Sequence[float] = ()
) -> None:
    kernel, layout = _plan(program, tuple([array.dtype for array in inputs]), out.dtype)
    (images, rows, width), runs = broadcast_runs(out, inputs)
    shape = [images * rows, rows, width, *(stride for _, *strides in runs for stride in strides)]
    kernel.launch(
        -(-width // _BLOCK_SAMPLES),
        images * rows,
        _THREADS,
        out,
        np.array([(shape,)], [("values", "i8", (len(shape),))]),
        pack_parameters(layout, parameters),
        *(array for array, _, _ in runs),
    )


def pixel_source(
    program: PixelProgram, sources: tuple[DType, ...], result: DType
) -> tuple[str, DType]:
    """The ``struct Program`` of a pixel program, and the layout of its parameters."""
    graph = trace_pixel(program, sources, result)
    inputs = ", ".join(f"{c_type(dtype)} input{index}" for index, dtype in enumerate(sources))
    generated = emitter.program_struct(graph, {}, emitter.function("run", graph, inputs))
    return generated, graph.parameter_layout()


@functools.lru_cache(maxsize=512)
def _plan(program: PixelProgram, sources: tuple[DType, ...], result: DType) -> tuple[Kernel, DType]:
    generated, layout = pixel_source(program, sources, result)
    name = f"run_pixels<Program, {', '.join(map(c_type, (result, *sources)))}>"
    return Kernel("pixels.cu", name, generated), layout
