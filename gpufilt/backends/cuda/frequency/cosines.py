"""Reordering images and weighting their cosine transform, on the GPU."""

from typing import Any

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, integers, longs
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.frequency import Samples
from gpufilt.core.arrays import Array

# As in cosines.cu.
_THREADS = 256
_TILE_ROWS, _TILE_COLUMNS = 16, 64


def gather(
    source: Array,
    taken: Samples,
    out: Array,
    put: Samples,
    indices: tuple[Array, ...],
    fill: float = 0,
) -> None:
    count, rows, columns, channels = put.shape
    Kernel("cosines.cu", f"gather<{c_type(source.dtype)}, {c_type(out.dtype)}>").launch(
        _tiles(rows, columns),
        count,
        _THREADS,
        source,
        _strides(taken),
        out,
        _strides(put),
        *indices,
        np.int64(count),
        integers(rows, columns),
        np.int32(channels),
        out.dtype.type(fill),
    )


def multiply_cosines(spectrum: Array, gains: Array, down: Array, across: Array) -> None:
    count, rows, width = spectrum.shape
    Kernel("cosines.cu", f"multiply_cosines<{c_type(gains.dtype)}>").launch(
        _tiles(rows // 2 + 1, width),
        count,
        _THREADS,
        spectrum,
        gains,
        down,
        across,
        np.int64(count),
        integers(rows, gains.shape[1] - 1),
    )


def _tiles(rows: int, columns: int) -> int:
    return -(-rows // _TILE_ROWS) * -(-columns // _TILE_COLUMNS)


def _strides(samples: Samples) -> Any:
    return longs(samples.start, *samples.strides)
