"""Running a pixel program."""

from collections.abc import Sequence

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.lang.pixel import PixelProgram


@primitive
def run_pixels(
    out: Array, program: PixelProgram, inputs: Sequence[Array], parameters: Sequence[float] = ()
) -> None:
    """Run ``program`` at every sample of ``out``, in one pass and without temporaries.

    An input has the shape of ``out``, or length 1 on any of its axes, which then broadcasts:
    (images, 1, 1, channels) carries a statistic of each plane. An input may be ``out`` itself.
    """
