"""Keys that turn every minimum and maximum into the maximum of signed integers of one size.

With the bits of a pixel read as such an integer, its key is

    (bits ^ (negatives if bits < 0 else 0) ^ flip) + bias

``negatives`` puts negative floats in order, and ``flip`` serves unsigned types and the minimum.
That leaves NaNs at both ends of the range. ``bias`` wraps them all round to the top, where they
always win, or for "omit" to the bottom. So one kernel for each size serves every case.
"""

import functools
from typing import Any

import numpy as np

from gpufilt.core.arrays import frozen
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits

# The places in a coding; kernels/extremes.cu has them as a struct.
FLIP, NEGATIVES, BIAS, INFINITY, OUTSIDE_BITS, OUTSIDE_KEY, LEAST_KEY = range(7)


def coding_of(dtype: DType, largest: bool, border: Border) -> np.ndarray[Any, Any]:
    """The constants above, as an array of the keys' type."""
    # As text, -0.0 differs from 0.0 and NaN equals itself.
    cval = repr(border.cval) if "constant" in border.modes else None
    return _coding(dtype, largest, border.omit_nan, cval)


@functools.lru_cache(maxsize=256)
def _coding(dtype: DType, largest: bool, omit_nan: bool, cval: str | None) -> np.ndarray[Any, Any]:
    key = np.dtype(f"i{dtype.itemsize}")
    least, greatest = limits(key)

    def wrapped(value: int) -> int:
        return (value - least) % (greatest - least + 1) + least

    def bits_of(value: float) -> int:
        return int(dtype.type(value).view(key))

    def ordered(bits: int) -> int:
        return bits ^ negatives if bits < 0 else bits

    flip = (least if dtype.kind == "u" else 0) ^ (0 if largest else -1)
    negatives = infinity = bias = 0
    if dtype.kind == "f":
        negatives, infinity = greatest, bits_of(np.inf)
        bias = greatest - infinity if omit_nan else infinity - greatest
    if cval is None:
        outside = ordered(wrapped(least - bias) ^ flip)
    else:
        outside = bits_of(float(cval) if dtype.kind == "f" else int(cval))
    outside_key = wrapped((ordered(outside) ^ flip) + bias)
    return frozen(np.array([flip, negatives, bias, infinity, outside, outside_key, least], key))
