"""Median, rank and percentile by sorting each window on its own."""

import math
from fractions import Fraction

import numpy as np

from tests.reference.windows import offsets_of, shifted, with_frame_kept


def median_index(even="upper"):
    return lambda left, whole: left // 2 if even == "upper" else (left - 1) // 2


def rank_index(rank):
    def index(left, whole):
        return math.floor(Fraction(rank % whole * (left - 1), max(whole - 1, 1)) + Fraction(1, 2))

    return index


def percentile_index(q):
    return lambda left, whole: min(left - 1, math.floor(left * q / 100))


def ranked(image, index, size=3, footprint=None, mode="nearest", cval=0, nan_policy="propagate"):
    """Sorted ``index(values left, values of a whole window)`` around each pixel of a 2-D image."""
    if footprint is None:
        footprint = np.ones(size if isinstance(size, tuple) else (size, size), bool)
    offsets = offsets_of(footprint)
    values = shifted(image, offsets, "nearest" if mode == "shrink" else mode, cval)
    inside = shifted(np.ones(image.shape, bool), offsets, "constant", mode != "shrink")
    is_nan = inside & (values != values)
    counted = inside & ~is_nan
    is_float = image.dtype.kind == "f"
    values = np.sort(np.where(counted, values, np.inf if is_float else values.max()), axis=0)
    left = counted.sum(axis=0)
    wanted = {count: index(count, len(offsets)) for count in np.unique(left).tolist() if count}
    indices = np.vectorize(lambda count: wanted.get(count, 0))(left)
    result = np.take_along_axis(values, indices[None], axis=0)[0]
    void = (left == 0) | (is_nan.any(axis=0) & (nan_policy == "propagate"))
    result = np.where(void, np.nan if is_float else image, result).astype(image.dtype)
    return with_frame_kept(result, image, offsets) if mode == "keep" else result


def disk(radius):
    rows, columns = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return rows**2 + columns**2 <= radius**2
