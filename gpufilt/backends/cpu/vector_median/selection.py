"""Choosing how the vector median is found. Its arithmetic is that of ``distances``."""

from gpufilt.backends.common.distances import arithmetic_of
from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.vector_median.metric import Metric
from gpufilt.backends.cpu.vector_median.rings import select_in_rings
from gpufilt.backends.cpu.vector_median.tiles import select_in_tiles
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import MAX_INTERLEAVED
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window

_LONGEST_COMPILED_SIDE = 5


def select_vectors(
    images: Array, out: Array, window: Window, norm: int, border: Border, region: Region = WHOLE
) -> None:
    channels = out.shape[-1]
    metric = Metric(out.dtype, channels, norm, arithmetic_of(out.dtype, window, channels, norm))
    is_small = max(window.shape) <= _LONGEST_COMPILED_SIDE and channels <= MAX_INTERLEAVED
    is_compiled = chosen("vectors", "compiled" if is_small else "general") == "compiled"
    method = select_in_rings if is_compiled and window.area > 1 else select_in_tiles
    method(driver.source_of(images, border, region), out, window, metric)
