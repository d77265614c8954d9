"""Histograms and look-ups on the GPU."""

import numpy as np

from gpufilt.backends.cuda.histograms.pieces import THREADS, bins_argument, pieces, unsigned
from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.histograms import Bins
from gpufilt.core.arrays import Array, library

_MOST_SPANS = 8  # beyond this, reading the image once for each costs more than global atomics


def count_levels(images: Array, bins: Bins, mask: Array = None) -> Array:
    count, channels = len(images), images.shape[3]
    counts = library(images).zeros((count, channels, bins.levels), np.int64)
    spans = -(-4 * channels * bins.levels // SHARED_BYTES)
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
    blocks, shape = pieces(images, 8)
    out, tables = unsigned(out), unsigned(tables)
    Kernel("levels.cu", f"look_up<{c_type(images.dtype)}, {c_type(out.dtype)}>").launch(
        blocks,
        len(images),
        THREADS,
        images,
        out,
        bins.ranges,
        tables,
        shape,
        bins_argument(bins),
        np.int64(channels * entries * (count > 1)),
        np.int32(entries * (channels > 1)),
    )
