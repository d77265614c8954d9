"""What filtering through the discrete cosine transform needs besides a real FFT.

Take the even rows and then the odd ones backwards, and the columns likewise: the FFT of that holds
the image's DCT-II, four coefficients to each pair of its own (Makhoul, 1980).
"""

from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array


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


@primitive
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


@primitive
def multiply_cosines(spectrum: Array, gains: Array, down: Array, across: Array) -> None:
    """Multiply the DCT coefficients that a spectrum (planes, M, N // 2 + 1) holds, in place.

    ``gains`` is real and shaped (M + 1, N + 1). ``down`` is exp(-i pi k / 2M) for k from 0 to M,
    and ``across`` the same for N.
    """
