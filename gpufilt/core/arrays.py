"""The two kinds of array that operations compute on: NumPy's and CuPy's."""

import sys
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import is_cupy_array
from numpy.typing import DTypeLike

from gpufilt.core.sketches import Sketch

Array: TypeAlias = Any
"""An array of either device. CuPy ships no types, so the alias can only document."""

USED_GPUS: set[int] = set()
"""Those that we have worked on, which therefore have a context."""


def on_gpu(array: object) -> bool:
    if type(array) is np.ndarray:
        return False
    return array.device is not None if type(array) is Sketch else bool(is_cupy_array(array))


def library(array: Array) -> ModuleType:
    """NumPy or CuPy itself, for what they share beyond the array API."""
    if type(array) is Sketch:
        return array.rehearsal  # type: ignore[return-value]
    return sys.modules["cupy"] if on_gpu(array) else np


def device_of(array: Array) -> AbstractContextManager[object]:
    """A context in which new arrays and launches go to the device of ``array``."""
    if not on_gpu(array):
        return nullcontext()
    device = array.device
    USED_GPUS.add(device.id)
    return device


def device_name(array: Array) -> str:
    return f"cuda:{array.device.id}" if on_gpu(array) else "cpu"


def empty(like: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An uninitialised C-ordered array of the same kind as ``like``."""
    return library(like).empty(shape, dtype)


def upload(like: Array, values: np.ndarray[Any, Any]) -> Array:
    """Host ``values`` as a clean array of the same kind as ``like``."""
    return library(like).asarray(clean(plain_bools(values)))


def frozen(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """A read-only copy: the one kind of table that a replay on the CPU may keep."""
    table = values.copy()
    table.flags.writeable = False
    return table


def misalignment(array: Array) -> int:
    """How many bytes a GPU array starts after a multiple of 16."""
    return array.skew if type(array) is Sketch else int(array.data.ptr % 16)


def is_clean(array: Array) -> bool:
    """Whether a kernel may use the array's memory as it stands."""
    if on_gpu(array):
        return bool(array.flags.c_contiguous)
    flags = array.flags
    return bool(flags.c_contiguous and flags.aligned and array.dtype.isnative)


def clean(array: Array) -> Array:
    """The array itself if it is C-ordered, aligned and in native byte order; else such a copy."""
    return array if is_clean(array) else array.astype(array.dtype.newbyteorder("="), order="C")


def plain_bools(array: Array) -> Array:
    """With 1 in the byte of each True, as kernels assume. Pillow's 1-bit images have 255 there."""
    if not isinstance(array, np.ndarray | Sketch) or array.dtype.kind != "b" or on_gpu(array):
        return array
    held: Array = array.view(np.uint8)
    return held != 0 if held.max(initial=0) > 1 else array
