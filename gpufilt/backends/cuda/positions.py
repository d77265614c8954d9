"""Pixel programs that know their position, on the GPU."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, planes
from gpufilt.backends.cuda.pixels import pixel_source
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.positions import POSITION_TYPES
from gpufilt.core.arrays import Array, upload
from gpufilt.core.dtypes import DType
from gpufilt.lang.graph import pack_parameters
from gpufilt.lang.pixel import PixelProgram

# As in positions.cu.
_THREADS = 256
_TILE_ROWS, _TILE_SAMPLES = 16, 64


def run_positioned(
    images: Array,
    out: Array,
    program: PixelProgram,
    corners: np.ndarray[Any, Any],
    parameters: Sequence[float] = (),
) -> None:
    kernel, layout = _plan(program, images.dtype, out.dtype)
    count, rows, columns, channels = images.shape
    kernel.launch(
        -(-rows // _TILE_ROWS) * -(-columns * channels // _TILE_SAMPLES),
        count,
        _THREADS,
        images,
        out,
        upload(images, corners),
        planes(images),
        pack_parameters(layout, parameters),
    )


@functools.lru_cache(maxsize=512)
def _plan(program: PixelProgram, source: DType, result: DType) -> tuple[Kernel, DType]:
    generated, layout = pixel_source(program, (source, *POSITION_TYPES), result)
    name = f"run_positioned<Program, {c_type(source)}, {c_type(result)}>"
    return Kernel("positions.cu", name, generated), layout
