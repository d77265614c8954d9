"""Canny's edge detector (1986)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpufilt.backends.primitives.programs import reduce_pixels, run_pixels, run_window
from gpufilt.core import checks
from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border, Mode, parse_border
from gpufilt.core.dtypes import DType, float_result
from gpufilt.core.greyscale import ValueRange, grey_scale
from gpufilt.core.layout import ChannelAxis
from gpufilt.core.regions import Region
from gpufilt.core.registry import whole_image
from gpufilt.core.space import Spacing, parse_spacing
from gpufilt.core.windows import Reach
from gpufilt.engine.call import Call
from gpufilt.engine.chains import run_stages
from gpufilt.engine.operation import operation
from gpufilt.engine.stage import Stage
from gpufilt.filters.linear.averages import weighted_average
from gpufilt.filters.linear.scaled_masks import ScaledMask, Sigma, gaussian_mask, parse_sigma
from gpufilt.filters.objects.labelling import SEED, keep_seeded
from gpufilt.filters.objects.marks import on_planes
from gpufilt.lang.arithmetic import total
from gpufilt.lang.pixel import PixelProgram, Total
from gpufilt.lang.values import Value, fma, maximum, where
from gpufilt.lang.window import Taps, WindowProgram

_LOW, _HIGH = 0.1, 0.2
# Both sides of a step have the same gradient. Magnitudes that differ by less than this share, or by
# the rounding of the pixels, are a tie, so that rounding does not decide which side is the edge.
_TIE = 1e-5
_ROUNDINGS = 32
_LOW_PARAMETER, _HIGH_PARAMETER, _NOISE_PARAMETER, _GAINS = range(4)


@operation("Derivatives and ridges", "bool", whole_image)
def canny(
    images: Array,
    sigma: Sigma = 1,
    low: float | None = None,
    high: float | None = None,
    *,
    mode: Mode = "shrink",
    cval: float = 0,
    levels: int | None = None,
    value_range: ValueRange | None = None,
    spatial_dims: int | None = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    out: Array = None,
) -> Array:
    """Canny's thin, connected edges, as scikit-image finds them; in a volume, surfaces.

    The outermost pixels are never edges. Of the two sides of an even step, the first is.

    Parameters
    ----------
    sigma : float, or one for each spatial axis
        Of the Gaussian that smooths the image first.
    low, high : float, optional
        An edge follows gradients of at least `low` from one of at least `high`. They are Sobel
        magnitudes in pixel values, 8 for a slope of 1, and by default 0.1 and 0.2 of white.
        Integers of 16 or more bits seldom fill their type: without `levels` or `value_range`, each
        image's own range stands for white, and one threshold alone implies high = 2 low.
    mode : {'shrink', 'nearest', 'reflect', 'mirror', 'wrap', 'constant'}
        What the Gaussian finds outside the image.

    Examples
    --------
    >>> step = np.repeat(np.array([[0, 0, 0, 200, 200, 200]], np.uint8), 3, axis=0)
    >>> gf.canny(step).astype(int)
    array([[0, 0, 0, 0, 0, 0],
           [0, 0, 1, 0, 0, 0],
           [0, 0, 0, 0, 0, 0]])
    """
    call = Call(images, channel_axis, out, axes=spatial_dims)
    if call.axes == 1:
        raise ValueError("canny needs spatial_dims=2 or 3, not 1: it follows edges along")
    blur = gaussian_mask(parse_sigma(sigma, axes=call.axes, spacing=spacing))
    border = parse_border(mode, cval, partial=True, axes=call.axes)
    if border.keeps:
        raise ValueError("mode='keep' is not offered, as canny's result holds no pixel values")
    is_wide = call.dtype.kind in "iu" and call.dtype.itemsize > 1
    has_scale = not is_wide or levels is not None or value_range is not None
    scale = grey_scale(call.dtype, levels, value_range) if has_scale else None
    own_range = scale is None and low is None and high is None
    if own_range and "constant" in border.modes:
        raise ValueError(f"mode='constant' on {call.dtype} images needs low, high or levels")
    white = scale and (scale.high if value_range is None else scale.top)
    low, high = _thresholds(low, high, 1 if own_range else white)
    kind, steps = float_result(call.dtype), parse_spacing(spacing, call.axes)
    # Gradients in units near the threshold have squares that neither overflow nor vanish.
    unit = 2.0 ** max(min(-math.frexp(high)[1], 100), -100)
    gains = [unit / step / 4 ** (call.axes - 2) for step in steps]
    noise = _ROUNDINGS * float(np.finfo(kind).eps) * unit / min(steps)
    parameters = [low * unit, high * unit, noise, *gains, *(min(steps) / x for x in steps)]

    def smooth(source: Array, result: Array, region: Region) -> None:
        if set(border.modes) == {"shrink"}:
            _blur_within(source, result, blur, region)
        else:
            weighted_average(source, result, blur, border, region)

    def thin(source: Array, result: Array, region: Region) -> None:
        magnitudes, edge = (
            empty(source, source.shape, kind),
            Border.everywhere("nearest", 0, call.axes),
        )
        program = WindowProgram(_magnitude, (call.axes,), kind)
        run_window([source], [magnitudes], program, edge, parameters)
        program = WindowProgram(_thinned, (call.axes,), kind)
        run_window([source, magnitudes], [result], program, edge, parameters, region)

    stages = [
        Stage(smooth, kind, blur.weights.reach, border),
        Stage(thin, np.dtype(np.uint8), Reach.around(*[5] * call.axes), scratch=kind.itemsize),
    ]

    def compute(source: Array, result: Array) -> None:
        if scale is not None:
            scale.check(source)
        run_stages(stages, _in_own_range(source, kind) if own_range else source, result)
        for axis in range(1, call.axes + 1):
            result[*[slice(None)] * axis, :: max(result.shape[axis] - 1, 1)] = 0
        on_planes(lambda marks, edges: keep_seeded(marks, edges, call.axes), result, result)

    return call.run_whole(compute, np.dtype(bool))


def _thresholds(low: float | None, high: float | None, white: float | None) -> tuple[float, float]:
    low = None if low is None else checks.number("low", low, 0)
    high = None if high is None else checks.number("high", high, 0)
    if white is None:
        white = (high or 0) / _HIGH if low is None else low / _LOW
    low, high = _LOW * white if low is None else low, _HIGH * white if high is None else high
    if low > high:
        raise ValueError(f"low must not exceed high, but they are {low:g} and {high:g}")
    return low, high


def _blur_within(source: Array, result: Array, blur: ScaledMask, region: Region) -> None:
    """As under "shrink", but faster: only the frame is divided by its share of the weights."""
    axes = source.ndim - 2
    weighted_average(source, result, blur, Border.everywhere("constant", 0, axes), region)
    for axis, bell in enumerate(blur.weights.passes, 1):
        radius, side, skipped = bell.size // 2, source.shape[axis], region.top * (axis == 1)
        tails = np.append(np.cumsum(bell.ravel())[:radius][::-1], 0)
        inner = max(radius - skipped, 0)
        for strip in (slice(inner), slice(max(side - radius - skipped, inner), None)):
            places = np.arange(*strip.indices(result.shape[axis])) + skipped
            if places.size:
                lost = sum(tails[np.minimum(x, radius)] for x in (places, side - 1 - places))
                shares = np.reshape(1 - lost, (-1, *[1] * (axes + 1 - axis))).astype(result.dtype)
                result[*[slice(None)] * axis, strip] /= upload(result, shares)


def _in_own_range(source: Array, kind: DType) -> Array:
    """Each plane from 0 to 1."""
    planes = source.reshape(len(source), -1, *source.shape[-2:])
    ends = reduce_pixels([planes], PixelProgram(_ends, (kind,)))
    ends = [ends[:, None, None, :, at].astype(kind, order="C") for at in range(2)]
    result = empty(source, planes.shape, kind)
    run_pixels([planes, *ends], result, PixelProgram(_stretched))
    return result.reshape(source.shape)


def _ends(inputs: Sequence[Value], kind: DType) -> list[Total]:
    return [Total("min", inputs[0].astype(kind)), Total("max", inputs[0].astype(kind))]


def _stretched(inputs: Sequence[Value]) -> Value:
    pixel, least, greatest = inputs
    return (pixel.astype(least.type) - least) / maximum(greatest - least, 1)


def _gradient(taps: Taps, axes: int) -> list[Value]:
    """Sobel's. The differences come first, so that a flat patch gives exactly 0."""

    def along(axis: int, others: tuple[int, ...] = ()) -> Value:
        if len(others) < axes - 1:
            before, middle, after = (along(axis, (*others, step)) for step in (-1, 0, 1))
            return fma(middle, 2, before + after)
        return taps[*others[:axis], 1, *others[axis:]] - taps[*others[:axis], -1, *others[axis:]]

    return [along(x) * taps.tracer.parameter(_GAINS + x, taps.staged) for x in range(axes)]


def _magnitude(taps: Taps, axes: int) -> Value:
    return total([slope * slope for slope in _gradient(taps, axes)]).apply("sqrt")


def _thinned(smooth: Taps, magnitudes: Taps, axes: int) -> Value:
    """0 off a crest of the magnitude; on one, 1 from the low threshold and SEED from the high."""
    own = magnitudes[(0,) * axes]
    low, high, noise, *scales = (
        own.tracer.parameter(x, own.type) for x in range(_GAINS + 2 * axes)
    )
    normal = [x * scale for x, scale in zip(_gradient(smooth, axes), scales[axes:], strict=True)]
    longest = maximum(*map(abs, normal))
    shares = [abs(x) / longest for x in normal]
    sides = [_beside(magnitudes, normal, shares, axes - 1, side) for side in (-1, 1)]
    for axis, (at, side) in itertools.product(range(axes - 1), enumerate((-1, 1))):
        found = _beside(magnitudes, normal, shares, axis, side)
        sides[at] = where(abs(normal[axis]) == longest, found, sides[at])
    tie = fma(abs(smooth[(0,) * axes]), noise, own * _TIE)
    is_edge = (own > sides[0] + tie) & (own >= sides[1] - tie) & (own >= low)
    return where(is_edge, where(own >= high, own.tracer.constant(SEED, "int32"), 1), 0)


def _beside(
    magnitudes: Taps, normal: Sequence[Value], shares: Sequence[Value], axis: int, side: int
) -> Value:
    """The magnitude where the normal has gone one pixel along ``axis``, by interpolation."""

    def at(place: tuple[int, ...]) -> Value:
        other = len(place)
        if other == len(normal):
            return magnitudes[place]
        if other == axis:
            return at((*place, side))
        is_with = (normal[other] > 0) == (normal[axis] > 0)
        near, far = at((*place, 0)), where(is_with, at((*place, side)), at((*place, -side)))
        return fma(far - near, shares[other], near)

    return at(())
