"""CLAHE on the GPU."""

from typing import Any

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.histograms import TileGrid
from gpufilt.core.arrays import Array

_MOST_COUNTERS = 8192
# As in clahe.cu.
_BLEND_THREADS = 64
_BLEND_ROWS = 32


def tile_tables(
    images: Array,
    tables: Array,
    tiling: TileGrid,
    first: int,
    levels: int,
    clip_limit: float,
    meanings: Array = None,
) -> None:
    count, rows, columns, channels, entries = tables.shape
    span, work = min(entries, _MOST_COUNTERS), tiling.height * tiling.width + entries
    Kernel("clahe.cu", f"tile_tables<{c_type(images.dtype)}>").launch(
        rows * columns * channels,
        count,
        32 if work <= 1024 else 128 if work <= 16384 else 256 if span <= 1024 else 512,
        images,
        tables,
        meanings,
        planes(images),
        _tiles(tables, tiling, first),
        np.float64(clip_limit),
        np.int32(levels),
        np.int32(span),
        shared=4 * span,
    )


def blend_tiles(
    images: Array, out: Array, tables: Array, tiling: TileGrid, first: int, start: int, stop: int
) -> None:
    count, _, columns, channels = images.shape
    samples = 4 if columns * channels >= 4 * _BLEND_THREADS else 1
    Kernel("clahe.cu", f"blend_tiles<{c_type(images.dtype)}, {samples}>").launch(
        -(-columns * channels // (samples * _BLEND_THREADS)) * -(-(stop - start) // _BLEND_ROWS),
        count,
        _BLEND_THREADS,
        images,
        out,
        tables,
        planes(images),
        _tiles(tables, tiling, first),
        np.int32(start),
        np.int32(stop),
    )


def _tiles(tables: Array, tiling: TileGrid, first: int) -> Any:
    return integers(*tables.shape[1:3], tiling.height, tiling.width, first, tables.shape[4])
