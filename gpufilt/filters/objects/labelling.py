"""Connected components: numbering them, and removing or filling some."""

import math
from collections.abc import Sequence

import numpy as np

from gpufilt.backends.primitives.objects import label_components, select_components
from gpufilt.backends.primitives.programs import run_plane_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.dtypes import DType
from gpufilt.core.greyscale import natural_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.objects.distances import nearest_zeros
from gpufilt.filters.objects.marks import (
    TOPIC,
    adjacency,
    as_lines,
    is_zero,
    marks_of,
    parse_connectivity,
    run_on_planes,
)
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where

SEED = 2
"""The mark of a pixel that keeps its whole component."""


@operation(TOPIC, "int32", whole_image)
def label(
    images: Array,
    connectivity: int = 1,
    *,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Number the connected objects of non-zero pixels, as `scipy.ndimage.label` does.

    In each image the numbers start at 1, in reading order, and the greatest is the count.

    Parameters
    ----------
    connectivity : int
        1 joins pixels by their faces. Each step up to the number of spatial axes adds diagonals.

    Examples
    --------
    >>> gf.label(np.array([[1, 1, 0, 1], [0, 0, 1, 0]], bool))
    array([[1, 1, 0, 2],
           [0, 0, 3, 0]], dtype=int32)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    connectivity = parse_connectivity(connectivity, call.axes)

    def compute(planes: Array, result: Array) -> None:
        touching = adjacency(planes.shape[1:], connectivity)
        label_components(as_lines(marks_of(planes)), as_lines(result), touching)

    return run_on_planes(call, compute, np.dtype(np.int32))


@operation(TOPIC, "exact", whole_image, {"min_size": 20})
def remove_small_objects(
    images: Array,
    min_size: int,
    connectivity: int = 1,
    dark: bool = False,
    *,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Set to 0 the objects of fewer than `min_size` pixels.

    Non-zero pixels that touch are one object, even if their values differ.

    Parameters
    ----------
    min_size : int
        The area of the smallest object that stays.
    connectivity : int
        As in `label`.
    dark : bool
        The objects are the zeros, such as ink. They take the value of the nearest other pixel.

    Examples
    --------
    >>> gf.remove_small_objects(np.array([[9, 0, 9, 9, 9, 0, 9, 9]], np.uint8), 3)
    array([[0, 0, 9, 9, 9, 0, 0, 0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    min_size, dark = checks.integer("min_size", min_size, 0), checks.flag("dark", dark)
    connectivity = parse_connectivity(connectivity, call.axes)

    def compute(planes: Array, result: Array) -> None:
        area, kept = math.prod(planes.shape[1:]), empty(planes, planes.shape, np.uint8)
        touching, least = adjacency(planes.shape[1:], connectivity), min(min_size, area + 1)
        select_components(as_lines(marks_of(planes, dark)), as_lines(kept), touching, 1, least)
        if dark:
            _fill_zeros(planes, kept, result, call.dtype, min_size > area)
        else:
            run_plane_pixels(result, PixelProgram(_cleared), [planes, kept])

    return run_on_planes(call, compute, call.dtype)


@operation(TOPIC, "exact", whole_image)
def fill_holes(
    images: Array,
    connectivity: int = 1,
    *,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Fill the zeros that have no way to the border, each with the nearest other pixel's value.

    So a mask keeps its two values, and a label image its labels.

    Parameters
    ----------
    connectivity : int
        As in `label`, for the zeros.

    Examples
    --------
    >>> gf.fill_holes(np.array([[0, 7, 0, 0], [7, 0, 7, 0], [0, 7, 0, 0]], np.uint8))
    array([[0, 7, 0, 0],
           [7, 7, 7, 0],
           [0, 7, 0, 0]], dtype=uint8)
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    connectivity = parse_connectivity(connectivity, call.axes)

    def compute(planes: Array, result: Array) -> None:
        marks = marks_of(planes, dark=True)
        for axis in range(planes.ndim - call.axes, planes.ndim):
            ends = (*[slice(None)] * axis, slice(None, None, max(planes.shape[axis] - 1, 1)))
            marks[ends] = (marks[ends] != 0) * np.uint8(SEED)
        keep_seeded(marks, marks, connectivity)
        _fill_zeros(planes, marks, result, call.dtype, False)

    return run_on_planes(call, compute, call.dtype)


def keep_seeded(marks: Array, out: Array, connectivity: int) -> None:
    """1 in the components that hold a ``SEED``."""
    touching = adjacency(marks.shape[1:], connectivity)
    select_components(as_lines(marks), as_lines(out), touching, SEED, 1)


def _fill_zeros(
    planes: Array, kept: Array, result: Array, dtype: DType, fills_blanks: bool
) -> None:
    """Zeros that are not ``kept`` take the nearest other value, or white where there is none."""
    xp, bits = library(planes), planes.view(f"u{planes.itemsize}")
    scale = natural_scale(dtype)
    filling, sources = planes.dtype.type(1 if scale is None else scale.high), [planes, kept]
    if dtype.kind != "b":
        zeros, top = marks_of(planes, dark=True), bits.max()
        if not fills_blanks and bool(((bits == top) | (bits == 0)).all()):  # a mask of two values
            filling = np.array(int(top), bits.dtype).view(planes.dtype)[()]
        else:
            steps = (1,) * (planes.ndim - 1)
            indices = nearest_zeros(zeros, empty(planes, planes.shape, np.float32), steps)
            sources.append(planes[xp.arange(len(planes)).reshape(-1, *steps), *indices])
    run_plane_pixels(result, PixelProgram(_filled), sources, [filling])


def _cleared(inputs: Sequence[Value]) -> Value:
    pixel, kept = inputs
    return where(kept != 0, pixel, 0)


def _filled(inputs: Sequence[Value]) -> Value:
    pixel, kept, *nearest = inputs
    filling = pixel.tracer.parameter(0, pixel.dtype)
    if nearest:
        filling = where(is_zero(nearest[0]), filling, nearest[0])
    return where(is_zero(pixel) & (kept == 0), filling, pixel)
