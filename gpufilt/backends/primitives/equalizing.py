"""From counts of levels to the tables that equalize them."""

from typing import NamedTuple

from gpufilt.backends.dispatch import primitive
from gpufilt.backends.primitives.levels import Bins, as_int64
from gpufilt.core.arrays import Array

MOST_COMPACTED_LEVELS = 1 << 16


class Equalization(NamedTuple):
    """A level becomes k = max(round(multiplier cdf) - less, 0), rounded half up.

    An integer result is low + k, and a float result k / (out_levels - 1).
    """

    multiplier: int
    """0 stands for the number of pixels, which makes k the count of those up to the level."""
    less: int = 0
    out_levels: int = 2
    low: int = 0
    stretch: bool = False
    """Leave the darkest level out of the cdf. If there is no other, levels keep their place."""

    def packed(self, levels: int) -> tuple[int, ...]:
        """What kernels get, for input of ``levels``."""
        return *self[:3], as_int64(self.low), int(self.stretch), levels


RANKS = Equalization(0)


@primitive
def equalizing_tables(counts: Array, tables: Array, rule: Equalization) -> None:
    """Fill tables for ``look_up`` from the result of ``count_levels``. Float tables end in NaN."""


@primitive
def equalize_planes(
    images: Array, out: Array, bins: Bins, rule: Equalization, mask: Array = None
) -> None:
    """Count, tabulate and look up in one go, for many small planes.

    One CPU thread or GPU block does a whole plane, and only spends time and memory on the levels
    that occur in it. There may be ``MOST_COMPACTED_LEVELS``. Float images need a float ``out``.
    """
