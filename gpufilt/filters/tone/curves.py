"""Applying a formula to each pixel: as a table for 8 and 16 bits, else as a pixel program."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.histograms import Bins, look_up
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core import checks, notices
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.dtypes import FLOAT32, DType, limits, same_result, working
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert_into
from gpufilt.engine.stage import Stage
from gpufilt.lang import elementary
from gpufilt.lang.arithmetic import distance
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
        axes: int | None = None,
    ) -> None:
        self.call = Call(images, channel_axis, out, axes=axes, flat=True)
        self.scale = grey_scale(self.call.dtype, levels, value_range)
        self.dtype = same_result(self.call.dtype, dtype)
        self.origin = self.scale.low
        """The pixel value at which r is 0."""

    @property
    def bottom(self) -> float:
        return self.scale.low - self.origin

    @property
    def top(self) -> float:
        return self.scale.high - self.origin

    def choose_origin(self, absolute: bool | None, names: str | None) -> None:
        """Let r be the pixel value itself, if ``absolute``. ``names`` are what that changes."""
        if absolute is not None and checks.flag("absolute", absolute):
            self.origin = 0
        elif absolute is None and names and self.origin != 0:
            notices.warn(
                f"the grey scale starts at {self.origin}, and {names} count from there; pass "
                "absolute=True to mean the pixel values themselves, or absolute=False to keep this"
            )

    def level(self, name: str, value: float) -> float:
        """A parameter that is compared with r, or becomes it."""
        number, low = checks.number(name, value), self.origin
        if number < 0 and low < 0:
            raise ValueError(
                f"{name} must be at least 0, not {value}: it counts from the bottom of the grey "
                f"scale, so the pixel value {value} is {name}={value - low}, or pass absolute=True"
            )
        if self.call.dtype.kind != "f":
            return number
        # A float32 pixel that was set to 0.7 is a little less, yet it must reach the level 0.7.
        with np.errstate(over="ignore"):
            return float(self.call.dtype.type(number + low)) - low

    def apply(self, curve: Curve) -> Array:
        scale, source, result = self.scale, working(self.call.dtype), working(self.dtype)
        bounds = result_bounds(scale, self.call.dtype, self.dtype)
        shifted = scale._replace(low=self.origin)
        if source.itemsize <= 2:
            first, last = map(int, scale[:2] if scale.checked else limits(source))
            table_for = partial(_table, source, result, curve, shifted, bounds, first, last)
            stage = table_stage(table_for, Bins(last - first + 1, first), self.dtype)
        elif curve.on_arrays is not None:
            stage = Stage(
                partial(_by_arrays, curve.on_arrays, shifted, bounds), self.dtype, scratch=64
            )
        else:
            stage = program_stage(*_program(source, result, curve, shifted, bounds), self.dtype)
        return self.call.run(checked(stage, scale.check) if scale.checked else stage)


def program_stage(program: PixelProgram, parameters: Sequence[float], dtype: DType) -> Stage:
    def compute(source: Array, result: Array, region: Region) -> None:
        run_pixels([source], result, program, parameters)

    return Stage(compute, dtype, point=lambda _: (program, parameters))


def table_stage(table_for: Callable[[Array], Array], bins: Bins, dtype: DType) -> Stage:
    """``table_for`` gives the entries, shaped (1, 1, levels), on the device of an array."""
    program, ends = (
        PixelProgram(_entry, (working(dtype).name,)),
        (bins.low, bins.low + bins.levels - 1),
    )

    def compute(source: Array, result: Array, region: Region) -> None:
        look_up(source, result, bins, table_for(source))

    return Stage(compute, dtype, point=lambda like: (program, (table_for(like), *ends)))


def _entry(inputs: Sequence[Value], kind: str) -> Value:
    (x,) = inputs
    first, last = (x.tracer.parameter(index, x.dtype) for index in (1, 2))
    return x.tracer.table(0, kind)(distance(clamp(x, first, last), first))


def checked(stage: Stage, check: Callable[[Array], None]) -> Stage:
    """The stage after a look at its pixels, which must then exist: it no longer folds."""

    def compute(source: Array, result: Array, region: Region) -> None:
        check(source)
        stage.compute(source, result, region)

    return stage._replace(compute=compute, point=None)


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


def _table(
    source: DType,
    result: DType,
    curve: Curve,
    scale: GreyScale,
    bounds: tuple[float, float],
    first: int,
    last: int,
    like: Array,
) -> Array:
    def make() -> Array:
        r = np.arange(first - scale.low, last + 1 - scale.low, dtype=np.float64)
        if curve.arithmetic == "uint64":
            r = r.clip(0, scale.top).astype(np.uint64)
        with np.errstate(all="ignore"):
            if curve.on_arrays is None:
                values = curve.formula(_ON_ARRAYS, r, *curve.parameters)
            else:
                values = curve.on_arrays(r)
        table = stored(values.astype(np.float64) + scale.low, result, bounds)
        return upload(like, table.reshape(1, 1, -1))

    return _tables.get(like, (curve[:2], source, result, scale, bounds), make)


def _program(
    source: DType, result: DType, curve: Curve, scale: GreyScale, bounds: tuple[float, float]
) -> tuple[PixelProgram, Sequence[float]]:
    arithmetic, clamps = curve.arithmetic, result.kind != "f"
    if arithmetic == "uint64":
        program = PixelProgram(_on_bits, (curve.formula, len(curve.parameters), bounds == (0, 1)))
        return program, (*scale[:2], *curve.parameters)
    if not source == result == FLOAT32:
        arithmetic = "float64"
    program = PixelProgram(_on_numbers, (curve.formula, len(curve.parameters), arithmetic, clamps))
    return program, (scale.low, *(bounds if clamps else ()), *curve.parameters)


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
    function: Callable[[Array], Array],
    scale: GreyScale,
    bounds: tuple[float, float],
    source: Array,
    result: Array,
    region: Region,
) -> None:
    xp, low = library(source), float(scale.low)
    with np.errstate(all="ignore"):
        values = function(source.astype(np.float64) - low) + low
    convert_into(xp.minimum(xp.maximum(values, float(bounds[0])), float(bounds[1])), result)
