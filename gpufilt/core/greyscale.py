"""The grey scale: which values are black and white, by dtype, ``levels`` or ``value_range``."""

import functools
import math
from typing import NamedTuple, TypeAlias

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType, limits

ValueRange: TypeAlias = tuple[float, float]


class GreyScale(NamedTuple):
    """The values of black and white. Both are Python ints on a scale of integers."""

    low: float
    high: float
    checked: bool = False
    """Whether the images could hold a value outside the scale, and that would be an error."""

    @property
    def top(self) -> float:
        """White, once the scale is shifted to start at 0."""
        return self.high - self.low

    @property
    def levels(self) -> int:
        """How many values a scale of integers has."""
        return int(self.top) + 1

    def check(self, images: Array, name: str = "images") -> None:
        """Refuse a value outside ``levels``. Only a ``checked`` scale reads, or waits for a GPU."""
        if self.checked and images.size:
            least = int(images.min()) if images.dtype.kind == "i" else 0
            self.check_extremes(least, int(images.max()), name)

    def check_extremes(self, least: int, greatest: int, name: str = "images") -> None:
        """``check`` for a caller that knows the images' extremes."""
        if self.checked and (least < self.low or greatest > self.high):
            raise ValueError(
                f"{name} holds the value {least if least < self.low else greatest}, but "
                f"levels={self.levels} allows only {self.low} to {self.high}"
            )


@functools.cache
def natural_scale(dtype: DType) -> GreyScale | None:
    """The scale that a dtype implies; 32- and 64-bit integers imply none."""
    if dtype.kind == "f":
        return GreyScale(0.0, 1.0)
    return GreyScale(*limits(dtype)) if dtype.itemsize <= 2 else None


def grey_scale(
    dtype: DType, levels: int | None = None, value_range: ValueRange | None = None
) -> GreyScale:
    """The scale of images of ``dtype``, after checking the two arguments.

    ``levels`` states a fact about integer data, which ``GreyScale.check`` verifies.
    ``value_range`` only picks the ends, and values may lie beyond them.
    """
    if levels is not None:
        if dtype.kind == "f":
            raise ValueError(
                f"levels={levels!r} is for integer images, but these are {dtype}; "
                "their scale is 0 to 1 unless value_range=(low, high) gives another"
            )
        levels = checks.integer("levels", levels, 2, limits(dtype)[1] + 1)
    if value_range is not None:
        scale = parse_value_range(dtype, value_range)
        if levels not in (None, scale.levels):
            raise ValueError(
                f"levels={levels} contradicts value_range={value_range!r}, which has "
                f"{scale.levels} levels; give one of the two"
            )
        return scale
    if levels is not None:
        return GreyScale(0, levels - 1, checked=(0, levels - 1) != limits(dtype))
    if (natural := natural_scale(dtype)) is None:
        raise ValueError(
            f"{dtype} images have no natural grey scale: pass levels (such as levels=256 for "
            "values from 0 to 255) or value_range=(low, high)"
        )
    return natural


def parse_value_range(dtype: DType, value_range: ValueRange) -> GreyScale:
    """The scale between two values, which for an integer dtype must be among its own."""
    ends = checks.pair("value_range", value_range, "(low, high)")
    low, high = (_end(dtype, end) for end in ends)
    if not low < high or not math.isfinite(high - low):
        raise ValueError(
            f"value_range must have low < high, a finite distance apart, not {value_range!r}"
        )
    return GreyScale(low, high)


def _end(dtype: DType, end: float) -> float:
    number = checks.number("value_range", end)
    if dtype.kind == "f":
        return number
    least, greatest = limits(dtype)
    if not number.is_integer() or not least <= int(end) <= greatest:
        raise ValueError(
            f"value_range must hold integers from {least} to {greatest} for {dtype} images, "
            f"not {end}"
        )
    return int(end)
