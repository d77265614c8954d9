"""Fourier transforms on the GPU, by cuFFT.

``cupyx.scipy.fft`` keeps a cache of plans for each thread and device.
"""

import importlib
import threading
from typing import Any

from gpufilt.backends.cuda.runtime import load_cupy, require_usable, version_of
from gpufilt.core.arrays import Array, clean, library, misalignment

_WORK_AREA_BYTES = 512 << 20
_PLAN_FOR_EACH_STREAM = (14, 3)  # in CuPy before this, streams share a plan and its work area


class _Latest(threading.local):
    def __init__(self) -> None:
        self.transforms: dict[Any, tuple[Any, Any]] = {}
        """For each device: the stream of this thread's latest one, and an event after it."""


_latest = _Latest()


def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    return transformed("rfft2", planes, shape)


def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    return transformed("irfft2", spectrum, (spectrum.shape[-2], columns), overwrite_x=True)


def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    spectrum *= gains


def transformed(name: str, array: Array, *arguments: Any, **keywords: Any) -> Array:
    """The function ``name`` of ``cupyx.scipy.fft``."""
    cupy, device, array = load_cupy(), array.device.id, clean(array)
    require_usable(device)
    if misalignment(array) % (2 * array.itemsize) and array.dtype.kind == "f":
        array = array.copy()  # cuFFT wants real input aligned as complex numbers are
    stream, shares = cupy.cuda.get_current_stream(), version_of(cupy) < _PLAN_FOR_EACH_STREAM
    earlier, event = _latest.transforms.get(device, (stream, None))
    if shares and earlier != stream:
        stream.wait_event(event)
    result = getattr(importlib.import_module("cupyx.scipy.fft"), name)(
        array, *arguments, **keywords
    )
    if shares:
        _latest.transforms[device] = stream, stream.record()
    _drop_old_plans(result)
    return clean(result)


def _drop_old_plans(spectrum: Array) -> None:
    """CuPy bounds the number of plans but not their work areas, each as large as its data or more.

    A lasting limit would make larger transforms fail, the caller's own too, so it is lifted again.
    """
    cache = library(spectrum).fft.config.get_plan_cache()
    limit = max(_WORK_AREA_BYTES, 8 * spectrum.nbytes)
    if cache.get_memsize() == -1 and cache.get_curr_memsize() > limit:
        cache.set_memsize(limit)
        cache.set_memsize(-1)
