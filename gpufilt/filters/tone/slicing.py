"""Point operations that pick or merge levels: r is the pixel, on a scale from 0 to top."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.histograms import MOST_LEVELS, Bins
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean
from gpufilt.core.dtypes import limits, same_result, supported, working
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale, natural_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import one_pixel
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert
from gpufilt.engine.operation import operation
from gpufilt.filters.tone.curves import TOPIC, Curve, Maths, PointCall, checked, table_stage


def _band(maths: Maths, r: Any, low: Any, high: Any, value: Any, background: Any = None) -> Any:
    return maths.where((r >= low) & (r <= high), value, r if background is None else background)


def _steps(maths: Maths, r: Any, step: Any) -> Any:
    return maths.floor(r / step) * step


def _one_bit(maths: Maths, r: Any, bit: Any, top: Any) -> Any:
    return (r >> bit & 1) * top


def _some_bits(maths: Maths, r: Any, kept: Any) -> Any:
    return r & kept


def _require_integers(call: Call, name: str) -> None:
    if call.dtype.kind == "f":
        raise TypeError(
            f"{name} needs integer images, not {call.dtype}; gpufilt.rescale(images, "
            "dtype='uint8') or gpufilt.linear(images, 255, dtype='uint8') converts them"
        )


def _bit(point: PointCall, name: str, value: int) -> int:
    return checks.integer(name, value, 0, int(point.top).bit_length() - 1)


@operation(TOPIC, "same", one_pixel, {"low": 100, "high": 150})
def slice_levels(
    images: Array,
    low: float,
    high: float,
    value: float | None = None,
    background: float | None = None,
    *,
    absolute: bool | None = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Highlight a band of grey levels.

    Parameters
    ----------
    low, high : float
        The band, both included. Like `value` and `background`, they count from the bottom of the
        grey scale: in int16, the pixel value 0 is level 32768.
    value : float, optional
        What the band becomes; by default top.
    background : float, optional
        What the other levels become; by default they stay.

    Examples
    --------
    >>> gf.slice_levels(np.array([[10, 100, 150, 200]], np.uint8), 100, 150)
    array([[ 10, 255, 255, 200]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    point.choose_origin(absolute, "low and high")
    band = point.level("low", low), point.level("high", high)
    if low > high:
        raise ValueError(f"low must be at most high, which is {high}, not {low}")
    inside = point.top if value is None else checks.number("value", value)
    outside = () if background is None else (checks.number("background", background),)
    return point.apply(Curve(_band, (*band, inside, *outside)))


@operation(TOPIC, "same", one_pixel, {"bit": 7})
def bit_plane(
    images: Array,
    bit: int,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """One bit of each integer pixel, as 0 or top.

    Parameters
    ----------
    bit : int
        0 is the lowest.

    Examples
    --------
    >>> gf.bit_plane(np.array([[4, 5, 6, 7]], np.uint8), 1)
    array([[  0,   0, 255, 255]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    _require_integers(point.call, "bit_plane")
    return point.apply(Curve(_one_bit, (_bit(point, "bit", bit), point.top), "uint64"))


@operation(TOPIC, "same", one_pixel, {"bits": (6, 7)})
def keep_bits(
    images: Array,
    bits: int | Sequence[int],
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The integer image rebuilt from some of its bits.

    Parameters
    ----------
    bits : int or sequence of int
        Those to keep; 0 is the lowest.

    Examples
    --------
    >>> gf.keep_bits(np.array([[63, 100, 255]], np.uint8), [6, 7])
    array([[  0,  64, 192]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    _require_integers(point.call, "keep_bits")
    listed: Any = bits.tolist() if isinstance(bits, np.ndarray) else bits
    listed = listed if isinstance(listed, tuple | list | range | set | frozenset) else [listed]
    kept = sum({1 << _bit(point, "each of bits", bit) for bit in listed})
    return point.apply(Curve(_some_bits, (kept,), "uint64"))


@operation(TOPIC, "same", one_pixel, {"step": 32})
def quantize(
    images: Array,
    step: float,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Fewer grey levels: floor(r / step) step.

    Parameters
    ----------
    step : float
        The distance between the levels that remain.

    Examples
    --------
    >>> gf.quantize(np.array([[1, 2, 4, 6, 7]], np.uint8), 3)
    array([[0, 0, 3, 6, 6]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    return point.apply(Curve(_steps, (checks.positive("step", step),)))


@operation(TOPIC, "same", one_pixel, {"table": np.arange(256, dtype=np.uint8) // 2})
def lookup(
    images: Array,
    table: Array,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """table[r] for each integer pixel, in the table's dtype.

    Parameters
    ----------
    table : 1-D array
        An entry for each grey level. Without `levels` or `value_range`, a table that is shorter
        than the dtype's range serves the values from 0, and any other value is an error.

    Examples
    --------
    >>> gf.lookup(np.array([[0, 2, 1]], np.uint8), [0.5, 10, 20])
    array([[ 0.5, 20. , 10. ]])
    """
    call = Call(images, channel_axis, out)
    _require_integers(call, "lookup")
    entries = call.companion(table, "table")
    if entries.ndim != 1 or entries.size == 0:
        raise ValueError(f"table must be a 1-D array that is not empty, not shape {entries.shape}")
    own_type, length = supported(entries.dtype, "table"), len(entries)
    result_type, natural = same_result(own_type, dtype), natural_scale(call.dtype)
    implied = levels is None and value_range is None and (not natural or length < natural.levels)
    scale = GreyScale(0, length - 1) if implied else grey_scale(call.dtype, levels, value_range)
    if not scale.levels <= min(length, MOST_LEVELS):
        raise ValueError(
            f"table must have an entry for each of the {scale.levels} grey levels, of which there "
            f"may be {MOST_LEVELS}; it has {length}"
        )

    def table_for(like: Array) -> Array:
        used = clean(entries[: scale.levels].astype(working(own_type), copy=False))
        return convert(used.reshape(1, 1, -1, 1), working(result_type)).reshape(1, 1, -1)

    low = int(scale.low)
    bins = Bins(min(scale.levels, limits(working(call.dtype))[1] - low + 1), low)
    stage = table_stage(table_for, bins, result_type)
    if implied or scale.checked:
        stage = checked(stage, partial(_require_entries, length) if implied else scale.check)
    return call.run(stage)


def _require_entries(length: int, source: Array) -> None:
    for value in (int(source.min()), int(source.max())):
        if not 0 <= value < length:
            raise ValueError(
                f"images holds the value {value}, but table only has entries for 0 to {length - 1}"
            )
