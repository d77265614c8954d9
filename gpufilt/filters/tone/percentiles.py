"""Exact percentiles of whole planes, by counting.

Each percentile lies between two sorted values. Their bits are found 16 at a time, from the top:
a pass counts the next digit of the values that start as they do.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufilt.backends.primitives.histograms import Bins, count_levels
from gpufilt.backends.primitives.programs import run_pixels
from gpufilt.core.arrays import Array, empty, library, upload
from gpufilt.core.dtypes import DType, limits, working
from gpufilt.core.tiling import bands
from gpufilt.engine.call import Call
from gpufilt.engine.statistics import Known, Reduction, Statistics, pixels_of
from gpufilt.filters.tone.binning import FINITE_RANGE, along_range, sorted_planes
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where

_DIGIT_BITS = 16
_DIGITS = 1 << _DIGIT_BITS
_SOUGHT = 4  # two percentiles, each between two values


def percentile_statistics(call: Call, percentiles: np.ndarray[Any, Any]) -> Statistics:
    """One that comes to know two percentiles of the finite values, as "ranges"."""
    dtype = working(call.dtype)
    if percentiles.tolist() == [0, 100]:
        return Statistics((FINITE_RANGE,), 2048 + 32 * call.layout.planes[2], dtype)
    shifts = range(max(8 * dtype.itemsize - _DIGIT_BITS, 0), -1, -_DIGIT_BITS)
    reductions = tuple(
        Reduction(partial(_count_digits, shift), partial(_narrow, percentiles, dtype, shift))
        for shift in shifts
    )
    counters = 256**dtype.itemsize if dtype.itemsize <= 2 else _SOUGHT * _DIGITS

    def shortcut(statistics: Statistics, source: Array) -> Statistics:
        if 2 * pixels_of(source) > counters * len(reductions):
            return statistics
        by_sorting = Reduction(partial(_by_sorting, percentiles), FINITE_RANGE.finish)
        return statistics._replace(reductions=(by_sorting,), plane_bytes=32 * pixels_of(source))

    return Statistics(
        reductions, 24 * counters + 32 * call.layout.planes[2], dtype, shortcut=shortcut
    )


def _ranks(percentiles: np.ndarray[Any, Any], totals: Array) -> tuple[Array, Array]:
    """The sorted indices of the four values, and how far each percentile is between its two."""
    xp = library(totals)
    last = xp.maximum(totals - 1, 0)[..., None]
    places = upload(totals, percentiles / 100) * last
    lower = places.astype(np.int64)
    ranks = xp.stack([lower, xp.minimum(lower + 1, last)], axis=-1)
    return ranks.reshape(*totals.shape, _SOUGHT), places - lower


def _interpolated(values: Array, shares: Array) -> Array:
    pairs = values.astype(np.float64).reshape(*shares.shape, 2)
    return along_range(pairs, shares[..., None])[..., 0]


def _by_sorting(
    percentiles: np.ndarray[Any, Any], planes: Array, mask: Array, known: Known
) -> Array:
    ordered = sorted_planes(planes, mask)
    ranks, shares = _ranks(percentiles, (ordered < np.inf).sum(axis=-1))
    return _interpolated(library(planes).take_along_axis(ordered, ranks, -1), shares)


def _slot(inputs: Sequence[Value]) -> Value:
    """A value's digit in the histogram of the first prefix that it has; past them all if none."""
    x, *prefixes = inputs
    size = x.dtype.itemsize
    signed, sign = x.view(f"i{size}"), -(1 << (8 * size - 1))
    if x.dtype.kind == "f":
        signed = signed ^ (signed >> (8 * size - 1) | sign)
    elif x.dtype.kind == "i":
        signed = signed ^ sign
    shifted = signed.view(f"u{size}") >> x.tracer.parameter(0, f"u{size}")
    digit = (shifted & (_DIGITS - 1)).astype("int32")
    slot = nowhere = x.tracer.constant(_SOUGHT * _DIGITS, "int32")
    for index, prefix in reversed(list(enumerate(prefixes))):
        slot = where((shifted >> _DIGIT_BITS) == prefix, digit + index * _DIGITS, slot)
    return where(abs(x) < np.inf, slot, nowhere) if x.dtype.kind == "f" else slot


def _count_digits(shift: int, planes: Array, mask: Array, known: Known) -> Array:
    """(images, channels, histograms, digits)"""
    if planes.itemsize <= 2:
        bins = Bins(256**planes.itemsize, limits(planes.dtype)[0])
        return count_levels(planes, bins, mask)[:, :, None]
    xp, (count, _, _, channels) = library(planes), planes.shape
    prefixes = known.get("prefixes", xp.zeros((count, channels, _SOUGHT), np.int64))
    prefixes = prefixes.astype(f"u{planes.itemsize}")[:, None, None]
    counts = xp.zeros((count, channels, _SOUGHT * _DIGITS + 1), np.int64)
    for images, rows in bands(planes, 4):
        slots = empty(planes, planes[images, rows].shape, np.int32)
        inputs = [planes[images, rows], *(prefixes[images, ..., at] for at in range(_SOUGHT))]
        run_pixels(inputs, slots, PixelProgram(_slot), (shift,))
        marks = None if mask is None else (mask[images] if len(mask) > 1 else mask)[:, rows]
        counts[images] += count_levels(slots, Bins(counts.shape[2]), marks)
    return counts[..., :-1].reshape(count, channels, _SOUGHT, _DIGITS)


def _narrow(
    percentiles: np.ndarray[Any, Any], dtype: DType, shift: int, counts: Array, known: Known
) -> Known:
    """Add a digit to each prefix. Ranks then count among the values that have the longer one."""
    xp, (count, channels, histograms, digits) = library(counts), counts.shape
    if "ranks" in known:
        ranks, shares, prefixes = known["ranks"], known["shares"], known["prefixes"]
    else:
        ranks, shares = _ranks(percentiles, counts[:, :, 0].sum(axis=-1))
        prefixes = xp.zeros_like(ranks)
    own = (prefixes[..., None] == prefixes[..., None, :]).argmax(axis=-1)
    starts = (xp.arange(count * channels).reshape(count, channels, 1) * histograms + own) * digits
    flat = counts.ravel()
    below = xp.cumsum(flat)
    sought = below[starts] - flat[starts] + ranks
    found = xp.minimum(xp.searchsorted(below, sought, side="right"), starts + digits - 1)
    prefixes = prefixes << _DIGIT_BITS | (found - starts)
    if shift:
        return {
            "ranks": sought - below[found] + flat[found],
            "shares": shares,
            "prefixes": prefixes,
        }
    keys = prefixes.astype(f"u{dtype.itemsize}")
    sign = keys.dtype.type(0 if dtype.kind == "u" else 1 << (8 * dtype.itemsize - 1))
    bits = xp.where(keys >= sign, keys ^ sign, ~keys) if dtype.kind == "f" else keys ^ sign
    return {"ranges": _interpolated(bits.view(dtype), shares)}
