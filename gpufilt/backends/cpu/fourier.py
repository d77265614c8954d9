"""Fourier transforms on the CPU, by SciPy's threaded pocketfft."""

from typing import Any

import scipy.fft

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel
from gpufilt.backends.cpu.memory import pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks, thread_count
from gpufilt.core.arrays import Array

_CYCLES_PER_SAMPLE = 5  # an underestimate, as pocketfft's threads are slower to wake than ours
_PIECE = 1 << 14


def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    return scipy.fft.rfft2(planes, shape, workers=_workers(planes))


def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    # irfft2 would do the first step into a temporary.
    workers = _workers(spectrum)
    spectrum = scipy.fft.ifft(spectrum, axis=-2, overwrite_x=True, workers=workers)
    return scipy.fft.irfft(spectrum, columns, workers=workers)


def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    planes, factors = spectrum.reshape(-1, gains.size), read_only(gains.reshape(-1))
    pieces = len(planes) * -(-gains.size // _PIECE)
    run_tasks(_multiply_pieces, pieces, 2 * spectrum.size, 0, planes, factors)


@kernel
def _multiply_pieces(tasks: Any, scratch: Any, planes: Any, gains: Any) -> None:
    count, size = planes.shape
    for task in claimed(tasks):
        first = task // count * _PIECE
        values, factors = pointer(planes, task % count * size + first), pointer(gains, first)
        for at in range(min(_PIECE, size - first)):
            values[at] *= factors[at]


def _workers(array: Array) -> int:
    return thread_count(array.size * _CYCLES_PER_SAMPLE)
