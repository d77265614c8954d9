"""Changing the brightness of RGB or RGBA pixels without changing their hue."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array


@primitive
def brightest(images: Array, out: Array) -> None:
    """Fill the one channel of ``out`` with max(R, G, B), or NaN if one of them is."""


@primitive
def relight(images: Array, out: Array, target: Array, low: int, high: int) -> None:
    """Scale R, G and B so that the brightest becomes the one channel of ``target``; copy alpha.

    Integers are clamped to ``low`` and ``high``, at most 2 ** 24 apart, measured from ``low`` and
    rounded half up. Floats are measured from 0. Black becomes grey.
    """
