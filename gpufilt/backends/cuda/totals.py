"""Sums of pixel programs on the GPU."""

import functools
from collections.abc import Sequence

import numpy as np

from gpufilt.backends.cuda.launching import Kernel
from gpufilt.backends.cuda.pixels import pixel_source
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, empty
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.lang.graph import pack_parameters
from gpufilt.lang.pixel import PixelProgram

# As in totals.cu.
_THREADS = 128
_BLOCK_SAMPLES = 32 * _THREADS


def sum_pixels(
    images: Array,
    program: PixelProgram,
    others: Sequence[Array] = (),
    parameters: Sequence[float] = (),
    terms: DType = FLOAT64,
) -> Array:
    inputs = (images, *others)
    kernel, layout = _plan(program, tuple([array.dtype for array in inputs]), terms)
    length = images.size // len(images)
    partial = empty(images, (len(images), -(-length // _BLOCK_SAMPLES)), FLOAT64)
    shape = [len(images), length, *(length * (len(array) > 1) for array in inputs)]
    kernel.launch(
        partial.shape[1],
        len(images),
        _THREADS,
        partial,
        np.array([(shape,)], [("values", "i8", (len(shape),))]),
        pack_parameters(layout, parameters),
        *inputs,
    )
    return partial.sum(axis=1)


@functools.lru_cache(maxsize=512)
def _plan(program: PixelProgram, sources: tuple[DType, ...], terms: DType) -> tuple[Kernel, DType]:
    generated, layout = pixel_source(program, sources, terms)
    sums = "f64" if terms == FLOAT64 else f"u{16 * terms.itemsize}"
    name = f"sum_pixels<Program, {sums}, {', '.join(map(c_type, sources))}>"
    return Kernel("totals.cu", name, generated), layout
