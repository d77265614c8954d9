"""Pixel by pixel with other images: sums and differences, and the correction of a flat field."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.programs import reduce_pixels, run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, clean, library, plain_bools
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64, DType, limits, same_result, supported, working
from gpufilt.core.layout import ChannelAxis, Layout
from gpufilt.core.regions import Region
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.light.rolling_ball import TOPIC
from gpufilt.filters.linear.precision import float_type
from gpufilt.lang.arithmetic import difference
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, clamp, fma, maximum, minimum, where

How: TypeAlias = Literal[
    "add", "subtract", "difference", "multiply", "divide", "min", "max", "blend"
]


def _fitting(shape: tuple[int, ...], layout: Layout, batched: bool) -> tuple[int, ...] | None:
    """``shape`` with the images' axes, if it is that of one of them or, if ``batched``, of all.

    It may lack the channels.
    """
    everything = range(len(layout.shape))
    for axes in [layout.image_axes, everything][: 1 + batched]:
        for kept in ({*axes, layout.channel_axis}, {*axes} - {layout.channel_axis}):
            if shape == tuple(layout.shape[at] for at in everything if at in kept):
                return tuple(layout.shape[at] if at in kept else 1 for at in everything)
    return None if shape else (1,) * len(layout.shape)


def _aligned(call: Call, value: Any, name: str, averages: bool) -> Array:
    """Another argument, in a shape that broadcasts. If it ``averages``, a stack becomes one."""
    if isinstance(value, str):
        raise TypeError(f"{name} must be an array or a number, not {value!r}")
    if isinstance(value, int | float):
        is_whole = call.dtype.kind != "f" and isinstance(value, int)
        is_held = is_whole and limits(call.dtype)[0] <= value <= limits(call.dtype)[1]
        value = np.array(value, call.dtype) if is_held else np.array(checks.number(name, +value))
    array, layout = plain_bools(call.companion(value, name)), call.layout
    shape = _fitting(array.shape, layout, batched=not averages)
    if shape is None and averages and len(array):
        shape = _fitting(array.shape[1:], layout, batched=False) if array.ndim > 1 else None
        array = array.mean(axis=0, dtype=FLOAT64)
    if shape is None:
        sides = tuple(layout.shape[at] for at in layout.image_axes)
        others = "a stack of such" if averages else f"of the images' shape, {layout.shape}"
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but must be a number, an image of {sides} with "
            f"or without the channels, or {others}"
        )
    return array.astype(working(supported(array.dtype, name)), copy=False).reshape(shape)


def _as_planes(layout: Layout, aligned: Array) -> Array:
    """As pixel programs take it. What all images share is not repeated."""
    if aligned.size == 1:
        return aligned.reshape(1, 1, 1, 1)
    shape = list(layout.shape)
    own = {*layout.image_axes, layout.channel_axis if layout.planes[-1] > 1 else None}
    if all(side == 1 for at, side in enumerate(aligned.shape) if at not in own):
        shape = [side if at in own else 1 for at, side in enumerate(shape)]
    widened = layout.arrange(library(aligned).broadcast_to(aligned, tuple(shape)))
    return clean(widened).reshape(-1, *layout.planes[1:])


def _float_for(arrays: Sequence[Array], result: Array) -> DType:
    kinds = [float_type(array.dtype, result.dtype, Border(), steps=4) for array in arrays]
    return max(kinds, key=lambda kind: kind.itemsize)


def _combined(inputs: Sequence[Value], how: How, work: DType, result: DType) -> Value:
    x, y = inputs
    if x.dtype.kind != "f" and x.dtype == y.dtype == result and how in _ON_INTEGERS:
        return _ON_INTEGERS[how](x, y)
    x, y = x.astype(work), y.astype(work)
    weight = x.tracer.parameter(0, work)
    return {
        "add": x + y,
        "subtract": x - y,
        "difference": abs(x - y),
        "multiply": x * y,
        "divide": x / y,
        "min": where((x < y) | x.is_nan(), x, y),
        "max": where((x > y) | x.is_nan(), x, y),
        "blend": fma(weight, y, (1 - weight) * x),
    }[how]


def _saturated_sum(x: Value, y: Value) -> Value:
    least, most = limits(x.dtype)
    return x + clamp(y, least - minimum(x, 0), most - maximum(x, 0))


# These are exact in any integer type, which floats would not be in 64 bits.
_ON_INTEGERS: dict[str, Any] = {
    "add": _saturated_sum,
    "subtract": lambda x, y: difference(x, y, x.dtype),
    "difference": lambda x, y: difference(maximum(x, y), minimum(x, y), x.dtype),
    "min": minimum,
    "max": maximum,
}


@operation(TOPIC, "same", whole_image, {"other": 100, "how": "difference"})
def combine(
    images: Array,
    other: Array,
    how: How = "subtract",
    weight: float = 0.5,
    *,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Arithmetic with other images, which saturates and never wraps around.

    Values count as they are, whatever their types. In an integer result, x / 0 saturates and 0 / 0
    is 0.

    Parameters
    ----------
    other : array or number
        It has the shape of one image, or the images', with or without channels.
    how : {'add', 'subtract', 'difference', 'multiply', 'divide', 'min', 'max', 'blend'}
        'difference' is the absolute one, and 'blend' is (1 - weight) x + weight other.
    weight : float
        The share of `other` in a blend.

    Examples
    --------
    >>> gf.combine(np.array([[10, 200]], np.uint8), np.array([[30, 30]], np.uint8))
    array([[  0, 170]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims, flat=True)
    how, weight = checks.choice("how", how, get_args(How)), checks.number("weight", weight)
    aligned = _aligned(call, other, "other", averages=False)

    def compute(source: Array, result: Array, region: Region) -> None:
        inputs = [source, _as_planes(call.layout, aligned)]
        work = _float_for(inputs, result) if 0 <= weight <= 1 else FLOAT64
        run_pixels(inputs, result, PixelProgram(_combined, (how, work, result.dtype)), [weight])

    return call.run(Stage(compute, same_result(call.dtype, dtype), is_whole=True), reads=[aligned])


def _finite_spans(inputs: Sequence[Value]) -> list[Total]:
    span = inputs[0].astype(FLOAT64) - inputs[1].astype(FLOAT64)
    counts = abs(span) < math.inf
    return [Total("add", where(counts, span, 0)), Total("add", counts.astype("uint16"))]


def _flattened(inputs: Sequence[Value], work: DType) -> Value:
    x, flat, dark, mean = (value.astype(work) for value in inputs)
    return (x - dark) * where(flat <= dark, 1, mean / (flat - dark))


@operation(TOPIC, "same", whole_image, {"flat": 200, "dark": 10})
def flat_field(
    images: Array,
    flat: Array,
    dark: Array = 0,
    *,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Undo uneven light and sensitivity: (x - dark) m / (flat - dark).

    m is the mean of the finite values of flat - dark, for each channel, so the brightness stays.
    Where flat <= dark, the result is x - dark.

    Parameters
    ----------
    flat : array
        A picture of an empty field, with or without the channels; or a stack of them along the
        first axis, which is averaged.
    dark : array or number
        The same with the shutter closed, or the camera's offset.

    Examples
    --------
    >>> gf.flat_field(np.array([[35, 60]], np.uint8), np.array([[110, 210]], np.uint8), dark=10)
    array([[38, 38]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims, flat=True)
    frames = [_aligned(call, *pair, averages=True) for pair in ((flat, "flat"), (dark, "dark"))]

    def compute(source: Array, result: Array, region: Region) -> None:
        xp, planes = library(source), [_as_planes(call.layout, x) for x in frames]
        shape = np.broadcast_shapes(*(x.shape for x in planes))
        spans = [clean(xp.broadcast_to(x, shape)) for x in planes]
        sums = reduce_pixels(spans, PixelProgram(_finite_spans))
        means = (sums[..., 0] / xp.maximum(sums[..., 1], 1))[:, None, None]
        program = PixelProgram(_flattened, (_float_for([source, *planes], result),))
        run_pixels([source, *planes, means], result, program)

    return call.run(Stage(compute, same_result(call.dtype, dtype), is_whole=True), reads=frames)
