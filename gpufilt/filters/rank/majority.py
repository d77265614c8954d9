"""The most frequent value of each window."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import limits
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import one_window
from gpufilt.core.windows import Size, Window, parse_window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.lang.arithmetic import total
from gpufilt.lang.loops import loop
from gpufilt.lang.values import Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

_LARGEST_PAIRED = 9
_LARGEST_AREA = 101 * 101  # a window takes a pass for each of its distinct values
_offsets: DeviceCache[Array] = DeviceCache(16, 1 << 20)


@operation("Objects", "exact", one_window)
def majority(
    images: Array,
    size: Size = 3,
    *,
    footprint: Array | None = None,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The most frequent value of each window: smooths labels and classes, and invents none.

    In a tie the pixel keeps its value if that is among the most frequent; else the least wins.

    Parameters
    ----------
    size : int, or one for each spatial axis
        The window, of at most 10,201 pixels (101 x 101).

    Examples
    --------
    >>> gf.majority(np.array([[1, 1, 9, 1, 5, 5]], np.uint8), size=(1, 3))
    array([[1, 1, 1, 1, 5, 5]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    window = parse_window(size, footprint, axes=call.axes)
    if window.area > _LARGEST_AREA:
        name = "size" if footprint is None else "footprint"
        raise ValueError(f"{name} may cover at most {_LARGEST_AREA:,} pixels, not {window.area:,}")
    border = parse_border(mode, cval, nan_policy, exact=call.dtype, axes=call.axes)

    def compute(source: Array, result: Array, region: Region) -> None:
        parameters: Sequence[Any] = ()
        program = WindowProgram(_by_pairs, (window,), propagate_nan=False)
        if window.area > _LARGEST_PAIRED:
            table = _offsets.get(source, window, lambda: upload(source, _offsets_of(window)))
            parameters = table, window.area
            program = WindowProgram(_by_values, (len(window.shape),), propagate_nan=False)
        run_window([source], [result], program, border, parameters, region, window.marked_reach)

    return call.run_windowed(compute, border, window.marked_reach)


def _offsets_of(window: Window) -> np.ndarray[Any, Any]:
    return np.array(window.offsets(), np.int16)


def _class_of(key: Value) -> Value:
    """An integer in the order of the values, in which both zeros are one."""
    return where(key.ordinal() == -1, 0, key.ordinal()) if key.is_key else key


def _winner(pixel: Value, stays: Value, best: Value, top: Value) -> Value:
    """NaN is the ``top`` of any window that holds one."""
    found = where(stays, pixel, pixel.from_ordinal(best))
    return (
        where(pixel.from_ordinal(top).is_nan(), pixel.nan_key(), found) if pixel.is_key else found
    )


def _by_pairs(taps: Taps, window: Window) -> Value:
    pixel = taps[(0,) * len(window.shape)]
    values = [_class_of(taps[offset]) for offset in window.offsets()]

    def count(value: Value) -> Value:
        return total([(value == other).astype(f"u{value.dtype.itemsize}") for other in values])

    counts = [count(value) for value in values]
    most, last = maximum(*counts), limits(values[0].dtype)[1]
    best = minimum(*(where(n == most, x, last) for n, x in zip(counts, values, strict=True)))
    return _winner(pixel, count(_class_of(pixel)) == most, best, maximum(*values))


def _by_values(taps: Taps, axes: int) -> Value:
    """Each pass over the window counts one value and finds the next, until none can win."""
    tracer, pixel = taps.tracer, taps[(0,) * axes]
    offsets, area, own = tracer.table(0, "int16"), tracer.parameter(1, "int32"), _class_of(pixel)
    first, last = (tracer.constant(end, own.type) for end in limits(own.dtype))
    none = tracer.constant(0, "int16")

    def tap(at: Value) -> Value:
        return _class_of(taps[[offsets(at * axes + axis).astype("int32") for axis in range(axes)]])

    def survey(at: Value, count: Value, low: Value, high: Value) -> list[Value]:
        value = tap(at)
        return [count + (value == own).astype("int16"), minimum(low, value), maximum(high, value)]

    own_count, least, top = loop(area, survey, [none, last, first])

    def tally(_: Value, wanted: Value, left: Value, most: Value, best: Value) -> list[Value]:
        def visit(at: Value, count: Value, following: Value) -> list[Value]:
            value = tap(at)
            following = where(value > wanted, minimum(following, value), following)
            return [count + (value == wanted).astype("int16"), following]

        count, following = loop(area, visit, [none, last])
        left = left - where(wanted == own, 0, count)
        return [following, left, maximum(most, count), where(count > most, wanted, best)]

    state = [least, area.astype("int16") - own_count, own_count, own]
    *_, best = loop(area, tally, state, lambda _, left, most, best: left > most)
    return _winner(pixel, best == own, best, top)
