"""Putting the stand-in where CuPy would be.

It offers only names that the installed CuPy has, and checks each call's keywords against the real
function's signature.
"""

import contextlib
import functools
import importlib
import inspect
import sys
import time
import types

import cupy as real_cupy
import cupyx as real_cupyx
import cupyx.scipy.fft as real_scipy_fft
import cupyx.scipy.ndimage as real_ndimage
import numpy as np
import scipy.fft
import scipy.ndimage

from gpufilt.backends.cuda import runtime as cuda_runtime
from gpufilt.core.arrays import USED_GPUS
from tests.emulator import arrays, modules
from tests.emulator import machine as hardware
from tests.emulator.machine import machine

FOR_TESTS = {"build_for"}  # the members that CuPy lacks

_COMPAT = "array_api_compat.cupy"


def _like_cupy(name, function, real):
    if isinstance(function, type) or not callable(function) or real is function:
        return function
    try:
        signature = inspect.signature(real)
    except (TypeError, ValueError):  # compiled, so it has none
        signature = None

    def on_device(*arguments, **keywords):
        if signature is not None:
            signature.bind(*arguments, **keywords)
        if isinstance(function, np.ufunc):
            assert set(keywords) <= {"out", "dtype", "casting"}, f"CuPy's {name} lacks {keywords}"
        return arrays.compute(name, function, *arguments, **keywords)

    on_device.__name__ = name
    return on_device


def _module(name, host=None, real=None, **own):
    """A module of ``own`` names, and of those that ``host`` and ``real`` both have."""
    module = types.ModuleType(name)
    shared = set(getattr(host, "__all__", ())) & set(dir(real))
    for item in shared:
        if not item.startswith("_") and not inspect.ismodule(getattr(host, item)):
            setattr(module, item, _like_cupy(item, getattr(host, item), getattr(real, item)))
    vars(module).update(own, __path__=[], own_names=tuple(own))
    module.__all__ = [item for item in vars(module) if not item.startswith("_")]
    return module


def _empty_pinned(shape, dtype=float, order="C"):
    block = hardware.spoil(np.empty(shape, dtype, order))
    machine.pinned[id(block)] = block
    return block


def _device_properties(device):
    major, minor = divmod(hardware.CAPABILITIES[device], 10)
    memory = machine.memory_limit
    return {"name": b"Emulated GPU", "major": major, "minor": minor, "totalGlobalMem": memory}


def _may_share_memory(a, b):
    return np.may_share_memory(a._data, b._data)


def _elapsed_time(start_event, end_event):
    assert start_event.done, "synchronise an event before reading its time"
    assert end_event.done, "synchronise an event before reading its time"
    return time.get_clock_info("monotonic").resolution  # an emulated GPU has no speed


class PlanCache:
    """Emulated transforms make no plans."""

    def get_curr_memsize(self):
        return 0

    def get_memsize(self):
        return -1

    def set_memsize(self, memsize):
        return None

    def clear(self):
        return None


class PinnedMemoryPool:
    def free_all_blocks(self):
        return None


class MemoryPool(PinnedMemoryPool):
    def used_bytes(self):
        return machine.used[machine.current.device]

    def total_bytes(self):
        return self.used_bytes()


@functools.cache
def build():
    """The stand-in's modules, by name."""
    runtime = _module(
        "cupy.cuda.runtime",
        CUDARuntimeError=hardware.CUDARuntimeError,
        getDeviceCount=lambda: len(hardware.CAPABILITIES),
        getDeviceProperties=_device_properties,
        driverGetVersion=lambda: 12090,
        runtimeGetVersion=lambda: 12090,
    )
    device = _module("cupy.cuda.device", Device=hardware.Device)
    memory = _module("cupy.cuda.memory", OutOfMemoryError=hardware.OutOfMemoryError)
    cuda = _module(
        "cupy.cuda",
        runtime=runtime,
        driver=_module("cupy.cuda.driver", ctxGetCurrent=lambda: int(machine.current.has_context)),
        nvrtc=_module("cupy.cuda.nvrtc", getVersion=lambda: (12, 9)),
        device=device,
        memory=memory,
        Device=hardware.Device,
        Stream=hardware.Stream,
        Event=hardware.Event,
        get_current_stream=hardware.get_current_stream,
        get_elapsed_time=_elapsed_time,
    )
    config = _module("cupy.fft.config", get_plan_cache=PlanCache)
    fft = _module("cupy.fft", np.fft, real_cupy.fft, config=config)
    linalg = _module("cupy.linalg", np.linalg, real_cupy.linalg)
    cupy = _module(
        "cupy",
        np,
        real_cupy,
        __version__=real_cupy.__version__,
        cuda=cuda,
        fft=fft,
        linalg=linalg,
        ndarray=arrays.ndarray,
        empty=arrays.empty,
        empty_like=arrays.empty_like,
        asarray=arrays.asarray,
        array=functools.partial(arrays.asarray, copy=True),
        asnumpy=lambda a: a.get(),
        from_dlpack=lambda array: array.__dlpack__(),
        may_share_memory=_may_share_memory,
        RawModule=modules.RawModule,
        get_default_memory_pool=MemoryPool,
        get_default_pinned_memory_pool=PinnedMemoryPool,
    )
    scipy_fft = _module("cupyx.scipy.fft", scipy.fft, real_scipy_fft)
    ndimage = _module("cupyx.scipy.ndimage", scipy.ndimage, real_ndimage)  # the benchmarks' peer
    cupyx_scipy = _module("cupyx.scipy", fft=scipy_fft, ndimage=ndimage)
    cupyx = _module("cupyx", None, real_cupyx, scipy=cupyx_scipy, empty_pinned=_empty_pinned)
    built = [
        cupy,
        cuda,
        runtime,
        device,
        memory,
        fft,
        config,
        linalg,
        cupyx,
        cupyx_scipy,
        scipy_fft,
        ndimage,
    ]
    return {module.__name__: module for module in built}


def _is_replaced(name):
    return name in build() or name.startswith(_COMPAT)


@contextlib.contextmanager
def installed():
    """Within this, importing CuPy gives the stand-in, and array-api-compat wraps that."""
    standin = build()
    package = importlib.import_module("array_api_compat")
    displaced = {name: sys.modules.pop(name) for name in list(sys.modules) if _is_replaced(name)}
    sys.modules.update(standin)
    machine.reset()
    USED_GPUS.clear()
    cuda_runtime._obstacle.cache_clear()
    try:
        package.cupy = importlib.import_module(_COMPAT)
        yield machine
    finally:
        standin |= {name: sys.modules.pop(name) for name in list(sys.modules) if _is_replaced(name)}
        sys.modules.update(displaced)
        vars(package).pop("cupy", None)
        if _COMPAT in displaced:
            package.cupy = displaced[_COMPAT]
