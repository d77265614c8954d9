"""Choosing how extremes are found."""

from gpufilt.backends.common.covering import within
from gpufilt.backends.common.extreme_keys import OUTSIDE_BITS, coding_of
from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.extremes.boxes import sweep_boxes
from gpufilt.backends.cpu.extremes.footprints import cover_footprint
from gpufilt.backends.cpu.jit import VECTOR_BYTES
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window

_LONGEST_ROW_BYTES = 1 << 20


def window_extreme(
    images: Array, out: Array, window: Window, largest: bool, border: Border, region: Region = WHOLE
) -> None:
    window, coding = within(window, images.shape[1:-1]), coding_of(images.dtype, largest, border)
    source = driver.source_of(images.view(coding.dtype), border._replace(cval=0), region)
    suits = window.is_box and VECTOR_BYTES <= out[0, 0].nbytes <= _LONGEST_ROW_BYTES
    method = sweep_boxes if suits and chosen("extremes", "") != "boxes" else cover_footprint
    method(source._replace(fill=coding[OUTSIDE_BITS]), out.view(coding.dtype), window, coding)
