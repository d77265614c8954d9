"""Averaging the values of a window that are nearest to its centre's."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.weights import Weights


@primitive
def nearest_means(
    images: Array, out: Array, weights: Weights, k: int, border: Border, top: int = 0
) -> None:
    """Fill the float64 ``out`` with the weighted mean of each window's ``k`` nearest values.

    The window is where the mask, which is not separable, is not zero; it has at least ``k`` pixels.
    Distances are taken in float64. Ties go to the lower value, then to the first in row order. A
    NaN in the window or at its centre gives NaN.
    """
