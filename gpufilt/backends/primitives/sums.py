"""Sums over windows of any size: plain ones over a box, and weighted ones.

Both take images of at most four channels, and compile nothing for new weights or a large box. The
program's type must hold the pixels and ``border.cval``; under "shrink", pixels outside the image
add nothing. No pixel affects a window that does not hold it.

On the CPU the images may be ``Marked``, if the program has a term that counts.
"""

from collections.abc import Sequence

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram


@primitive("box")
def box_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    window: Window,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
    statistics: Array = None,
) -> None:
    """Run ``program`` over the whole rectangle of ``window``, at a cost that hardly depends on it.

    Sums of integers are exact if they fit the program's type. Floats are never subtracted, so
    nothing drifts, and rounding does not depend on the region.
    ``statistics`` is float64, shaped (images, channels, any number).
    """


@primitive("weighted")
def weighted_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    weights: Weights,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
) -> None:
    """Correlate each term of ``program``, which has a float type and no ``merge``, with a mask.

    A pixel whose weight is zero is no part of the window.
    """
