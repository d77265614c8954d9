"""Fourier and cosine transforms.

Unlike other primitives, the FFTs work on the last two axes of arrays shaped (..., rows, columns),
the one layout that cuFFT batches, and return a new array. Precision follows the input: float32 goes
with complex64 and float64 with complex128. Any size is right; ``fast_length`` names quick ones.

Take an image's even rows and then the odd ones backwards, and the columns likewise: the FFT of that
holds the image's DCT-II, four coefficients to each pair of its own (Makhoul, 1980).
"""

import functools
import math
from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array


@primitive("fourier")
def real_fft(planes: Array, shape: tuple[int, int] | None = None) -> Array:
    """The unnormalised DFT of float planes of any strides: columns 0 to ``columns // 2``.

    With ``shape``, the planes are first extended to it by zeros below and to the right.
    """


@primitive("fourier")
def inverse_real_fft(spectrum: Array, columns: int) -> Array:
    """The planes of ``columns`` columns whose ``real_fft`` is ``spectrum``, which is destroyed.

    ``spectrum`` must be that of real planes: where it is not Hermitian, cuFFT defines no result.
    """


@primitive("fourier")
def multiply_spectrum(spectrum: Array, gains: Array) -> None:
    """Multiply each plane of a C-ordered spectrum, in place, by 2-D real or complex ``gains``."""


@functools.lru_cache(maxsize=256)
def fast_length(length: int) -> int:
    """The least even length from ``length`` on that has no prime factor above 5."""
    powers = range(length.bit_length() + 1)
    odd_parts = (3**threes * 5**fives for threes in powers for fives in powers)
    return min(odd << max((-(-length // odd) - 1).bit_length(), 1) for odd in odd_parts)


class Samples(NamedTuple):
    """Where a C-ordered array keeps (images, rows, columns, channels), counted in elements."""

    start: int
    strides: tuple[int, int, int, int]
    shape: tuple[int, int, int, int]

    @classmethod
    def interleaved(cls, images: Array, channels: range) -> "Samples":
        """Some channels of four-axis images."""
        count, rows, columns, step = images.shape
        strides = (rows * columns * step, columns * step, step, 1)
        return cls(channels.start, strides, (count, rows, columns, len(channels)))

    @classmethod
    def planar(cls, planes: Array) -> "Samples":
        """An array shaped (images, channels, rows, columns)."""
        count, channels, rows, columns = planes.shape
        strides = (channels * rows * columns, columns, 1, rows * columns)
        return cls(0, strides, (count, rows, columns, channels))


@primitive("cosines")
def gather(
    source: Array,
    taken: Samples,
    out: Array,
    put: Samples,
    indices: tuple[Array, ...],
    fill: float = 0,
) -> None:
    """``put[i, r, c, k] = taken[i, rows[r], columns[c], k]``, saturated to the type of ``out``.

    So it reorders, pads, crops, converts and interleaves in one pass. ``indices`` are the rows and
    the columns, as int64 on the same device; a negative one gives ``fill``.
    """


@primitive("cosines")
def multiply_cosines(spectrum: Array, gains: Array, down: Array, across: Array) -> None:
    """Multiply the DCT coefficients that a spectrum (planes, M, N // 2 + 1) holds, in place.

    ``gains`` is real and shaped (M + 1, N + 1). ``down`` is exp(-i pi k / 2M) for k from 0 to M,
    and ``across`` the same for N.
    """


BLOCK = 8

# As in kernels/dct.cuh: COSINES[k] is cos(k pi / 16) / 2.
COSINES = tuple(math.cos(k * math.pi / 16) / 2 for k in range(BLOCK))

# What ``measure_blocks`` reports, in order. A band holds the coefficients (u, v) whose u + v lies
# from its start up to the next band's.
BAND_STARTS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 15)
BAND_SIZES = (2, 3, 4, 5, 6, 7, 8, 7, 11, 10)
BANDS = len(BAND_SIZES)
MEAN, LEAST, GREATEST, FLAT_CORNER, TIES, MEASURES = range(BANDS, BANDS + 6)


@primitive("dct_blocks")
def shrink_blocks(
    planes: Array, guide: Array | None, deviations: Array, out: Array, factor: float
) -> None:
    """Shrink the orthonormal DCT-II of the 8x8 block at every position, and average them.

    The arrays are of one float type, shaped (planes, rows, columns), and extended by reflection.
    ``deviations`` holds the noise's standard deviation at each sample, or is shaped (planes, 1, 1).
    A block's level is ``factor`` times its mean deviation.

    Without a ``guide``, a coefficient's gain is 0 up to the level and 1 beyond. With one it is
    g^2 / (g^2 + level^2), for the guide's coefficient g. The constant term's gain is always 1.
    A block's weight in the average is 1 over the sum of its squared gains.
    """


@primitive("dct_blocks")
def measure_blocks(images: Array, out: Array, step: int) -> None:
    """Describe the blocks that lie ``step`` pixels apart, from the top left corner on.

    ``out`` is float64, shaped (MEASURES, images, channels, blocks down, blocks across), and every
    block lies inside the image. A band's measure is its mean squared coefficient. FLAT_CORNER is 1
    if the 3x3 samples in one of the corners are all equal, else 0. TIES is how many of the 56 pairs
    of neighbours are equal, along the rows or down the columns, whichever has more.
    """
