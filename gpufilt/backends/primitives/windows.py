"""Running a window program."""

from collections.abc import Sequence

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.lang.window import WindowProgram


@primitive
def run_window(
    images: Array,
    out: Array,
    program: WindowProgram,
    border: Border,
    parameters: Sequence[float] = (),
    top: int = 0,
) -> None:
    """Run ``program`` at every sample of images with at most four channels.

    The program's staged type must hold the pixels and ``border.cval``. Under "shrink", taps
    outside the image read ``cval`` as under "constant". The window must be small, some 15 pixels
    a side: its code grows with its area, and on a GPU its tile must fit in shared memory.
    """
