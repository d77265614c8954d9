"""Sums over windows whose values are clamped first: the heart of a large trimmed mean."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.windows import Window


@primitive
def clamped_sums(
    images: Array,
    low: Array,
    high: Array,
    out: Array,
    window: Window,
    border: Border,
    shift: int = 0,
    top: int = 0,
) -> None:
    """Clamp each window's values to its own ``low`` and ``high``, shaped as ``out``, and sum.

    ``out`` has the type ``clamping.sum_dtype``. Floats are multiplied by ``clamping.SCALE`` first.
    Of an integer, its excess over ``low`` counts: the 32 bits of it from bit ``shift``.
    """
