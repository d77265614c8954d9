"""Order statistics along long straight lines."""

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border


@primitive
def line_ranks(
    images: Array,
    low: Array,
    high: Array,
    step: tuple[int, int],
    size: int,
    rank: int,
    border: Border,
    top: int = 0,
) -> None:
    """Sort the ``size`` pixels centred on each pixel along ``step``, and pick two.

    ``low`` receives index ``rank`` and ``high`` index ``size - 1 - rank``; for the median they may
    be one array. ``step`` is (0, 1), (1, 0), (1, 1) or (1, -1), and ``size`` is odd. A line that
    holds a NaN gives NaN.
    """
