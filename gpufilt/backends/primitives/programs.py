"""Running the programs of ``gpufilt.lang``.

``parameters`` has a number for each of a program's parameters, and an array for each table.
"""

from collections.abc import Sequence
from typing import Any

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Reach
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.window import WindowProgram


@primitive("pixels")
def run_pixels(
    inputs: Sequence[Array], out: Array, program: PixelProgram, parameters: Sequence[Any] = ()
) -> None:
    """Run ``program`` at every sample of ``out``, in one pass and without temporaries.

    An input has the shape of ``out``, or length 1 on any of its axes, which then broadcasts:
    (images, 1, 1, channels) carries a statistic of each plane. An input may be ``out`` itself.
    """


def run_plane_pixels(
    out: Array, program: PixelProgram, inputs: Sequence[Array], parameters: Sequence[float] = ()
) -> None:
    """``run_pixels`` on arrays that end with rows and columns."""
    out, *inputs = (array.reshape(-1, *array.shape[-2:], 1) for array in (out, *inputs))
    run_pixels(inputs, out, program, parameters)


@primitive("reductions")
def reduce_pixels(
    inputs: Sequence[Array], program: PixelProgram, parameters: Sequence[Any] = ()
) -> Array:
    """The totals of ``program`` over each plane: float64, (images, channels, totals).

    There are at most four channels. An input has the shape of the first, or is one image that
    serves for all. The program may ask for its image and channel, but not for its row or column.
    The order of the additions does not depend on threads or the batch.
    """


def sum_pixels(
    inputs: Sequence[Array], program: PixelProgram, parameters: Sequence[float] = ()
) -> Array:
    """The one total of ``program`` over all samples of each image, however many channels it has."""
    joined = [array.reshape(len(array), 1, -1, 1) for array in inputs]
    return reduce_pixels(joined, program, parameters)[:, 0, 0]


@primitive("windows")
def run_window(
    inputs: Sequence[Array],
    outs: Sequence[Array],
    program: WindowProgram,
    border: Border,
    parameters: Sequence[Any] = (),
    region: Region = WHOLE,
    reach: Reach | None = None,
) -> None:
    """Run ``program`` at every sample of images or volumes with at most four channels.

    An input has the spatial shape of the first; or that of the outputs, if only its own pixel is
    read. Its staged type must hold its pixels and ``border.cval``. Under "shrink", taps outside the
    image read ``cval`` as under "constant". ``reach`` bounds the offsets that loops find.
    """
