"""Windows that grow until their median is no extreme."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border


@primitive
def grow_medians(images: Array, out: Array, settled: int, max_size: int, border: Border) -> None:
    """The adaptive median of the samples whose window grows beyond the size ``settled``.

    The rest of ``out`` stays as it is. A window stops at a NaN and gives it. -0 counts as 0, and a
    result that equals its pixel has the pixel's bits.

    No median is needed to grow: it is an extreme just if that fills over half of the window.
    """
