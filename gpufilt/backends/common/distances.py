"""The vector median's arithmetic, which both backends follow to the bit.

A pixel's distances to its neighbours are found once, for all the windows that it lies in. Its sum
in a rectangle is a box of those distances, and every such box holds the pixel itself. So running
sums that start there and go outwards give every box without a subtraction:

    row  = (leftwards from the pixel's column) + (its column and rightwards)
    sum  = (its row and downwards) + (upwards)

Under any other footprint, a sum adds its distances in row order.

Candidates come in row order. One takes over if its sum is less than the holder's times ``slack``;
the centre does unless the holder's is less than its own times ``slack``.
"""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType
from gpufilt.core.windows import Window

_MOST_FLOAT32_TERMS = 128  # added one after another, they stay within 1e-5


class Arithmetic(NamedTuple):
    work: DType
    """The type of distances and sums."""
    scale: float
    """A power of two that floats are multiplied by, which keeps their sums finite."""
    slack: float
    """Lets sums tie when only their rounding differs."""


def arithmetic_of(dtype: DType, window: Window, channels: int, norm: int) -> Arithmetic:
    terms = window.area * channels
    if norm == 1:  # exact sums, as far as a type allows
        is_narrow = terms << 8 * dtype.itemsize <= 2**24
    else:
        fits = dtype.itemsize <= 2 or dtype == FLOAT32
        in_turn = sum(window.shape) if window.is_box else window.area
        is_narrow = fits and in_turn + channels <= _MOST_FLOAT32_TERMS
    is_exact = norm == 1 and dtype != FLOAT64
    slack = 1 if is_exact else 1 - (2.0**-21 if is_narrow else 2.0**-46)
    return Arithmetic(FLOAT32 if is_narrow else FLOAT64, 0.5 ** (4 * terms).bit_length(), slack)


def places_of(window: Window) -> np.ndarray[Any, Any]:
    """A footprint's (row, column) from its corner, in row order; none for a rectangle."""
    if window.is_box:
        return np.empty((0, 2), np.int16)
    return np.argwhere(window.footprint).astype(np.int16, order="C")
