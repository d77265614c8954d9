"""Histograms and moments."""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from gpufilt.backends.primitives.histograms import MOST_LEVELS
from gpufilt.backends.primitives.programs import reduce_pixels
from gpufilt.core import checks
from gpufilt.core.arrays import Array, library, on_gpu, upload
from gpufilt.core.dtypes import FLOAT64, limits
from gpufilt.core.greyscale import ValueRange
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import after_statistics, whole_image
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.statistics import Known, Reduction, Statistics, run_statistics
from gpufilt.filters.tone.binning import TOPIC, find_binning, on_histograms
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, where

_HIGHEST_ORDER = 100


def _histogram_statistics(
    call: Call, levels: int | None, value_range: ValueRange | None
) -> Statistics:
    bins = find_binning(call.dtype, levels, value_range)
    reductions = bins.reductions(lambda counts, _: {"result": counts})
    return Statistics(reductions, 0, np.dtype(np.int64), bins.scale, axes=(bins.levels,))


@operation(TOPIC, "other", after_statistics)
@on_histograms
def histogram(
    images: Array,
    *,
    mask: Array = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """How many pixels have each grey level: int64, shaped (batch axes..., channels if any, L).

    The first count is for the bottom of the grey scale. NaN is left out.

    Parameters
    ----------

    Examples
    --------
    >>> gf.histogram(np.array([[0, 2, 2, 3]]), levels=4)
    array([1, 0, 2, 1])
    """
    call = Call(images, channel_axis, axes=spatial_dims, flat=True)
    return run_statistics(_histogram_statistics(call, levels, value_range), call, mask)


def _powers(inputs: Sequence[Value], order: int, channels: int) -> list[Total]:
    """Of each value but NaN; from the second on, about the plane's centre in a table."""
    value, tracer = inputs[0].astype(FLOAT64), inputs[0].tracer
    counts = ~inputs[0].is_nan()
    counts = counts & (inputs[1] != 0) if len(inputs) > 1 else counts
    if order > 1:
        plane = tracer.position("image") * channels + tracer.position("channel")
        value = reduce(operator.mul, [value - tracer.table(0, FLOAT64)(plane)] * order)
    return [Total("add", where(counts, value, 0)), Total("add", counts.astype("uint16"))]


def _power_sums(order: int, planes: Array, mask: Array, known: Known) -> Array:
    return reduce_pixels(
        [planes] if mask is None else [planes, mask],
        PixelProgram(_powers, (order, planes.shape[-1])),
        [known.get("result")],
    )


def _averaged(sums: Array, known: Known) -> Known:
    return {"result": sums[..., 0] / sums[..., 1]}


def _moment_statistics(call: Call, order: int) -> Statistics:
    order = checks.integer("order", order, 1, _HIGHEST_ORDER)
    orders = sorted({1, order})
    return Statistics(
        tuple(Reduction(partial(_power_sums, n), _averaged) for n in orders), 0, FLOAT64
    )


@operation(TOPIC, "other", after_statistics, {"order": 2})
@on_histograms
def moment(
    images: Array,
    order: int,
    *,
    mask: Array = None,
    spatial_dims: int | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """The mean, or a central moment, of each image and channel as float64. NaN is left out.

    Parameters
    ----------
    order : int
        1 gives the mean, 2 the variance, and n the mean of (x - mean) ** n.

    Examples
    --------
    >>> float(gf.moment(np.array([[1, 3, 5, 7]], np.uint8), 2))
    5.0
    """
    call = Call(images, channel_axis, axes=spatial_dims, flat=True)
    return run_statistics(_moment_statistics(call, order), call, mask)


def _destinations(table: Any, levels: int) -> np.ndarray[Any, Any]:
    """The bin that each level goes to."""
    array = adopt(table, "table")
    array = array.get() if on_gpu(array) else array
    if array.dtype.kind not in "biu" or array.shape != (levels,):
        raise ValueError(
            f"table must be {levels} integers, one for each level of histogram, "
            f"not {array.dtype} of shape {array.shape}"
        )
    low = limits(array.dtype)[0] if levels == 256**array.itemsize else 0
    for value in (int(array.min()), int(array.max())):
        if not 0 <= value - low < MOST_LEVELS:
            raise ValueError(f"table must hold levels from 0 to {MOST_LEVELS - 1}, not {value}")
    return array.astype(np.int64) - low


@operation(TOPIC, "other", whole_image, {"table": (0, 2, 2)})
def transform_histogram(histogram: Array, table: Array) -> Array:
    """The histogram that `lookup` would produce, without the image.

    It has as many levels as before, or more if the table reaches further.

    Parameters
    ----------
    histogram : array, shape (..., L)
        Counts, which give int64, or shares, which give float64.
    table : 1-D integer array
        The new level of each of the L levels.

    Examples
    --------
    >>> gf.transform_histogram([0, 4, 2, 1, 2], [0, 2, 3, 3, 3])
    array([0, 0, 4, 5, 0])
    """
    if histogram.dtype.kind not in "biuf" or histogram.ndim == 0 or histogram.shape[-1] == 0:
        raise ValueError(
            "histogram must be numbers with the levels on the last axis, "
            f"not {histogram.dtype} of shape {histogram.shape}"
        )
    xp, destinations = library(histogram), _destinations(table, histogram.shape[-1])
    # With the levels in the order of their destinations, each new count is a stretch of the old.
    order = np.argsort(destinations, kind="stable")
    length = max(len(order), int(destinations.max()) + 1)
    ends = np.searchsorted(destinations[order], np.arange(length + 1))
    counts = histogram.astype(np.float64 if histogram.dtype.kind == "f" else np.int64)
    totals = xp.cumsum(xp.take(counts, upload(counts, order), axis=-1), axis=-1)
    totals = xp.concatenate([xp.zeros_like(totals[..., :1]), totals], axis=-1)
    return xp.diff(xp.take(totals, upload(counts, ends), axis=-1), axis=-1)
