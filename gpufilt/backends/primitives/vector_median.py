"""Choosing among a window's pixels as vectors of their channels."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window


@primitive("selection")
def select_vectors(
    images: Array, out: Array, window: Window, norm: int, border: Border, region: Region = WHOLE
) -> None:
    """The pixel of each window with the least summed distance to the others.

    There may be any number of channels. A window that holds a NaN gives NaN in all of them. The
    arithmetic is that of ``distances``.
    """
