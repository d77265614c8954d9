"""Nearest values on the GPU."""

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, FLOAT64
from gpufilt.core.weights import Weights

_THREADS = 128  # as in nearest.cu


def nearest_means(
    images: Array, out: Array, weights: Weights, k: int, border: Border, top: int = 0
) -> None:
    count, rows, columns, channels = out.shape
    (mask,) = weights.passes
    offsets = (np.argwhere(mask) - (weights.rows // 2, weights.columns // 2)) * (1, channels)
    # Most GPUs are slow in float64, and float32 holds the distances of small integers exactly.
    is_small = images.itemsize <= 2 and abs(border.cval) < 2**16 and border.cval % 1 == 0
    gap = FLOAT32 if is_small else FLOAT64
    Kernel("nearest.cu", f"nearest_means<{c_type(images.dtype)}, {c_type(gap)}>").launch(
        rows * -(-columns * channels // _THREADS),
        count,
        _THREADS,
        images,
        out,
        upload(images, offsets.astype(np.int32)),
        upload(images, mask[mask != 0]),
        planes(images, border, out, top),
        integers(len(offsets), k),
        gap.type(border.cval),
    )
