"""Choosing the type to compute in: the narrowest that keeps the library's tolerances."""

import functools
import math

from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, FLOAT64, DType, float_result, limits

_MOST_FLOAT32_STEPS = 256  # their roundings stay below 1e-5, even if all go one way
_FLOAT32_SPAN = 1e30
_MOST_LEVEL_ERROR = 0.4 * 2**25  # in half units of float32's last place


def suits_float32(*numbers: float) -> bool:
    """Whether float32 holds each number with room to spare."""
    return all(
        number == 0 or not math.isfinite(number) or 1 / _FLOAT32_SPAN < abs(number) < _FLOAT32_SPAN
        for number in numbers
    )


@functools.lru_cache(maxsize=256)
def float_type(
    source: DType, result: DType, border: Border, steps: int = 1, gain: float = 1
) -> DType:
    """The type for a sum of ``steps`` terms, whose weights' magnitudes add up to ``gain``."""
    if FLOAT64 in (float_result(source), float_result(result)):
        return FLOAT64
    if not suits_float32(border.cval, gain):
        return FLOAT64
    if result.kind == "f":
        return FLOAT32 if steps <= _MOST_FLOAT32_STEPS else FLOAT64
    peak = max(2.0 ** (8 * (result if source.kind == "f" else source).itemsize), abs(border.cval))
    return FLOAT32 if peak * gain * steps < _MOST_LEVEL_ERROR else FLOAT64


def is_integral(source: DType, border: Border) -> bool:
    """Whether every value of the extended image is one of the integer dtype ``source``."""
    if source.kind == "f":
        return False
    low, high = limits(source)
    return low <= border.cval <= high and border.cval == int(border.cval)
