"""Noise that replaces a few samples: salt and pepper, and impulses of random value."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType, limits, same_result, working
from gpufilt.core.greyscale import GreyScale, ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis, Layout
from gpufilt.core.regions import placement
from gpufilt.core.registry import one_pixel
from gpufilt.engine.call import Call
from gpufilt.engine.operation import operation
from gpufilt.filters.noise.generator import (
    TOPIC,
    Distribution,
    Sample,
    key_of,
    parse_distribution,
    run_model,
)
from gpufilt.lang.randomness import shuffled
from gpufilt.lang.values import Value, clamp, fma, where

_TICKETS = 2**62
_SYMMETRIC = ("gaussian", "laplace", "uniform")


def _impulses(sample: Sample, exact: bool, method: str | None, result: str) -> Value:
    """Each sample gets a ticket. Those below one number are hit, and those below another salt."""
    hits, salted, columns, pixels, bits, channels = (
        sample.parameter(n, "uint64") for n in range(6)
    )
    if exact:
        index = sample.row.astype("uint64") * columns + sample.column.astype("uint64")
        place = shuffled(index, pixels, bits, sample.plane_words())
        ticket = place * channels + sample.channel.astype("uint64")
    else:
        first, second = (word.astype("uint64") for word in sample.words()[:2])
        ticket = first << 30 | second >> 2
    low, high = sample.parameter(6, result), sample.parameter(7, result)
    if method is None:
        impulse = where(ticket < salted, high, low)
    else:
        scale, offset, order = map(sample.parameter, range(8, 11))
        impulse = fma(sample.standard(method, order, draw=1), scale, offset).saturate(result)
        if sample.stored.dtype.kind != "f":
            impulse = clamp(impulse, low, high)
    return where(ticket < hits, impulse, sample.stored.saturate(result))


def _lottery(layout: Layout, amount: float, salt: float, exact: bool) -> tuple[int, ...]:
    """The first six parameters of ``_impulses``."""
    whole = placement(layout.shape).shape
    rows, columns = (whole[axis] for axis in layout.image_axes)
    channels = 1 if layout.channel_axis is None else whole[layout.channel_axis]
    pixels = rows * columns
    hits = round(amount * (pixels * channels if exact else _TICKETS))
    salted = hits if salt == 1 else round(salt * hits)
    return hits, salted, columns, pixels, pixels.bit_length() // 2, channels


def _ends(
    call: Call, low: Any, high: Any, levels: int | None, value_range: ValueRange | None
) -> tuple[float, float, GreyScale | None]:
    scale = None
    if low is None or high is None or levels is not None or value_range is not None:
        scale = grey_scale(call.dtype, levels, value_range)
        low, high = scale.low if low is None else low, scale.high if high is None else high
    return low, high, scale


def _storable(name: str, value: Any, dtype: DType, is_default: bool) -> float:
    """An impulse's value, which ``dtype`` must hold unless it is only the end of the grey scale."""
    if dtype.kind == "f" and isinstance(value, float | np.floating) and not math.isfinite(value):
        return float(value)
    greatest = float(np.finfo(dtype).max) if dtype.kind == "f" else limits(dtype)[1]
    least = -greatest if dtype.kind == "f" else limits(dtype)[0]
    number = checks.number(name, value)
    if dtype.kind != "f":
        number = int(value) if isinstance(value, int | np.integer) else round(number)
    if not (is_default or least <= number <= greatest):
        raise ValueError(f"{name} must be from {least} to {greatest} for {dtype}, not {value}")
    return min(max(number, least), greatest)


def _spread(
    distribution: Distribution, scale: float | None, offset: float | None, low: float, high: float
) -> tuple[float, float]:
    if not low <= high:
        raise ValueError(f"with distribution=, low must not exceed high, not {low} and {high}")
    if offset is None:
        offset = low / 2 + high / 2 if distribution in _SYMMETRIC else low
    scale = high / 2 - low / 2 if scale is None else scale
    return checks.number("scale", scale, 0), checks.number("offset", offset)


@operation(TOPIC, "same", one_pixel, {"amount": 0.1, "seed": 1})
def add_impulse_noise(
    images: Array,
    amount: float,
    salt: float = 0.5,
    low: float | None = None,
    high: float | None = None,
    exact: bool = False,
    *,
    distribution: Distribution | None = None,
    scale: float | None = None,
    offset: float | None = None,
    order: int = 2,
    seed: int | None = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Replace a share of the samples by salt and pepper, or by random values.

    Parameters
    ----------
    amount : float
        The probability that a sample is hit, from 0 to 1. Channels are hit independently.
    salt : float
        The share of the hits that become `high`; the rest become `low`.
    low : float, optional
        The value of pepper; by default black.
    high : float, optional
        The value of salt; by default white.
    exact : bool
        Hit exactly round(amount n) of each image's n samples, and salt exactly their share.
    distribution : {'gaussian', 'laplace', 'uniform', 'rayleigh', 'exponential', 'erlang'}, optional
        Draw the impulses' values as offset + scale v, as in `add_noise`. 'uniform' alone gives
        any value from `low` to `high`. In integer images they stay between the two.
    scale : float, optional
        For `distribution`; by default half of high - low.
    offset : float, optional
        For `distribution`; by default midway between `low` and `high`, or `low` if v is positive.
    order : int
        For 'erlang': how many exponentials are summed, at most 1000.
    seed : int, optional
        From 0 to 2**64 - 1. One seed gives the same noise on every device.

    Examples
    --------
    >>> noisy = gf.add_impulse_noise(np.full((10, 10), 7, np.uint8), 0.2, exact=True)
    >>> np.unique(noisy, return_counts=True)
    (array([  0,   7, 255], dtype=uint8), array([10, 80, 10]))
    """
    call = Call(images, channel_axis, out)
    result = same_result(call.dtype, dtype)
    amount, salt = checks.number("amount", amount, 0, 1), checks.number("salt", salt, 0, 1)
    exact, key = checks.flag("exact", exact), key_of(seed, "impulses")
    method, order = parse_distribution("uniform" if distribution is None else distribution, order)
    if distribution is None and (scale is not None or offset is not None):
        raise ValueError("scale and offset shape the values of distribution=, which is not given")
    ends = _ends(call, low, high, levels, value_range)
    low = _storable("low", ends[0], result, low is None)
    high = _storable("high", ends[1], result, high is None)
    parameters = (*_lottery(call.layout, amount, salt, exact), low, high)
    if distribution is not None:
        parameters += (*_spread(distribution, scale, offset, low, high), order)
    arguments = (exact, distribution and method, working(result).name)
    return run_model(call, result, key, _impulses, arguments, parameters, ends[2])
