"""Order statistics of windows and lines of any size."""

from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window


class Rank(NamedTuple):
    """Which sorted index to take, however many values "shrink" and "omit" leave in a window."""

    scale: float
    offset: float
    divisor: float

    def among(self, count: int) -> int:
        """The kernels compute the same, in float64, which is exact for every rank and window."""
        return min(int((self.scale * count + self.offset) / self.divisor), count - 1)

    @classmethod
    def median(cls, lower: bool = False) -> "Rank":
        return cls(1, -1 if lower else 0, 2)

    @classmethod
    def percentile(cls, q: float) -> "Rank":
        return cls(q, 0, 100)

    @classmethod
    def at(cls, index: int, area: int) -> "Rank":
        """``index`` in a whole window; of m values, index (m - 1) / (area - 1), rounded half up."""
        span = max(area - 1, 1)
        return cls(2 * index, span - 2 * index, 2 * span)


@primitive("selection")
def window_rank(
    images: Array, out: Array, window: Window, rank: Rank, border: Border, region: Region = WHOLE
) -> None:
    """Sort each sample's window and pick one value. The rank is given at run time.

    Every border and NaN policy is offered. Where they leave a window empty, floats give NaN and
    integers the pixel itself. For small windows a network is faster: see ``filters.rank``.
    """


@primitive("lines")
def line_ranks(
    images: Array,
    low: Array,
    high: Array,
    step: tuple[int, int],
    size: int,
    rank: int,
    border: Border,
    region: Region = WHOLE,
) -> None:
    """Sort the ``size`` pixels centred on each pixel along ``step``, and pick two.

    ``low`` receives index ``rank`` and ``high`` index ``size - 1 - rank``; for the median they may
    be one array. ``step`` is (0, 1), (1, 0), (1, 1) or (1, -1), and ``size`` is odd. A line that
    holds a NaN gives NaN.
    """
