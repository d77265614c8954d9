"""Which dtypes go in, which come out, and which the primitives see."""

import functools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core.tensors import plain

DType: TypeAlias = np.dtype[Any]

FLOAT32: DType = np.dtype(np.float32)
FLOAT64: DType = np.dtype(np.float64)
SUPPORTED: tuple[DType, ...] = tuple(np.dtype(code) for code in "?BbHhIiQqefd")

# Keyed by kind and size, because C has two names for a 64-bit integer and Numba tells them apart.
_CANONICAL = {(dtype.kind, dtype.itemsize): np.dtype(dtype.name) for dtype in SUPPORTED}
_WORKING = {np.dtype(np.bool_): np.dtype(np.uint8), np.dtype(np.float16): FLOAT32}


def supported(dtype: DType, name: str) -> DType:
    """``dtype`` in native byte order, if images may have it."""
    try:
        return _CANONICAL[dtype.kind, dtype.itemsize]
    except KeyError:
        raise TypeError(
            f"{name} has dtype {dtype}; allowed are bool, 8- to 64-bit integers, "
            "float16, float32 and float64"
        ) from None


def working(dtype: DType) -> DType:
    """The dtype that primitives see: bool travels as uint8, and float16 as float32."""
    return _WORKING.get(dtype, dtype)


def same_result(source: DType, dtype: DTypeLike | None) -> DType:
    """The result type of a "same" operation: the caller's ``dtype``, else the input's."""
    if dtype is None:
        return source
    try:
        requested = np.dtype(plain(dtype))
    except (TypeError, ValueError):
        raise TypeError(f"dtype must be a NumPy dtype such as 'float32', not {dtype!r}") from None
    return supported(requested, "dtype")


def float_result(source: DType, dtype: DTypeLike | None = None) -> DType:
    """The result type of a "float" operation: the caller's, else one that holds the input."""
    wide = source == FLOAT64 or (source.kind != "f" and source.itemsize >= 4)
    return same_result(FLOAT64 if wide else FLOAT32, dtype)


@functools.cache
def limits(dtype: DType) -> tuple[int, int]:
    """The least and greatest value of bool or an integer dtype."""
    if dtype.kind == "b":
        return 0, 1
    bits = 8 * dtype.itemsize
    return (0, 2**bits - 1) if dtype.kind == "u" else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def key_dtype(dtype: DType) -> DType:
    """The integer dtype whose order stands for that of ``dtype``.

    A float's key orders -0 below +0, keeps denormals apart where a GPU would flush them, and
    gives every NaN the greatest value.
    """
    return np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype


def staged_value(value: float, source: DType, staged: DType) -> Any:
    """A pixel value of ``source`` as a ``staged`` scalar: its key, if a float goes to integers."""
    if source.kind != "f" and staged.kind != "f":
        return staged.type(value)
    with np.errstate(over="ignore"):
        number = (staged if staged.kind == "f" else source).type(value)
    if staged.kind == "f":
        return number
    bits, greatest = int(number.view(staged)), limits(staged)[1]
    return staged.type(greatest if value != value else bits ^ greatest if bits < 0 else bits)
