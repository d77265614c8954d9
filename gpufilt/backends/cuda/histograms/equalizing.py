"""Equalizing on the GPU."""

import numpy as np

from gpufilt.backends.cuda.histograms.pieces import bins_argument, pieces, unsigned
from gpufilt.backends.cuda.launching import Kernel, longs
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.histograms import Bins, Equalization
from gpufilt.core.arrays import Array

_PLANE_THREADS = 256  # as in equalizing.cu
_MOST_COUNTERS = 8192  # with the bitmap of 65,536 levels, 44 KB


def equalizing_tables(counts: Array, tables: Array, rule: Equalization) -> None:
    levels = counts.shape[2]
    planes, tables = counts.size // levels, _stored(tables)
    Kernel("equalizing.cu", f"equalizing_tables<{c_type(tables.dtype)}>").launch(
        1,
        planes,
        128 if levels <= 1024 else 1024,
        counts,
        tables,
        np.int64(planes),
        longs(*rule.packed(levels)),
    )


def equalize_planes(
    images: Array, out: Array, bins: Bins, rule: Equalization, mask: Array = None
) -> None:
    count, rows, columns, channels = images.shape
    span, words, out = bins.levels, 0, _stored(out)
    if bins.levels > _MOST_COUNTERS:
        span, words = min(rows * columns, _MOST_COUNTERS), -(-bins.levels // 32)
    Kernel("equalizing.cu", f"equalize_planes<{c_type(images.dtype)}, {c_type(out.dtype)}>").launch(
        channels,
        count,
        _PLANE_THREADS,
        images,
        out,
        mask,
        bins.ranges,
        pieces(images, 1, mask)[1],
        bins_argument(bins),
        longs(*rule.packed(bins.levels)),
        np.int32(span),
        np.int32(words),
        shared=4 * span + 6 * words,
    )


def _stored(array: Array) -> Array:
    return array if array.dtype.kind == "f" else unsigned(array)
