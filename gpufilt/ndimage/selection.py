"""Extremes and ranks of windows on any axes."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.dtypes import FLOAT64, DType, limits, supported
from gpufilt.core.tiling import budget_of, cuts
from gpufilt.core.windows import MAX_SIDE, Window
from gpufilt.filters.morphology.extremes import find_extreme
from gpufilt.filters.rank.selecting import select_rank
from gpufilt.ndimage.arguments import Span, border_of, reach_of
from gpufilt.ndimage.arrays import cast
from gpufilt.ndimage.views import MOST_AXES, in_chunks, laid_out, on_planes, reaching, shifted

_LONGEST_LINE_CPU = 2**15 - 1  # its rank kernels count a window's sides in 16 bits


class Neighbourhood(NamedTuple):
    spans: Sequence[Span]
    marks: np.ndarray[Any, Any] | None = None
    """The footprint, with the spans' axes in rising order; None for the whole box."""

    @property
    def footprint(self) -> np.ndarray[Any, Any]:
        sides = [span.length for span in sorted(self.spans)]
        return np.broadcast_to(True, sides) if self.marks is None else self.marks

    @property
    def area(self) -> int:
        return (
            math.prod(x.length for x in self.spans) if self.marks is None else int(self.marks.sum())
        )

    def mirrored(self) -> "Neighbourhood":
        marks = None if self.marks is None else np.flip(self.marks)
        return Neighbourhood([span.mirrored() for span in self.spans], marks)


def extreme(around: Neighbourhood, largest: bool, array: Array, cval: float) -> Array:
    """In the array's dtype, or as float64 if that does not hold ``cval``."""
    array, cval = _holding(array, around.spans, cval)
    if around.marks is not None:
        return _selected(around, around.area - 1 if largest else 0, array, cval)
    # A box is separable. Only short ones near their centre take several axes at once.
    waiting = reaching(around.spans)
    while waiting:
        last = waiting[-MOST_AXES:]
        is_plain = _is_near_centre(last) and all(span.length <= MAX_SIDE for span in last)
        count = MOST_AXES if is_plain else 1
        box, waiting = Neighbourhood(waiting[-count:]), waiting[:-count]
        array = _selected(box, box.area - 1 if largest else 0, array, cval)
    return array


def ranked(around: Neighbourhood, index: int, array: Array, cval: float) -> Array:
    """Sorted ``index`` of each window, in the dtype that ``extreme`` gives."""
    if index in (0, around.area - 1):
        return extreme(around, index > 0, array, cval)
    return _selected(around, index, *_holding(array, around.spans, cval))


def as_pixel(cval: float, dtype: DType) -> Any:
    """``cval`` cast to an integer dtype, which SciPy does for footprints."""
    if dtype.kind == "f" or _holds(dtype, cval):
        return cval
    low, whole = limits(dtype)[0], int(cval) if math.isfinite(cval) else 0
    return bool(whole) if dtype.kind == "b" else (whole - low) % 256**dtype.itemsize + low


def _holds(dtype: DType, cval: float) -> bool:
    return dtype.kind == "f" or (limits(dtype)[0] <= cval <= limits(dtype)[1] and cval % 1 == 0)


def _holding(array: Array, spans: Sequence[Span], cval: Any) -> tuple[Array, float]:
    cval = cval.item() if isinstance(cval, np.generic) else cval
    if all(span.mode != "constant" for span in reaching(spans)):
        return array, 0
    if not _holds(array.dtype, cval):
        return cast(array, FLOAT64), float(cval)
    return array, float(array.dtype.type(cval)) if array.dtype.kind == "f" else int(cval)


def _is_near_centre(spans: Sequence[Span]) -> bool:
    return all(abs(span.centre - span.after) <= 1 for span in spans)


def _selected(around: Neighbourhood, index: int, array: Array, cval: float) -> Array:
    dtype, spans = supported(array.dtype, "input"), reaching(around.spans)
    sides = [2 * max(span.centre, span.after) + 1 for span in spans]
    is_extreme = index in (0, around.area - 1)
    longest = (
        max(sides, default=1)
        if is_extreme or len(sides) < 3
        else max(sides[0] * sides[1], sides[2])
    )
    is_line = len(spans) == 1 and type(getattr(array, "_meta", array)) is np.ndarray
    if len(spans) <= MOST_AXES and longest <= (_LONGEST_LINE_CPU if is_line else MAX_SIDE):
        return on_planes(functools.partial(_compute, around, index, cval), spans, dtype, array)
    return _plainly(around, index, cval, array)


def _compute(
    around: Neighbourhood, index: int, cval: float, source: Array, result: Array, spans: list[Span]
) -> None:
    border, is_extreme = border_of(spans, cval), index in (0, around.area - 1)
    is_usual = _is_near_centre(spans) if is_extreme else all(span.is_centred for span in spans)
    if around.marks is None and is_usual:
        window = Window.box(reach_of(spans)) if is_extreme else Window(reach_of(spans).sides)
    else:
        window = Window.of(laid_out(around.footprint, spans))
    if is_extreme:
        find_extreme(source, result, window, index > 0, border)
    else:
        select_rank(source, result, window, Rank.at(index, around.area), border)


def _plainly(around: Neighbourhood, index: int, cval: float, array: Array) -> Array:
    if is_dask_array(array):
        return in_chunks(functools.partial(_plainly, around, index, cval), array, around.spans)
    xp, result = library(array), empty(array, array.shape, supported(array.dtype, "input"))
    if array.size == 0:
        return result
    views = list(shifted(array, around.spans, around.footprint, cval))
    if index in (0, around.area - 1):
        return functools.reduce(xp.maximum if index else xp.minimum, views).copy()
    axis = int(np.argmax(array.shape))
    step = budget_of(array) * array.shape[axis] // (len(views) * array.nbytes)
    for part in cuts(array.shape[axis], max(step, 1)):
        place = (*[slice(None)] * axis, part)
        ordered = xp.sort(xp.stack([view[place] for view in views], axis=-1), axis=-1)
        greatest = ordered[..., -1]
        result[place] = xp.where(greatest != greatest, greatest, ordered[..., index])
    return result
