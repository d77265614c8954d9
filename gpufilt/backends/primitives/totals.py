"""Summing a pixel program over each image."""

from collections.abc import Sequence

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import FLOAT64, DType
from gpufilt.lang.pixel import PixelProgram


@primitive
def sum_pixels(
    images: Array,
    program: PixelProgram,
    others: Sequence[Array] = (),
    parameters: Sequence[float] = (),
    terms: DType = FLOAT64,
) -> Array:
    """The float64 sum of ``program`` over the samples of each image, as a new array.

    The program's inputs are ``images``, then ``others``. Each of those has the shape of ``images``,
    or is one image that serves for all. Its output is saturated to ``terms``: float64, or uint16
    or uint32, which add faster. The order of the additions does not depend on threads or the batch.
    """
