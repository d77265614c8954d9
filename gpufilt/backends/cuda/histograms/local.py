"""Local equalization on the GPU."""

from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window

# As in local_equalize.cu.
_THREADS = 128
_DIRECT_ROWS = 8
_RUN = 256
# Sliding occupies a whole warp for each pixel, which costs as much as comparing this many samples.
_LARGEST_DIRECT_AREA = 6400


def equalize_windows(
    images: Array,
    out: Array,
    window: Window,
    levels: int,
    border: Border,
    fills: Array = None,
    region: Region = WHOLE,
) -> None:
    count, rows, columns, channels = out.shape
    by_cost = "direct" if window.area <= _LARGEST_DIRECT_AREA else "sliding"
    if chosen("local_equalize", by_cost) == "direct":
        name, blocks = (
            "equalize_directly",
            -(-columns * channels // _THREADS) * -(-rows // _DIRECT_ROWS),
        )
    else:
        name, blocks = (
            "equalize_sliding",
            -(-columns * channels // (_THREADS // 32)) * -(-rows // _RUN),
        )
    Kernel("local_equalize.cu", f"{name}<{c_type(images.dtype)}>").launch(
        blocks,
        count,
        _THREADS,
        images,
        out,
        fills,
        planes(images, border, out, region),
        integers(*window.shape, levels),
    )
