"""Histogram matching, in exact integer arithmetic."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.backends.primitives.histograms import RANKS, Bins, equalize_planes, look_up
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, library, on_gpu, upload
from gpufilt.core.dtypes import same_result, working
from gpufilt.core.greyscale import ValueRange
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import MAX_INTERLEAVED, ChannelAxis, Layout
from gpufilt.core.registry import after_statistics
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.engine.statistics import Known, Statistics, pixels_of, reduce_planes, run_statistics
from gpufilt.filters.tone.binning import TOPIC, Binning, along_range, find_binning, on_histograms
from gpufilt.filters.tone.luminance import Toning, brightness, toning_call

# Shares become whole parts of this, so decimals, thirds and 4096ths tie where they should.
_WHOLE = 2**12 * 5**6 * 9 * 7 * 11 * 13


def _scaled(a: Array, b: Array, c: Array) -> Array:
    """floor(a b / c) in int64, although a b may overflow: the estimate's remainder does not."""
    estimate = (a.astype(np.float64) * b / c).astype(np.int64)
    return estimate + (a * b - estimate * c) // c


def _rounded(below: Array, total: Array, top: int) -> Array:
    return (_scaled(below, 2 * top, total) + 1) // 2


class _Targets(NamedTuple):
    """Target histograms, laid end to end so that one search serves every plane."""

    divides: Array
    """For each level, twice the cumulative count that is halfway to the next greater one."""
    offsets: Array
    totals: Array
    ranges: Array
    """For floats, what each target's bins span."""
    rounded: bool

    def nearest(self, bins: Binning, below: Array, total: Array, rows: Array) -> Array:
        """The value for cumulative counts (images, channels, n), by each plane's target."""
        xp, top = library(below), bins.levels - 1
        index, total = rows[..., None], xp.maximum(total, 1)
        if self.rounded:
            doubled = 2 * _rounded(below, total, top)
        else:
            doubled = -_scaled(-below, 2 * self.totals[index], total)
        found = xp.searchsorted(self.divides, doubled + 2 * self.offsets[index])
        levels = xp.minimum(found - index * bins.levels, top)
        if not bins.floating:
            return bins.integers(levels)
        centres = along_range(self.ranges[rows], (levels + 0.5) / bins.levels)
        gaps = xp.full((*centres.shape[:2], 1), np.nan)
        return xp.concatenate([centres, gaps], axis=-1).astype(working(bins.dtype))


def _targets(counts: Array, ranges: Array, rounded: bool) -> _Targets:
    xp, levels = library(counts), counts.shape[1]
    below = xp.cumsum(counts, axis=1)
    if rounded:
        below = _rounded(below, xp.maximum(below[:, -1:], 1), levels - 1)
    totals = below[:, -1]
    offsets = xp.cumsum(totals + 2) - totals
    placed = below + offsets[:, None]
    last = (xp.arange(len(counts))[:, None] + 1) * levels - 1
    flat = placed.ravel()
    divides = placed + flat[xp.minimum(xp.searchsorted(flat, placed, side="right"), last)]
    if not rounded:  # the levels before the first that is present are never nearest
        divides = xp.where(below > 0, divides, 2 * offsets[:, None] - 1)
    return _Targets(divides.ravel(), offsets, totals, ranges, rounded)


def _parse_histogram(histogram: Any) -> np.ndarray[Any, Any]:
    """Counts or shares as int64 counts, on the host."""
    array = adopt(histogram, "histogram")
    array = array.get() if on_gpu(array) else array
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(
            "histogram must be numbers with two or more levels on the last axis, "
            f"not {array.dtype} of shape {array.shape}"
        )
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError("histogram must hold finite counts or shares, none of them negative")
    if not array.any(axis=-1).all():
        raise ValueError("histogram sums to zero; it must have a count or share above 0")
    peaks = array.max(axis=-1, keepdims=True).astype(np.float64)
    if (array % 1 == 0).all() and peaks.max(initial=0) < 2**52 / array.shape[-1]:
        return array.astype(np.int64)
    shares = np.cumsum(array / peaks, axis=-1)
    return np.diff(np.rint(shares / shares[..., -1:] * _WHOLE).astype(np.int64), prepend=0)


def _reference_channels(layout: Layout, shape: tuple[int, ...], luminance: bool) -> int | None:
    """A reference's channel axis: where the images have theirs, if it has as many."""
    if layout.channel_axis is not None:
        axis = layout.channel_axis - len(layout.shape)
        allowed = (3, 4) if luminance else (1, layout.shape[axis])
        if len(shape) >= max(min(layout.axes, 2) + 1, -axis) and shape[axis] in allowed:
            return axis
    columns = layout.shape[layout.image_axes[-1]]
    if len(shape) > 2 and shape[-1] <= MAX_INTERLEAVED < columns:
        raise ValueError(
            f"reference, of shape {shape}, must be grey or have the channels of the images, "
            f"whose shape is {layout.shape}"
        )
    return None


def _reference_call(call: Call, reference: Any, bins: Binning, luminance: bool) -> Call:
    array, scale = call.companion(reference, "reference"), bins.scale
    if array.ndim < min(call.axes, 2) or (array.size == 0 and call.images.size):
        raise ValueError(f"reference must be an image with pixels, not shape {array.shape}")
    axis = _reference_channels(call.layout, array.shape, luminance)
    if bins.floating or scale is None:
        array = array if array.dtype.kind == "f" else array.astype(np.float64)
    elif array.dtype.kind == "f":
        raise TypeError(f"reference must hold integers, as the images do, not {array.dtype}")
    elif array.dtype == call.dtype:
        scale.check(array, "reference")
    else:
        for value in (int(array.min()), int(array.max())) if array.size else ():
            if not scale.low <= value <= scale.high:
                raise ValueError(
                    f"reference holds the value {value}, but the images' grey scale is "
                    f"{scale.low} to {scale.high}"
                )
        array = array.astype(call.dtype)
    axes = min(call.axes, array.ndim - (axis is not None))  # one image may serve a volume
    return Call(array, axis, joint=luminance, axes=axes, flat=True)


def _count_reference(other: Call, bins: Binning, luminance: bool) -> tuple[Array, Array]:
    """Its counts (planes, levels) and, for floats, their ranges (planes, 2)."""
    planes = other.planes()
    planes = brightness(planes) if luminance and planes.shape[3] > 1 else planes
    known = reduce_planes(bins.reductions(lambda counts, _: {"counts": counts}), planes, None, {})
    ranges = bins.ranges(known["counts"], known).reshape(-1, 2) if bins.floating else None
    return known["counts"].reshape(-1, bins.levels), ranges


def _target_rows(name: str, shape: tuple[int, ...], layout: Layout, luminance: bool) -> Array:
    """Which target each plane gets, of an array of them that has ``shape``."""
    wanted = layout.batch_shape if luminance else layout.plane_shape
    try:
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), wanted)
    except ValueError:
        raise ValueError(
            f"{name} gives targets in the shape {shape}, which does not broadcast to that of the "
            f"images' batch and channels, {wanted}"
        ) from None


def _match_statistics(
    call: Call,
    reference: Array,
    histogram: Array,
    rounded: bool,
    luminance: bool,
    levels: int | None,
    value_range: ValueRange | None,
    dtype: DTypeLike | None,
) -> Statistics:
    if (reference is None) == (histogram is None):
        raise ValueError("give either reference, an image, or histogram, its counts or shares")
    rounded, result_type = checks.flag("rounded", rounded), same_result(call.dtype, dtype)
    wanted = None if histogram is None else _parse_histogram(histogram)
    if wanted is not None and levels is None and call.dtype.kind == "f":
        levels = wanted.shape[-1]
    bins = find_binning(call.dtype, levels, value_range)
    if wanted is None:
        other = _reference_call(call, reference, bins, luminance)
        shape = other.layout.batch_shape if luminance else other.layout.plane_shape
        if (
            not luminance
            and other.layout.channel_axis is None
            and call.layout.channel_axis is not None
        ):
            shape = (*shape, 1)
        rows = _target_rows("reference", shape, call.layout, luminance)
    elif wanted.shape[-1] == bins.levels:
        rows = _target_rows("histogram", wanted.shape[:-1], call.layout, luminance)
    else:
        raise ValueError(
            f"histogram has {wanted.shape[-1]} levels, but the images have {bins.levels}; "
            f"pass levels={wanted.shape[-1]} if their values are 0 to {wanted.shape[-1] - 1}"
        )

    def prepare(like: Array) -> _Targets:
        if wanted is None:
            return _targets(*_count_reference(other, bins, luminance), rounded)
        counts = upload(like, wanted.reshape(-1, bins.levels))
        ends = np.tile(np.array(bins.scale[:2] if bins.scale else (0, 1), float), (len(counts), 1))
        return _targets(counts, upload(like, ends), rounded)

    return _survey(bins, prepare(call.images) if call.images.size else None, rows)._replace(
        dtype=result_type, lens=Toning(luminance, bins.scale)
    )


def _survey(bins: Binning, targets: Any, rows: Array) -> Statistics:
    def tabulate(counts: Array, known: Known) -> Known:
        below = library(counts).cumsum(counts, axis=-1)
        return {"tables": targets.nearest(bins, below, below[..., -1:], known["seeds"])}

    def by_rank(source: Array, result: Array, mask: Array, known: Known) -> None:
        """For planes with fewer pixels than levels: a table over the cumulative counts."""
        xp, pixels, own_rows = library(source), pixels_of(source), known["seeds"]
        ranks = empty(source, source.shape, np.uint16)
        equalize_planes(source, ranks, bins.of(source, known), RANKS, mask)
        below = xp.arange(pixels + 1).reshape(1, 1, -1)
        if mask is None and len(targets.totals) == 1:
            total, own_rows = below[..., -1:], own_rows[:1, :1]
        else:
            total = ranks.max(axis=(1, 2)).astype(np.int64)[..., None]
        tables = targets.nearest(bins, xp.minimum(below, total), total, own_rows)
        look_up(ranks, result, Bins(pixels + 1), tables)

    def shortcut(statistics: Statistics, source: Array) -> Statistics:
        if not bins.outnumbers(pixels_of(source)):
            return statistics
        return statistics._replace(reductions=(), plane_bytes=48 * pixels_of(source), apply=by_rank)

    reductions, apply = bins.reductions(tabulate), bins.apply_tables
    return Statistics(
        reductions, 64 * bins.levels, bins.dtype, bins.scale, apply, shortcut, seeds=rows
    )


@operation(TOPIC, "same", after_statistics, {"histogram": np.arange(256)})
@on_histograms
def match_histogram(
    images: Array,
    reference: Array = None,
    histogram: Array = None,
    rounded: bool = False,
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
    """Give each image the histogram of another, or one that you specify.

    Level r becomes the level present in the target whose cdf is nearest to cdf(r), the smallest on
    a tie. Floats get the centres of the target's bins.

    Parameters
    ----------
    reference : array, optional
        An image of any size on the same grey scale, or one for each image of the batch. With the
        images' channels it is matched channel by channel.
    histogram : array, shape (..., L), optional
        Counts or shares, in place of `reference`, as `histogram` returns them or one for all. For
        floats its bins span 0 to 1, or `value_range`.
    rounded : bool
        The textbook's way: compare round((L - 1) cdf) on both sides, over all levels.

    Examples
    --------
    >>> image = np.array([[3, 1, 2, 2]], np.uint8)
    >>> gf.match_histogram(image, np.array([[10, 20, 20, 90]], np.uint8))
    array([[90, 10, 20, 20]], dtype=uint8)
    """
    call = toning_call(images, channel_axis, out, luminance, spatial_dims)
    arguments = reference, histogram, rounded, luminance, levels, value_range, dtype
    return run_statistics(_match_statistics(call, *arguments), call, mask)
