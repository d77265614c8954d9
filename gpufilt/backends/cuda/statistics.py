"""Reductions on the GPU: a kernel for the pieces, and CuPy for their few results."""

from typing import Any

import numpy as np

from gpufilt.backends.cuda.launching import Kernel
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.cuda.sweeping import THREADS, pieces
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.dtypes import limits


def finite_range(images: Array, mask: Array = None) -> Array:
    ends = (-np.inf, np.inf) if images.dtype.kind == "f" else limits(images.dtype)
    partials = _by_pieces("finite_range", images, mask, mask, *map(images.dtype.type, ends))
    ranges = [partials[..., 0].min(axis=1), partials[..., 1].max(axis=1)]
    return library(images).stack(ranges, axis=-1)


def power_sums(images: Array, order: int, centres: Array = None) -> Array:
    return _by_pieces("power_sums", images, None, centres, np.int32(order)).sum(axis=1)


def _by_pieces(name: str, images: Array, mask: Array, second: Array, *scalars: Any) -> Array:
    """Two numbers from each piece: (images, pieces, channels, 2)."""
    blocks, shape = pieces(images, 32, mask)
    partials = empty(images, (len(images), blocks, images.shape[3], 2), np.float64)
    Kernel("statistics.cu", f"{name}<{c_type(images.dtype)}>").launch(
        blocks, len(images), THREADS, images, second, partials, shape, *scalars
    )
    return partials
