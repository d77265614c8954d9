"""One rank of a window of any size and shape."""

from dataclasses import dataclass

from gpufilt.backends.dispatch import primitive
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.windows import Window


@dataclass(frozen=True, slots=True)
class Rank:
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
    def index(cls, index: int, area: int) -> "Rank":
        """``index`` in a whole window; of m values, index (m - 1) / (area - 1), rounded half up."""
        span = max(area - 1, 1)
        return cls(2 * index, span - 2 * index, 2 * span)


@primitive
def window_rank(
    images: Array, out: Array, window: Window, rank: Rank, border: Border, top: int = 0
) -> None:
    """Sort each sample's window and pick one value. The rank is given at run time.

    Every border and NaN policy is offered. Where they leave a window empty, floats give NaN and
    integers the pixel itself. For small windows a network is faster: see ``filters.ranks``.
    """
