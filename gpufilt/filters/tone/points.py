"""Point operations that bend the grey scale: r is the pixel, on a scale from 0 to top."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufilt.core import checks
from gpufilt.core.arrays import Array, library, upload
from gpufilt.core.greyscale import ValueRange
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.registry import one_pixel
from gpufilt.engine.operation import operation
from gpufilt.filters.tone.curves import TOPIC, Curve, Maths, PointCall

_MOST_TRACED_SEGMENTS = 16


def _line(maths: Maths, r: Any, gain: Any, offset: Any) -> Any:
    return gain * r + offset


def _logarithm(maths: Maths, r: Any, c: Any) -> Any:
    return c * maths.log1p(r)


def _exponential(maths: Maths, r: Any, c: Any) -> Any:
    return maths.expm1(r / c)


def _power(maths: Maths, r: Any, top: Any, exponent: Any, factor: Any, offset: Any) -> Any:
    base = r / top + offset
    return maths.where(base < 0, -factor, factor) * maths.power(abs(base), exponent)


def _along(where: Any, r: Any, start: Any, height: Any, rise: Any, run: Any) -> Any:
    # Dividing last keeps exact halves exact. A level segment stays level out to infinity.
    return where(abs(rise) > 0, height + (r - start) * rise / run, height)


def _segments(maths: Maths, r: Any, *segments: Any) -> Any:
    chosen = segments[:4]
    for at in range(4, len(segments), 4):
        pairs = zip(segments[at : at + 4], chosen, strict=True)
        reached = r >= segments[at]
        chosen = tuple(maths.where(reached, *pair) for pair in pairs)
    return _along(maths.where, r, *chosen)


def _many_segments(segments: np.ndarray[Any, Any], r: Array) -> Array:
    xp, columns = library(r), upload(r, segments.T)
    index = xp.maximum(xp.searchsorted(columns[0], r, side="right") - 1, 0)
    return xp.where(r == r, _along(xp.where, r, *(column[index] for column in columns)), r)


def _parse_points(point: PointCall, points: Any) -> list[tuple[float, float, float, float]]:
    """The (start, height, rise, run) of each segment."""
    points = points.tolist() if isinstance(points, np.ndarray) else points
    if not isinstance(points, tuple | list):
        raise TypeError(f"points must be a sequence of (r, s) pairs, not {points!r}")
    pairs = [checks.pair("each of points", item, "(r, s)") for item in points]
    knots = [(checks.number("r in points", r, point.bottom, point.top), s) for r, s in pairs]
    knots = [(r, checks.number("s in points", s)) for r, s in knots]
    if any(later[0] < earlier[0] for earlier, later in pairwise(knots)):
        raise ValueError(f"points must be in rising order of r, not {points!r}")
    if not knots or knots[0][0] > point.bottom:
        knots.insert(0, (point.bottom, point.bottom))
    if knots[-1][0] < point.top:
        knots.append((point.top, point.top))
    steps = {earlier[0] for earlier, later in pairwise(knots) if earlier[0] == later[0]}
    knots = [(point.level("r in points", r) if r in steps else r, s) for r, s in knots]
    # A step is a level segment of no length; as the last one, it goes on for ever.
    return [
        (r0, s0, s1 - s0, r1 - r0) if r0 < r1 else (r1, s1, 0, 1)
        for (r0, s0), (r1, s1) in pairwise(knots)
    ]


def _log_factor(point: PointCall, c: float | None) -> float:
    return point.top / math.log1p(point.top) if c is None else checks.positive("c", c)


@operation(TOPIC, "same", one_pixel)
def negative(
    images: Array,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The photographic negative, top - r.

    Parameters
    ----------

    Examples
    --------
    >>> gf.negative(np.array([[0, 55, 255]], np.uint8))
    array([[255, 200,   0]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    return point.apply(Curve(_line, (-1, point.top)))


@operation(TOPIC, "same", one_pixel, {"gain": 1.5, "offset": -20})
def linear(
    images: Array,
    gain: float = 1,
    offset: float = 0,
    *,
    absolute: bool | None = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Contrast and brightness: gain r + offset.

    r counts from the bottom of the grey scale, so in a signed image the least value stays put.

    Parameters
    ----------
    gain : float
        The factor on contrast.
    offset : float
        What is added, in grey levels.

    Examples
    --------
    >>> gf.linear(np.array([[0, 100, 200]], np.uint8), gain=2, offset=-10)
    array([[  0, 190, 255]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    point.choose_origin(absolute, "gain and offset")
    return point.apply(Curve(_line, (checks.number("gain", gain), checks.number("offset", offset))))


@operation(TOPIC, "same", one_pixel)
def log_transform(
    images: Array,
    c: float | None = None,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """c log(1 + r), which spreads dark levels and compresses light ones.

    Parameters
    ----------
    c : float, optional
        The factor; by default the one that maps top to top.

    Examples
    --------
    >>> gf.log_transform(np.array([[0, 3, 255]], np.uint8))
    array([[  0,  64, 255]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    return point.apply(Curve(_logarithm, (_log_factor(point, c),), "float32"))


@operation(TOPIC, "same", one_pixel)
def exp_transform(
    images: Array,
    c: float | None = None,
    *,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """exp(r / c) - 1, the inverse of `log_transform`.

    Parameters
    ----------
    c : float, optional
        The factor of the `log_transform` to undo; by default the one that maps top to top.

    Examples
    --------
    >>> gf.exp_transform(np.array([[0, 64, 255]], np.uint8))
    array([[  0,   3, 255]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    return point.apply(Curve(_exponential, (_log_factor(point, c),), "float32"))


@operation(TOPIC, "same", one_pixel, {"gamma": 0.5})
def gamma(
    images: Array,
    gamma: float,
    gain: float = 1,
    offset: float = 0,
    *,
    absolute: bool | None = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """The power law, top gain (r / top + offset) ** gamma.

    A negative base gives the negative of its magnitude's power, not NaN.

    Parameters
    ----------
    gamma : float
        The exponent: below 1 it lightens, and above 1 it darkens.
    gain : float
        A factor on the result.
    offset : float
        What is added before the power, as a share of the grey scale.

    Examples
    --------
    >>> gf.gamma(np.array([[0, 64, 255]], np.uint8), 0.5)
    array([[  0, 128, 255]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    gain, offset = checks.number("gain", gain), checks.number("offset", offset)
    point.choose_origin(absolute, "gain and offset" if (gain, offset) != (1, 0) else None)
    exponent, top = checks.positive("gamma", gamma), point.top
    if top <= 0:
        raise ValueError(f"absolute=True needs a grey scale that ends above 0, not at {top}")
    if exponent == 1:  # the only exponent that gives many exact halves, which must stay exact
        return point.apply(Curve(_line, (gain, top * offset * gain)))
    arithmetic = "float32" if offset >= 0 and exponent <= 16 else "float64"
    return point.apply(Curve(_power, (top, exponent, top * gain, offset), arithmetic))


@operation(TOPIC, "same", one_pixel, {"points": ((0.25, 0.1), (0.75, 0.9))})
def piecewise_linear(
    images: Array,
    points: Sequence[tuple[float, float]],
    *,
    absolute: bool | None = None,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Straight lines through (0, 0), the given points and (top, top): contrast stretching.

    Parameters
    ----------
    points : sequence of (r, s)
        In rising order of r. Two at one r make a step, and r itself gets the later s. A point at
        r = 0 or r = top replaces that end. Beyond the ends, the outer lines go on. Both r and s
        count from the bottom of the grey scale: in int16, the pixel value 0 is 32768.

    Examples
    --------
    >>> gf.piecewise_linear(np.array([[50, 100, 125, 255]], np.uint8), [(100, 20), (150, 220)])
    array([[ 10,  20, 120, 255]], dtype=uint8)
    """
    point = PointCall(images, levels, value_range, dtype, channel_axis, out)
    point.choose_origin(absolute, "the points")
    segments = _parse_points(point, points)
    curve = Curve(_segments, tuple(number for segment in segments for number in segment))
    if len(segments) > _MOST_TRACED_SEGMENTS:
        curve = curve._replace(on_arrays=partial(_many_segments, np.array(segments, float)))
    return point.apply(curve)
