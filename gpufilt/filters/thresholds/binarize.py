"""Scanned pages to black and white."""

import math

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core.arrays import Array, empty, library
from gpufilt.core.dtypes import float_result, same_result
from gpufilt.core.greyscale import ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import whole_image
from gpufilt.core.space import refuse_volumes
from gpufilt.engine.call import Call
from gpufilt.engine.conversion import convert_into
from gpufilt.engine.operation import operation
from gpufilt.filters.colour.conversion import weigh_channels
from gpufilt.filters.thresholds.local import TOPIC
from gpufilt.filters.thresholds.strokes import find_ink

_LUMA = (0.299, 0.587, 0.114)


def _ink_of(grey: Array, black: float | None) -> Array:
    """What is not finite counts as paper."""
    xp, is_finite = library(grey), abs(grey) < math.inf
    least = float(xp.where(is_finite, grey, math.inf).min())
    most = float(xp.where(is_finite, grey, -math.inf).max())
    black = min(least, 0) if black is None else min(least, black)
    if not least < most:
        return xp.zeros(grey.shape, bool)
    shares = (xp.where(is_finite, grey, most) / 2 - black / 2) / (most / 2 - black / 2)
    return find_ink(shares.astype(np.float32, copy=False))


@operation(TOPIC, "same", whole_image)
def binarize(
    images: Array,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """A scanned page as black ink on white paper, through stains, shadows and show-through.

    It finds the width of the strokes itself, so it takes any resolution. Ink must be darker than
    its paper. A colour page is judged by its brightness, and comes back with equal channels; a
    fourth is alpha, and stays.

    Parameters
    ----------
    spatial_dims : {2}, optional
        A page is a plane.

    Examples
    --------
    >>> page = np.tile(np.arange(120, 240, 10, dtype=np.uint8), (12, 1))  # lit from the right
    >>> page[:, [2, 3, 8, 9]] //= 2
    >>> gf.binarize(page)[6]
    array([255, 255,   0,   0, 255, 255, 255, 255,   0,   0, 255, 255], dtype=uint8)
    """
    call = Call(images, channel_axis, out, joint=True, axes=spatial_dims)
    refuse_volumes("binarize", call.axes, "a page is a plane")
    scale, channels = grey_scale(call.dtype, levels, value_range), call.layout.planes[-1]
    weights = _LUMA if channels in (3, 4) else (1 / max(channels, 1),) * channels

    def compute(source: Array, result: Array) -> None:
        scale.check(source)
        xp, kind = library(source), float_result(source.dtype)
        for at in range(len(source)):
            page = source[at : at + 1]
            grey = page.astype(kind) if channels == 1 else empty(page, (*page.shape[:3], 1), kind)
            if channels > 1:
                weigh_channels(page, grey, weights)
            ink = _ink_of(grey[0, ..., 0], None if value_range is None else scale.low)
            black, white = (page.dtype.type(end) for end in scale[:2])
            split = page.copy()
            split[..., : len(weights)] = xp.where(ink[..., None], black, white)
            split = xp.where(page != page, page, split) if page.dtype.kind == "f" else split
            convert_into(split, result[at : at + 1])

    return call.run_whole(compute, same_result(call.dtype, dtype))
