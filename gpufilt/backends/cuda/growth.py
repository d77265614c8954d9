"""Growing windows on the GPU."""

from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype, staged_value

_THREADS = 128  # as in growth.cu


def grow_medians(images: Array, out: Array, settled: int, max_size: int, border: Border) -> None:
    count, rows, columns, channels = out.shape
    Kernel("growth.cu", f"grow_medians<{c_type(images.dtype)}>").launch(
        rows * -(-columns * channels // _THREADS),
        count,
        _THREADS,
        images,
        out,
        planes(images, border),
        staged_value(border.cval, images.dtype, key_dtype(images.dtype)),
        integers(settled // 2, max_size // 2),
    )
