"""Bands that carry their own border, for work whose primitives cannot apply it themselves."""

from collections.abc import Callable, Collection
from typing import TypeAlias

import numpy as np

from gpufilt.core.arrays import Array, clean, empty, library, upload
from gpufilt.core.borders import AxisMode, Border, source_indices
from gpufilt.core.dtypes import DType
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.tiling import bands
from gpufilt.core.windows import Reach, Window

Method: TypeAlias = Callable[[Array, Array, Border, Region], None]
"""Fills a result from a source, as a primitive does."""


def extended(
    array: Array, axis: int, start: int, stop: int, mode: AxisMode, cval: float = 0
) -> Array:
    """Positions ``start`` to ``stop`` of an axis. "shrink" gives only those that exist."""
    length, lead = array.shape[axis], (slice(None),) * axis
    if mode == "shrink" or (start >= 0 and stop <= length):
        return array[(*lead, slice(max(start, 0), max(stop, 0)))]
    indices = source_indices(start, stop, length, mode)
    result = library(array).take(array, upload(array, np.maximum(indices, 0)), axis=axis)
    if mode == "constant":
        with np.errstate(over="ignore"):
            fill = array.dtype.type(cval)
        result[(*lead, slice(max(-start, 0)))] = fill
        result[(*lead, slice(max(length - start, 0), None))] = fill
    return result


def in_extended_bands(
    method: Method,
    source: Array,
    result: Array,
    reach: Reach,
    border: Border,
    region: Region,
    axes: Collection[int],
    dtype: DType | None = None,
    scratch: int = 0,
) -> None:
    """Run ``method`` on copies, in ``dtype``, that go on by ``reach`` along the spatial ``axes``.

    Those include the first. Nothing beyond a copy counts there, so ``method`` gets the mode of
    another axis for them, or "shrink".
    """
    dtype, modes = dtype or source.dtype, border.unkept().modes
    axes = [axis for axis in axes if modes[axis] != "shrink" or axis == 0]
    others = [mode for axis, mode in enumerate(modes) if axis not in axes or mode == "shrink"]
    idle: AxisMode = others[-1] if others else "nearest"
    inner = tuple(idle if axis in axes else mode for axis, mode in enumerate(modes))
    within = Border(inner, border.cval if "constant" in inner else 0, border.omit_nan)
    (above, *before), (below, *after) = reach
    held = 2 * dtype.itemsize + result.itemsize + scratch
    for images, rows in bands(result, held, least_rows=(above + below) // 2):
        first, count = region.top + rows.start, rows.stop - rows.start
        span, block, crop = (first - above, first + count + below), source[images], []
        if dtype != block.dtype and modes[0] == "constant":  # convert no more than the band
            low = max(span[0], 0)
            block, span = block[:, low : span[1]].astype(dtype), (span[0] - low, span[1] - low)
        block = extended(block, 1, *span, modes[0], border.cval).astype(dtype, copy=False)
        for axis, (low, high) in enumerate(zip(before, after, strict=True), 1):
            length, (low, high) = source.shape[axis + 1], (low, high) if axis in axes else (0, 0)
            block = extended(block, axis + 1, -low, length + high, modes[axis], border.cval)
            crop.append(slice(low, low + length))
        target = own = result[images, rows]
        if block.shape[2:] != target.shape[2:]:
            own = empty(source, (len(block), count, *block.shape[2:]), result.dtype)
        top = min(above, first) if modes[0] == "shrink" else above
        place = region.part(images, rows)._replace(halo=(top,))
        method(clean(block), own, within, place)
        if own is not target:
            target[...] = own[(slice(None), slice(None), *crop)]


def unmixed(
    method: Method,
    source: Array,
    result: Array,
    reach: Reach,
    border: Border,
    region: Region,
    dtype: DType | None = None,
) -> None:
    """Run ``method`` under one mode for all axes: no primitive takes "shrink" beside another."""
    in_extended_bands(method, source, result, reach, border, region, range(source.ndim - 2), dtype)


def on_a_view(
    source: Array, result: Array, window: Window, border: Border, region: Region
) -> tuple[Array, Array, Window, Border, Region] | None:
    """The same work on images, if the window lies within a slice or only goes through them."""
    if window.shape[0] == 1:
        views = as_slices(region.crop(source, result)), as_slices(result)
        return *views, window.on_axes(1, 2), border.on_axes(1, 2), WHOLE
    if window.shape[1:] == (1, 1):
        return as_rows(source), as_rows(result), window.on_axes(0, 1), border.on_axes(0, 0), region
    return None


def as_slices(volumes: Array) -> Array:
    """Each slice as an image of the batch."""
    return clean(volumes).reshape(-1, *volumes.shape[2:])


def as_images(planes: Array) -> Array:
    """Images as they are, and a volume's slices one below the other."""
    return planes if planes.ndim == 4 else planes.reshape(len(planes), -1, *planes.shape[3:])


def as_rows(volumes: Array) -> Array:
    """Each slice as one long row, so that a filter down the columns goes through the slices."""
    return clean(volumes).reshape(*volumes.shape[:2], -1, volumes.shape[-1])
