"""Reducing each plane to a few numbers. Planes have at most four interleaved channels."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array


@primitive
def finite_range(images: Array, mask: Array = None) -> Array:
    """The least and greatest finite value of each plane: float64, (images, channels, 2).

    ``mask`` is as for ``levels.count_levels``. A plane without such a value gets least > greatest.
    """


@primitive
def power_sums(images: Array, order: int, centres: Array = None) -> Array:
    """The sum of (x - centre) ** order over each plane's values but NaN, and their number.

    The result is float64, (images, channels, 2), and does not depend on the number of threads.
    ``centres`` is float64, (images, channels); None stands for zeros.
    """
