"""8x8 DCT blocks on the GPU."""

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, integers
from gpufilt.backends.cuda.launching import planes as describe
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array

# As in dct_shrink.cu and dct_measure.cu.
_SHRINK_THREADS = 256
_STRIP_COLUMNS = 25
_STRIP_ROWS = 130
_MEASURE_THREADS = 64


def shrink_blocks(
    planes: Array, guide: Array | None, deviations: Array, out: Array, factor: float
) -> None:
    count, rows, columns = planes.shape
    name = f"shrink_blocks<{c_type(planes.dtype)}, {'false' if guide is None else 'true'}>"
    Kernel("dct_shrink.cu", name).launch(
        -(-rows // _STRIP_ROWS) * -(-columns // _STRIP_COLUMNS),
        count,
        _SHRINK_THREADS,
        planes,
        planes if guide is None else guide,
        deviations,
        out,
        describe(planes[..., None]),
        np.int32(deviations.size > count),
        planes.dtype.type(factor),
    )


def measure_blocks(images: Array, out: Array, step: int) -> None:
    _, count, channels, down, across = out.shape
    Kernel("dct_measure.cu", f"measure_blocks<{c_type(images.dtype)}>").launch(
        -(-channels * down * across // _MEASURE_THREADS),
        count,
        _MEASURE_THREADS,
        images,
        out,
        describe(images),
        integers(down, across, step),
    )
