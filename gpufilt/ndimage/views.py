"""An array of any number of axes as the images or volumes that the engine filters."""

import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from array_api_compat import is_dask_array

from gpufilt.core.arrays import Array, clean, empty, plain_bools
from gpufilt.core.dtypes import DType, supported, working
from gpufilt.core.layout import MAX_INTERLEAVED, find_layout
from gpufilt.core.windows import MOST_SEARCHED, check_area
from gpufilt.engine.extension import extended
from gpufilt.ndimage.arguments import Span, reach_of

MOST_AXES = 3

Method: TypeAlias = Callable[[Array, Array, list[Span]], None]
"""Fills a result from a source, as primitives take them, given a span for each spatial axis."""


class _View(NamedTuple):
    order: tuple[int, ...] | None
    """The transposition that it needs, if any."""
    planes: tuple[int, ...]
    spans: tuple[Span, ...]


def reaching(spans: Sequence[Span]) -> list[Span]:
    """Those that extend beyond one pixel, by rising axis."""
    return sorted(span for span in spans if span.length > 1)


def in_chunks(function: Callable[[Array], Array], array: Array, spans: Sequence[Span]) -> Array:
    """``function(array)`` for a Dask array, whose chunks get the halo of ``spans``."""
    if any(map(math.isnan, array.shape)):
        raise ValueError("input has chunks of unknown size; call compute_chunk_sizes() on it")
    if array.ndim == 0:
        return in_chunks(function, array[None], spans)[0]
    known = {span.axis: span for span in spans}
    every = [known.get(axis, Span(axis, 1, 0, "nearest")) for axis in range(array.ndim)]
    layout, modes = find_layout(array.shape, None, axes=array.ndim), tuple(x.mode for x in every)
    by_windows = importlib.import_module("gpufilt.batch.lazy").by_windows
    return by_windows(function, array, layout, reach_of(every), modes, {})


def on_planes(method: Method, spans: Sequence[Span], dtype: DType, array: Array) -> Array:
    """The result of ``method`` as ``dtype``. At most three of ``spans`` may extend."""
    if is_dask_array(array):
        return in_chunks(functools.partial(on_planes, method, spans, dtype), array, spans)
    if array.size == 0:
        return empty(array, array.shape, dtype)
    order, planes, own = _view(array.shape, tuple(reaching(spans)))
    arranged, kind = (
        array if order is None else array.transpose(order),
        supported(array.dtype, "input"),
    )
    source = clean(arranged.astype(working(kind), copy=False) if kind.kind != "b" else arranged)
    source = plain_bools(source).reshape(planes).view(working(kind))
    result = empty(source, planes, working(dtype))
    method(source, result, list(own))
    result = result.astype(dtype, copy=False).reshape(arranged.shape)
    return result if order is None else clean(result.transpose(np.argsort(order).tolist()))


@functools.lru_cache(maxsize=256)
def _view(shape: tuple[int, ...], spans: tuple[Span, ...]) -> _View:
    """Neighbouring axes that are not filtered become one: images, channels or a spatial axis."""
    known, idle = {span.axis: span for span in spans}, Span(-1, 1, 0, "nearest")
    axes: list[tuple[int, Span]] = []
    for span, members in groupby(range(len(shape)), lambda axis: known.get(axis, idle)):
        length = math.prod(shape[axis] for axis in members)
        axes += [(length, span)] if length > 1 or span is not idle else []
    channels = 1
    if spans and axes[-1][1] is idle and axes[-1][0] <= MAX_INTERLEAVED:
        channels = axes.pop()[0]
    images = axes.pop(0)[0] if len(axes) > 2 and axes[0][1] is idle else 1
    if len(axes) > MOST_AXES:
        others = [axis for axis in range(len(shape)) if axis not in known]
        sides = tuple(shape[axis] for axis in known)
        return _View((*others, *known), (math.prod(shape) // math.prod(sides), *sides, 1), spans)
    sides, own = zip(*[(1, idle)] * (2 - len(axes)), *axes, strict=True)
    return _View(None, (images, *sides, channels), own)


def laid_out(values: np.ndarray[Any, Any], spans: Sequence[Span]) -> np.ndarray[Any, Any]:
    """Weights or a footprint for a method's ``spans``, with the blanks that centre them."""
    blanks = [(max(x.after - x.centre, 0), max(x.centre - 1 - x.after, 0)) for x in spans]
    values = values.reshape([span.length for span in spans])
    return np.pad(values, blanks) if any(map(any, blanks)) else values


def shifted(
    array: Array, spans: Sequence[Span], marks: np.ndarray[Any, Any], cval: float
) -> Iterator[Array]:
    """The plain way, for more axes than kernels take: the array as each marked tap sees it."""
    check_area("size or footprint", math.prod(span.length for span in spans), MOST_SEARCHED)
    spans, padded = reaching(spans), array
    for span in spans:
        stop = array.shape[span.axis] + span.after
        padded = extended(padded, span.axis, -span.centre, stop, span.mode, cval)
    for place in np.argwhere(marks.reshape([span.length for span in spans])).tolist():
        index = [slice(None)] * array.ndim
        for span, start in zip(spans, place, strict=True):
            index[span.axis] = slice(start, start + array.shape[span.axis])
        yield padded[*index]
