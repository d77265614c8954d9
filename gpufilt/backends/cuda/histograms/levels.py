"""Histograms and look-ups on the GPU."""

import numpy as np

from gpufilt.backends.cuda.histograms.pieces import THREADS, bins_argument, pieces, unsigned
from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.histograms import Bins
from gpufilt.core.arrays import Array, library

_BYTE_SKEW = 15  # as far as byte_levels.cu moves a piece back
_LEVELLER_BYTES = 128
_MOST_SPANS = 8  # beyond this, reading the image once for each costs more than global atomics


def count_levels(images: Array, bins: Bins, mask: Array = None) -> Array:
    count, channels = len(images), images.shape[3]
    counts = library(images).zeros((count, channels, bins.levels), np.int64)
    if images.itemsize == 1 and mask is None:
        blocks, shape = pieces(images, 32, slack=_BYTE_SKEW)
        kernel = Kernel("byte_levels.cu", f"count_bytes<{c_type(images.dtype)}, {channels}>")
        kernel.launch(blocks, count, THREADS, images, unsigned(counts), shape, bins_argument(bins))
        return counts
    spans = -(-4 * channels * bins.levels // (SHARED_BYTES - _LEVELLER_BYTES))
    span, spans = (-(-channels * bins.levels // spans), spans) if spans <= _MOST_SPANS else (0, 1)
    # A piece must outweigh the clearing and handing in of its counters.
    blocks, shape = pieces(images, 16 if span <= 1024 else 64, mask)
    name = f"count_levels<{c_type(images.dtype)}, {'true' if span else 'false'}>"
    Kernel("levels.cu", name).launch(
        blocks * spans,
        count,
        THREADS,
        images,
        mask,
        bins.ranges,
        unsigned(counts),
        shape,
        bins_argument(bins),
        np.int32(span),
        np.int32(spans),
        shared=4 * span,
    )
    return counts


def look_up(images: Array, out: Array, bins: Bins, tables: Array) -> None:
    count, channels, entries = tables.shape
    if count == channels == 1 and bins.ranges is None:
        images = images.reshape(1, 1, -1, 1)
    out, tables, kind = unsigned(out), unsigned(tables), c_type(images.dtype)
    strides = np.int64(channels * entries * (count > 1)), np.int32(entries * (channels > 1))
    if images.itemsize == out.itemsize == 1:
        (blocks, shape), arrays = pieces(images, 16, slack=_BYTE_SKEW), [images, out, tables]
        kernel = Kernel("byte_levels.cu", f"look_up_bytes<{kind}, {images.shape[3]}>")
    else:
        (blocks, shape), arrays = pieces(images, 8), [images, out, bins.ranges, tables]
        kernel = Kernel("levels.cu", f"look_up<{kind}, {c_type(out.dtype)}>")
    kernel.launch(blocks, len(images), THREADS, *arrays, shape, bins_argument(bins), *strides)
