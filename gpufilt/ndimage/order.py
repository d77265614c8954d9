"""The minimum, maximum, median, rank and percentile filters."""

import operator
from collections.abc import Callable
from typing import Any

from gpufilt.core import notices
from gpufilt.core.arrays import Array
from gpufilt.ndimage.arguments import (
    Span,
    array_spans,
    box_spans,
    chosen_axes,
    each,
    is_sequence,
    mode_of,
)
from gpufilt.ndimage.arrays import Output, on_any_array, on_host, require_real
from gpufilt.ndimage.linear import box_span
from gpufilt.ndimage.selection import Neighbourhood, as_pixel, extreme, ranked


def neighbourhood(
    input: Array, size: Any, footprint: Any, mode: Any, origin: Any, axes: Any
) -> Neighbourhood:
    require_real(input)
    chosen = chosen_axes(axes, input.ndim)
    if footprint is None:
        if size is None:
            raise RuntimeError("no footprint or filter size provided")
        return Neighbourhood(box_spans(chosen, size, origin, mode))
    warn_of_both(size, footprint)
    marks = on_host(footprint, bool)
    if not marks.any():
        raise ValueError("All-zero footprint is not supported.")
    if marks.all():
        return Neighbourhood(box_spans(chosen, marks.shape, origin, mode))
    return Neighbourhood(array_spans(marks.shape, "footprint", chosen, origin, mode), marks)


def warn_of_both(size: Any, footprint: Any) -> None:
    if size is not None and footprint is not None:
        notices.warn("ignoring size because footprint is set")


def flat_extreme(around: Neighbourhood, largest: bool, input: Array, cval: float) -> Array:
    cval = cval if around.marks is None else as_pixel(cval, input.dtype)
    return extreme(around, largest, input, cval)


@on_any_array
def minimum_filter(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The least value of each window."""
    around = neighbourhood(input, size, footprint, mode, origin, axes)
    return Output.of(output, input).deliver(flat_extreme(around, False, input, cval), input)


@on_any_array
def maximum_filter(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The greatest value of each window."""
    around = neighbourhood(input, size, footprint, mode, origin, axes)
    return Output.of(output, input).deliver(flat_extreme(around, True, input, cval), input)


def _along(span: Span, largest: bool, input: Array, output: Any, cval: float) -> Array:
    require_real(input)
    target = Output.of(output, input)
    return target.deliver(extreme(Neighbourhood([span]), largest, input, cval), input)


@on_any_array
def minimum_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """`minimum_filter` along one axis."""
    return _along(box_span(input, size, axis, origin, mode), False, input, output, cval)


@on_any_array
def maximum_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: float = 0.0,
    origin: int = 0,
) -> Array:
    """`maximum_filter` along one axis."""
    return _along(box_span(input, size, axis, origin, mode), True, input, output, cval)


def _rank_filter(
    index_among: Callable[[int], int],
    input: Array,
    size: Any,
    footprint: Any,
    output: Any,
    mode: Any,
    cval: float,
    origin: Any,
    axes: Any,
) -> Array:
    require_real(input)
    warn_of_both(size, footprint)
    chosen = chosen_axes(axes, input.ndim)
    if footprint is not None:
        marks = on_host(footprint, bool)
        shape = marks.shape
    elif size is not None:
        marks, shape = None, tuple(map(operator.index, each(size, len(chosen), "size")))
        if min(shape, default=0) < 0:
            raise ValueError(f"size must not be negative, but it is {size}")
    else:
        raise RuntimeError("no footprint or filter size provided")
    marks = None if marks is None or marks.all() else marks
    spans = array_spans(
        shape, "footprint", chosen, origin, "nearest" if is_sequence(mode) else mode
    )
    around = Neighbourhood(spans, marks)
    area, index = around.area, index_among(around.area)
    if not -area <= index < area:
        raise RuntimeError(f"rank not within filter footprint size: {index} of {area}")
    if index % area in (0, area - 1):
        if is_sequence(mode):
            modes = dict(zip(chosen, each(mode, len(chosen), "mode"), strict=True))
            spans = [x._replace(mode=mode_of(modes[x.axis])) for x in spans]
        found = flat_extreme(Neighbourhood(spans, marks), index % area > 0, input, cval)
    elif is_sequence(mode):
        raise RuntimeError("A sequence of modes is not supported by non-separable rank filters")
    else:
        found = ranked(around, index % area, input, cval)
    return Output.of(output, input).deliver(found, input)


@on_any_array
def rank_filter(
    input: Array,
    rank: int,
    size: Any = None,
    footprint: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Index ``rank`` of each sorted window; a negative one counts from the greatest value."""
    index = operator.index(rank)
    return _rank_filter(lambda _: index, input, size, footprint, output, mode, cval, origin, axes)


@on_any_array
def median_filter(
    input: Array,
    size: Any = None,
    footprint: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Index n // 2 of each window's n sorted values."""
    return _rank_filter(lambda n: n // 2, input, size, footprint, output, mode, cval, origin, axes)


@on_any_array
def percentile_filter(
    input: Array,
    percentile: float,
    size: Any = None,
    footprint: Array = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """A percentile of each window, without interpolation; a negative one counts from 100."""
    share = percentile + 100.0 if percentile < 0 else percentile
    if not 0 <= share <= 100:
        raise RuntimeError(f"invalid percentile: {percentile} is not from -100 to 100")

    def index_among(count: int) -> int:
        return min(int(count * float(share) / 100), count - 1)

    return _rank_filter(index_among, input, size, footprint, output, mode, cval, origin, axes)
