"""Finding each window's least and greatest value by the fastest means, and combining the two."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import TypeAlias

from gpufilt.backends.primitives.extremes import window_extreme
from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits, supported, working
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Rule: TypeAlias = Callable[[Value, Value, DType], Value]
"""Given a window's greatest and least value and the result's type, the result."""

_LONGEST_NETWORK_SIDE = 9
_LARGEST_CPU_RECTANGLE = 25  # beyond this area, the separable sweep is faster


def find_extreme(
    source: Array,
    result: Array,
    window: Window,
    largest: bool,
    border: Border,
    region: Region = WHOLE,
) -> None:
    """The greatest value of each window, or else the least."""
    if _may_be_empty(window, border):
        combine_extremes(source, result, window, _greatest if largest else _least, border, region)
    else:
        _find(source, result, window, largest, border, region)


def combine_extremes(
    source: Array, result: Array, window: Window, rule: Rule, border: Border, region: Region = WHOLE
) -> None:
    if not border.shrinks and _algorithm(source, window, border) == "network":
        program = WindowProgram(_both_by_network, (window, rule, result.dtype))
        run_window([source], [result], program, border, region=region)
        return
    inputs = [empty(source, result.shape, source.dtype) for _ in range(2)]
    for extreme, largest in zip(inputs, (True, False), strict=True):
        _find(source, extreme, window, largest, border, region)
    if _may_be_empty(window, border):
        inputs.append(region.crop(source, result))
    run_pixels(inputs, result, PixelProgram(_joined, (rule, result.dtype)))


def scratch_of(images: Array, window: Window, border: Border, combines: bool) -> int:
    """The bytes for each sample that ``combine_extremes``, or else ``find_extreme``, takes."""
    if combines:
        needs = border.shrinks or _algorithm(images, window, border) != "network"
    else:
        needs = _may_be_empty(window, border)
    return 2 * working(supported(images.dtype, "images")).itemsize * needs


def extreme_of_taps(taps: Taps, window: Window, largest: bool, row: int = 0) -> Value:
    """In a window program, the extreme of the output that lies ``row`` rows down."""
    # Going line by line lets the outputs of a column share each line's extreme.
    pick = maximum if largest else minimum
    lines = groupby(window.offsets(), key=lambda offset: offset[0])
    return pick(*(pick(*(taps[row + y, x] for y, x in line)) for _, line in lines))


def _may_be_empty(window: Window, border: Border) -> bool:
    if not border.shrinks or window.is_box:
        return False
    return not window.footprint[window.reach.before]


def _algorithm(source: Array, window: Window, border: Border) -> str:
    general = "separable" if window.is_box else "boxes"
    if border.omit_nan and source.dtype.kind == "f":
        return chosen("extremes", general).replace("network", general)
    is_small = max(window.shape) <= _LONGEST_NETWORK_SIDE
    if window.is_box and not on_gpu(source):
        is_small = is_small and window.area <= _LARGEST_CPU_RECTANGLE
    return chosen("extremes", "network" if is_small else general)


def _find(
    source: Array, result: Array, window: Window, largest: bool, border: Border, region: Region
) -> None:
    if _algorithm(source, window, border) == "network":
        if border.shrinks:
            ends = (-math.inf, math.inf) if source.dtype.kind == "f" else limits(source.dtype)
            border = Border.everywhere("constant", ends[not largest])
        program = WindowProgram(extreme_of_taps, (window, largest))
        run_window([source], [result], program, border, region=region)
        return
    window_extreme(source, result, window, largest, border, region)


def _both_by_network(taps: Taps, window: Window, rule: Rule, result: DType) -> Value:
    # A NaN is the greatest key, so it reaches the result whatever its type.
    return rule(extreme_of_taps(taps, window, True), extreme_of_taps(taps, window, False), result)


def _joined(inputs: Sequence[Value], rule: Rule, result: DType) -> Value:
    high, low, *own = inputs
    if own:  # As for the other ranks, an empty window gives NaN, or else the pixel itself.
        is_empty = low > high
        instead = low.key().nan_key().number() if low.dtype.kind == "f" else own[0]
        high, low = where(is_empty, instead, high), where(is_empty, instead, low)
    return rule(high, low, result)


def _greatest(high: Value, low: Value, result: DType) -> Value:
    return high


def _least(high: Value, low: Value, result: DType) -> Value:
    return low
