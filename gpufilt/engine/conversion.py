"""Changing an array's type by the library's rule: round once, to even, and saturate."""

from collections.abc import Sequence

import numpy as np

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, clean, empty, library
from gpufilt.core.dtypes import DType
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value

_FLOAT16_MAX = float(np.finfo(np.float16).max)


def _unchanged(inputs: Sequence[Value]) -> Value:
    return inputs[0]


def convert_into(source: Array, out: Array) -> None:
    """Fill ``out`` from ``source``; both are as primitives take them."""
    source, out = (array.reshape(len(array), -1, *array.shape[-2:]) for array in (source, out))
    run_pixels([source], out, PixelProgram(_unchanged))


def convert(source: Array, dtype: DType) -> Array:
    """Images as primitives take them, in another working dtype; itself if it has that one."""
    if source.dtype == dtype:
        return source
    result = empty(source, source.shape, dtype)
    convert_into(clean(source), result)
    return result


def narrowed(result: Array, dtype: DType) -> Array:
    """A result in a working dtype as the ``dtype`` that it stands for."""
    if result.dtype == dtype:
        return result
    if dtype.kind == "f":
        xp = library(result)
        bounded = xp.minimum(xp.maximum(result, -_FLOAT16_MAX), _FLOAT16_MAX)
        result = xp.where(xp.isfinite(result), bounded, result)
    return result.astype(dtype)
