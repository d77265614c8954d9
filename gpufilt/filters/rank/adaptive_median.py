"""The adaptive median: one network for the small windows, and loops for the few that go on."""

import operator
from collections.abc import Sequence
from functools import partial, reduce

from gpufilt.backends.primitives.programs import run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Mode, NanPolicy, parse_border
from gpufilt.core.dtypes import working
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import Arguments
from gpufilt.core.space import with_rows
from gpufilt.core.windows import (
    MAX_SIDE,
    MOST_SEARCHED,
    Reach,
    Window,
    check_area,
    parse_odd_size,
    parse_window,
)
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.morphology.extremes import extreme_of_taps
from gpufilt.lang.loops import Step, loop, nth_least, over_box
from gpufilt.lang.selection import sorted_ranks
from gpufilt.lang.values import Operand, Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

_LARGEST_NETWORK = 7
_LARGEST_WIDE_NETWORK_GPU = 5  # of 64-bit values, which take two registers each


def _parse_max_size(max_size: int) -> int:
    return parse_odd_size(checks.integer("max_size", max_size, 3, MAX_SIDE), "max_size")


def _largest_window(arguments: Arguments) -> Reach:
    return _cube(_parse_max_size(arguments["max_size"]), arguments["spatial_dims"]).reach


def _cube(side: int, axes: int) -> Window:
    return parse_window(side, axes=axes)


@operation("Order statistics", "exact", _largest_window)
def adaptive_median(
    images: Array,
    max_size: int = 7,
    *,
    mode: Mode = "nearest",
    cval: float = 0,
    nan_policy: NanPolicy = "propagate",
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A median that replaces only extremes, and grows its window where impulses are dense.

    The window grows from 3 by 2 until its median lies strictly between its minimum and maximum.
    The pixel is kept if it does so too, and else replaced by that median. If the window never
    stops, the result is the median at `max_size` (Hwang and Haddad, 1995).

    Parameters
    ----------
    max_size : int
        The side of the largest window; odd.
    nan_policy : {'propagate'}
        A window that meets a NaN before it stops growing gives NaN.

    Examples
    --------
    >>> image = np.array([[10, 11, 12], [13, 255, 15], [16, 17, 18]], np.uint8)
    >>> gf.adaptive_median(image)[1]
    array([13, 15, 15], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    max_size, axes = _parse_max_size(max_size), call.axes
    border = parse_border(mode, cval, nan_policy, exact=call.dtype, axes=axes)
    check_area("max_size", max_size**axes, MOST_SEARCHED)

    settled, reach = 1, _cube(max_size, axes).reach
    if chosen("adaptive", "network") == "network":
        is_wide = on_gpu(call.images) and call.dtype.itemsize == 8
        settled = min(max_size, _LARGEST_WIDE_NETWORK_GPU if is_wide else _LARGEST_NETWORK)
        settled = 3 if axes == 3 else settled
    grows = settled < max_size

    def compute(source: Array, result: Array, region: Region) -> None:
        small = region.crop(source, result)
        if settled > 1:
            small = empty(source, result.shape, source.dtype) if grows else result
            network = WindowProgram(_by_network, (settled, axes), propagate_nan=False)
            run_window([source], [small], network, border, (), region)
        if grows:
            growth = WindowProgram(_by_growth, (axes,), (None, source.dtype), propagate_nan=False)
            radii = settled // 2, max_size // 2
            run_window([source, small], [result], growth, border, radii, region, reach)

    return call.run_windowed(compute, border, reach, scratch=grows * working(call.dtype).itemsize)


def _by_growth(taps: Taps, small: Taps, axes: int) -> Value:
    """``small`` has the results of windows up to the first parameter's radius; the rest grow on.

    No median is needed to grow: it is an extreme just if that fills over half of the window.
    """
    centre = (0,) * max(axes, 2)
    tracer, pixel = taps.tracer, taps[centre]
    settled, most = (tracer.parameter(index, "int32") for index in range(2))
    # Counts share their lanes with keys, so those have at least 32 bits.
    kind = "int32" if pixel.dtype.itemsize < 4 else pixel.type
    one, yes = tracer.constant(1, "int32"), tracer.constant(True, bool)

    def key_at(*offsets: Operand) -> Value:
        return _unsigned_zero(taps[with_rows(offsets, 0)]).ordinal().astype(kind)

    def grow(turn: Value, grows: Value, *before: Value) -> list[Value]:
        radius = turn + 1
        side = radius * 2 + 1
        half = reduce(operator.mul, [side] * axes) >> 1

        def meet(places: Sequence[Sequence[Value]], *state: Value) -> list[Value]:
            low, high, lows, highs = state
            for offsets in places:
                key = key_at(*offsets)
                lows = where(key < low, 1, lows + (key == low).astype("int32"))
                highs = where(key > high, 1, highs + (key == high).astype("int32"))
                low, high = minimum(low, key), maximum(high, key)
            return [low, high, lows, highs]

        def on_faces(axis: int, at: tuple[Value, ...], *state: Value) -> list[Value]:
            return meet([(*at[:axis], end, *at[axis:]) for end in (-radius, radius)], *state)

        def each(visit: Step, state: Sequence[Value]) -> list[Value]:
            corner, sides = [-radius] * axes, [side] * axes
            return over_box(corner, sides, lambda at, *now: visit(key_at(*at), *now), state)

        # The new shell: two faces across each axis, without the edges of the faces before.
        extremes = list(before[2:])
        for axis in range(axes):
            corner = [1 - radius] * axis + [-radius] * (axes - 1 - axis)
            sides = [side - 2] * axis + [side] * (axes - 1 - axis)
            extremes = over_box(corner, sides, partial(on_faces, axis), extremes)
        low, high, lows, highs = extremes
        has_nan = pixel.from_ordinal(high).is_nan() if pixel.is_key else ~yes
        stops = (lows <= half) & (highs <= half) & ~has_nan
        is_impulse = stops & ((own == low) | (own == high)) & (radius > settled) & grows
        median = nth_least(each, half, low, where(is_impulse, high, low))
        picked = where(stops, own, where((highs > half) | has_nan, high, low))
        return [~(stops | has_nan), where(is_impulse, median, picked), radius, *extremes]

    own = key_at(*centre)
    state = [yes, own, one, own, own, one, one]
    _, picked, radius, *_ = loop(most, grow, state, lambda grows, *_: grows)
    grown = pixel.from_ordinal(where(picked == own, pixel.ordinal().astype(kind), picked))
    return where(radius > settled, grown.number(), small[centre])


def _by_network(taps: Taps, max_size: int, axes: int) -> list[Value]:
    """Each smaller window that stops overrules the larger ones."""
    pixels = [taps[*[0] * (axes == 3), row, 0] for row in range(taps.rows)]
    results: dict[int, Value] = {}
    for size in range(max_size, 1, -2):
        window, middle = _cube(size, axes), size**axes // 2
        for row, ranked in enumerate(sorted_ranks(taps, window, middle, middle)):
            extremes = (extreme_of_taps(taps, window, largest, row) for largest in (False, True))
            own, median, low, high = map(_unsigned_zero, (pixels[row], *ranked, *extremes))
            picked = where((low < own) & (own < high), own, median)
            picked = where((low < median) & (median < high), picked, results.get(row, median))
            results[row] = where(high.is_nan(), high, picked) if high.is_key else picked
    if not pixels[0].is_key:
        return list(results.values())
    pairs = zip(pixels, results.values(), strict=True)
    return [where(picked == _unsigned_zero(own), own, picked) for own, picked in pairs]


def _unsigned_zero(key: Value) -> Value:
    if not key.is_key:
        return key
    negative, positive = (
        key.tracer.constant(zero, key.number().type).key() for zero in (-0.0, 0.0)
    )
    return where(key == negative, positive, key)
