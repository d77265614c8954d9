"""The levels that histogram operations count: a scale's integers, or bins over a float range."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpufilt.backends.common.totals import identity
from gpufilt.backends.primitives.histograms import (
    MOST_COMPACTED_LEVELS,
    MOST_LEVELS,
    Bins,
    as_int64,
    count_levels,
    look_up,
)
from gpufilt.backends.primitives.programs import reduce_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, empty, library
from gpufilt.core.dtypes import DType, limits, working
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale, parse_value_range
from gpufilt.engine.statistics import Known, Reduction
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, where

TOPIC = "Histograms"

_FLOAT_BINS = 256
_Function = TypeVar("_Function", bound=Callable[..., Any])
_DOCS = """\
    mask : array, optional
        Only its true pixels are counted. It has the shape of one image, or the images', with or
        without channels.
    luminance : bool
        For RGB: work on max(R, G, B) and scale the channels by its change, which keeps the hue.
    levels : int, optional
        The number of grey levels, such as 4096 for 12-bit data. For floats, of bins: 256.
    value_range : (low, high), optional
        The ends of the grey scale; for floats, by default each image's own finite range. Values
        beyond them count as the ends.
"""


def on_histograms(function: _Function) -> _Function:
    """Under ``@operation``: describe the parameters that histogram operations share."""
    head, rule, tail = (function.__doc__ or "").partition("----------\n")
    indent = head.rpartition("\n")[2]  # Python 3.13 strips a docstring's indent
    entries = "".join(indent + line[4:] for line in _DOCS.splitlines(keepends=True))
    function.__doc__ = head + rule + entries + tail
    return function


def _finite_ends(inputs: Sequence[Value]) -> list[Total]:
    """A plane without a finite value that the mask leaves gets least > greatest."""
    (value, *mask), kind = inputs, inputs[0].dtype
    counts = abs(value) < math.inf if kind.kind == "f" else value.tracer.constant(True, bool)
    counts = counts & (mask[0] != 0) if mask else counts
    return [Total(op, where(counts, value, identity(op, kind))) for op in ("min", "max")]


def _finite_range(planes: Array, mask: Array, known: Known) -> Array:
    return reduce_pixels([planes] if mask is None else [planes, mask], PixelProgram(_finite_ends))


def _widest(first: Array, second: Array) -> Array:
    xp = library(first)
    ends = xp.minimum(first[..., 0], second[..., 0]), xp.maximum(first[..., 1], second[..., 1])
    return xp.stack(ends, axis=-1)


FINITE_RANGE = Reduction(_finite_range, lambda found, _: {"ranges": found}, _widest)


class Binning(NamedTuple):
    dtype: DType
    levels: int
    scale: GreyScale | None
    """None for floats that are binned over each plane's own range."""

    @property
    def floating(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def low(self) -> int:
        return 0 if self.scale is None or self.floating else int(self.scale.low)

    @property
    def entries(self) -> int:
        """Of a table, which for floats has one for NaN."""
        return self.levels + self.floating

    @property
    def is_plain(self) -> bool:
        """Whether the pixels are their own levels, as uint8 or uint16."""
        if self.scale is None or self.dtype.kind not in "bu" or self.dtype.itemsize > 2:
            return False
        return self.scale.checked or self.scale[:2] == limits(self.dtype)

    def outnumbers(self, pixels: int) -> bool:
        """Whether planes are so small that it is cheaper to go by their pixels than by levels."""
        return not self.floating and max(2 * pixels, 256) < self.levels <= MOST_COMPACTED_LEVELS

    def reductions(
        self, finish: Callable[[Array, Known], Known] | None = None
    ) -> tuple[Reduction, ...]:
        """Those that find the bins and then, to ``finish`` with, the counts."""
        first = (FINITE_RANGE,) if self.scale is None else ()
        return first if finish is None else (*first, Reduction(self._count, finish))

    def of(self, planes: Array, known: Known) -> Bins:
        if not self.floating:
            return Bins(self.levels, self.low)
        return Bins(self.levels, 0, self.ranges(planes[:, 0, 0], known))

    def ranges(self, by_plane: Array, known: Known) -> Array:
        """What the bins of floats span. ``by_plane`` starts with the axes (images, channels)."""
        if self.scale is None:
            return known["ranges"]
        ranges = empty(by_plane, (*by_plane.shape[:2], 2), np.float64)
        ranges[..., 0], ranges[..., 1] = self.scale[:2]
        return ranges

    def integers(self, levels: Array) -> Array:
        """The values of an integer scale's int64 levels."""
        return (levels + as_int64(self.low)).astype(working(self.dtype))

    def apply_tables(self, source: Array, result: Array, mask: Array, known: Known) -> None:
        look_up(source, result, self.of(source, known), known["tables"])

    def to_levels(self, planes: Array, known: Known) -> Array:
        """Planes of levels, as uint8 or uint16. NaN gets one more than the greatest."""
        if self.is_plain:
            return planes
        levels = empty(planes, planes.shape, np.uint16)
        ramp = library(planes).arange(self.entries).astype(np.uint16).reshape(1, 1, -1)
        look_up(clean(planes), levels, self.of(planes, known), ramp)
        return levels

    def from_levels(self, levels: Array, result: Array) -> None:
        """The way back, on which floats go from 0 to 1."""
        ramp = library(levels).arange(self.entries)
        if self.floating:
            table = (ramp / (self.levels - 1)).astype(result.dtype)
            table[-1] = np.nan
        else:
            table = self.integers(ramp)
        look_up(clean(levels), result, Bins(self.entries), table.reshape(1, 1, -1))

    def _count(self, planes: Array, mask: Array, known: Known) -> Array:
        return count_levels(planes, self.of(planes, known), mask)


def find_binning(
    dtype: DType, levels: int | None, value_range: ValueRange | None, most: int = MOST_LEVELS
) -> Binning:
    if dtype.kind == "f":
        count = _FLOAT_BINS if levels is None else checks.integer("levels", levels, 2, most)
        scale = None if value_range is None else parse_value_range(dtype, value_range)
        return Binning(dtype, count, scale)
    scale = grey_scale(dtype, levels, value_range)
    if scale.levels > most:
        raise ValueError(
            f"this operation counts at most {most} grey levels, but levels or value_range gives "
            f"{scale.levels}; as floats, the images are counted in bins"
        )
    return Binning(dtype, scale.levels, scale)


def along_range(ranges: Array, shares: Array) -> Array:
    """The values that lie ``shares`` (..., n) of the way through ``ranges`` (..., 2)."""
    low, high = ranges[..., :1], ranges[..., 1:]
    half = (0.5 * high - 0.5 * low) * shares  # the whole might overflow
    return library(half).minimum(low + half + half, high)


def sorted_planes(planes: Array, mask: Array = None) -> Array:
    """(images, channels, pixels) as floats, with infinity for what is masked out or not finite."""
    xp, (count, _, _, channels) = library(planes), planes.shape
    values = planes.astype(np.result_type(planes.dtype, np.float32))  # floats sort fastest
    if planes.dtype.kind == "f":
        values = xp.where(xp.isfinite(values), values, np.inf)
    if mask is not None:
        values = xp.where(mask != 0, values, np.inf)
    return xp.sort(clean(values.reshape(count, -1, channels).transpose(0, 2, 1)), axis=-1)
