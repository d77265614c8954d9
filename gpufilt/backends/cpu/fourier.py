"""Fourier transforms on the CPU, by SciPy's threaded pocketfft."""

import numpy as np
import scipy.fft

from gpufilt.backends.cpu.pool import run_on_threads, thread_count
from gpufilt.core.arrays import Array

_CYCLES_PER_SAMPLE = 5  # an underestimate, as pocketfft's threads are slower to wake than ours
_BAND_SAMPLES = 1 << 17


def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    return scipy.fft.rfft2(planes, shape, workers=_workers(planes))


def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    # irfft2 would do the first step into a temporary.
    workers = _workers(spectrum)
    spectrum = scipy.fft.ifft(spectrum, axis=-2, overwrite_x=True, workers=workers)
    return scipy.fft.irfft(spectrum, columns, workers=workers)


def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    planes = spectrum.reshape(-1, *gains.shape)
    step = max(_BAND_SAMPLES // planes[:, 0].size, 1)
    tops = iter(range(0, len(gains), step))

    def work() -> None:
        with np.errstate(all="ignore"):
            for top in tops:
                planes[:, top : top + step] *= gains[top : top + step]

    run_on_threads(work, thread_count(spectrum.size))


def _workers(array: Array) -> int:
    return thread_count(array.size * _CYCLES_PER_SAMPLE)
