"""Taking in other libraries' arrays, and handing results back in kind."""

import importlib
import sys
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from gpufilt.core.arrays import Array, on_gpu
from gpufilt.core.extras import import_extra, install_hint
from gpufilt.core.sketches import Sketch
from gpufilt.core.tensors import is_bfloat16

_DLPACK_HOST = (1, 3)  # ordinary and pinned memory
_DLPACK_CUDA = (2, 13)  # device and managed memory


def adopt(value: Any, name: str = "images") -> Array:
    """``value`` as a NumPy or CuPy array, sharing its memory where it has any."""
    if type(value) in (np.ndarray, Sketch) or on_gpu(value):
        return value
    if is_masked(value):
        raise TypeError(
            f"{name} is a masked array, whose mask would be ignored here; pass {name}.filled(...)"
        )
    if isinstance(value, list | tuple) and any(map(is_masked, value)):
        raise TypeError(
            f"{name} holds masked arrays, whose masks would be lost; join them with numpy.ma.stack"
        )
    if is_labelled(value):
        return adopt(value.compute().data, name)
    if is_dask_array(value):
        raise TypeError(f"{name} cannot be a Dask array here; call .compute() on it first")
    if _is_foreign(value):
        return _from_dlpack(value.float() if is_bfloat16(value) else value, name)
    if isinstance(value, str | bytes) or hasattr(value, "__fspath__"):
        raise TypeError(f"{name} must be an array, not {value!r}; gpufilt.read_image opens a file")
    if hasattr(value, "__cuda_array_interface__"):
        return _cupy(name).asarray(value)
    if getattr(value, "mode", None) in ("P", "PA") and hasattr(value, "convert"):
        # A Pillow palette image holds indices, not intensities.
        value = value.convert("RGBA" if value.has_transparency_data else "RGB")
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None


def is_masked(value: Any) -> bool:
    """Looking at ``np.ma`` would import it."""
    return hasattr(value, "mask") and isinstance(value, np.ma.MaskedArray)


def is_labelled(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def lazily_if_stored(value: Any) -> Any:
    """A Zarr array as a Dask array, since it may be larger than memory."""
    if not isinstance(value, getattr(sys.modules.get("zarr"), "Array", ())):
        return value
    return import_extra("dask.array", "dask").from_array(value, chunks="auto")


def hand_back(result: Any, original: Any) -> Any:
    """``result``, with each array in it as the kind of array that ``original`` is."""
    if not _is_foreign(original):
        return result
    if isinstance(result, tuple):
        parts = [hand_back(part, original) for part in result]
        return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)
    if isinstance(result, np.generic):
        result = np.asarray(result)
    if not (isinstance(result, np.ndarray) or on_gpu(result)):
        return result
    try:
        return array_namespace(original).from_dlpack(result)
    except TypeError:  # a bare DLPack producer has no namespace to build its own kind with
        return result


def _is_foreign(value: Any) -> bool:
    return hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray) and not on_gpu(value)


def _from_dlpack(value: Any, name: str) -> Array:
    kind, index = value.__dlpack_device__()
    try:
        if kind in _DLPACK_HOST:
            return np.from_dlpack(value)
        if kind in _DLPACK_CUDA:
            cupy = _cupy(name)
            with cupy.cuda.Device(index):
                return cupy.from_dlpack(value)
    except (BufferError, RuntimeError) as error:
        raise TypeError(f"{name} cannot be shared through DLPack: {error}") from None
    raise TypeError(f"{name} is on DLPack device type {int(kind)}; only CPU and CUDA are supported")


def _cupy(name: str) -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError:
        raise TypeError(f"{name} is on a GPU, which needs CuPy: {install_hint('cuda')}") from None
