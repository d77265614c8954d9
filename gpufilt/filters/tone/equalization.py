"""Histogram equalization."""

from numpy.typing import DTypeLike

from gpufilt.backends.primitives.histograms import (
    MOST_COMPACTED_LEVELS,
    MOST_LEVELS,
    Equalization,
    equalize_planes,
    equalizing_tables,
)
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, on_gpu
from gpufilt.core.dtypes import limits, same_result, working
from gpufilt.core.greyscale import ValueRange
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import after_statistics
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.statistics import Known, Statistics, images_per_batch, pixels_of, run_statistics
from gpufilt.filters.tone.binning import TOPIC, Binning, find_binning, on_histograms
from gpufilt.filters.tone.luminance import Toning, toning_call

_SMALL_PLANE = 1 << 14


def _rule(bins: Binning, out_levels: int | None, stretch: bool) -> Equalization:
    stretch = checks.flag("stretch", stretch)
    if out_levels is None:
        return Equalization(bins.levels - 1, 0, bins.levels, bins.low, stretch)
    room = MOST_LEVELS if bins.floating else min(limits(bins.dtype)[1] - bins.low + 1, MOST_LEVELS)
    out_levels = checks.integer("out_levels", out_levels, 2, room)
    return Equalization(out_levels, 1, out_levels, bins.low, stretch)


def _equalize_statistics(
    call: Call,
    out_levels: int | None,
    stretch: bool,
    luminance: bool,
    levels: int | None,
    value_range: ValueRange | None,
    dtype: DTypeLike | None,
) -> Statistics:
    bins = find_binning(call.dtype, levels, value_range)
    rule = _rule(bins, out_levels, stretch)

    def tabulate(counts: Array, known: Known) -> Known:
        tables = empty(counts, (*counts.shape[:2], bins.entries), working(bins.dtype))
        equalizing_tables(counts, tables, rule)
        return {"tables": tables}

    def at_once(source: Array, result: Array, mask: Array, known: Known) -> None:
        equalize_planes(source, result, bins.of(source, known), rule, mask)

    def shortcut(statistics: Statistics, source: Array) -> Statistics:
        if on_gpu(source):  # where batches would add launches
            fits = images_per_batch(source, statistics.plane_bytes) >= len(source)
            suits = pixels_of(source) <= _SMALL_PLANE or not fits
        else:
            suits = pixels_of(source) <= max(_SMALL_PLANE, bins.levels)
        if not suits or bins.levels > MOST_COMPACTED_LEVELS:
            return statistics
        return statistics._replace(reductions=bins.reductions(), plane_bytes=0, apply=at_once)

    return Statistics(
        bins.reductions(tabulate),
        (8 + call.dtype.itemsize) * bins.levels,
        same_result(call.dtype, dtype),
        bins.scale,
        bins.apply_tables,
        shortcut,
        Toning(luminance, bins.scale),
    )


@operation(TOPIC, "same", after_statistics)
@on_histograms
def equalize(
    images: Array,
    out_levels: int | None = None,
    stretch: bool = False,
    *,
    luminance: bool = False,
    mask: Array = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Spread each image's grey levels evenly: round((L - 1) cdf(r)).

    cdf(r) is the share of the pixels that are <= r, so a constant image becomes white. Floats come
    out from 0 to 1.

    Parameters
    ----------
    out_levels : int, optional
        Equalize to m levels instead: max(0, round(m cdf(r)) - 1).
    stretch : bool
        Map the darkest level to 0, as OpenCV does. A constant image then keeps its level.

    Examples
    --------
    >>> gf.equalize(np.array([[50, 51, 51, 52, 53]], np.uint8))
    array([[ 51, 153, 153, 204, 255]], dtype=uint8)
    """
    call = toning_call(images, channel_axis, out, luminance, spatial_dims)
    statistics = _equalize_statistics(
        call, out_levels, stretch, luminance, levels, value_range, dtype
    )
    return run_statistics(statistics, call, mask)
