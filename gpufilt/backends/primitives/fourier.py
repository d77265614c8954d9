"""Real 2-D Fourier transforms.

Unlike other primitives, these work on the last two axes of arrays shaped (..., rows, columns), the
one layout that cuFFT batches, and return a new array. Precision follows the input: float32 goes
with complex64 and float64 with complex128. Any size is right; ``fast_length`` names quick ones.
"""

import functools

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array


@primitive
def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    """The unnormalised DFT of float planes of any strides: columns 0 to ``columns // 2``.

    With ``shape``, the planes are first extended to it by zeros below and to the right.
    """


@primitive
def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    """The planes of ``columns`` columns whose ``real_fft`` is ``spectrum``, which is destroyed.

    ``spectrum`` must be that of real planes: where it is not Hermitian, cuFFT defines no result.
    """


@primitive
def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    """Multiply each plane of a C-ordered spectrum, in place, by 2-D real or complex ``gains``."""


@functools.lru_cache(maxsize=256)
def fast_length(length: int) -> int:
    """The least even length from ``length`` on that has no prime factor above 5."""
    powers = range(length.bit_length() + 1)
    odd_parts = (3**threes * 5**fives for threes in powers for fives in powers)
    return min(odd << max((-(-length // odd) - 1).bit_length(), 1) for odd in odd_parts)
