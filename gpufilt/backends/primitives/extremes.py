"""The least or greatest value of each window, for windows of any size.

Both primitives take every border mode and both NaN policies, for at most four channels. Where
"shrink" leaves a window empty, the result is the value that every other would beat.
"""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.elements import Element


@primitive
def rectangle_extreme(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    """For a rectangle whose opposite margins differ by at most 1 and do not exceed the image."""


@primitive
def footprint_extreme(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    """For any element, at a cost that grows with its outline and not with its area."""
