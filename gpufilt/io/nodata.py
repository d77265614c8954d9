"""Holes: samples that hold no measurement. What was one stays one, and nothing else becomes one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.core import dtypes
from gpufilt.core.arrays import Array, library
from gpufilt.core.dtypes import DType
from gpufilt.io.samples import Depth, Pixels

_NEARLY_GREATEST = 3.4028e38


def parse(text: bytes) -> float | None:
    for number in (int, float):  # A float would round 64-bit integers.
        try:
            return number(text.replace(b",", b"."))
        except ValueError:
            continue
    return None


def as_sample(value: float | None, dtype: DType) -> Any:
    """``value`` in ``dtype``; None if that has no such value."""
    if value is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            sample = dtype.type(value)
        return sample if math.isinf(sample) == math.isinf(value) else None
    low, high = dtypes.limits(dtype)
    return dtype.type(value) if low <= value <= high and value == int(value) else None


def places(samples: Pixels, value: float | None) -> Pixels | None:
    """Where the no-data value stands, or NaN in a file that has one; None if nowhere."""
    if (sample := as_sample(value, samples.dtype)) is None:
        return None
    found = samples == sample
    if samples.dtype.kind == "f":
        found |= np.isnan(samples)
        # The greatest float32 is often written with too few digits to be met exactly.
        if samples.itemsize == 4 and _NEARLY_GREATEST < abs(sample) < np.inf:
            found |= samples * np.sign(sample) > _NEARLY_GREATEST
    return found if found.any() else None


def as_nan(samples: Pixels, value: float | None) -> Pixels:
    found = places(samples, value) if samples.dtype.kind == "f" else None
    return samples if found is None else np.where(found, np.nan, samples)


def substitute(dtype: DType) -> float:
    """The no-data value for a type that cannot hold the file's own."""
    return math.nan if dtype.kind == "f" else dtypes.limits(dtype)[0]


def marked(result: Pixels, holes: Pixels | None, value: float, depth: Depth) -> Pixels:
    """``result`` with ``value`` in the holes alone: elsewhere that moves by one level."""
    sample = as_sample(value, result.dtype)
    if (clashes := result == sample).any():
        if result.dtype.kind == "f":
            # GDAL takes what differs by a few units in the last place of a float32 for the same.
            step = max(8 * float(np.finfo(result.dtype).eps), 1e-6)
            near = result.dtype.type(float(sample) * (1 - step) or np.finfo(result.dtype).tiny)
        else:
            near = sample - 1 if sample >= depth.white else sample + 1
        result = np.where(clashes, near, result)
    return result if holes is None else np.where(holes, sample, result)


def filled(samples: Array, valid: Array, axes: Sequence[int], distance: int | None = None) -> Array:
    """A copy whose holes have the values of valid samples nearby along ``axes``, on any device.

    That holds as far as ``distance`` from a valid sample, and beyond that they may be 0. A value
    comes from less than twice as far as the nearest one, so tiles agree with the whole.
    """
    xp = library(samples)
    known = xp.broadcast_to(valid, samples.shape).copy()
    result = xp.where(known, samples, samples.dtype.type(0))
    longest, step = max(samples.shape[axis] for axis in axes) - 1, 1
    while step <= min(longest, longest if distance is None else distance) and not known.all():
        for axis in axes:
            before = (slice(None),) * (axis % samples.ndim)
            low, high = (*before, slice(None, -step)), (*before, slice(step, None))
            had = known.copy()
            for here, there in ((high, low), (low, high)):
                result[here] = xp.where(had[there] & ~known[here], result[there], result[here])
                known[here] = known[here] | had[there]
        step *= 2
    return result
