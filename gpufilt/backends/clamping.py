"""What the backends of ``clamped_sums`` and its callers agree on."""

import functools
from typing import Any

import numpy as np

from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.core.windows import Window

SCALE = 2.0**-25
"""Keeps the sum of the largest window finite; kernels/clamped_sums.cu has the same."""

_LONGEST_RUN = 256  # so that a run's sum fits in twice the bits of a pixel


def sum_dtype(dtype: DType) -> DType:
    if dtype.kind == "f":
        return FLOAT64
    return np.dtype(np.uint32 if dtype.itemsize == 1 else np.uint64)


@functools.lru_cache(maxsize=16)
def runs_of(window: Window) -> np.ndarray[Any, Any]:
    """The window's runs in row order, as int16 rows of (row, first column, length).

    Rows and columns count from the window's corner.
    """
    parts = []
    for row, line in enumerate(window.footprint):
        continues = line & np.roll(line, 1)
        continues[::_LONGEST_RUN] = False
        starts = np.flatnonzero(line & ~continues)
        ends = np.flatnonzero(line & ~np.roll(continues, -1))
        parts.append(
            np.stack([np.full_like(starts, row), starts, ends + 1 - starts], 1, dtype="i2")
        )
    return np.concatenate(parts)
