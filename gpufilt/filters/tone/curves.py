"""Applying a formula to each pixel: as a table for 8 and 16 bits, else as a pixel program."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.levels import Bins, look_up
from gpufilt.backends.primitives.pixels import run_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.dtypes import FLOAT32, DType, limits, same_result
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.slabs import slabs
from gpufilt.filters.call import Call
from gpufilt.filters.conversion import convert_into
from gpufilt.lang import elementary
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, clamp, where

TOPIC = "Point operations"

_tables: DeviceCache[Array] = DeviceCache(most_items=64, most_bytes=16 << 20)


class Maths(NamedTuple):
    """What formulas need beyond operators, so that one formula serves arrays and programs."""

    where: Callable[..., Any]
    floor: Callable[..., Any]
    log1p: Callable[..., Any]
    expm1: Callable[..., Any]
    power: Callable[..., Any]


_ON_ARRAYS = Maths(np.where, np.floor, np.log1p, np.expm1, np.power)
_IN_PROGRAMS = Maths(
    where, lambda x: x.apply("floor"), elementary.log1p, elementary.expm1, elementary.power
)


class Curve(NamedTuple):
    """``formula(maths, r, *parameters)`` maps r, on the scale that starts at 0, to the result."""

    formula: Callable[..., Any]
    parameters: tuple[float, ...]
    arithmetic: str = "float64"
    """Or "float32" if that will do between float32 images, or "uint64" for a formula on bits."""
    on_arrays: Callable[[Array], Array] | None = None
    """In place of a formula that would make too long a program."""


class PointCall:
    """A call to a point operation: build it, check the other arguments, then ``apply``."""

    def __init__(
        self,
        images: Array,
        levels: int | None,
        value_range: ValueRange | None,
        dtype: DTypeLike | None,
        channel_axis: ChannelAxis,
        out: Array,
    ) -> None:
        self.call = Call(images, channel_axis, out)
        self.scale = grey_scale(self.call.dtype, levels, value_range)
        self.dtype = same_result(self.call.dtype, dtype)
        self.top = self.scale.top

    def level(self, name: str, value: float) -> float:
        """A parameter that is compared with r, or becomes it."""
        number, low = checks.number(name, value), self.scale.low
        if number < 0 and low < 0:
            raise ValueError(
                f"{name} must be at least 0, not {value}: it counts from the bottom of the grey "
                f"scale, so the pixel value {value} is {name}={value - low}"
            )
        if self.call.dtype.kind != "f":
            return number
        # A float32 pixel that was set to 0.7 is a little less, yet it must reach the level 0.7.
        with np.errstate(over="ignore"):
            return float(self.call.dtype.type(number + low)) - low

    def apply(self, curve: Curve) -> Array:
        scale, source_type = self.scale, self.call.dtype
        bounds = result_bounds(scale, source_type, self.dtype)

        def compute(source: Array, result: Array) -> None:
            scale.check(source)
            if source.itemsize <= 2:
                _by_table(source, result, curve, scale, bounds)
            elif curve.on_arrays is not None:
                _by_arrays(source, result, curve.on_arrays, scale, bounds)
            else:
                _by_program(source, result, curve, scale, bounds)

        return self.call.run(compute, self.dtype)


def result_bounds(scale: GreyScale, source: DType, result: DType) -> tuple[float, float]:
    """Integers saturate to the grey scale, or to the range of another dtype that was asked for."""
    if result.kind == "f":
        return -math.inf, math.inf
    return scale[:2] if result == source else limits(result)


def stored(values: np.ndarray[Any, Any], dtype: DType, bounds: tuple[float, float]) -> Array:
    """Float64 values on the host in a working dtype: rounded to even, and within ``bounds``."""
    with np.errstate(over="ignore", invalid="ignore"):
        if dtype.kind == "f":
            return values.astype(dtype)
        low, high = bounds
        rounded = np.rint(np.fmax(values, low))
        return np.where(rounded >= float(high), dtype.type(high), rounded.astype(dtype))


def _by_table(
    source: Array, result: Array, curve: Curve, scale: GreyScale, bounds: tuple[float, float]
) -> None:
    first, last = map(int, scale[:2] if scale.checked else limits(source.dtype))

    def make() -> Array:
        r = np.arange(first - scale.low, last + 1 - scale.low, dtype=np.float64)
        if curve.arithmetic == "uint64":
            r = r.clip(0, scale.top).astype(np.uint64)
        with np.errstate(all="ignore"):
            if curve.on_arrays is None:
                values = curve.formula(_ON_ARRAYS, r, *curve.parameters)
            else:
                values = curve.on_arrays(r)
        table = stored(values.astype(np.float64) + scale.low, result.dtype, bounds)
        return upload(source, table.reshape(1, 1, -1))

    key = curve[:2], source.dtype, result.dtype, scale, bounds
    look_up(source, result, Bins(last - first + 1, first), _tables.get(source, key, make))


def _by_program(
    source: Array, result: Array, curve: Curve, scale: GreyScale, bounds: tuple[float, float]
) -> None:
    arithmetic, clamps = curve.arithmetic, result.dtype.kind != "f"
    if arithmetic == "uint64":
        program = PixelProgram(_on_bits, (curve.formula, len(curve.parameters), bounds == (0, 1)))
        run_pixels(result, program, [source], (*scale[:2], *curve.parameters))
        return
    if not source.dtype == result.dtype == FLOAT32:
        arithmetic = "float64"
    program = PixelProgram(_on_numbers, (curve.formula, len(curve.parameters), arithmetic, clamps))
    run_pixels(
        result, program, [source], (scale.low, *(bounds if clamps else ()), *curve.parameters)
    )


def _on_numbers(
    inputs: Sequence[Value], formula: Callable[..., Any], count: int, arithmetic: str, clamps: bool
) -> Value:
    x = inputs[0].astype(arithmetic)
    low, *rest = (x.tracer.parameter(index, arithmetic) for index in range(1 + 2 * clamps + count))
    result: Value = formula(_IN_PROGRAMS, x - low, *rest[2 * clamps :]) + low
    if clamps:
        result = clamp(result, rest[0], rest[1])
    return where(x.is_nan(), x, result) if inputs[0].dtype.kind == "f" else result


def _on_bits(
    inputs: Sequence[Value], formula: Callable[..., Any], count: int, binary: bool
) -> Value:
    (x,) = inputs
    low, high = (x.tracer.parameter(index, x.dtype) for index in range(2))
    parameters = [x.tracer.parameter(2 + index, "uint64") for index in range(count)]
    r = clamp(x, low, high).astype("uint64") - low.astype("uint64")
    result: Value = (formula(_IN_PROGRAMS, r, *parameters) + low.astype("uint64")).astype(x.dtype)
    return clamp(result, 0, 1) if binary else result


def _by_arrays(
    source: Array,
    result: Array,
    function: Callable[[Array], Array],
    scale: GreyScale,
    bounds: tuple[float, float],
) -> None:
    xp = library(source)
    for piece in slabs(source, 64):
        with np.errstate(all="ignore"):
            values = function(source[piece].astype(np.float64) - float(scale.low)) + float(
                scale.low
            )
        values = xp.minimum(xp.maximum(values, float(bounds[0])), float(bounds[1]))
        convert_into(values, result[piece])
