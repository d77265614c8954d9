"""Fourier transforms on the GPU, by cuFFT.

``cupyx.scipy.fft`` keeps a cache of plans for each thread and device, keyed by shape and stream, so
two streams never share a plan's work area.
"""

import importlib
from typing import Any

from gpufilt.core.arrays import Array, clean


def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    return clean(_fft().rfft2(clean(planes), shape))


def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    shape = (spectrum.shape[-2], columns)
    return clean(_fft().irfft2(clean(spectrum), shape, overwrite_x=True))


def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    spectrum *= gains


def _fft() -> Any:
    return importlib.import_module("cupyx.scipy.fft")
