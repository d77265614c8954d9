"""Arrays on their way in and out, by SciPy's rules: ``output``, complex parts and C's casts."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import notices, tensors
from gpufilt.core.arrays import Array, clean, device_name, device_of, empty, on_gpu, upload
from gpufilt.core.dtypes import DType, supported, working
from gpufilt.core.interchange import adopt, hand_back, is_labelled, lazily_if_stored
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where

_Function = TypeVar("_Function", bound=Callable[..., Any])


def taken(value: Any, name: str = "input") -> Array:
    """As in SciPy, a subclass of NumPy's array counts as its data, and so does an xarray."""
    value = lazily_if_stored(value.data if is_labelled(value) else value)
    if is_dask_array(value):
        return value
    array = np.asarray(value) if isinstance(value, np.ndarray) else adopt(value, name)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise RuntimeError(f"{name} has dtype {array.dtype}, a data type that is not supported")
    return array


def on_any_array(function: _Function) -> _Function:
    """The function gets ``input`` from NumPy, CuPy or Dask, with its device current."""

    @functools.wraps(function)
    def public(input: Any, *arguments: Any, **keywords: Any) -> Any:
        array, arguments = taken(input), tuple(map(tensors.plain, arguments))
        keywords = {name: tensors.plain(value) for name, value in keywords.items()}
        with device_of(array), np.errstate(all="ignore"):
            result = function(array, *arguments, **keywords)
            return hand_back(result, input) if hasattr(input, "__dlpack__") else result

    return public  # type: ignore[return-value]


def on_host(value: Any, dtype: Any = None) -> np.ndarray[Any, Any]:
    """Weights, a footprint or a structure."""
    array = adopt(value, "a filter's array") if hasattr(value, "__dlpack__") else value
    return np.asarray(array.get() if on_gpu(array) else array, dtype)


def beside(like: Array, array: Array, name: str) -> Array:
    """A further array where ``like`` is. A GPU's is not moved."""
    if is_dask_array(like):
        lazy = importlib.import_module("dask.array").asarray(array)
        return lazy.map_blocks(
            functools.partial(_moved, like._meta, name), meta=like._meta.astype(lazy.dtype)
        )
    return _moved(like, name, array.compute() if is_dask_array(array) else array)


def _moved(like: Array, name: str, array: Array) -> Array:
    if on_gpu(array) and device_name(array) != device_name(like):
        raise ValueError(f"{name} is on {device_name(array)}, but input is on {device_name(like)}")
    return upload(like, array) if on_gpu(like) and not on_gpu(array) else array


def require_real(array: Array) -> None:
    if array.dtype.kind == "c":
        raise TypeError("Complex type not supported")


def is_array(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "shape") and hasattr(value, "dtype")


class Output(NamedTuple):
    """What ``output`` asks for: a dtype, and perhaps an array to fill."""

    dtype: DType
    array: Array = None

    @classmethod
    def of(cls, output: Any, input: Array, is_complex: bool = False) -> "Output":
        if output is None:
            own = np.dtype(input.dtype.name)
            return cls(np.promote_types(own, np.complex64) if is_complex else own)
        if isinstance(output, type | np.dtype):
            dtype = np.dtype(output)
            if is_complex and dtype.kind != "c":
                notices.warn("promoting specified output dtype to complex")
                dtype = np.promote_types(dtype, np.complex64)
            return cls(dtype)
        if is_dask_array(output) or (is_dask_array(input) and not isinstance(output, str)):
            raise TypeError("with a Dask array, output can only be a dtype; see dask.array.store")
        found = cls(np.dtype(output)) if isinstance(output, str) else cls._given(output, input)
        if is_complex and found.dtype.kind != "c":
            raise RuntimeError("output must have complex dtype")
        if found.dtype.kind not in "iufc" and found.array is None:
            raise RuntimeError("output must have numeric dtype")
        return found

    @classmethod
    def _given(cls, output: Any, input: Array) -> "Output":
        array = taken(output, "output")
        if is_dask_array(array) or tensors.is_bfloat16(output):
            raise TypeError(f"output cannot be filled in place, as it is {type(output).__name__}")
        if array.shape != input.shape:
            raise RuntimeError(f"output shape not correct: {array.shape}, not {input.shape}")
        if device_name(array) != device_name(input):
            raise ValueError(f"output is on {device_name(array)}, input on {device_name(input)}")
        return cls(array.dtype, array)

    @property
    def part(self) -> DType:
        """The dtype that kernels give: the output's, or that of its real part."""
        real = np.empty(0, self.dtype).real.dtype
        if real.kind not in "biuf" or real.char == "g":
            raise RuntimeError(f"output has dtype {self.dtype}, a data type that is not supported")
        return supported(real, "output")

    def deliver(self, result: Array, input: Array = None) -> Array:
        """``result`` in the output. If it is still the ``input``, it is copied."""
        result = cast(result, self.dtype)
        if self.array is None:
            return result.copy() if result is input else result
        self.array[...] = result
        return self.array


def check_cval(array: Array, cval: Any) -> None:
    if array.dtype.kind != "c" and np.iscomplexobj(cval):
        raise ValueError("Cannot provide a complex-valued cval when the input is real.")


def by_parts(function: Callable[[Array, float], Array], array: Array, cval: Any) -> Array:
    """A real linear ``function`` of an array and the value around it, for complex ones too."""
    check_cval(array, cval)
    if array.dtype.kind != "c":
        return function(array, float(cval))
    cval = complex(cval)
    return joined(function(array.real, cval.real), function(array.imag, cval.imag))


def joined(real: Array, imaginary: Array) -> Array:
    dtype = np.promote_types(real.dtype, np.complex64)
    if is_dask_array(real):
        return real.map_blocks(joined, imaginary, meta=real._meta.astype(dtype))
    result = empty(real, real.shape, dtype)
    parts = result.reshape(-1).view(result.real.dtype)
    parts[0::2], parts[1::2] = real.reshape(-1), imaginary.reshape(-1)
    return result


def cast(array: Array, dtype: DType) -> Array:
    """As C does it: floats are cut towards zero, and integers wrap around."""
    if array.dtype == dtype:
        return array
    if is_dask_array(array):
        return array.map_blocks(
            functools.partial(cast, dtype=dtype), meta=array._meta.astype(dtype)
        )
    if array.dtype.kind != "f" or dtype.kind in "fc" or not array.size:
        return array.astype(dtype)
    source = clean(array.astype(working(supported(array.dtype, "input")), copy=False))
    result = empty(array, (1, 1, array.size, 1), working(supported(dtype, "output")))
    run_pixels([source.reshape(result.shape)], result, PixelProgram(_cast, (result.dtype,)))
    return result.reshape(array.shape).astype(dtype, copy=False)


def truncated(value: Value, result: DType) -> Value:
    """``cast`` of a float in a program."""
    if result.kind == "f":
        return value
    size = abs(value).apply("floor")
    whole = where(value < 0, -size, size)
    wrapped = whole.saturate("int32" if result.itemsize < 4 else "int64").astype(result)
    return where(whole > 0, whole.saturate(result), wrapped) if result == np.uint64 else wrapped


def _cast(inputs: Sequence[Value], result: DType) -> Value:
    return truncated(inputs[0], result)
