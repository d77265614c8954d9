"""The least or greatest value of each window, for windows of any size."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window


@primitive("selection")
def window_extreme(
    images: Array, out: Array, window: Window, largest: bool, border: Border, region: Region = WHOLE
) -> None:
    """For a box the cost hardly depends on its size; for a footprint it grows with the outline.

    Every border mode and both NaN policies are offered, for at most four channels. Where "shrink"
    leaves a window empty, the result is the value that every other would beat.

    On the CPU the images may be ``Marked``.
    """
