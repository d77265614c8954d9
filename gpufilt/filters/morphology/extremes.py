"""Finding each window's least and greatest value by the fastest means, and combining the two."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import TypeAlias

from gpufilt.backends.primitives.extremes import window_extreme
from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits, supported, working
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.tiling import cached_bands
from gpufilt.core.windows import Reach, Window
from gpufilt.engine.extension import as_rows, as_slices, in_extended_bands, on_a_view, unmixed
from gpufilt.engine.masking import replace_masked, restore_masked
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.selection import lines_of
from gpufilt.lang.values import Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Rule: TypeAlias = Callable[[Value, Value, DType], Value]
"""Given a window's greatest and least value and the result's type, the result."""

_LONGEST_NETWORK_SIDE = 9
_LARGEST_NETWORK_OF_VOLUMES = 125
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
    join_extremes(inputs, result, rule)


def join_extremes(inputs: Sequence[Array], result: Array, rule: Rule) -> None:
    """``inputs`` are the greatest, the least and, if a window may be empty, the pixels."""
    run_pixels(inputs, result, PixelProgram(_joined, (rule, result.dtype)))


def extreme_where(
    window: Window,
    largest: bool,
    border: Border,
    source: Array,
    marks: Array,
    result: Array,
    region: Region,
) -> None:
    """``find_extreme`` under a mask, for a window that holds its centre."""
    filled = replace_masked(source, marks, _neutral(source.dtype, largest), source.dtype)
    find_extreme(filled, result, window, largest, border, region)
    restore_masked(source, marks, result, result, region)


def extreme_of_marked(
    window: Window, largest: bool, source: Array, result: Array, border: Border, region: Region
) -> None:
    """The same for ``Marked`` images."""
    window_extreme(source, result, window, largest, border, region)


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
    return pick(*(pick(*line) for line in lines_of(taps, window, row)))


def _may_be_empty(window: Window, border: Border) -> bool:
    return border.shrinks and not window.holds_centre


def _algorithm(source: Array, window: Window, border: Border) -> str:
    general = "separable" if window.is_box else "boxes"
    if border.omit_nan and source.dtype.kind == "f":
        return chosen("extremes", general).replace("network", general)
    is_small = max(window.shape) <= _LONGEST_NETWORK_SIDE
    if len(window.shape) == 3:
        is_small = is_small and window.area <= (
            27 if window.is_box else _LARGEST_NETWORK_OF_VOLUMES
        )
    elif window.is_box and not on_gpu(source):
        is_small = is_small and window.area <= _LARGEST_CPU_RECTANGLE
    return chosen("extremes", "network" if is_small else general)


def _find(
    source: Array, result: Array, window: Window, largest: bool, border: Border, region: Region
) -> None:
    if source.ndim == 5 and (view := on_a_view(source, result, window, border, region)):
        source, result, window, border, region = view
    is_network = _algorithm(source, window, border) == "network"
    if border.shrinks and (is_network or border.is_mixed) and "constant" not in border.modes:
        modes = tuple("constant" if mode == "shrink" else mode for mode in border.modes)
        outside = math.nan if border.omit_nan and source.dtype.kind == "f" else None
        border = Border(modes, outside or _neutral(source.dtype, largest), border.omit_nan)
    if border.shrinks_partly or (border.is_mixed and "constant" in border.modes and not is_network):
        unmixed(partial(_on_block, window, largest), source, result, window.reach, border, region)
    elif is_network:
        program = WindowProgram(extreme_of_taps, (window, largest))
        run_window([source], [result], program, border, region=region)
    elif source.ndim == 4:
        window_extreme(source, result, window, largest, border, region)
    elif window.is_box:
        _axis_by_axis(source, result, window, largest, border, region)
    else:
        method = partial(_slice_by_slice, window, largest)
        in_extended_bands(method, source, result, window.reach, border, region, [0])


def _neutral(dtype: DType, largest: bool) -> float:
    """The value that every other beats."""
    return ((-math.inf, math.inf) if dtype.kind == "f" else limits(dtype))[not largest]


def _on_block(
    window: Window, largest: bool, block: Array, result: Array, border: Border, region: Region
) -> None:
    _find(block, result, window, largest, border, region)


def _axis_by_axis(
    source: Array, result: Array, window: Window, largest: bool, border: Border, region: Region
) -> None:
    """Through the slices, and then within each, a few at a time."""
    (front, *_), (back, *_) = reach = window.reach
    through = Window.box(Reach((front, 0), (back, 0)))
    within, spare = Window.box(Reach(*(side[1:] for side in reach))), None
    for images, rows in cached_bands(result, source.itemsize, front + back):
        target = result[images, rows]
        spare = empty(source, (target.size,), source.dtype) if spare is None else spare
        between, place = spare[: target.size].reshape(target.shape), region.part(images, rows)
        _find(
            as_rows(source[images]), as_rows(between), through, largest, border.on_axes(0, 0), place
        )
        _find(as_slices(between), as_slices(target), within, largest, border.on_axes(1, 2), WHOLE)


def _slice_by_slice(
    window: Window, largest: bool, block: Array, result: Array, border: Border, region: Region
) -> None:
    """Each slice of a footprint is one of images. ``block`` has its halo of slices."""
    omits = border.omit_nan and block.dtype.kind == "f"
    result[...] = math.nan if omits else _neutral(block.dtype, largest)
    program, flat = PixelProgram(_better, (largest, omits)), border.on_axes(1, 2)
    places: dict[Window, list[int]] = {}
    for offset, marks in enumerate(window.footprint, -window.reach.before[0]):
        if marks.any():
            own = Window.of(marks)._replace(centre=window.reach.before[1:])
            places.setdefault(own, []).append(region.top + offset)
    found = empty(block, block.shape, block.dtype)
    for own, shifts in places.items():
        _find(as_slices(block), as_slices(found), own, largest, flat, WHOLE)
        for shift, (target, extremes) in product(shifts, zip(result, found, strict=True)):
            first, stop = max(-shift, 0), min(len(extremes) - shift, len(target))
            if first < stop:
                inputs = [target[first:stop], extremes[first + shift : stop + shift]]
                run_pixels(inputs, inputs[0], program)


def _better(inputs: Sequence[Value], largest: bool, omits: bool) -> Value:
    first, second = (value.key() for value in inputs)
    best = maximum(first, second) if largest else minimum(first, second)
    if not first.is_key:
        return best
    # NaN is the greatest key, so the least is a number if either is.
    instead = minimum(first, second) if omits else maximum(first, second)
    return where(maximum(first, second).is_nan(), instead, best)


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
