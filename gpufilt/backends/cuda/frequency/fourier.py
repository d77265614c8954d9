"""Fourier transforms on the GPU, by cuFFT.

``cupyx.scipy.fft`` keeps a cache of plans for each thread and device. CuPy 14.3 keys it by stream
as well as by shape, so two streams never share a plan's work area.
"""

import importlib
from typing import Any

from gpufilt.backends.cuda.runtime import load_cupy, require_usable
from gpufilt.core.arrays import Array, clean, library

_WORK_AREA_BYTES = 512 << 20


def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    spectrum = clean(scipy_fft().rfft2(clean(planes), shape))
    drop_old_plans(spectrum)
    return spectrum


def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    shape = (spectrum.shape[-2], columns)
    return clean(scipy_fft().irfft2(clean(spectrum), shape, overwrite_x=True))


def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    spectrum *= gains


def scipy_fft() -> Any:
    require_usable(load_cupy().cuda.Device().id)
    return importlib.import_module("cupyx.scipy.fft")


def drop_old_plans(spectrum: Array) -> None:
    """CuPy bounds the number of plans but not their work areas, each as large as its data or more.

    A lasting limit would make larger transforms fail, the caller's own too, so it is lifted again.
    """
    cache = library(spectrum).fft.config.get_plan_cache()
    limit = max(_WORK_AREA_BYTES, 8 * spectrum.nbytes)
    if cache.get_memsize() == -1 and cache.get_curr_memsize() > limit:
        cache.set_memsize(limit)
        cache.set_memsize(-1)
