"""Finding each window's least and greatest value by the fastest means, and combining the two."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import TypeAlias

from gpufilt.backends.primitives.extremes import footprint_extreme, rectangle_extreme
from gpufilt.backends.primitives.pixels import run_pixels
from gpufilt.backends.primitives.windows import run_window
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits
from gpufilt.core.elements import Element
from gpufilt.core.forcing import chosen
from gpufilt.core.slabs import slabs
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, maximum, minimum, where
from gpufilt.lang.window import Taps, WindowProgram

Rule: TypeAlias = Callable[[Value, Value, DType], Value]
"""Given a window's greatest and least value and the result's type, the result."""

_LONGEST_NETWORK_SIDE = 9
_LARGEST_CPU_RECTANGLE = 25  # beyond this area, the separable sweep is faster


def find_extreme(
    source: Array, result: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    """The greatest value of each window, or else the least."""
    if _may_be_empty(element, border):
        combine_extremes(source, result, element, _greatest if largest else _least, border, top)
    else:
        _find(source, result, element, largest, border, top)


def combine_extremes(
    source: Array, result: Array, element: Element, rule: Rule, border: Border, top: int = 0
) -> None:
    if border.mode != "shrink" and _algorithm(source, element, border) == "network":
        program = WindowProgram(_both_by_network, (element, rule, result.dtype))
        run_window(source, result, program, border, top=top)
        return
    joining = PixelProgram(_joined, (rule, result.dtype))
    for images, rows in slabs(result, 2 * source.itemsize):
        band, first = result[images, rows], top + rows.start
        inputs = [empty(source, band.shape, source.dtype) for _ in range(2)]
        for extreme, largest in zip(inputs, (True, False), strict=True):
            _find(source[images], extreme, element, largest, border, first)
        if _may_be_empty(element, border):
            inputs.append(source[images, first : top + rows.stop])
        run_pixels(band, joining, inputs)


def extreme_of_taps(taps: Taps, element: Element, largest: bool, row: int = 0) -> Value:
    """In a window program, the extreme of the output that lies ``row`` rows down."""
    # Going line by line lets the outputs of a column share each line's extreme.
    pick = maximum if largest else minimum
    lines = groupby(element.offsets(), key=lambda offset: offset[0])
    return pick(*(pick(*(taps[row + y, x] for y, x in line)) for _, line in lines))


def _may_be_empty(element: Element, border: Border) -> bool:
    if border.mode != "shrink" or element.is_rectangle:
        return False
    return not element.window.footprint[element.margins.above, element.margins.left]


def _algorithm(source: Array, element: Element, border: Border) -> str:
    general = "separable" if element.is_rectangle else "boxes"
    if border.omit_nan and source.dtype.kind == "f":
        return chosen("extremes", general).replace("network", general)
    window = element.window
    is_small = max(window.rows, window.columns) <= _LONGEST_NETWORK_SIDE
    if element.is_rectangle and not on_gpu(source):
        is_small = is_small and window.area <= _LARGEST_CPU_RECTANGLE
    return chosen("extremes", "network" if is_small else general)


def _find(
    source: Array, result: Array, element: Element, largest: bool, border: Border, top: int
) -> None:
    algorithm = _algorithm(source, element, border)
    if algorithm == "network":
        if border.mode == "shrink":
            ends = (-math.inf, math.inf) if source.dtype.kind == "f" else limits(source.dtype)
            border = Border("constant", ends[not largest])
        run_window(
            source, result, WindowProgram(extreme_of_taps, (element, largest)), border, top=top
        )
        return
    if element.is_rectangle:
        element = _within(element, *source.shape[1:3])
    is_separable = element.is_rectangle and algorithm == "separable"
    primitive = rectangle_extreme if is_separable else footprint_extreme
    primitive(source, result, element, largest, border, top)


def _within(rectangle: Element, rows: int, columns: int) -> Element:
    """In any mode, a rectangle finds nothing new beyond the length of the image."""
    above, below, left, right = rectangle.margins
    if max(above, below) <= rows and max(left, right) <= columns:
        return rectangle
    return Element.rectangle(
        min(above, rows), min(below, rows), min(left, columns), min(right, columns)
    )


def _both_by_network(taps: Taps, element: Element, rule: Rule, result: DType) -> Value:
    # A NaN is the greatest key, so it reaches the result whatever its type.
    return rule(extreme_of_taps(taps, element, True), extreme_of_taps(taps, element, False), result)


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
