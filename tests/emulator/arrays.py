"""The stand-in's device array, and NumPy's functions made as strict as CuPy's."""

import operator
import types

import numpy as np

from tests.emulator.machine import Allocation, Device, get_current_stream, machine, spoil

# These wait for the GPU in CuPy, because their result's shape or a check needs a host value.
_SYNCHRONISING = {
    *("nonzero", "flatnonzero", "argwhere", "unique", "bincount", "histogram", "compress"),
    *("nanmin", "nanmax", "nanargmin", "nanargmax", "percentile", "quantile", "extract"),
}
# These need cuBLAS or cuSOLVER, which the `cuda` extra does not install.
_BEYOND_THE_EXTRA = {
    *("matmul", "__matmul__", "__rmatmul__", "dot", "vdot", "vecdot", "inner", "outer", "kron"),
    *("tensordot", "einsum", "cov", "corrcoef", "polyfit", *np.linalg.__all__),
} - {"diagonal", "trace", "matrix_transpose"}
_ONLY_VIEW = {"view", "transpose", "broadcast_to", "moveaxis", "swapaxes", "squeeze", "expand_dims"}
_ALIGNMENT = 256
_TAKE_NO_LISTS = {"searchsorted", "where", "take_along_axis", "interp", "sum", "max", "min"}


class ndarray:
    """Its values are only computed when something waits for them."""

    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data, memory=None):
        self._data, self._memory = data, memory or Allocation(data)

    device = property(lambda self: Device(self._memory.device))
    T = property(lambda self: self.transpose())
    real = property(lambda self: ndarray(self._data.real, self._memory))
    imag = property(lambda self: compute("imag", np.imag, self))

    @property
    def data(self):
        machine.addressed[self._data.ctypes.data] = self
        return types.SimpleNamespace(ptr=self._data.ctypes.data)

    @property
    def flags(self):
        flags = self._data.flags
        return types.SimpleNamespace(
            c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous
        )

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __dlpack__(self, **keywords):
        return self

    def __dlpack_device__(self):
        return 2, self._memory.device

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, ndarray | np.ndarray | list) for part in parts):
            ellipsis = () if any(part is Ellipsis for part in parts) else (...,)
            return ndarray(self._data[(*parts, *ellipsis)], self._memory)
        return compute("getitem", operator.getitem, self, _device_index(parts))

    def __setitem__(self, index, value):
        parts = index if isinstance(index, tuple) else (index,)
        if isinstance(value, ndarray):
            compute("cast", _check_cast, value, self.dtype)
        compute("setitem", operator.setitem, self, _device_index(parts), value)

    def reshape(self, *shape, order="C"):
        try:
            return ndarray(self._data.reshape(*shape, order=order, copy=False), self._memory)
        except ValueError:
            return compute("reshape", np.ndarray.reshape, self, *shape, order=order)

    def astype(self, dtype, order="K", copy=True):
        compute("cast", _check_cast, self, dtype)
        return compute("astype", np.ndarray.astype, self, dtype, order=order, copy=copy)

    def get(self, stream=None, order="C", out=None, blocking=True):
        with self.device:
            stream = stream or get_current_stream()
        if out is None:
            out = spoil(np.empty(self.shape, self.dtype, order))
        _check_transfer(self, out)
        assert out.flags.c_contiguous or out.flags.f_contiguous, "`out` must be contiguous"
        stream._defer(lambda data=self._data: np.copyto(out, data))
        if blocking or not machine.is_pinned(out):
            stream.synchronize()
        return out

    def set(self, arr, stream=None):
        _check_transfer(self, arr)
        assert self._data.flags.c_contiguous, "the target of set() must be contiguous"
        # Pinned memory is read when the stream gets there; pageable memory is staged at once.
        source = arr if machine.is_pinned(arr) and arr.flags.c_contiguous else arr.copy()
        with self.device:
            (stream or get_current_stream())._defer(lambda data=self._data: np.copyto(data, source))


def _check_transfer(device_array, host):
    if not isinstance(host, np.ndarray) or host.dtype != device_array.dtype:
        raise TypeError(f"a transfer needs a NumPy array of {device_array.dtype}")
    if host.shape != device_array.shape:
        raise ValueError(f"shape mismatch: {host.shape} and {device_array.shape}")


def _check_cast(data, dtype):
    if data.dtype.kind == "f" and np.dtype(dtype).kind in "iu" and data.size:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        fits = low - 1 < float(data.min()) and float(data.max()) < high + 1
        assert fits, f"a GPU converts NaN and floats outside {np.dtype(dtype)} unlike NumPy"


def _device_index(parts):
    parts = tuple(asarray(p) if isinstance(p, np.ndarray | list) else p for p in parts)
    machine.synchronizations += any(isinstance(p, ndarray) and p.dtype == bool for p in parts)
    return parts


def compute(name, function, /, *arguments, **keywords):
    """A NumPy function on device arrays, in the order of the current stream."""
    assert name not in _BEYOND_THE_EXTRA, f"{name} needs a library that users may not have"
    inputs = []

    def unwrap(value):
        if isinstance(value, ndarray):
            if value._memory.device != machine.current.device and name not in _ONLY_VIEW:
                raise ValueError(f"{name}: the array's device is not the current one")
            inputs.append(value)
            return value._data
        if isinstance(value, np.ndarray) or (type(value) is list and name in _TAKE_NO_LISTS):
            raise TypeError(f"{name}: Unsupported type {type(value)}")
        return type(value)(map(unwrap, value)) if type(value) in (list, tuple) else value

    def wrap(result):
        if isinstance(result, list | tuple):
            return [*map(wrap, result)] if isinstance(result, list) else tuple(map(wrap, result))
        if not isinstance(result, np.ndarray | np.generic):
            return result
        for source in inputs:
            if result is source._data:
                return source
            if np.may_share_memory(result, source._data):
                return ndarray(result, source._memory)
        return ndarray(np.asarray(result))

    plain = unwrap(arguments), {key: unwrap(value) for key, value in keywords.items()}
    with machine.lock, np.errstate(all="ignore"):
        if name not in _ONLY_VIEW:
            get_current_stream()._run()
        machine.synchronizations += name in _SYNCHRONISING
        machine.calls += name not in _ONLY_VIEW
        try:
            return wrap(function(*plain[0], **plain[1]))
        finally:
            inputs.clear()  # the recursive closures are a cycle, which would keep them allocated


def empty(shape, dtype=float, order="C"):
    like = np.empty(shape, dtype, order)
    block = np.empty(like.nbytes + _ALIGNMENT, np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return ndarray(spoil(np.ndarray(like.shape, like.dtype, block, start, order=order)))


def empty_like(prototype, dtype=None):
    return empty(prototype.shape, dtype or prototype.dtype)


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    if isinstance(a, ndarray):
        return compute("asarray", np.asarray, a, dtype, order, copy=copy)
    host = np.asarray(a, dtype)
    assert host.dtype.isnative, "convert to native byte order before uploading"
    array = empty(host.shape, host.dtype)
    array.set(host)
    if blocking:
        get_current_stream().synchronize()
    return array


def _forward(name):
    function = getattr(np.ndarray, name)
    return lambda self, *arguments, **keywords: compute(
        name, function, self, *arguments, **keywords
    )


def _on_host(name):
    return lambda self: getattr(self.get(), name)()


_BINARY = "add sub mul truediv floordiv mod pow and or xor lshift rshift matmul"
_OTHER_OPERATORS = "lt le gt ge eq ne neg pos abs invert"
_METHODS = """view transpose swapaxes squeeze ravel copy fill conj round clip repeat take flatten
    sum prod mean var std min max argmin argmax any all cumsum nonzero argsort sort dot"""
for _name in (
    *(f"__{side}{name}__" for name in _BINARY.split() for side in ("", "r", "i")),
    *(f"__{name}__" for name in _OTHER_OPERATORS.split()),
    *_METHODS.split(),
):
    setattr(ndarray, _name, _forward(_name))
for _name in ("__bool__", "__int__", "__float__", "__complex__", "item", "tolist"):
    setattr(ndarray, _name, _on_host(_name))
for _name in ("shape", "dtype", "ndim", "size", "itemsize", "nbytes", "strides"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_data.{_name}")))
