"""The background under a rolling ball."""

import functools
import math
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits, same_result
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import with_rows
from gpufilt.core.windows import MAX_SIDE, Reach, Window
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.linear.precision import float_type
from gpufilt.filters.morphology.extremes import find_extreme
from gpufilt.lang.arithmetic import distance
from gpufilt.lang.loops import loop
from gpufilt.lang.values import Value, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

TOPIC = "Light and colour"

_MOST_RADIUS = {1: MAX_SIDE // 2, 2: MAX_SIDE // 2, 3: 128}
_OFFSETS, _HEIGHTS, _COUNT = range(3)

_tables: DeviceCache[list[Array]] = DeviceCache(8, 64 << 20)


def _lowest(taps: Taps, floors: Taps, axes: int) -> Value:
    """The least of pixel plus height, from the ball's bottom outwards.

    ``floors`` has the least pixel under the ball, which tells when no further one can be lower.
    """
    tracer, centre = taps.tracer, (0,) * max(axes, 2)
    floor, is_float = floors[centre], taps.staged.kind == "f"

    def level(pixel: Value) -> Value:
        return pixel if is_float else distance(pixel, floor)

    own = level(taps[centre])
    offsets, heights = tracer.table(_OFFSETS, "int32"), tracer.table(_HEIGHTS, own.type)

    def step(turn: Value, best: Value, _: Value) -> list[Value]:
        sides, height = [offsets(turn * axes + axis) for axis in range(axes)], heights(turn)
        orders = [sides, [*sides[:-2], *sides[-2:][::-1]]]
        mirrored = [at for order in orders for at in product(*((x, -x) for x in order))]
        least = level(minimum(*(taps[with_rows(at, sides[0] * 0)] for at in mirrored)))
        if not is_float:  # so that the sum cannot wrap around
            least = minimum(least, limits(own.dtype)[1] - height)
        return [minimum(best, least + height), level(floor) + height]

    turns = tracer.parameter(_COUNT, "int32")
    best, _ = loop(turns, step, [own, level(floor)], lambda best, bound: best > bound)
    if is_float:
        return where(floor.is_nan(), floor, best)
    return (floor.view(best.type) + best).view(floor.type)


@functools.lru_cache(maxsize=4)
def _window(radius: float, axes: int) -> Window:
    squares = np.arange(-int(radius), int(radius) + 1) ** 2
    return Window.of(np.atleast_2d(sum(np.ix_(*[squares] * axes)) <= radius**2))


def _sector(radius: float, axes: int, staged: DType) -> list[np.ndarray[Any, Any]]:
    """The offsets whose mirror images make up the ball, and its height at each, lowest first."""
    offsets = np.indices((int(radius) + 1,) * axes, np.int32).reshape(axes, -1).T
    squares = (offsets**2).sum(axis=1)
    kept = np.flatnonzero((squares <= radius**2) & (offsets[:, -1] >= offsets[:, -min(axes, 2)]))
    kept = kept[np.argsort(squares[kept], kind="stable")]
    heights = radius - np.sqrt(radius**2 - squares[kept])
    if staged.kind != "f":  # whole heights give the result rounded down
        staged = np.dtype(f"u{staged.itemsize}")
        heights = np.minimum(heights, limits(staged)[1])
    return [offsets[kept].reshape(-1), heights.astype(staged)]


def _reach(arguments: Arguments) -> Reach:
    axes = arguments["spatial_dims"]
    radius = checks.number("radius", arguments["radius"], 0, _MOST_RADIUS[axes])
    return Reach.around(*with_rows((2 * math.floor(radius) + 1,) * axes, 1))


@operation(TOPIC, "same", _reach, {"radius": 5})
def rolling_ball(
    images: Array,
    radius: float = 50,
    *,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The background: how high the top of a ball gets under each pixel (Sternberg, 1983).

    It is scikit-image's function of this name, on each channel alone. Nothing outside the image
    counts, and integers are rounded down. The cost grows with the ball's area.

    Parameters
    ----------
    radius : float
        In pixels across, and in grey levels upwards. Take more than that of the largest object.

    Examples
    --------
    >>> gf.rolling_ball(np.array([[10, 11, 90, 13, 14]], np.uint8), 2)
    array([[10, 10, 11, 13, 13]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    axes, reach = call.axes, _reach({"radius": radius, "spatial_dims": call.axes})
    # The nearest pixel inside is closer than one outside, so repeating it changes nothing.
    radius, border = float(radius), Border.everywhere("nearest", axes=max(axes, 2))

    def compute(source: Array, result: Array, region: Region) -> None:
        is_whole = "f" not in (source.dtype.kind, result.dtype.kind)
        staged = source.dtype if is_whole else float_type(source.dtype, result.dtype, border)
        key = radius, axes, staged
        tables = _tables.get(source, key, lambda: [upload(source, x) for x in _sector(*key)])
        floors = empty(source, result.shape, source.dtype)
        find_extreme(source, floors, _window(radius, axes), False, border, region)
        program, given = WindowProgram(_lowest, (axes,), staged), [*tables, len(tables[_HEIGHTS])]
        run_window([source, floors], [result], program, border, given, region, reach)

    result_type = same_result(call.dtype, dtype)
    return call.run_windowed(compute, border, reach, result_type, 2 * call.dtype.itemsize)
