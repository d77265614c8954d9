"""The vector median on the GPU."""

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.common.distances import arithmetic_of, places_of
from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.programs.walk import walk
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.cuda.vector_median.unrolled import select_of_nine
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT32, staged_value
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import MAX_INTERLEAVED
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window
from gpufilt.lang.window import WindowProgram

# As in vector_median.cu.
_TILE_ROWS, _TILE_COLUMNS = 16, 32
_COLUMN_THREADS = 128
_COLUMN_OUTPUTS = 8

# A thread holds a sum for each place in the window, and has 128 registers.
_LONGEST_TILED_SIDE = 7
_LONGEST_WIDE_TILED_SIDE = 5

_places: DeviceCache[Array] = DeviceCache(16, 64 << 20)


def select_vectors(
    images: Array, out: Array, window: Window, norm: int, border: Border, region: Region = WHOLE
) -> None:
    count, rows, columns, channels = out.shape
    height, width = window.shape
    work, scale, slack = arithmetic_of(images.dtype, window, channels, norm)
    if window == Window((3, 3)) and images.itemsize == 1 and channels <= MAX_INTERLEAVED:
        program = WindowProgram(select_of_nine, (channels, norm, slack), joint=True)
        if walk(images, out, program, border, (), region):
            return
    types = f"{c_type(images.dtype)}, {c_type(work)}, {norm}"
    fill = staged_value(border.cval, images.dtype, images.dtype)
    metric = np.array([(scale, slack)], [("scale", work), ("slack", work)])
    arguments = (images, out, planes(images, border, out, region), fill, metric)
    longest = _LONGEST_TILED_SIDE if work == FLOAT32 else _LONGEST_WIDE_TILED_SIDE
    is_small = max(window.shape) <= longest and channels <= MAX_INTERLEAVED
    sides = integers(height, width, window.area)
    stretches = -(-columns // _COLUMN_THREADS)
    if chosen("vectors", "compiled" if is_small else "general") == "compiled":
        bits = sum(marked << place for place, marked in enumerate(window.packed or b""))
        name = f"select_in_tiles<{types}, {height}, {width}, {channels}, {bits}ull>"
        down = -(-rows // (_TILE_ROWS + 1 - height))
        across = -(-columns // (_TILE_COLUMNS + 1 - width))
        Kernel("vector_median.cu", name).launch(
            down * across, count, _TILE_ROWS * _TILE_COLUMNS, *arguments
        )
    elif window.is_box:
        Kernel("vector_median.cu", f"select_in_columns<{types}>").launch(
            -(-rows // _COLUMN_OUTPUTS) * stretches, count, _COLUMN_THREADS, *arguments, sides
        )
    else:
        places = _places.get(images, window, lambda: upload(images, places_of(window)))
        Kernel("vector_median.cu", f"select_by_pairs<{types}>").launch(
            rows * stretches, count, _COLUMN_THREADS, *arguments, sides, places
        )
