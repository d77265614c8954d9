"""Work on the orthonormal DCT-II of 8x8 blocks."""

import math

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array

BLOCK = 8

# As in kernels/dct.cuh: COSINES[k] is cos(k pi / 16) / 2.
COSINES = tuple(math.cos(k * math.pi / 16) / 2 for k in range(BLOCK))

# What ``measure_blocks`` reports, in order. A band holds the coefficients (u, v) whose u + v lies
# from its start up to the next band's.
COARSE, MIDDLE, FINE, FINEST, MEAN, LEAST, GREATEST, FLAT_CORNER = range(8)
MEASURES = 8
BAND_STARTS = (1, 6, 9, 11, 15)
BAND_SIZES = (20, 22, 11, 10)


@primitive
def shrink_blocks(
    planes: Array, guide: Array | None, deviations: Array, out: Array, factor: float
) -> None:
    """Shrink the coefficients of the block at every position, and average the blocks.

    The arrays are of one float type, shaped (planes, rows, columns), and extended by reflection.
    ``deviations`` holds the noise's standard deviation at each sample, or is shaped (planes, 1, 1).
    A block's level is ``factor`` times its mean deviation.

    Without a ``guide``, a coefficient's gain is 0 up to the level and 1 beyond. With one it is
    g^2 / (g^2 + level^2), for the guide's coefficient g. The constant term's gain is always 1.
    A block's weight in the average is 1 over the sum of its squared gains.
    """


@primitive
def measure_blocks(images: Array, out: Array, step: int) -> None:
    """Describe the blocks that lie ``step`` pixels apart, from the top left corner on.

    ``out`` is float64, shaped (MEASURES, images, channels, blocks down, blocks across), and every
    block lies inside the image. A band's measure is its mean squared coefficient. FLAT_CORNER is 1
    if the 3x3 samples in one of the corners are all equal, else 0.
    """
