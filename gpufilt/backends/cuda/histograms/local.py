"""Local equalization on the GPU."""

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.rank import sliding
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
    described = images, out, fills, planes(images, border, out, region)
    has_bytes = images.itemsize == 1 and levels == 256 and sliding.slides(window, 1)
    by_cost = "direct" if window.area <= _LARGEST_DIRECT_AREA else "sliding"
    method = chosen("local_equalize", "bytes" if has_bytes and window.area > 49 else by_cost)
    if method == "bytes" and has_bytes:
        blocks, run = sliding.runs_of(out, window)
        kernel = Kernel("equalize_bytes.cu", f"equalize_bytes<{sliding.own_columns(window)}>")
        sides, shared = map(np.int32, window.shape), sliding.shared_bytes(window)
        kernel.launch(blocks, count, sliding.WARP, *described, *sides, run, shared=shared)
        return
    name, across, down = "equalize_sliding", _THREADS // sliding.WARP, _RUN
    if method == "direct":
        name, across, down = "equalize_directly", _THREADS, _DIRECT_ROWS
    blocks = -(-columns * channels // across) * -(-rows // down)
    Kernel("local_equalize.cu", f"{name}<{c_type(images.dtype)}>").launch(
        blocks, count, _THREADS, *described, integers(*window.shape, levels)
    )
