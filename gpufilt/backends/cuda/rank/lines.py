"""Long lines on the GPU."""

from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype, staged_value
from gpufilt.core.regions import WHOLE, Region

_THREADS = 128  # as in lines.cu
_RUN = 1024  # with the longest line, 40 KB of the widest keys


def line_ranks(
    images: Array,
    low: Array,
    high: Array,
    step: tuple[int, int],
    size: int,
    rank: int,
    border: Border,
    region: Region = WHOLE,
) -> None:
    count, rows, columns, channels = low.shape
    down, across = step
    length = rows if down else columns
    run = min(_RUN, length)
    lines = (columns + (run - 1) * abs(across) if down else rows) * channels
    Kernel("lines.cu", f"line_ranks<{c_type(images.dtype)}>").launch(
        lines * -(-length // run),
        count,
        _THREADS,
        images,
        low,
        high,
        planes(images, border, low, region),
        integers(down, across, size, rank, run, lines),
        staged_value(border.cval, images.dtype, key_dtype(images.dtype)),
        shared=(run + size - 1) * images.itemsize,
    )
