"""Equalizing each pixel within its own window."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.windows import Window


@primitive
def equalize_windows(
    images: Array, out: Array, window: Window, levels: int, border: Border, fills: Array = None
) -> None:
    """(levels - 1) times the share of a rectangular window that is <= its centre, rounded half up.

    Both arrays hold levels from 0, as uint8 or uint16. The value ``levels`` marks a gap, which is
    not counted and stays as it is. Under "constant", ``fills`` stands for ``cval``; it has the
    images' dtype and the shape (images, 1, 1, channels).
    """
